"""The anytime planner: it starts from the safe schedule, and always holds a valid one."""

import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from marl_rail.cores import core_count, on_all_cores
from marl_rail.errors import NoScheduleError, require, require_whole
from marl_rail.interrupts import deferring_interrupts
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.search.moves import CHOSEN, LEDGER, MOST_TRAINS, Chain, anneal, draw_plan
from marl_rail.planners.search.paths import Diagram
from marl_rail.planners.search.plan import Problem, carry_out, delay_of, least_delay, safe_plan
from marl_rail.railway.leaving import may_leave
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array

LARGEST_DIAGRAM = 250_000_000  # resources times ticks, over all chains; each takes six bytes
ROUND_SECONDS, ROUND_ITERATIONS = 0.02, 2000  # between two meetings of the chains
HOTTEST = 4.0  # the first temperature, in mean costs of a wait
COOLING = 0.004  # the share of it that is left at the end
MOVES_PER_LEG_TO_COOL = 4  # for each unit of the first temperature: a short search must start colder


@dataclass
class SearchOptions:
    iterations: int | None = None  # for each chain, in place of `seconds`; a seed then reproduces the schedule
    warm_start: bool = True  # first try the shipped policy `line`
    chains: int | None = None  # one for each core; two with `iterations`, so that any machine gives the same result

    def __post_init__(self) -> None:
        require_whole(0, 10**12, iterations=self.iterations)
        require_whole(1, 1024, chains=self.chains)


class Planner(Policy):
    """Plans a whole episode at once, with all cores, and has the simulator replay the plan."""

    kinds, always_in_turn = ("timetable",), True
    opening: Policy | None  # a fast policy whose schedule replaces the safe one as the start, if it is better

    def check(self, railway: Railway) -> None:
        super().check(railway)
        require(not any(train.repeats for train in railway.trains), "it cannot plan circuits")

    def masked(self, railway: Railway, asked: bool) -> bool:
        """A plan cannot deadlock, and the mask would refuse some good ones."""
        return False

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for simulation in simulations:
            with deferring_interrupts() as stop:
                try:
                    problem, spans = safe_plan(simulation, self.opening)
                except NoScheduleError:
                    finish_safely(simulation)  # so that the episode shows how it fails
                    continue
                spans, bound = self.improve(problem, spans, int(simulation.state.clock["stream"][0]), stop)
                carry_out(simulation, problem, spans)
            rules = simulation.railway.rules
            # The plan knows no random disturbance, and no headway below 1.
            simulation.lower_bound = None if rules.disturbed or not rules.headway else bound
            if stop.is_set() and len(simulations) > 1:
                raise KeyboardInterrupt

    def improve(self, problem: Problem, spans: Array, seed: int, stop: threading.Event) -> tuple[Array, float]:
        """A plan that is no worse, and a delay that no plan can beat."""
        raise NotImplementedError


@dataclass(frozen=True)
class Search(Planner):
    options: SearchOptions
    seconds: float
    opening: Policy | None = None

    def settings(self, railway: Railway) -> dict[str, Any]:
        budget = {"seconds": self.seconds} if self.options.iterations is None else {}
        return asdict(self.options) | {"chains": self._chain_count()} | budget

    def _chain_count(self) -> int:
        return self.options.chains or (core_count() if self.options.iterations is None else 2)

    def improve(self, problem: Problem, spans: Array, seed: int, stop: threading.Event) -> tuple[Array, float]:
        bound, total = least_delay(problem, spans), self.options.iterations
        chains = _new_chains(problem, spans, self._chain_count(), seed)
        cost_of_a_wait = (delay_of(problem, spans) - bound) / _count_waits(problem, spans)
        anneal(problem, chains[0], 0, 0.0)  # compiles, off the clock
        started, done, stride, best = time.perf_counter(), 0, 16, chains[0]
        shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        pause = 0.2 if sys.stderr.isatty() else 5
        with tqdm(desc="Searching", total=100, bar_format=shape, mininterval=pause, delay=pause, leave=False) as bar:
            while not stop.is_set() and best.ledger["least"][0] > bound + 1e-9:
                elapsed = time.perf_counter() - started
                if (elapsed >= self.seconds) if total is None else (done >= total):
                    break
                progress = elapsed / self.seconds if total is None else done / total
                if total is not None:
                    stride = min(ROUND_ITERATIONS, 1 + total // 20, total - done)
                expected = total or done / max(progress, 1e-9)
                heat = min(HOTTEST, expected / len(spans) / MOVES_PER_LEG_TO_COOL) * COOLING**progress
                work = partial(anneal, problem, iterations=stride, temperature=heat * cost_of_a_wait)
                list(on_all_cores(work, chains))
                best = min(chains, key=lambda chain: chain.ledger["least"][0])
                _meet(problem, chains)
                done += stride
                taken = time.perf_counter() - started - elapsed
                stride = max(1, round(stride * min(2.0, min(ROUND_SECONDS, self.seconds / 50) / taken)))
                bar.set_postfix_str(f"delay {best.ledger['least'][0]:.3f}", refresh=False)
                bar.update(int(100 * progress) - bar.n)
        return best.best, bound


def _count_waits(problem: Problem, spans: Array) -> int:
    ready = may_leave(spans["entered"], problem.stays["duration"], problem.stays["earliest"])
    late_starts = spans["entered"][problem.journeys["first"]] > problem.journeys["start"]
    return max(1, int(np.count_nonzero(spans["left"] > ready) + np.count_nonzero(late_starts)))


def _new_chains(problem: Problem, spans: Array, count: int, seed: int) -> list[Chain]:
    longest = int(np.bincount(problem.stays["train"], problem.stays["duration"]).max())
    shape = len(problem.tracks), int(spans["left"].max()) + longest + 60 * problem.headway
    size = shape[0] * shape[1]
    require(
        size <= LARGEST_DIAGRAM, f"{shape[0]} resources over {shape[1]} minutes are too much to search; use policy=safe"
    )
    chains = []
    for stream in np.random.default_rng(seed % SEEDS).integers(SEEDS, size=min(count, LARGEST_DIAGRAM // size)):
        spare = np.repeat(problem.tracks.astype(np.int16)[:, None], shape[1], axis=1)
        diagram = Diagram(np.full_like(spans, NONE), spare, np.full(shape, NONE, np.int32))
        draw_plan(problem, diagram, spans)
        ledger = np.array([(stream, *[delay_of(problem, spans)] * 2)], LEDGER)
        chains.append(Chain(ledger, diagram, spans.copy(), spans.copy(), np.zeros(MOST_TRAINS, CHOSEN)))
    return chains


def _meet(problem: Problem, chains: list[Chain]) -> None:
    leader = min(chains, key=lambda chain: chain.ledger["delay"][0])
    for chain in chains:
        if chain is not leader:
            draw_plan(problem, chain.diagram, leader.diagram.spans)
            chain.ledger["delay"] = leader.ledger["delay"]
