"""The destroy and repair steps of the LNS for routed trains: remove a few, and reinsert each by SIPP."""

import math

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.stations.planners.running import (
    course_in,
    finish_cost,
    lateness_at_stops,
    outcome_alone,
    running_time,
    time_to_go,
)
from marl_rail.kinds.stations.planners.sipp import LABEL_BITS, earliest_route, write_route
from marl_rail.kinds.stations.planners.tables import LABEL, Frontier
from marl_rail.planners.search.moves import clear_whole_routes
from marl_rail.planners.search.plan import MAX_TRAINS, MIN_TRAINS, Chain, Plan, Problem, add_chosen, between
from marl_rail.planners.search.reservations import FAR, user_between
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import uniform
from marl_rail.sim.tables import NEVER, Array, Record

MAX_RESERVATIONS = 8_000_000  # in all resources together
LOOKS_FOR_A_DELAY = 3
WALKS = 4
NEAR_TICKS = 4
LEADING_PROBABILITY = 0.5  # that the delayed train is reinserted first
INITIAL_TEMPERATURE = 1.0  # in mean costs of a train's delay
MOVES_PER_TRAIN_TO_COOL = 300


@inline
def _cost(problem: Problem, journey: Record, steps: Array, end: int) -> float:
    if end < journey.first or steps[end].freed == FAR:
        return float(journey.forfeit)
    at_stops = problem.own.terms[0].stop_late * lateness_at_stops(problem, journey, steps, end)
    return float(finish_cost(problem, journey, steps[end].left) + at_stops)


@inline
def _min_cost(problem: Problem, journey: Record) -> float:
    finish, late = outcome_alone(problem, journey)
    return float(
        min(float(journey.forfeit), finish_cost(problem, journey, finish) + problem.own.terms[0].stop_late * late)
    )


@inline
def _excess(problem: Problem, chain: Chain, train: int) -> float:
    """Return how much more the train costs in the plan than it would alone."""
    journey = problem.journeys[train]
    if journey.open > journey.last:
        return 0.0
    return _cost(problem, journey, chain.steps, chain.ends[train]) - _min_cost(problem, journey)


@kernel
def _total_costs(problem: Problem, plan: Plan) -> tuple[float, float, int]:
    """Return the cost of the plan, that of trains that run alone, and when the last of those finishes."""
    planned = 0.0
    minimum = 0.0
    finish = 0
    for train in range(len(plan.ends)):
        journey = problem.journeys[train]
        if journey.open <= journey.last:
            planned += _cost(problem, journey, plan.steps, plan.ends[train])
            minimum += _min_cost(problem, journey)
            finish = max(finish, outcome_alone(problem, journey)[0])
    return planned, minimum, finish


@inline
def _shortest_way(problem: Problem, chain: Chain, course: int, place: int) -> int:
    """Return the next place on a shortest route, or NONE. Ties are broken at random."""
    chosen = NONE
    minimum = NEVER
    for way in range(problem.own.onward.shape[1]):
        onward = problem.own.onward[place, way]
        if onward != NONE and problem.own.distance[course, onward] < NEVER:
            time = problem.stays[onward].duration + problem.own.distance[course, onward]
            if time < minimum or (time == minimum and between(chain, 0, 1)):
                chosen = onward
                minimum = time
    return chosen


@inline
def _add_hinderers(problem: Problem, chain: Chain, count: int, wanted: int, train: int) -> int:
    """Add the trains that this one would meet on its shortest route if it set off sooner. Return the new count."""
    journey = problem.journeys[train]
    end = chain.ends[train]
    best = outcome_alone(problem, journey)[0]
    finish = chain.steps[end].left if end >= journey.open else max(best, int(problem.own.terms[0].horizon))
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
        place = _shortest_way(problem, chain, course, place) if problem.own.distance[course, place] else NONE
    return count


@inline
def _delayed_train(problem: Problem, chain: Chain) -> int:
    """Draw a few delayed trains and return one, most likely the worst off. Return NONE if none is found."""
    delayed = NONE
    worst = 0.0
    found = 0
    for _ in range(4 * len(chain.ends)):
        train = between(chain, 0, len(chain.ends) - 1)
        excess = _excess(problem, chain, train) * uniform(chain.status[0])
        if excess > 0:
            found += 1
        if excess > worst:
            delayed = train
            worst = excess
        if found == LOOKS_FOR_A_DELAY:
            break
    return delayed


class RoutingProblem(Problem):
    """A problem in which each train's route is chosen as well as its times."""

    @inner
    def choose(self, chain: Chain) -> int:
        delayed = _delayed_train(self, chain)
        if delayed == NONE:
            return 0
        count = add_chosen(self, chain, 0, delayed, NONE)
        wanted = between(chain, MIN_TRAINS, MAX_TRAINS)
        for walk in range(WALKS):
            if count < wanted:
                train = chain.chosen[between(chain, 0, count - 1)].train if walk & 1 else delayed
                count = _add_hinderers(self, chain, count, wanted, train)
        if uniform(chain.status[0]) < LEADING_PROBABILITY:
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
        goal = earliest_route(self, chain, journey, min(float(journey.forfeit), old + limit))
        chosen.end = NONE if goal == NONE else write_route(self, chain, journey, goal)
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

    def max_saving(self, chain: Chain, chosen: Record) -> float:
        return _excess(self, chain, chosen.train)

    def cost_of(self, plan: Plan) -> float:
        return _total_costs(self, plan)[0]

    def min_cost(self, plan: Plan) -> float:
        return _total_costs(self, plan)[1]

    def min_finish(self, plan: Plan) -> int:
        """Return when the last train would finish if each had the railway to itself."""
        return _total_costs(self, plan)[2]

    def room(self, plan: Plan) -> Array:
        used = plan.steps["stay"][plan.steps["stay"] != NONE]
        return np.bincount(self.stays["resource"][used], minlength=len(self.tracks)) + self._spare_reservations()

    def workspace(self) -> Frontier:
        size = min(1 << LABEL_BITS, 1 << (2 * len(self.stays) * self._spare_reservations()).bit_length())
        return Frontier(np.zeros(size, LABEL), np.zeros(size + 1, np.int64), np.zeros(size // 4, np.int64))

    def _spare_reservations(self) -> int:
        return min(len(self.journeys) + 8, MAX_RESERVATIONS // len(self.tracks))

    def initial_temperature(self, plan: Plan) -> tuple[float, float]:
        trains = max(1, int(np.count_nonzero(self.journeys["open"] <= self.journeys["last"])))
        return INITIAL_TEMPERATURE * (
            self.cost_of(plan) - self.min_cost(plan)
        ) / trains, MOVES_PER_TRAIN_TO_COOL * trains
