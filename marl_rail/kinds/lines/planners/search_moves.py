"""The destroy and repair steps of the LNS, for trains with a fixed itinerary. A step of the plan is a leg.

Of any two feasible paths, taking the earlier entry into each leg gives a feasible path too. So there is one earliest
path, and it is the best for any measure of delay. It is found by raising entry times until nothing is in the way.
"""

import math

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.lines.slow_orders import running_time
from marl_rail.planners.search.plan import (
    MAX_TRAINS,
    MIN_TRAINS,
    Chain,
    Plan,
    Problem,
    add_chosen,
    between,
    release_steps,
)
from marl_rail.planners.search.reservations import FAR, blocked_until, user_between
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import may_leave
from marl_rail.sim.rng import uniform
from marl_rail.sim.tables import NEVER, Array, Record

LOOKS_FOR_A_WAIT = 40
PROBES_PER_TRAIN = 4
NEAR_LEGS = 4  # how far from a chosen train the next is looked for
NEAR_TICKS = 30  # the same in time
PROBE_TICKS = 3
MAX_STRETCH = 16  # legs, each way
QUEUE_PROBABILITY = 0.3  # of looking at any time since a train could have started: a queue is not near in time
WHOLE_PAST_PROBABILITY = 0.1  # of clearing all earlier legs
WHOLE_FUTURE_PROBABILITY = 0.2  # of clearing all later legs
INITIAL_TEMPERATURE = 4.0  # in mean costs of a wait
MOVES_PER_LEG_TO_COOL = 16  # from that temperature: a shorter search must start colder


@inline
def _ready(problem: Problem, leg: int, entered: int) -> int:
    """Return when a train that has entered the leg at that tick may leave it."""
    stay = problem.stays[leg]
    duration = running_time(problem.own.slow_orders, stay.slow_order, entered, stay.duration)
    return int(may_leave(entered, duration, stay.earliest))


@inline
def _waiting_leg(problem: Problem, chain: Chain) -> int:
    """Return a leg that a train had to wait for, if a few looks find one."""
    steps = chain.steps
    leg = 0
    for _ in range(LOOKS_FOR_A_WAIT):
        leg = between(chain, 0, len(steps) - 1)
        journey = problem.journeys[problem.owners[leg]]
        if leg >= journey.open:
            ready = journey.start
            if leg > journey.first:
                ready = _ready(problem, leg - 1, steps[leg - 1].entered)
            if steps[leg].entered > ready:
                break
    return leg


@inline
def _neighbour(problem: Problem, chain: Chain, known: Record, near: int) -> int:
    """Return a leg of a train that passes near the known one, or NONE."""
    journey = problem.journeys[known.train]
    leg = between(chain, max(journey.first, known.step - near), min(journey.last, known.step + near))
    tick = between(chain, chain.steps[leg].entered - NEAR_TICKS, chain.steps[leg].left + NEAR_TICKS)
    if leg == journey.first and uniform(chain.status[0]) < QUEUE_PROBABILITY:
        tick = between(chain, min(journey.start, tick), tick)
    tick = min(max(0, tick), FAR)
    return user_between(chain.events, chain.lanes[problem.stays[leg].resource], tick, tick + PROBE_TICKS)


@inline
def _change(problem: Problem, chain: Chain, leg: int) -> float:
    """Return how much more the leg costs on the new path than in the plan."""
    stay = problem.stays[leg]
    return float(stay.weight * (max(stay.due, chain.path[leg].left) - max(stay.due, chain.steps[leg].left)))


@inline
def _earliest_path(problem: Problem, chain: Chain, chosen: Record, limit: float) -> bool:
    """Write the train's earliest path, and tell whether there is one that adds at most `limit` to the cost.

    Where the train cannot wait in its first removed leg, earlier ones are removed too, and later ones as needed.
    """
    journey = problem.journeys[chosen.train]
    steps = chain.steps
    path = chain.path
    leg = chosen.first
    reached = chosen.first
    counted = chosen.first - 1
    change = 0.0
    path[leg].entered = journey.start if leg == journey.first == journey.open else steps[leg].entered
    while True:
        stay = problem.stays[leg]
        step = path[leg]
        left = _ready(problem, leg, step.entered)
        if leg < reached:
            left = max(left, path[leg + 1].entered)
        if left + problem.headway >= FAR:
            return False
        min_length = stay.duration + problem.headway
        opens = blocked_until(
            chain.events, chain.lanes[stay.resource], step.entered, left + problem.headway, min_length
        )
        if opens == NONE:
            step.stay = leg
            step.left = left
            step.freed = left + problem.headway
            if leg == journey.last or (leg == chosen.last and left == steps[leg].left):
                return True
            if leg > counted:  # going back only makes it later
                counted = leg
                change = change + _change(problem, chain, leg)
                if change > limit and left > steps[leg].left:
                    return False
            leg += 1
            path[leg].entered = left
            reached = max(reached, leg)
            if leg > chosen.last:
                chosen.last = leg
                release_steps(problem, chain, steps, leg, leg)
        elif leg < journey.open:
            return False
        else:
            step.entered = opens
            if leg > journey.first:
                leg -= 1  # the train must wait longer in the leg before
            if leg < chosen.first:
                chosen.first = leg
                path[leg].entered = steps[leg].entered
                release_steps(problem, chain, steps, leg, leg)


