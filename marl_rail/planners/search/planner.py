"""The search is an anytime planner: it starts from the safe schedule, and always holds a valid one."""

import math
import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from marl_rail.errors import NoScheduleError, require, require_whole
from marl_rail.kinds.displib.planners import following
from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.kinds.flatland.planners.search import ENOUGH_MOVES, Pilot
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.kinds.lines.planners.search import carry_out, plan_of, safe_plan, spans_of
from marl_rail.kinds.lines.sim.rulebook import Timetable
from marl_rail.kinds.stations.planners.search import follow_routes, last_finish, safe_finish, safe_routes
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.planners.for_each_kind import ForEachKind
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, finish_safely
from marl_rail.planners.search.annealing import Annealer, Budget
from marl_rail.planners.search.plan import Problem
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.interrupts import deferring_interrupts
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array


@dataclass
class SearchOptions:
    """These are the options of `policy=search`."""

    iterations: int | None = None  # for each chain, in place of `seconds`; a seed then reproduces the schedule
    warm_start: bool = True  # first try the shipped policy `line`
    chains: int | None = None  # one for each core; two with `iterations`, so that any machine gives the same result

    def __post_init__(self) -> None:
        require_whole(0, 10**12, iterations=self.iterations)
        require_whole(1, 1024, chains=self.chains)


class Planner(Policy):
    """A planner plans a whole episode at once, with all cores, and has the simulator replay the plan."""

    always_in_turn = True
    plans_an_order = True

    def masked(self, railway: Railway, asked: bool) -> bool:
        """Leave the mask off: a plan cannot deadlock, and the mask would refuse some good ones."""
        return False

    def decide(self, simulation: Simulation) -> int:
        """Follow the plan. Where the mask has kept that from being followed, go on as the mask allows."""
        action = super().decide(simulation)
        if action == WAIT and simulation.safety and self._script_for(simulation).is_overdue(simulation):
            return RULES["greedy"].decide(simulation)
        return action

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
        """Plan the rest of the episode and play it. Once `stop` is set, the best plan so far is taken."""
        raise NotImplementedError


class LinePlanner(Planner):
    """A line planner starts from the safe schedule of a timetable, and improves it."""

    rulebooks = (Timetable,)
    opening: Policy | None  # a fast policy whose schedule replaces the safe one as the start, if it is better

    def check(self, railway: Railway) -> None:
        super().check(railway)
        require(not any(train.repeats for train in railway.trains), "it cannot plan circuits")

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, spans = safe_plan(simulation, self.opening)
        spans, bound = self.improve(problem, spans, _seed_of(simulation), stop, watch.seconds)
        if simulation.safety:
            simulation.set_safety(False)  # a caller may have set it, and it would refuse some good plans
        carry_out(simulation, problem, spans)
        _note_bound(simulation, bound)

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        """Return a plan that is no worse, and a delay that no plan can beat. `spent` seconds are already gone."""
        raise NotImplementedError


def _seed_of(simulation: Simulation) -> int:
    return int(simulation.state.clock["stream"][0])


def _note_bound(simulation: Simulation, bound: float) -> None:
    """Keep a plan's lower bound if it holds. The plan knows no random disturbance, and no headway below 1."""
    rules = simulation.railway.rules
    simulation.lower_bound = None if rules.disturbed or not rules.headway else bound


@dataclass(frozen=True)
class Annealing(Planner):
    """The four searches below all improve a plan by simulated annealing, within the same kind of budget."""

    options: SearchOptions
    seconds: float | None  # for an episode; None for `default_seconds`

    default_seconds: ClassVar[float] = 10.0

    @property
    def budget(self) -> Budget:
        return Budget(self.default_seconds if self.seconds is None else self.seconds, self.options.iterations)

    @property
    def chains(self) -> int:
        return self.options.chains or (core_count() if self.options.iterations is None else 2)

    def settings(self, railway: Railway) -> dict[str, Any]:
        settings = asdict(self.options) | {"chains": self.chains}
        if self.options.iterations is None:
            settings["seconds"] = self.budget.seconds
        return settings


@dataclass(frozen=True)
class LineSearch(Annealing, LinePlanner):
    """This search chooses the times of trains that follow a timetable."""

    opening: Policy | None = None

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        with stopwatch() as watch:
            annealer = Annealer(problem, plan_of(problem, spans), self.chains, seed)
        annealer.run_in_view(Budget(self.budget.seconds - spent - watch.seconds, self.options.iterations), stop)
        return spans_of(annealer.best), annealer.min_cost()


class RouteSearch(Annealing):
    """This search chooses routes and times, so that the last train arrives as early as it can."""

    rulebooks = (Routing,)

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, safe = safe_routes(simulation)
            annealer = Annealer(problem, safe, self.chains, _seed_of(simulation))
        enough = ENOUGH_MOVES * len(problem.journeys) ** 2
        annealer.run(Budget(self.budget.seconds - watch.seconds, self.options.iterations, enough), stop)
        best = min(annealer.best, safe, key=last_finish)
        if not simulation.railway.rules.headway and safe_finish(simulation) < problem.origin + last_finish(best):
            finish_safely(simulation)  # it gains more from following closely than the plan does
        else:
            follow_routes(simulation, problem, best)
        _note_bound(simulation, problem.origin + problem.min_finish(safe))


class LevelSearch(Annealing):
    """This search plans a Flatland level, and plans again when trains break down."""

    rulebooks = (Flatland,)
    default_seconds = 5.0

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        self.pilot(simulation, stop).play()

    def pilot(self, simulation: Simulation, stop: threading.Event) -> Pilot:
        """Return what gives the actions of the episode, step by step."""
        return Pilot(simulation, self.budget, self.chains, stop)


class OrderSearch(Annealing):
    """This search chooses the routes of a DISPLIB problem, and the order of the trains on each resource."""

    rulebooks = (Displib,)
    default_seconds = 30.0  # with reading and the report, the largest problems then take well under a minute

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self.budget.seconds
        moves = self.options.iterations
        paid = int(simulation.state.trains["delay"].sum())
        with stopwatch() as watch:
            annealer = OrderAnnealer(following.what_remains(simulation), self.chains, _seed_of(simulation))
            annealer.find_first_plan(seconds if moves is None else math.inf, stop)
        annealer.run_in_view(Budget(seconds - watch.seconds, moves, annealer.enough), stop)
        following.carry_out(simulation, annealer.best)
        _note_bound(simulation, paid + annealer.min_cost())


class Search(ForEachKind):
    """`policy=search` is the search that is made for the railway's rulebook."""

    def __init__(self, options: SearchOptions, seconds: float | None, opening: Policy | None = None) -> None:
        super().__init__(
            LineSearch(options, seconds, opening),
            RouteSearch(options, seconds),
            LevelSearch(options, seconds),
            OrderSearch(options, seconds),
        )
