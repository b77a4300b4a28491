"""Parallel simulated annealing: each core runs a chain of moves, and after each round all take the best one's plan."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from marl_rail.errors import require
from marl_rail.planners.search.moves import TIE, anneal, route_one_by_one
from marl_rail.planners.search.plan import (
    CHOSEN,
    MAX_TRAINS,
    STATUS,
    Chain,
    Plan,
    Problem,
    copy_plan,
    empty_plan,
    load_plan,
)
from marl_rail.planners.search.reservations import FAR, MAX_STEPS, no_reservations
from marl_rail.runtime.cores import on_all_cores
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import SEEDS
from marl_rail.sim.tables import NEVER, Array

ROUND_SECONDS = 0.02
ROUND_MOVES = 2000


class SearchBudget(NamedTuple):
    """A budget ends a search after so many seconds, or after so many moves."""

    seconds: float
    moves: int | None  # for each chain, in place of `seconds`
    enough: int = NEVER  # moves after which more time is of no use


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yield a function that shows the share of a search that is done, and a text beside it."""
    shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    pause = 0.2 if sys.stderr.isatty() else 5
    bar: Any = tqdm(desc="Searching", total=100, bar_format=shape, mininterval=pause, delay=pause, leave=False)

    def show(progress: float, text: str) -> None:
        bar.set_postfix_str(text, refresh=False)
        bar.update(int(100 * progress) - bar.n)

    with closing(bar):
        yield show


class SimulatedAnnealing:
    """Runs the rounds, and keeps their temperature and their budget. A subclass has the plans and the moves."""

    chains: Sequence[Any]
    cost: float  # of the best plan so far, which is always valid
    cost_text = "delay {:.3f}"
    cooling = 0.004  # the share of the initial temperature that is left at the end
    stride = 2  # moves in a round

    def run(
        self, budget: SearchBudget, stop: threading.Event, show: Callable[[float, float], None] | None = None
    ) -> None:
        """Improve the plan until the budget is spent, `stop` is set, or no plan can be better.

        After each round, `show` gets the share of the budget that is spent, and the cost.
        """
        done = 0
        with stopwatch() as watch:
            bound = self.min_cost()
            initial, long_search = self._initial_temperature()
            self._anneal(self.chains[0], 0, 0.0)  # compiles here, where the stopwatch sees it
            while not stop.is_set() and self.cost > bound + TIE * max(1.0, bound):
                elapsed = watch.seconds
                progress, expected, stride = self._next_round(budget, elapsed, done)
                if progress >= 1:
                    break
                temperature = initial * min(1.0, expected / long_search) * self.cooling**progress
                list(on_all_cores(partial(self._anneal, moves=stride, temperature=temperature), self.chains))
                self._synchronise()
                done += stride
                aim = min(ROUND_SECONDS, budget.seconds / 8, budget.seconds - watch.seconds)
                self.stride = max(1, round(stride * min(2.0, aim / max(TIE, watch.seconds - elapsed))))
                if show:
                    show(progress, self.cost)

    def _next_round(self, budget: SearchBudget, elapsed: float, done: int) -> tuple[float, float, int]:
        """Return the share of the budget that is spent, the moves to expect in all, and those of the next round."""
        if budget.moves is None:
            progress = max(elapsed / budget.seconds, done / budget.enough) if budget.seconds > 0 else 1
            return progress, done / max(progress, TIE), min(self.stride, 1 + budget.enough // 20)
        progress = done / budget.moves if budget.moves else 1
        return progress, budget.moves, min(ROUND_MOVES, 1 + budget.moves // 20, budget.moves - done)

    def run_with_progress_bar(self, budget: SearchBudget, stop: threading.Event) -> None:
        """Run the search with a progress bar."""
        with progress_bar() as show:
            self.run(budget, stop, lambda progress, cost: show(progress, self.cost_text.format(cost)))

    def min_cost(self) -> float:
        """Return a cost that no plan can beat."""
        raise NotImplementedError

    def _initial_temperature(self) -> tuple[float, float]:
        """Return the temperature at which a long search begins, and the moves from which a search is long."""
        raise NotImplementedError

    def _anneal(self, chain: Any, moves: int, temperature: float) -> None:
        """Make so many moves in one chain."""
        raise NotImplementedError

    def _synchronise(self) -> None:
        """Give all chains the plan of the best one, and keep that plan if it is the best so far."""
        raise NotImplementedError


class Annealer(SimulatedAnnealing):
    """Improves plans that reserve one resource at a time."""

    def __init__(self, problem: Problem, plan: Plan, chains: int, seed: int) -> None:
        require(len(plan.steps) < MAX_STEPS, f"the search can hold at most {MAX_STEPS} stays; use policy=safe")
        require(plan.steps["freed"].max() <= FAR, f"the search can plan at most {FAR} ticks ahead; use policy=safe")
        self.problem = problem
        self.best = plan.copy()
        streams = np.random.default_rng(seed % SEEDS).integers(SEEDS, size=chains)
        self.chains = [_new_chain(problem, plan, int(stream)) for stream in streams]
        self.start_from_best()

    def start_from_best(self) -> None:
        """Give every chain the plan `best`. Call this after that plan or the problem has changed."""
        if not all(list(on_all_cores(lambda chain: load_plan(self.problem, chain, self.best), self.chains))):
            raise RuntimeError("a plan has a conflict; this is a bug in marl_rail")
        self.cost = self.problem.cost_of(self.best)
        for chain in self.chains:
            chain.status["cost"] = self.cost

    def route_one_by_one(self, orders: Sequence[Array]) -> None:
        """Have each chain route the trains in one of the orders, and keep the best result."""
        tries = [(chain, orders[number % len(orders)]) for number, chain in enumerate(self.chains)]
        list(on_all_cores(lambda attempt: route_one_by_one(self.problem, *attempt), tries))
        self._synchronise()

    def min_cost(self) -> float:
        return self.problem.min_cost(self.best)

    def _initial_temperature(self) -> tuple[float, float]:
        return self.problem.initial_temperature(self.best)

    def _anneal(self, chain: Chain, moves: int, temperature: float) -> None:
        anneal(self.problem, chain, moves, temperature)

    def _synchronise(self) -> None:
        leader = min(self.chains, key=lambda chain: chain.status["cost"][0])
        plan = Plan(leader.steps, leader.ends)
        cost = float(leader.status["cost"][0])
        for chain in self.chains:
            if chain is not leader:
                load_plan(self.problem, chain, plan)
                chain.status["cost"] = cost
        if cost < self.cost - TIE:
            self.cost = cost
            copy_plan(self.problem.journeys, self.best, plan)


def _new_chain(problem: Problem, plan: Plan, stream: int) -> Chain:
    blank = empty_plan(problem)
    return Chain(
        np.array([(stream, 0)], STATUS),
        *blank,
        *no_reservations(problem.tracks, problem.room(plan)),
        path=np.zeros_like(blank.steps),
        chosen=np.zeros(MAX_TRAINS, CHOSEN),
        own=problem.workspace(),
    )
