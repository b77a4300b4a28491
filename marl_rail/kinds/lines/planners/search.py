"""A timetable becomes a problem for the search, and its plan goes back to the simulator, which has the last word."""

import threading
from dataclasses import dataclass

import numpy as np

from marl_rail.errors import NoScheduleError, require
from marl_rail.kinds.lines.planners.search_moves import TimetableProblem
from marl_rail.kinds.lines.sim.rulebook import LineTables, TimetableRulebook
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, finish_safely
from marl_rail.planners.search.annealing import Annealer, SearchBudget
from marl_rail.planners.search.following import enter_in_order
from marl_rail.planners.search.plan import JOURNEY, STAY, STEP, Plan, Problem
from marl_rail.planners.search.planner import LNSPlanner, Planner, note_bound, seed_of
from marl_rail.planners.search.reservations import FAR
from marl_rail.railway.model import Railway
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, NOT_STARTED
from marl_rail.sim.tables import NEVER, Array, extended, record, table_of

SPAN = record("entered", "left")


def plan_of(problem: Problem, spans: Array) -> Plan:
    """Return the plan in which each leg has its SPAN."""
    times = {"entered": spans["entered"], "left": spans["left"], "freed": spans["left"] + problem.headway}
    return Plan(table_of(STEP, stay=np.arange(len(spans)), **times), problem.journeys["last"].copy())


def spans_of(plan: Plan) -> Array:
    """Return the SPAN of each leg in the plan."""
    return table_of(SPAN, entered=plan.steps["entered"], left=plan.steps["left"])


def safe_plan(simulation: Simulation, opening: Policy | None = None) -> tuple[Problem, Array]:
    """Return the problem from the simulation's present state, and the SPAN of each leg under the `safe` policy.

    If `opening` does better under the safety mask, or `greedy` without it, the plan is that one's. The mask is
    cautious at stations of one track, and may hold up a timetable that has no conflict at all.
    """
    undisturbed = simulation.copy()
    undisturbed.rulebook = undisturbed.rulebook.undisturbed()
    # With no headway, counting tracks would let trains swap places, which the simulator forbids.
    headway = max(1, simulation.railway.rules.headway)
    undisturbed.rulebook.rules["headway"] = headway
    rivals = [(policy, undisturbed.copy()) for policy in (opening, RULES["greedy"]) if policy]
    finish_safely(undisturbed)
    if undisturbed.outcome != "solved":
        raise NoScheduleError(f"found no way to bring every train through: {undisturbed.explain()}")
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
    problem = _problem(simulation, headway, origin)
    for leg in _closure_legs(undisturbed):
        _hold_until_closed(problem, spans, leg, (undisturbed.railway.trains[problem.owners[leg]].closes or 0) - origin)
    return problem, spans


def _hold_until_closed(problem: Problem, spans: Array, closure: int, meant: int) -> None:
    """Fix the trains that make a closure begin late. If they left sooner, others would slip into the gap."""
    began = spans["entered"][closure]
    stays = problem.stays
    there = (stays["resource"] == stays["resource"][closure]) & (spans["left"] + problem.headway > meant)
    for leg in np.flatnonzero(there & (spans["entered"] < began) & (began > meant)):
        journey = problem.journeys[problem.owners[leg]]
        journey["open"] = max(journey["open"], min(leg + 2, journey["last"] + 1))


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


def _problem(simulation: Simulation, headway: int, origin: int) -> Problem:
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    now = simulation.now
    legs = rulebook.legs
    first = rulebook.services["first_leg"]
    last = rulebook.services["last_leg"]
    owner = np.repeat(np.arange(len(trains)), last - first + 1)
    shift = trains["shift"][owner] - origin
    weights = 1 / rulebook.services["priority"][owner] / rulebook.rules[0]["departures"]
    stays = table_of(
        extended(STAY, "slow_order"),
        resource=legs["resource"],
        duration=legs["duration"],
        slow_order=legs["slow_order"],
        earliest=np.maximum(0, legs["earliest"] + shift),
        due=np.where(legs["due"] < NEVER, legs["due"] + shift, NEVER),
        weight=np.where(legs["due"] < NEVER, weights, 0.0),
    )
    # A train that turns back onto a single track must wait out its own headway.
    single = rulebook.resources["tracks"][legs["resource"]] == 1
    turning = 1 + np.flatnonzero(
        (legs["resource"][:-2] == legs["resource"][2:]) & (owner[:-2] == owner[2:]) & single[2:]
    )
    stays["duration"][turning] = np.maximum(stays["duration"][turning], headway)

    started = trains["status"] != NOT_STARTED
    ready = np.maximum(trains["ready"], now) - origin
    under_way = started & (trains["status"] != ARRIVED)
    stays["earliest"][trains["leg"][under_way]] = ready[under_way]
    settled = (trains["status"] == ARRIVED) | rulebook.services["is_closure"].astype(bool)
    next_legs = np.where(started, trains["leg"] + 1, first)
    opening = np.where(settled, last + 1, next_legs)
    journeys = table_of(JOURNEY, floor=first, first=first, last=last, open=opening, start=ready)
    orders = rulebook.own.slow_orders.copy()
    orders["start"] -= origin
    orders["end"] -= origin
    return TimetableProblem(
        stays, journeys, owner, rulebook.resources["tracks"].copy(), headway, origin, LineTables(orders)
    )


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
    """Chooses the times of trains that follow a timetable."""

    opening: Policy | None = None

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        with stopwatch() as watch:
            annealer = Annealer(problem, plan_of(problem, spans), self.chains, seed)
        annealer.run_with_progress_bar(
            SearchBudget(self.budget.seconds - spent - watch.seconds, self.search.iterations), stop
        )
        return spans_of(annealer.best), annealer.min_cost()
