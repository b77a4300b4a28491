"""What is left of a timetable, or a part of that, becomes a problem for the search."""

import numpy as np

from marl_rail.kinds.lines.planners.search_moves import TimetableProblem
from marl_rail.kinds.lines.sim.rulebook import LineTables
from marl_rail.planners.search.plan import JOURNEY, STAY, STEP, Plan, Problem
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


def _planned_headway(simulation: Simulation) -> int:
    """With no headway, counting tracks would let trains swap places, which the simulator forbids."""
    return max(1, simulation.railway.rules.headway)


def planning_copy(simulation: Simulation) -> Simulation:
    """Return a copy of the episode under the rules that a plan assumes: no random disturbance, and some headway."""
    copy = simulation.copy()
    copy.rulebook = copy.rulebook.undisturbed()
    copy.rulebook.rules["headway"] = _planned_headway(simulation)
    return copy


def legs_between(first: Array, last: Array) -> Array:
    """Return the legs from each of `first` to the same row of `last`, both included, in one array."""
    counts = last - first + 1
    legs: Array = np.repeat(last + 1 - np.cumsum(counts), counts) + np.arange(counts.sum())
    return legs


def problem_of(simulation: Simulation, origin: int, trains: Array, first: Array, last: Array) -> Problem:
    """Return the problem of planning these trains from the present state, each from its `first` leg to its `last`.

    Its steps are `legs_between(first, last)`, and its times count from the tick `origin`.
    """
    rulebook = simulation.rulebook
    headway = _planned_headway(simulation)
    states = simulation.state.trains[trains]
    services = rulebook.services[trains]
    legs = rulebook.legs.take(legs_between(first, last))
    owner = np.repeat(np.arange(len(trains)), last - first + 1)
    shift = states["shift"][owner] - origin
    weights = 1 / services["priority"][owner] / rulebook.rules[0]["departures"]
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

    last_steps = np.cumsum(last - first + 1) - 1
    first_steps = last_steps - (last - first)
    present_steps = first_steps + states["leg"] - first
    started = states["status"] != NOT_STARTED
    ready = np.maximum(states["ready"], simulation.now) - origin
    under_way = started & (states["status"] != ARRIVED)
    stays["earliest"][present_steps[under_way]] = ready[under_way]
    settled = (states["status"] == ARRIVED) | services["is_closure"].astype(bool)
    next_steps = np.where(started, present_steps + 1, first_steps)
    opening = np.where(settled, last_steps + 1, next_steps)
    journeys = table_of(JOURNEY, floor=first_steps, first=first_steps, last=last_steps, open=opening, start=ready)
    orders = rulebook.own.slow_orders.copy()
    orders["start"] -= origin
    orders["end"] -= origin
    return TimetableProblem(
        stays, journeys, owner, rulebook.resources["tracks"].copy(), headway, origin, LineTables(orders)
    )


def hold_until_closed(problem: Problem, spans: Array, closure: int, meant: int) -> None:
    """Fix the trains that make a closure begin late. If they left sooner, others would slip into the gap."""
    began = spans["entered"][closure]
    stays = problem.stays
    there = (stays["resource"] == stays["resource"][closure]) & (spans["left"] + problem.headway > meant)
    for leg in np.flatnonzero(there & (spans["entered"] < began) & (began > meant)):
        journey = problem.journeys[problem.owners[leg]]
        journey["open"] = max(journey["open"], min(leg + 2, journey["last"] + 1))
