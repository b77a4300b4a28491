"""The anytime planner: it starts from the safe schedule, and always holds a valid one."""

import math
import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from marl_rail.cores import core_count
from marl_rail.errors import NoScheduleError, require, require_whole
from marl_rail.interrupts import deferring_interrupts
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.search.annealing import Annealer, Budget
from marl_rail.planners.search.displib import following
from marl_rail.planners.search.displib.annealing import OrderAnnealer
from marl_rail.planners.search.levels import ENOUGH_MOVES, Pilot
from marl_rail.planners.search.plan import Problem
from marl_rail.planners.search.stations import follow_routes, last_finish, safe_finish, safe_routes
from marl_rail.planners.search.timetables import carry_out, plan_of, safe_plan, spans_of
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebooks import rulebook_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array
from marl_rail.stopwatch import stopwatch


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

    kinds: tuple[str, ...] = ("timetable",)
    always_in_turn = True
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
                    self.plan(simulation, stop)
                except NoScheduleError:
                    finish_safely(simulation)  # so that the episode shows how it fails
            if stop.is_set() and len(simulations) > 1:
                raise KeyboardInterrupt

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, spans = safe_plan(simulation, self.opening)
        spans, bound = self.improve(problem, spans, _seed_of(simulation), stop, watch.seconds)
        carry_out(simulation, problem, spans)
        _note_bound(simulation, bound)

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        """A timetable's plan that is no worse, and a delay that no plan can beat. `spent` seconds are already gone."""
        raise NotImplementedError


def _seed_of(simulation: Simulation) -> int:
    return int(simulation.state.clock["stream"][0])


def _note_bound(simulation: Simulation, bound: float) -> None:
    """The plan knows no random disturbance, and no headway below 1."""
    rules = simulation.railway.rules
    simulation.lower_bound = None if rules.disturbed or not rules.headway else bound


@dataclass(frozen=True)
class Search(Planner):
    options: SearchOptions
    seconds: float | None  # for an episode; None for the rulebook's usual time
    opening: Policy | None = None

    kinds = "timetable", "routing", "flatland", "displib"

    def settings(self, railway: Railway) -> dict[str, Any]:
        budget = {"seconds": self._budget(railway).seconds} if self.options.iterations is None else {}
        return asdict(self.options) | {"chains": self._chain_count()} | budget

    def _chain_count(self) -> int:
        return self.options.chains or (core_count() if self.options.iterations is None else 2)

    def _budget(self, railway: Railway) -> Budget:
        usual = rulebook_of(railway).planning_seconds
        return Budget(usual if self.seconds is None else self.seconds, self.options.iterations)

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        if simulation.railway.kind == "timetable":
            Planner.plan(replace(self, seconds=self._budget(simulation.railway).seconds), simulation, stop)
        elif simulation.railway.kind == "routing":
            self._plan_routes(simulation, stop)
        elif simulation.railway.kind == "displib":
            self._plan_orders(simulation, stop)
        else:
            self.pilot(simulation, stop).play()

    def pilot(self, simulation: Simulation, stop: threading.Event) -> Pilot:
        return Pilot(simulation, self._budget(simulation.railway), self._chain_count(), stop)

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        with stopwatch() as watch:
            annealer = Annealer(problem, plan_of(problem, spans), self._chain_count(), seed)
        annealer.run_in_view(Budget((self.seconds or 0) - spent - watch.seconds, self.options.iterations), stop)
        return spans_of(annealer.best), annealer.least_cost()

    def _plan_routes(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, safe = safe_routes(simulation)
            annealer = Annealer(problem, safe, self._chain_count(), _seed_of(simulation))
        seconds, moves, _ = self._budget(simulation.railway)
        annealer.run(Budget(seconds - watch.seconds, moves, ENOUGH_MOVES * len(problem.journeys) ** 2), stop)
        best = min(annealer.best, safe, key=last_finish)
        if not simulation.railway.rules.headway and safe_finish(simulation) < problem.origin + last_finish(best):
            finish_safely(simulation)  # it gains more from following closely than the plan does
        else:
            follow_routes(simulation, problem, best)
        _note_bound(simulation, problem.origin + problem.least_finish(safe))

    def _plan_orders(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds, moves, _ = self._budget(simulation.railway)
        paid = int(simulation.state.trains["delay"].sum())
        with stopwatch() as watch:
            annealer = OrderAnnealer(following.what_remains(simulation), self._chain_count(), _seed_of(simulation))
            annealer.find_first_plan(seconds if moves is None else math.inf, stop)
        annealer.run_in_view(Budget(seconds - watch.seconds, moves, annealer.enough), stop)
        following.carry_out(simulation, annealer.best)
        _note_bound(simulation, paid + annealer.least_cost())
