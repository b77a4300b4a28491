"""A plan: the tick at which every train enters each of its legs. The simulator has the last word on every plan."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.errors import NoScheduleError
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, finish_safely
from marl_rail.railway.leaving import may_leave
from marl_rail.sim.decisions import act
from marl_rail.sim.rail import Rail
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, NOT_STARTED, RUNNING, open_state
from marl_rail.sim.step import wait_until
from marl_rail.sim.tables import NEVER, Array, record, table_of
from marl_rail.sim.track import next_leg

_WHOLE = ("resource", "train", "duration", "earliest", "due")
STAY = np.dtype([*((name, np.int64) for name in _WHOLE), ("weight", np.float64)], align=True)
JOURNEY = record("first", "last", "open", "start")
SPAN = record("entered", "left")


class Problem(NamedTuple):
    """What is left to decide in an episode, in ticks from `origin`, with no random disturbance."""

    stays: Array  # STAY, one for each leg: its least `duration`, `earliest` and `due` leaving, and its delay's weight
    journeys: Array  # JOURNEY: a train's legs; the first whose entry is still `open`; and its earliest `start`
    tracks: Array  # of each resource
    headway: int
    origin: int


def delay_of(problem: Problem, spans: Array) -> float:
    return float(problem.stays["weight"] @ np.maximum(0, spans["left"] - problem.stays["due"]))


def undisturbed(rail: Rail) -> Rail:
    """The same railway with rules of its own, under which no train loses time at random."""
    rules = rail.rules.copy()
    rules["breakdown_rate"] = rules["slow_rate"] = 0
    return rail._replace(rules=rules)


def safe_plan(simulation: Simulation, opening: Policy | None = None) -> tuple[Problem, Array]:
    """The problem from the simulation's present state, and the SPAN of each leg under the `safe` policy.

    If `opening` does better under the safety mask, or `greedy` without it, the plan is that one's. The mask is
    cautious at stations of one track, and may hold up a timetable that has no conflict at all.
    """
    calm = simulation.copy()
    calm.rail = undisturbed(calm.rail)
    # With no headway, counting tracks would let trains swap places, which the simulator forbids.
    calm.rail.rules["headway"] = headway = max(1, simulation.railway.rules.headway)
    rivals = [(policy, calm.copy()) for policy in (opening, RULES["greedy"]) if policy]
    finish_safely(calm)
    if calm.outcome != "solved":
        raise NoScheduleError(f"found no way to bring every train through: {calm.explain()}")
    for policy, rival in rivals:
        rival.set_safety(policy is opening)
        policy.play([rival])
        closes_in_time = np.all(closures_begin(rival) <= closures_begin(calm))
        if rival.outcome == "solved" and closes_in_time and rival.result().delay < calm.result().delay:
            calm = rival
    journal = calm.state.journal
    origin = int(min(simulation.now, journal["entered"].min()))
    spans = table_of(SPAN, entered=journal["entered"] - origin, left=journal["left"] - origin)
    spans["entered"][_closure_legs(calm)] = closures_begin(calm) - origin
    problem = _problem(simulation, headway, origin)
    for leg in _closure_legs(calm):
        _hold_until_closed(problem, spans, leg, (calm.railway.trains[problem.stays["train"][leg]].closes or 0) - origin)
    return problem, spans


def _hold_until_closed(problem: Problem, spans: Array, closure: int, meant: int) -> None:
    """Fix the trains that make a closure begin late. If they left sooner, others would slip into the gap."""
    began, stays = spans["entered"][closure], problem.stays
    there = (stays["resource"] == stays["resource"][closure]) & (spans["left"] + problem.headway > meant)
    for leg in np.flatnonzero(there & (spans["entered"] < began) & (began > meant)):
        journey = problem.journeys[stays["train"][leg]]
        journey["open"] = max(journey["open"], min(leg + 2, journey["last"] + 1))


def _closure_legs(simulation: Simulation) -> Array:
    legs: Array = simulation.rail.services["first_leg"][simulation.rail.services["is_closure"] == 1]
    return legs


def closures_begin(simulation: Simulation) -> Array:
    """A closure may have taken its track early, to be sure of it. It still begins only when it is meant to."""
    meant = [train.closes for train in simulation.railway.trains if train.closes is not None]
    visits = simulation.state.journal[_closure_legs(simulation)]
    begin: Array = np.maximum(visits["entered"], np.minimum(np.array(meant, np.int64), visits["left"]))
    return begin


def _problem(simulation: Simulation, headway: int, origin: int) -> Problem:
    rail, trains, now = simulation.rail, simulation.state.trains, simulation.now
    legs, first, last = rail.legs, rail.services["first_leg"], rail.services["last_leg"]
    owner = np.repeat(np.arange(len(trains)), last - first + 1)
    shift = trains["shift"][owner] - origin
    stays = table_of(
        STAY,
        resource=legs["resource"],
        train=owner,
        duration=legs["duration"],
        earliest=np.maximum(0, legs["earliest"] + shift),
        due=np.where(legs["due"] < NEVER, legs["due"] + shift, NEVER),
        weight=(legs["due"] < NEVER) / rail.services["priority"][owner] / rail.rules[0]["departures"],
    )
    # A train that turns back onto a single track must wait out its own headway.
    single = rail.resources["tracks"][legs["resource"]] == 1
    turning = 1 + np.flatnonzero(
        (legs["resource"][:-2] == legs["resource"][2:]) & (owner[:-2] == owner[2:]) & single[2:]
    )
    stays["duration"][turning] = np.maximum(stays["duration"][turning], headway)

    started, ready = trains["status"] != NOT_STARTED, np.maximum(trains["ready"], now) - origin
    under_way = started & (trains["status"] != ARRIVED)
    stays["earliest"][trains["leg"][under_way]] = ready[under_way]
    settled = (trains["status"] == ARRIVED) | rail.services["is_closure"].astype(bool)
    opening = np.where(settled, last + 1, np.where(started, trains["leg"] + 1, first))
    journeys = table_of(JOURNEY, first=first, last=last, open=opening, start=ready)
    return Problem(stays, journeys, rail.resources["tracks"].copy(), headway, origin)


def least_delay(problem: Problem, spans: Array) -> float:
    """A lower bound: the delay if every train had the railway to itself."""
    return delay_of(problem, unimpeded(problem, spans))


def unimpeded(problem: Problem, spans: Array) -> Array:
    alone = spans.copy()
    _run_alone(problem, alone)
    return alone


@kernel
def _run_alone(problem: Problem, spans: Array) -> None:
    for journey in problem.journeys:
        time = journey.start
        if journey.first < journey.open <= journey.last:
            span, stay = spans[journey.open - 1], problem.stays[journey.open - 1]
            time = span.left = may_leave(span.entered, stay.duration, stay.earliest)
        for leg in range(journey.open, journey.last + 1):
            spans[leg].entered = time
            time = may_leave(time, problem.stays[leg].duration, problem.stays[leg].earliest)
            spans[leg].left = time


@kernel
def _follow(rail: Rail, memory: Array, scratch: Array, times: Array, turns: Array, entries: Array, moves: int) -> None:
    """Make `moves` moves. A leg is entered at its time, and after `turns` entries into its resource."""
    state = open_state(rail, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING and moves:
        leg = next_leg(rail, state, clock.turn)
        resource = rail.legs[leg].resource
        if clock.now < times[leg] or entries[resource] < turns[leg]:
            wait_until(rail, state, max(times[leg], clock.now + 1))
        else:
            entries[resource] += 1
            moves -= 1
            act(rail, state, 1)


def _earlier_entries(resources: Array, times: Array, counted: Array) -> Array:
    """For each leg, how many of the `counted` legs enter its resource before it does."""
    # One sorted axis holds the times of all resources, each in a stretch of its own.
    stretch_starts = 2 * NEVER * resources
    positions = stretch_starts + NEVER + times
    axis = np.sort(positions[counted])
    earlier: Array = np.searchsorted(axis, positions) - np.searchsorted(axis, stretch_starts)
    return earlier


def follow(simulation: Simulation, times: Array, legs: Array | None = None) -> None:
    """Enter each leg at its tick, or stop when the chosen `legs` are entered.

    The order of entries into each resource is kept, so trains that a breakdown has held up cannot deadlock.
    """
    rail, trains = simulation.rail, simulation.state.trains
    counts = rail.services["last_leg"] - rail.services["first_leg"] + 1
    to_come = np.arange(len(rail.legs)) > np.repeat(trains["leg"], counts)
    resources = rail.legs["resource"]
    turns = _earlier_entries(resources, times, to_come)
    moves = int(np.count_nonzero(to_come if legs is None else to_come & legs))
    entries = np.zeros(len(rail.resources), np.int64)
    _follow(rail, simulation.memory, simulation.scratch, np.ascontiguousarray(times), turns, entries, moves)


def carry_out(simulation: Simulation, problem: Problem, spans: Array) -> None:
    """Replay the plan through the simulator, which must agree with it."""
    follow(simulation, spans["entered"] + problem.origin)
    if not simulation.railway.rules.disturbed:
        agreed = np.array_equal(simulation.state.journal["entered"], spans["entered"] + problem.origin)
        if simulation.outcome == "deadlock" or (simulation.outcome == "solved" and not agreed):
            raise RuntimeError("the simulator rejects the plan; this is a bug in marl_rail")
