"""Safe-interval path planning (SIPP; Phillips and Likhachev, 2011).

A* over places and their free intervals finds a train's earliest route. That is also its cheapest, since a train's
cost never falls as it finishes later.
"""

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline
from marl_rail.kinds.stations.planners.running import (
    best_outcome,
    course_in,
    finish_cost,
    late_at,
    progress_after,
    ready_after,
    running_time,
    stop_between,
)
from marl_rail.planners.search.plan import Chain, Problem
from marl_rail.planners.search.reservations import FAR, first_from, free_interval, step_of, time_of
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Record

LABEL_BITS = 17
DEPTH_BITS = 16
OUTSIDE = -2  # where a train waits to enter


@inline
def _add_label(chain: Chain, count: int, course: int, place: int, entered: int, closes: int) -> bool:
    """Write the label `count`, unless the train can be in that interval as early already. Tell whether it is new.

    Buckets are never cleared: a stale one is told by its label.
    """
    bucket = (place * 0x9E3779B1 + closes * 0x85EBCA6B) >> 8 & len(chain.own.buckets) - 1
    head = chain.own.buckets[bucket]
    if head >= count or chain.own.labels[head].bucket != bucket:
        head = NONE
    known = head
    while known != NONE:
        rival = chain.own.labels[known]
        if rival.closes == closes and rival.stay == place and rival.course == course:
            break
        known = rival.next
    if known != NONE:
        if chain.own.labels[known].entered <= entered:
            return False
        chain.own.labels[known].beaten = 1
    label = chain.own.labels[count]
    chain.own.buckets[bucket] = count
    label.stay = place
    label.entered = entered
    label.closes = closes
    label.course = course
    label.beaten = 0
    label.bucket = bucket
    label.next = head
    return True


@inline
def _last_leaving(problem: Problem, chain: Chain, label: Record) -> int:
    """Return the last tick at which the train may leave the label's interval."""
    if label.stay == OUTSIDE:
        return FAR - 1
    return int(min(FAR - 1, time_of(chain.events[label.closes]) - problem.headway))


@inline
def _key(problem: Problem, journey: Record, label: Record, number: int) -> int:
    """Return what orders the labels: the best finish from there, with the cost of the stops, and then what is left."""
    finish, late = best_outcome(problem, journey, label.course, label.stay, label.ready)
    promise = finish + int(problem.own.terms[0].stop_late * (label.late + late))
    return int((promise << DEPTH_BITS | min(finish - label.entered, (1 << DEPTH_BITS) - 1)) << LABEL_BITS | number)


@inline
def _offer(problem: Problem, chain: Chain, journey: Record, count: int, before: int, place: int, ready: int) -> int:
    """Label the first interval of `place` that the train can reach from `ready` on. Return its key, or NONE."""
    events = chain.events
    lane = chain.lanes[problem.stays[place].resource]
    parent = chain.own.labels[before]
    latest = _last_leaving(problem, chain, parent)
    if ready > latest:
        return NONE
    course = course_in(problem, parent.course, place)
    stop = stop_between(problem, journey, parent.course, course)
    progress = 0 if parent.stay == OUTSIDE else progress_after(journey, parent.progress)
    running = running_time(problem, journey, course, place, progress)
    at = first_from(events, lane, ready)
    while at <= lane.end:
        opens, closes = free_interval(events, lane, at)
        entered = max(ready, time_of(events[opens]))
        at = closes + 1
        if entered > latest:
            break
        # With no headway, the train that leaves `place` as this one enters could be coming the other way.
        swaps = entered == latest == time_of(events[opens]) and parent.stay != OUTSIDE
        swaps = swaps and not problem.headway and step_of(events[opens]) + 1 == step_of(events[parent.closes])
        leaving = ready_after(problem, stop, entered + running)
        fits = leaving + problem.headway <= min(FAR - 1, time_of(events[closes]))
        if fits and not swaps and _add_label(chain, count, course, place, entered, closes):
            label = chain.own.labels[count]
            label.before = before
            label.progress = progress
            label.ready = leaving
            label.late = parent.late if stop == NONE else parent.late + late_at(problem, stop, entered)
            return _key(problem, journey, label, count)
    return NONE


