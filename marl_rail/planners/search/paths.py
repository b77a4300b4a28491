"""Free track time, and one train's best path through it.

Of any two feasible paths, taking the earlier entry into each leg gives a feasible path too. So there is one earliest
path, and it is the best for any measure of delay. It is found by raising entry times until nothing is in the way.
"""

from typing import NamedTuple

from marl_rail._compile.jit import inline
from marl_rail.planners.search.plan import Problem
from marl_rail.railway.leaving import may_leave
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array


class Diagram(NamedTuple):
    """A plan as a time-distance diagram."""

    spans: Array  # SPAN, one for each leg
    spare: Array  # [resource, tick] tracks that are neither held nor within a headway
    user: Array  # [resource, tick] a leg that is or was there, or NONE: a hint for finding trains that meet


@inline
def lift(problem: Problem, diagram: Diagram, spans: Array, first: int, last: int) -> None:
    """Give back the track time of these legs."""
    for leg in range(first, last + 1):
        ticks = diagram.spare[problem.stays[leg].resource, spans[leg].entered : spans[leg].left + problem.headway]
        for tick in range(len(ticks)):
            ticks[tick] += 1


@inline
def lay(problem: Problem, diagram: Diagram, spans: Array, first: int, last: int) -> bool:
    """Take the track time of these legs, and return whether it was all free."""
    least = 0
    for leg in range(first, last + 1):
        ticks = diagram.spare[problem.stays[leg].resource, spans[leg].entered : spans[leg].left + problem.headway]
        for tick in range(len(ticks)):
            ticks[tick] -= 1
            least |= ticks[tick]
    return least >= 0


@inline
def settle(problem: Problem, diagram: Diagram, spans: Array, first: int, last: int) -> None:
    """Make these legs, already laid, part of the plan."""
    for leg in range(first, last + 1):
        diagram.spans[leg].entered, diagram.spans[leg].left = spans[leg].entered, spans[leg].left
        ticks = diagram.user[problem.stays[leg].resource, spans[leg].entered : spans[leg].left + problem.headway]
        for tick in range(len(ticks)):
            ticks[tick] = leg


@inline
def cost(problem: Problem, spans: Array, first: int, last: int) -> float:
    total = 0.0
    for leg in range(first, last + 1):
        total += problem.stays[leg].weight * max(0, spans[leg].left - problem.stays[leg].due)
    return total


@inline
def _last_full(spare: Array, begin: int, end: int) -> int:
    for tick in range(end - 1, begin - 1, -1):
        if spare[tick] <= 0:
            return tick
    return NONE


@inline
def find_path(problem: Problem, diagram: Diagram, path: Array, train: int, first: int) -> tuple[int, bool]:
    """Write to `path` the train's earliest way from leg `first` on. Those legs must have been lifted.

    Where the train cannot wait in that leg, earlier ones are lifted too. Return the first lifted leg, and success.
    """
    journey, horizon = problem.journeys[train], diagram.spare.shape[1]
    leg, reached = first, first
    path[leg].entered = journey.start if leg == journey.first == journey.open else diagram.spans[leg].entered
    while leg <= journey.last:
        stay, span = problem.stays[leg], path[leg]
        left = may_leave(span.entered, stay.duration, stay.earliest)
        if leg < reached:
            left = max(left, path[leg + 1].entered)
        if left + problem.headway >= horizon:
            return first, False
        spare = diagram.spare[stay.resource]
        full = _last_full(spare, span.entered, left + problem.headway)
        if full == NONE:
            span.left = left
            leg += 1
            if leg <= journey.last:
                path[leg].entered, reached = left, max(reached, leg)
            continue
        if leg < journey.open:
            return first, False
        while full < horizon and spare[full] <= 0:
            full += 1
        span.entered = full
        if leg > journey.first:
            leg -= 1
            if leg < first:
                first = leg
                lift(problem, diagram, diagram.spans, leg, leg)
                path[leg].entered = diagram.spans[leg].entered
    return first, True
