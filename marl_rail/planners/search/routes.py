"""These moves are for trains that choose their route. A* over places and free intervals finds the earliest one.

That is safe interval path planning (Phillips and Likhachev, 2011). A train's cost never falls as it finishes later.
"""

import math

import numpy as np

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.planners.search.plan import FEWEST_TRAINS, MOST_TRAINS, Chain, Plan, Problem, add_chosen, between
from marl_rail.planners.search.reservations import FAR, first_from, free_interval, step_of, time_of, user_between
from marl_rail.planners.search.running import (
    best_outcome,
    course_in,
    finish_cost,
    late_at,
    lateness_at_stops,
    outcome_alone,
    progress_after,
    ready_after,
    running_time,
    stop_between,
    time_to_go,
)
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import uniform
from marl_rail.sim.tables import NEVER, Array, Record

LABEL_BITS = 17
DEPTH_BITS = 16
OUTSIDE = -2  # where a train waits to enter
MOST_RESERVATIONS = 8_000_000  # in all resources together
LOOKS_FOR_A_DELAY = 3
WALKS = 4
NEAR_TICKS = 4
LEADING_CHANCE = 0.5  # that the delayed train is put back first
HOTTEST = 1.0  # the first temperature, in mean costs of a train's delay
MOVES_PER_TRAIN_TO_COOL = 300


@inline
def _cost(problem: Problem, journey: Record, steps: Array, end: int) -> float:
    if end < journey.first or steps[end].freed == FAR:
        return float(journey.forfeit)
    at_stops = problem.terms[0].stop_late * lateness_at_stops(problem, journey, steps, end)
    return float(finish_cost(problem, journey, steps[end].left) + at_stops)


@inline
def _least_cost(problem: Problem, journey: Record) -> float:
    finish, late = outcome_alone(problem, journey)
    return float(min(float(journey.forfeit), finish_cost(problem, journey, finish) + problem.terms[0].stop_late * late))


@inline
def _excess(problem: Problem, chain: Chain, train: int) -> float:
    """Return how much more the train costs in the plan than it would alone."""
    journey = problem.journeys[train]
    if journey.open > journey.last:
        return 0.0
    return _cost(problem, journey, chain.steps, chain.ends[train]) - _least_cost(problem, journey)


@kernel
def _total_costs(problem: Problem, plan: Plan) -> tuple[float, float, int]:
    """Return the cost of the plan, that of trains that run alone, and when the last of those finishes."""
    planned = 0.0
    least = 0.0
    finish = 0
    for train in range(len(plan.ends)):
        journey = problem.journeys[train]
        if journey.open <= journey.last:
            planned += _cost(problem, journey, plan.steps, plan.ends[train])
            least += _least_cost(problem, journey)
            finish = max(finish, outcome_alone(problem, journey)[0])
    return planned, least, finish


@inline
def _add_label(chain: Chain, count: int, course: int, place: int, entered: int, closes: int) -> bool:
    """Write the label `count`, unless the train can be in that interval as early already. Tell whether it is new.

    Buckets are never cleared: a stale one is told by its label.
    """
    bucket = (place * 0x9E3779B1 + closes * 0x85EBCA6B) >> 8 & len(chain.buckets) - 1
    head = chain.buckets[bucket]
    if head >= count or chain.labels[head].bucket != bucket:
        head = NONE
    known = head
    while known != NONE:
        rival = chain.labels[known]
        if rival.closes == closes and rival.stay == place and rival.course == course:
            break
        known = rival.next
    if known != NONE:
        if chain.labels[known].entered <= entered:
            return False
        chain.labels[known].beaten = 1
    label = chain.labels[count]
    chain.buckets[bucket] = count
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
    promise = finish + int(problem.terms[0].stop_late * (label.late + late))
    return int((promise << DEPTH_BITS | min(finish - label.entered, (1 << DEPTH_BITS) - 1)) << LABEL_BITS | number)


@inline
def _offer(problem: Problem, chain: Chain, journey: Record, count: int, before: int, place: int, ready: int) -> int:
    """Label the first interval of `place` that the train can reach from `ready` on. Return its key, or NONE."""
    events = chain.events
    lane = chain.lanes[problem.stays[place].resource]
    parent = chain.labels[before]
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
            label = chain.labels[count]
            label.before = before
            label.progress = progress
            label.ready = leaving
            label.late = parent.late if stop == NONE else parent.late + late_at(problem, stop, entered)
            return _key(problem, journey, label, count)
    return NONE