@inline
def _set_root(problem: Problem, chain: Chain, journey: Record) -> None:
    """Make the first label say where the train is now: outside, or in a free interval of its origin."""
    root = chain.own.labels[0]
    root.stay = OUTSIDE
    root.entered = journey.start
    root.ready = journey.start
    root.course = journey.destination
    root.progress = journey.progress
    root.late = 0
    root.before = NONE
    root.beaten = 0
    root.bucket = NONE
    if journey.open > journey.first:
        lane = chain.lanes[problem.stays[journey.origin].resource]
        root.stay = journey.origin
        root.entered = chain.steps[journey.first].entered
        root.closes = free_interval(chain.events, lane, first_from(chain.events, lane, root.entered + 1))[1]


@inline
def _candidate(problem: Problem, chain: Chain, journey: Record, number: int, way: int) -> tuple[int, int, int]:
    """Return the label to come from, the place to try or NONE, and the tick from which to try it.

    Ways from 1 up lead on from the label `number`. Way 0 is its own place in a later interval, or the train's entry.
    """
    label = chain.own.labels[number]
    if way:
        return number, problem.own.onward[label.stay, way - 1], label.ready
    if number:
        return label.before, label.stay, time_of(chain.events[label.closes]) + 1
    place = journey.origin if label.stay == OUTSIDE else NONE
    return number, place, journey.start


@inline
def _expand(problem: Problem, chain: Chain, journey: Record, number: int, count: int, queued: int) -> int:
    """Label and queue all that follows from the label `number`, and return how many labels that adds.

    `count` labels are in use, and the heap holds `queued` of them.
    """
    label = chain.own.labels[number]
    leads_on = not label.beaten and label.stay != OUTSIDE
    ways = problem.own.onward.shape[1] if leads_on else 0
    added = 0
    for way in range(ways + 1):
        before, place, ready = _candidate(problem, chain, journey, number, way)
        if place != NONE and problem.own.distance[chain.own.labels[before].course, place] < NEVER:
            key = _offer(problem, chain, journey, count + added, before, place, ready)
            if key != NONE:
                push(chain.own.heap, queued + added, key)
                added += 1
    return added


@inline
def earliest_route(problem: Problem, chain: Chain, journey: Record, max_cost: float) -> int:
    """Return the label at which the earliest route ends, or NONE if there is none within `max_cost`."""
    _set_root(problem, chain, journey)
    number = 0
    count = 1
    queued = 0
    affordable = 0  # the latest finish whose cost has been checked
    while count + problem.own.onward.shape[1] < len(chain.own.labels):
        label = chain.own.labels[number]
        if number and not label.beaten and problem.own.distance[label.course, label.stay] == 0:
            return number
        added = _expand(problem, chain, journey, number, count, queued)
        count += added
        queued += added
        if not queued:
            break

        queued -= 1
        key = pop(chain.own.heap, queued)
        number = key & ((1 << LABEL_BITS) - 1)
        finish = key >> (LABEL_BITS + DEPTH_BITS)
        if finish > affordable:
            if finish_cost(problem, journey, finish) > max_cost:
                break
            affordable = finish
    return NONE


@inline
def _latest_entry(problem: Problem, chain: Chain, journey: Record, label: Record, left: int) -> int:
    """Return the last tick at which the train can enter the label's place, to leave it at `left` at no further cost."""
    parent = chain.own.labels[label.before]
    entered = left - running_time(problem, journey, label.course, label.stay, label.progress)
    stop = stop_between(problem, journey, parent.course, label.course)
    if stop != NONE:
        entered = min(
            entered - int(problem.own.terms[0].dwell), max(label.entered, problem.own.stops[stop].latest_arrival)
        )
    return int(min(entered, _last_leaving(problem, chain, parent)))


@inline
def write_route(problem: Problem, chain: Chain, journey: Record, goal: int) -> int:
    """Write the route that ends at the label `goal` to `path`. Return its last step, or NONE if it is too long.

    The train waits as early as it can: best of all, outside.
    """
    labels = chain.own.labels
    end = journey.open - 1
    number = goal
    while number:
        end = end + 1
        number = labels[number].before
    if end > journey.last:
        return NONE
    number = goal
    left = labels[goal].ready
    resource = NONE
    for index in range(end, journey.first - 1, -1):
        label = labels[number]
        step = chain.path[index]
        step.stay = label.stay
        step.entered = label.entered
        step.left = left
        stays_in_resource = problem.stays[label.stay].resource == resource
        step.freed = left if stays_in_resource else left + problem.headway
        if number:
            step.entered = _latest_entry(problem, chain, journey, label, left)
        number = label.before
        left = step.entered
        resource = problem.stays[label.stay].resource
    return int(end)