@kernel
def _run_alone(problem: Problem, spans: Array) -> None:
    for train in range(len(problem.journeys)):
        journey = problem.journeys[train]
        time = journey.start
        if journey.first < journey.open <= journey.last:
            span = spans[journey.open - 1]
            stay = problem.stays[journey.open - 1]
            time = may_leave(span.entered, stay.duration, stay.earliest)
            span.left = time
        for leg in range(journey.open, journey.last + 1):
            spans[leg].entered = time
            time = may_leave(time, problem.stays[leg].duration, problem.stays[leg].earliest)
            spans[leg].left = time


def unimpeded(problem: Problem, steps: Array) -> Array:
    """Return the steps with the times that they would have if no train held up another."""
    alone = steps.copy()
    _run_alone(problem, alone)
    return alone


def delay_of(problem: Problem, steps: Array) -> float:
    """Return the weighted delay of all departures in these steps."""
    return float(problem.stays["weight"] @ np.maximum(0, steps["left"] - problem.stays["due"]))


class TimetableProblem(Problem):
    """A problem in which every train's way is fixed, and only its times are chosen."""

    @inner
    def choose(self, chain: Chain) -> int:
        leg = _waiting_leg(self, chain)
        count = add_chosen(self, chain, 0, self.owners[leg], leg)
        wanted = between(chain, MIN_TRAINS, MAX_TRAINS)
        near = between(chain, 1, NEAR_LEGS)
        for _ in range(PROBES_PER_TRAIN * wanted):
            if count == 0 or count >= wanted:
                break
            leg = _neighbour(self, chain, chain.chosen[between(chain, 0, count - 1)], near)
            if leg != NONE:
                count = add_chosen(self, chain, count, self.owners[leg], leg)
        back = NEVER if uniform(chain.status[0]) < WHOLE_PAST_PROBABILITY else between(chain, 1, MAX_STRETCH)
        on = NEVER if uniform(chain.status[0]) < WHOLE_FUTURE_PROBABILITY else between(chain, 1, MAX_STRETCH)
        for slot in range(count):
            chosen = chain.chosen[slot]
            journey = self.journeys[chosen.train]
            chosen.first = min(max(journey.open, chosen.step - back), journey.last)
            chosen.last = max(chosen.first, min(journey.last, chosen.step + on))
        return count

    @inner
    def replan(self, chain: Chain, chosen: Record, limit: float) -> float:
        if not _earliest_path(self, chain, chosen, limit):
            return math.inf
        chosen.end = chosen.last
        change = 0.0
        for leg in range(chosen.first, chosen.last + 1):
            change += _change(self, chain, leg)
        return change

    def max_saving(self, chain: Chain, chosen: Record) -> float:
        gain = 0.0
        journey = self.journeys[chosen.train]
        for leg in range(max(chosen.first - 1, journey.first), journey.last + 1):
            gain += self.stays[leg].weight * max(0, chain.steps[leg].left - self.stays[leg].due)
        return gain

    def cost_of(self, plan: Plan) -> float:
        return delay_of(self, plan.steps)

    def min_cost(self, plan: Plan) -> float:
        return delay_of(self, unimpeded(self, plan.steps))

    def room(self, plan: Plan) -> Array:
        return np.bincount(self.stays["resource"], minlength=len(self.tracks))

    def initial_temperature(self, plan: Plan) -> tuple[float, float]:
        steps = plan.steps
        ready = may_leave(steps["entered"], self.stays["duration"], self.stays["earliest"])
        late_starts = steps["entered"][self.journeys["first"]] > self.journeys["start"]
        waits = max(1, int(np.count_nonzero(steps["left"] > ready) + np.count_nonzero(late_starts)))
        return INITIAL_TEMPERATURE * (self.cost_of(plan) - self.min_cost(plan)) / waits, MOVES_PER_LEG_TO_COOL * len(
            steps
        )
