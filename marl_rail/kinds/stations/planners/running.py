"""How long a routed train takes, and what its times cost. On a level it may have any speed, and stops on its way."""

import math

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.stations.sim.rulebook import steps_to_cover
from marl_rail.planners.search.plan import Problem
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Array, Record


@inline
def finish_cost(problem: Problem, journey: Record, finish: int) -> float:
    """Return the cost of lateness, plus a little for each tick and for a margin that a breakdown could use up."""
    terms = problem.own.terms[0]
    late = max(0, finish - journey.due)
    narrow = min(terms.margin, max(0.0, finish + terms.margin - journey.due))
    missed = min(1.0, max(0.0, (finish + terms.margin - terms.horizon) / (1 + terms.margin))) ** 3
    return float(late * (1 + terms.growth * late) + terms.haste * finish + terms.caution * narrow + terms.miss * missed)


@inline
def course_in(problem: Problem, course: int, place: int) -> int:
    """Return what is left of the course for a train that has reached the place."""
    return int(problem.own.course_at[course, place]) if len(problem.own.stops) else course


@inline
def stop_between(problem: Problem, journey: Record, course: int, onward: int) -> int:
    """Return the stop that a train has reached when its course has become `onward`, or NONE."""
    return NONE if onward == course else int(journey.stop_end - problem.own.stops_left[course])


@inline
def late_at(problem: Problem, stop: int, arrival: int) -> int:
    """Return the lateness that counts at a stop. A train that is even later does not halt."""
    return int(min(problem.own.terms[0].max_late, max(0, arrival - problem.own.stops[stop].latest_arrival)))


@inline
def running_time(problem: Problem, journey: Record, course: int, place: int, progress: int) -> int:
    """Return the minimum stay in a place, without any halt."""
    if journey.leaves_at_once and problem.own.distance[course, place] == 0:
        return 1
    return steps_to_cover(journey, journey.cell * problem.stays[place].duration - progress)


@inline
def progress_after(journey: Record, progress: int) -> int:
    """Return how far a train gets into the next cell in the tick in which it enters. Halts do not change that."""
    return 0 if journey.top == 1 else int((progress - journey.cell) % journey.top)


@inline
def ready_after(problem: Problem, stop: int, passed: int) -> int:
    """Return when a train can leave a place that it would have `passed` then, had it no stop there."""
    if stop == NONE:
        return passed
    return int(max(passed + problem.own.terms[0].dwell, problem.own.stops[stop].held_until))


@inline
def time_to_go(problem: Problem, journey: Record, course: int, place: int) -> int:
    """Return the least time from leaving the place to finishing, without any halt."""
    moves = problem.own.distance[course, place]
    if journey.leaves_at_once and moves:
        return _at_least(journey, moves - 1) + 1
    return _at_least(journey, moves)


@inline
def _at_least(journey: Record, moves: int) -> int:
    return int(moves * journey.cell if journey.top == 1 else moves * journey.cell // journey.top)


@inner
def _by_way_of_stops(problem: Problem, journey: Record, course: int, place: int, leaving: int) -> tuple[int, int]:
    moves = problem.own.distance[course, place] - 1
    time = leaving
    late = 0
    for number in range(journey.stop_end - problem.own.stops_left[course], journey.stop_end):
        stop = problem.own.stops[number]
        if 0 < stop.moves_after <= moves:
            time += _at_least(journey, moves - stop.moves_after)
            late += late_at(problem, number, time)
            time = ready_after(problem, number, time + _at_least(journey, 1))
            moves = stop.moves_after - 1
    return time + _at_least(journey, moves) + 1, late


@inline
def best_outcome(problem: Problem, journey: Record, course: int, place: int, leaving: int) -> tuple[int, int]:
    """Return the earliest finish of a train that leaves the place then, and its least lateness at the stops to come."""
    if len(problem.own.stops) and problem.own.stops_left[course]:
        return _by_way_of_stops(problem, journey, course, place, leaving)
    return leaving + time_to_go(problem, journey, course, place), 0


@inner
def outcome_alone(problem: Problem, journey: Record) -> tuple[int, int]:
    """Return when the train would finish if it had the railway to itself, and how late it would be at its stops."""
    course = course_in(problem, journey.destination, journey.origin)
    leaving = journey.start
    if journey.open == journey.first:
        passed = journey.start + running_time(problem, journey, course, journey.origin, 0)
        leaving = ready_after(problem, stop_between(problem, journey, journey.destination, course), passed)
    return best_outcome(problem, journey, course, journey.origin, leaving)


@inner
def lateness_at_stops(problem: Problem, journey: Record, steps: Array, end: int) -> int:
    """Return how late a train that takes these steps is at all its stops to come."""
    course = journey.destination
    late = 0
    for step in range(journey.open, end + 1):
        if not (len(problem.own.stops) and problem.own.stops_left[course]):
            break
        onward = course_in(problem, course, steps[step].stay)
        if onward != course:
            late += late_at(problem, stop_between(problem, journey, course, onward), steps[step].entered)
        course = onward
    return late


@kernel
def leave_out_detours(problem: Problem, rests: Array, price: float) -> None:
    """Take a train's first stops off its course, where running by way of them costs more than `price` for each.

    `rests` has for each course the one without its next stop.
    """
    for journey in problem.journeys:
        best = journey.destination
        min_cost = math.inf
        left_out = 0
        while journey.open == journey.first:
            if problem.own.distance[journey.destination, journey.origin] < NEVER:
                finish, late = outcome_alone(problem, journey)
                cost = max(0, finish - journey.due) + problem.own.terms[0].stop_late * late + price * left_out
                if cost < min_cost:
                    best = journey.destination
                    min_cost = cost
            if not problem.own.stops_left[journey.destination]:
                break
            journey.destination = rests[journey.destination]
            left_out += 1
        journey.destination = best