@inline
def _set_root(problem: Problem, chain: Chain, journey: Record) -> None:
    """Make the first label say where the train is now: outside, or in a free interval of its origin."""
    root = chain.labels[0]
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
    label = chain.labels[number]
    if way:
        return number, problem.onward[label.stay, way - 1], label.ready
    if number:
        return label.before, label.stay, time_of(chain.events[label.closes]) + 1
    place = journey.origin if label.stay == OUTSIDE else NONE
    return number, place, journey.start


@inline
def _expand(problem: Problem, chain: Chain, journey: Record, number: int, count: int, queued: int) -> int:
    """Label and queue all that follows from the label `number`, and return how many labels that adds.

    `count` labels are in use, and the heap holds `queued` of them.
    """
    label = chain.labels[number]
    leads_on = not label.beaten and label.stay != OUTSIDE
    ways = problem.onward.shape[1] if leads_on else 0
    added = 0
    for way in range(ways + 1):
        before, place, ready = _candidate(problem, chain, journey, number, way)
        if place != NONE and problem.distance[chain.labels[before].course, place] < NEVER:
            key = _offer(problem, chain, journey, count + added, before, place, ready)
            if key != NONE:
                push(chain.heap, queued + added, key)
                added += 1
    return added


@inline
def _search(problem: Problem, chain: Chain, journey: Record, most_cost: float) -> int:
    """Return the label at which the earliest route ends, or NONE if there is none within `most_cost`."""
    _set_root(problem, chain, journey)
    number = 0
    count = 1
    queued = 0
    affordable = 0  # the latest finish whose cost has been checked
    while count + problem.onward.shape[1] < len(chain.labels):
        label = chain.labels[number]
        if number and not label.beaten and problem.distance[label.course, label.stay] == 0:
            return number
        added = _expand(problem, chain, journey, number, count, queued)
        count += added
        queued += added
        if not queued:
            break

        queued -= 1
        key = pop(chain.heap, queued)
        number = key & ((1 << LABEL_BITS) - 1)
        finish = key >> (LABEL_BITS + DEPTH_BITS)
        if finish > affordable:
            if finish_cost(problem, journey, finish) > most_cost:
                break
            affordable = finish
    return NONE


@inline
def _latest_entry(problem: Problem, chain: Chain, journey: Record, label: Record, left: int) -> int:
    """Return the last tick at which the train can enter the label's place, to leave it at `left` at no further cost."""
    parent = chain.labels[label.before]
    entered = left - running_time(problem, journey, label.course, label.stay, label.progress)
    stop = stop_between(problem, journey, parent.course, label.course)
    if stop != NONE:
        entered = min(entered - int(problem.terms[0].dwell), max(label.entered, problem.stops[stop].latest_arrival))
    return int(min(entered, _last_leaving(problem, chain, parent)))


@inline
def _write_route(problem: Problem, chain: Chain, journey: Record, goal: int) -> int:
    """Write the route that ends at the label `goal` to `path`. Return its last step, or NONE if it is too long.

    The train waits as early as it can: best of all, outside.
    """
    labels = chain.labels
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


@inline
def _shortest_way(problem: Problem, chain: Chain, course: int, place: int) -> int:
    """Return the next place on a shortest route, or NONE. Ties are broken at random."""
    chosen = NONE
    least = NEVER
    for way in range(problem.onward.shape[1]):
        onward = problem.onward[place, way]
        if onward != NONE and problem.distance[course, onward] < NEVER:
            time = problem.stays[onward].duration + problem.distance[course, onward]
            if time < least or (time == least and between(chain, 0, 1)):
                chosen = onward
                least = time
    return chosen


@inline
def _add_hinderers(problem: Problem, chain: Chain, count: int, wanted: int, train: int) -> int:
    """Add the trains that this one would meet on its shortest route if it set off sooner. Return the new count."""
    journey = problem.journeys[train]
    end = chain.ends[train]
    best = outcome_alone(problem, journey)[0]
    finish = chain.steps[end].left if end >= journey.open else max(best, int(problem.terms[0].horizon))
    course = journey.destination
    place = journey.origin
    finish = between(chain, best, max(best, finish - 1))
    if end > journey.open and between(chain, 0, 1):
        for step in range(journey.first, between(chain, journey.first, end - 1) + 1):
            place = chain.steps[step].stay
            course = course_in(problem, course, place)
    while count < wanted and place != NONE:
        course = course_in(problem, course, place)
        stay = running_time(problem, journey, course, place, 0)
        time = min(max(0, finish - time_to_go(problem, journey, course, place) - stay), FAR)
        lane = chain.lanes[problem.stays[place].resource]
        step = user_between(chain.events, lane, time, time + stay + NEAR_TICKS)
        if step != NONE:
            count = add_chosen(problem, chain, count, problem.owners[step], step)
        place = _shortest_way(problem, chain, course, place) if problem.distance[course, place] else NONE
    return count


