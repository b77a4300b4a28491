"""One chain of the search: take a few trains that meet out of the plan, put them back, and accept by annealing."""

import math
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.search.paths import Diagram, cost, find_path, lay, lift, settle
from marl_rail.planners.search.plan import Problem
from marl_rail.railway.leaving import may_leave
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import uniform
from marl_rail.sim.tables import NEVER, Array, Record, record

FEWEST_TRAINS, MOST_TRAINS = 2, 6  # in one move
LOOKS_FOR_A_WAIT = 40
PROBES_PER_TRAIN = 4
NEAR_LEGS, NEAR_TICKS = 4, 30  # how far from a chosen train the next is looked for
LONGEST_STRETCH = 16  # legs, each way
QUEUE_CHANCE = 0.3  # of looking at any time since a train could have started: a queue is not near in time
WHOLE_PAST_CHANCE, WHOLE_FUTURE_CHANCE = 0.1, 0.2  # of clearing all earlier, or all later, legs

LEDGER = np.dtype([("stream", np.int64), ("delay", np.float64), ("least", np.float64)], align=True)
# A train in a move: the leg where it meets the others, and its first and last lifted legs.
CHOSEN = record("train", "leg", "first", "last")


class Chain(NamedTuple):
    ledger: Array  # [1] LEDGER: the random stream, the plan's delay, and that of `best`
    diagram: Diagram
    best: Array  # SPAN
    path: Array  # SPAN: the move's new times
    chosen: Array  # [MOST_TRAINS] CHOSEN


@inline
def _between(ledger: Record, low: int, high: int) -> int:
    return low + int(uniform(ledger) * (high - low + 1))


@inline
def _waiting_leg(problem: Problem, chain: Chain) -> int:
    """A leg that a train had to wait for, if a few looks find one."""
    ledger, spans, leg = chain.ledger[0], chain.diagram.spans, 0
    for _ in range(LOOKS_FOR_A_WAIT):
        leg = _between(ledger, 0, len(spans) - 1)
        journey = problem.journeys[problem.stays[leg].train]
        if leg >= journey.open:
            before = problem.stays[leg - 1]
            ready = (
                journey.start
                if leg == journey.first
                else may_leave(spans[leg - 1].entered, before.duration, before.earliest)
            )
            if spans[leg].entered > ready:
                break
    return leg


@inline
def _add(problem: Problem, chain: Chain, count: int, leg: int) -> int:
    train = problem.stays[leg].train
    if problem.journeys[train].open > problem.journeys[train].last:
        return count
    for k in range(count):
        if chain.chosen[k].train == train:
            return count
    # Inserted at a random place, which makes the order of putting back a random one.
    place = _between(chain.ledger[0], 0, count)
    chain.chosen[count].train, chain.chosen[count].leg = chain.chosen[place].train, chain.chosen[place].leg
    chain.chosen[place].train, chain.chosen[place].leg = train, leg
    return count + 1


@inline
def _choose(problem: Problem, chain: Chain) -> int:
    """Fill `chosen` with trains that meet near a wait, and return their number."""
    ledger, spans, user = chain.ledger[0], chain.diagram.spans, chain.diagram.user
    count = _add(problem, chain, 0, _waiting_leg(problem, chain))
    wanted = _between(ledger, FEWEST_TRAINS, MOST_TRAINS)
    near = _between(ledger, 1, NEAR_LEGS)
    for _ in range(PROBES_PER_TRAIN * wanted):
        if count == 0 or count >= wanted:
            break
        known = chain.chosen[_between(ledger, 0, count - 1)]
        journey = problem.journeys[known.train]
        leg = _between(ledger, max(journey.first, known.leg - near), min(journey.last, known.leg + near))
        tick = _between(ledger, spans[leg].entered - NEAR_TICKS, spans[leg].left + NEAR_TICKS)
        if leg == journey.first and uniform(ledger) < QUEUE_CHANCE:
            tick = _between(ledger, min(journey.start, tick), tick)
        if 0 <= tick < user.shape[1] and user[problem.stays[leg].resource, tick] != NONE:
            count = _add(problem, chain, count, user[problem.stays[leg].resource, tick])
    return count


@inline
def _move(problem: Problem, chain: Chain, count: int, allowance: float) -> None:
    """Replan the chosen trains, and keep the result unless it costs more than `allowance`."""
    ledger, diagram, path = chain.ledger[0], chain.diagram, chain.path
    # Each train clears only a stretch for the others. Its later path stays reserved until its own turn.
    back = NEVER if uniform(ledger) < WHOLE_PAST_CHANCE else _between(ledger, 1, LONGEST_STRETCH)
    on = NEVER if uniform(ledger) < WHOLE_FUTURE_CHANCE else _between(ledger, 1, LONGEST_STRETCH)
    for k in range(count):
        own = chain.chosen[k]
        journey = problem.journeys[own.train]
        own.first = min(max(journey.open, own.leg - back), journey.last)
        own.last = max(own.first, min(journey.last, own.leg + on))
        lift(problem, diagram, diagram.spans, own.first, own.last)

    change, laid, fits = 0.0, 0, True
    while laid < count and fits:
        own = chain.chosen[laid]
        journey = problem.journeys[own.train]
        start = max(journey.first, own.first - 1)
        lift(problem, diagram, diagram.spans, start, own.first - 1)
        lift(problem, diagram, diagram.spans, own.last + 1, journey.last)
        own.first, fits = find_path(problem, diagram, path, own.train, start)
        own.last = journey.last
        if fits:
            change += cost(problem, path, own.first, own.last) - cost(problem, diagram.spans, own.first, own.last)
            fits = laid + 1 < count or change <= allowance
        if fits:
            fits = lay(problem, diagram, path, own.first, own.last)
            laid += 1

    for k in range(count):
        own = chain.chosen[k]
        if fits:
            settle(problem, diagram, path, own.first, own.last)
        else:
            if k < laid:
                lift(problem, diagram, path, own.first, own.last)
            lay(problem, diagram, diagram.spans, own.first, own.last)
    if fits:
        ledger.delay += change


@kernel
def anneal(problem: Problem, chain: Chain, iterations: int, temperature: float) -> None:
    ledger, spans = chain.ledger[0], chain.diagram.spans
    for _ in range(iterations):
        allowance = -temperature * math.log(1 - uniform(ledger))
        _move(problem, chain, _choose(problem, chain), allowance + 1e-12)
    if ledger.delay < ledger.least - 1e-12:
        ledger.least = ledger.delay
        for leg in range(len(spans)):
            chain.best[leg].entered, chain.best[leg].left = spans[leg].entered, spans[leg].left


@kernel
def draw_plan(problem: Problem, diagram: Diagram, spans: Array) -> None:
    """Replace the diagram's plan by `spans`. Only the legs that differ are touched."""
    for leg in range(len(spans)):
        old = diagram.spans[leg]
        if old.entered != spans[leg].entered or old.left != spans[leg].left:
            if old.entered != NONE:
                lift(problem, diagram, diagram.spans, leg, leg)
            lay(problem, diagram, spans, leg, leg)
            settle(problem, diagram, spans, leg, leg)
