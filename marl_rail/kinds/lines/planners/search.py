"""A timetable becomes a problem for the search, and its plan goes back to the simulator, which has the last word."""

import threading
from dataclasses import dataclass

import numpy as np

from marl_rail.errors import NoScheduleError, require
from marl_rail.kinds.lines.planners.dispatching import EntryOrder, is_safe
from marl_rail.kinds.lines.planners.problem import SPAN, hold_until_closed, plan_of, planning_copy, problem_of, spans_of
from marl_rail.kinds.lines.planners.rolling_horizon import RollingHorizon
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, finish_safely
from marl_rail.planners.search.annealing import Annealer, SearchBudget
from marl_rail.planners.search.following import enter_in_order
from marl_rail.planners.search.plan import Problem
from marl_rail.planners.search.planner import LNSPlanner, Planner, note_bound, seed_of
from marl_rail.planners.search.reservations import FAR
from marl_rail.railway.model import Railway
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array, table_of


def safe_plan(simulation: Simulation, opening: Policy | None = None) -> tuple[Problem, Array]:
    """Return the problem from the simulation's present state, and the SPAN of each leg under the `safe` policy.

    If `opening` does better under the safety mask, or `greedy` without it, the plan is that one's. The mask is
    cautious at stations of one track, and may hold up a timetable that has no conflict at all.
    """
    undisturbed = planning_copy(simulation)
    rivals = [(policy, undisturbed.copy()) for policy in (opening, RULES["greedy"]) if policy]
    _finish(undisturbed)
    for policy, rival in rivals:
        rival.set_safety(policy is opening)
        policy.play([rival])
        closes_in_time = np.all(closures_begin(rival) <= closures_begin(undisturbed))
        if rival.outcome == "solved" and closes_in_time and rival.result().delay < undisturbed.result().delay:
            undisturbed = rival
    journal = undisturbed.state.journal
    origin = int(min(simulation.now, journal["entered"].min()))
    require(journal["left"].max() - origin < FAR // 2, f"a plan is limited to {FAR // 2:,} minutes")
    spans = table_of(SPAN, entered=journal["entered"] - origin, left=journal["left"] - origin)
    spans["entered"][_closure_legs(undisturbed)] = closures_begin(undisturbed) - origin
    services = simulation.rulebook.services
    problem = problem_of(simulation, origin, np.arange(len(services)), services["first_leg"], services["last_leg"])
    for leg in _closure_legs(undisturbed):
        hold_until_closed(problem, spans, leg, (undisturbed.railway.trains[problem.owners[leg]].closes or 0) - origin)
    return problem, spans


def _finish(simulation: Simulation) -> None:
    """Play the episode to its end under the `safe` policy, or raise NoScheduleError."""
    finish_safely(simulation)
    if simulation.outcome != "solved":
        raise NoScheduleError(f"found no way to bring every train through: {simulation.explain()}")


def _closure_legs(simulation: Simulation) -> Array:
    legs: Array = simulation.rulebook.services["first_leg"][simulation.rulebook.services["is_closure"] == 1]
    return legs


def closures_begin(simulation: Simulation) -> Array:
    """Return when each closure began.

    One that took its track early, to be sure of it, still begins when it is meant to.
    """
    meant = [train.closes for train in simulation.railway.trains if train.closes is not None]
    visits = simulation.state.journal[_closure_legs(simulation)]
    begin: Array = np.maximum(visits["entered"], np.minimum(np.array(meant, np.int64), visits["left"]))
    return begin


def follow(simulation: Simulation, times: Array, legs: Array | None = None) -> None:
    """Enter each leg at its tick, or stop when the chosen `legs` are entered."""
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    first = rulebook.services["first_leg"]
    last = rulebook.services["last_leg"]
    to_come = np.arange(len(rulebook.legs)) > np.repeat(trains["leg"], last - first + 1)
    moves = int(np.count_nonzero(to_come if legs is None else to_come & legs))
    enter_in_order(simulation, rulebook.legs["place"], times, np.maximum(first, trains["leg"] + 1), to_come, moves)


def carry_out(simulation: Simulation, problem: Problem, spans: Array) -> None:
    """Replay the plan through the simulator, which must agree with it."""
    follow(simulation, spans["entered"] + problem.origin)
    if not simulation.railway.rules.disturbed:
        agreed = np.array_equal(simulation.state.journal["entered"], spans["entered"] + problem.origin)
        if simulation.outcome == "deadlock" or (simulation.outcome == "solved" and not agreed):
            raise RuntimeError("the simulator rejects the plan; this is a bug in marl_rail")


def _first_order(simulation: Simulation) -> EntryOrder:
    """Return no order at all where the `safe` policy can go on from here, and else one that brings all trains home."""
    if is_safe(simulation):
        return EntryOrder.between(simulation, simulation, simulation.now)
    finished = planning_copy(simulation)
    _finish(finished)
    return EntryOrder.between(simulation, finished, simulation.now)


class LinePlanner(Planner):
    """A line planner starts from the safe schedule of a timetable, and improves it."""

    rulebooks = (TimetableRulebook,)
    opening: Policy | None  # a fast policy whose schedule replaces the safe one as the start, if it is better

    def check(self, railway: Railway) -> None:
        super().check(railway)
        require(not any(train.repeats for train in railway.trains), "it cannot plan circuits")

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, spans = safe_plan(simulation, self.opening)
        spans, bound = self.improve(problem, spans, seed_of(simulation), stop, watch.seconds)
        if simulation.safety:
            simulation.set_safety(False)  # a caller may have set it, and it would refuse some good plans
        carry_out(simulation, problem, spans)
        note_bound(simulation, bound)

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        """Return a plan that is no worse, and a delay that no plan can beat. `spent` seconds are already gone."""
        raise NotImplementedError


@dataclass(frozen=True)
class LineSearch(LNSPlanner, LinePlanner):
    """Chooses the times of trains that follow a timetable. Under random disturbances it plans a rolling horizon."""

    opening: Policy | None = None

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        rules = simulation.rulebook.rules[0]  # those of the railway do not tell an undisturbed copy from its original
        if rules["breakdown_rate"] or rules["slow_rate"]:
            RollingHorizon(simulation, self.budget, self.chains, stop, _first_order(simulation)).play()
        else:
            super().plan(simulation, stop)

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        with stopwatch() as watch:
            annealer = Annealer(problem, plan_of(problem, spans), self.chains, seed)
        annealer.run_with_progress_bar(
            SearchBudget(self.budget.seconds - spent - watch.seconds, self.search.iterations), stop
        )
        return spans_of(annealer.best), annealer.min_cost()