@inline
def clear_whole_routes(problem: Problem, chain: Chain, count: int) -> None:
    """Mark all open steps of the chosen trains to be planned again."""
    for slot in range(count):
        chosen = chain.chosen[slot]
        chosen.first = problem.journeys[chosen.train].open
        chosen.last = chain.ends[chosen.train]


@inline
def _delayed_train(problem: Problem, chain: Chain) -> int:
    """Draw a few delayed trains and return one, most likely the worst off. Return NONE if none is found."""
    delayed = NONE
    worst = 0.0
    found = 0
    for _ in range(4 * len(chain.ends)):
        train = between(chain, 0, len(chain.ends) - 1)
        excess = _excess(problem, chain, train) * uniform(chain.ledger[0])
        if excess > 0:
            found += 1
        if excess > worst:
            delayed = train
            worst = excess
        if found == LOOKS_FOR_A_DELAY:
            break
    return delayed


class Routes(Problem):
    """In this problem each train's route is chosen as well as its times."""

    @inner
    def choose(self, chain: Chain) -> int:
        delayed = _delayed_train(self, chain)
        if delayed == NONE:
            return 0
        count = add_chosen(self, chain, 0, delayed, NONE)
        wanted = between(chain, FEWEST_TRAINS, MOST_TRAINS)
        for walk in range(WALKS):
            if count < wanted:
                train = chain.chosen[between(chain, 0, count - 1)].train if walk & 1 else delayed
                count = _add_hinderers(self, chain, count, wanted, train)
        if uniform(chain.ledger[0]) < LEADING_CHANCE:
            for slot in range(count):
                if chain.chosen[slot].train == delayed:
                    chain.chosen[slot].train = chain.chosen[0].train
                    chain.chosen[0].train = delayed
        clear_whole_routes(self, chain, count)
        return count

    @inner
    def replan(self, chain: Chain, chosen: Record, limit: float) -> float:
        journey = self.journeys[chosen.train]
        old = _cost(self, journey, chain.steps, chosen.last)
        goal = _search(self, chain, journey, min(float(journey.forfeit), old + limit))
        chosen.end = NONE if goal == NONE else _write_route(self, chain, journey, goal)
        if chosen.end == NONE:
            if journey.forfeit == NEVER:
                return math.inf
            chosen.end = journey.open - 1
            step = chain.path[journey.first]
            step.stay = journey.origin
            step.entered = chain.steps[journey.first].entered
            step.left = FAR
            step.freed = FAR
        return _cost(self, journey, chain.path, chosen.end) - old

    @inline
    def most_gain(self, chain: Chain, chosen: Record) -> float:
        return _excess(self, chain, chosen.train)

    def cost_of(self, plan: Plan) -> float:
        return _total_costs(self, plan)[0]

    def least_cost(self, plan: Plan) -> float:
        return _total_costs(self, plan)[1]

    def least_finish(self, plan: Plan) -> int:
        """Return when the last train would finish if each had the railway to itself."""
        return _total_costs(self, plan)[2]

    def room(self, plan: Plan) -> tuple[Array, int]:
        used = plan.steps["stay"][plan.steps["stay"] != NONE]
        held = np.bincount(self.stays["resource"][used], minlength=len(self.tracks))
        spare = min(len(self.journeys) + 8, MOST_RESERVATIONS // len(self.tracks))
        return held + spare, min(1 << LABEL_BITS, 1 << (2 * len(self.stays) * spare).bit_length())

    def first_temperature(self, plan: Plan) -> tuple[float, float]:
        trains = max(1, int(np.count_nonzero(self.journeys["open"] <= self.journeys["last"])))
        return HOTTEST * (self.cost_of(plan) - self.least_cost(plan)) / trains, MOVES_PER_TRAIN_TO_COOL * trains
