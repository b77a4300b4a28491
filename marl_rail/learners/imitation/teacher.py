"""Lessons for `algo=imitation`: what each action of a routed train costs, found by search in the simulator."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.observations.routes import WIDTH, RoutesObservation, Scene, write_routes
from marl_rail.observations.track_ahead import TrackAhead
from marl_rail.planners.optimum import GAVE_UP, Workspace, finish_by, new_workspace
from marl_rail.planners.rules import careful_action
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import draw, uniform
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import earliest_finish, total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.safety.witness import find_witness
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, SOLVED, WAIT, State, copy_state, open_state
from marl_rail.sim.step import wait_until
from marl_rail.sim.tables import Array

CHOICES = 3  # a wait and two moves; a third move, at a crossing, is left out
ABSENT, FATAL = -1.0, -2.0  # in place of a cost
MOST_SEARCHED_TRAINS = 5  # with more, rollouts stand in for the optimum
SEARCH_BUDGET, TABLE_SIZE, DEPTH = 20_000, 1 << 14, 400
MOST_FAILURES = 4  # of the search, in one episode
HOLD = 6  # waits; a rollout would undo a single one at the next tick
AWAY_FROM_SWITCHES = 0.05  # of the share that is judged in a crowd, since there a train should just run on
MOST_REGRET = 3  # in waits
LEVELS = 255  # observations are kept as bytes


class Lessons(NamedTuple):
    rows: Array  # [decision, choice, WIDTH] bytes
    costs: Array  # [decision, choice] in waits, above the best choice; or ABSENT or FATAL


def new_lessons(count: int) -> Lessons:
    return Lessons(np.zeros((count, CHOICES, WIDTH), np.uint8), np.zeros((count, CHOICES), np.float32))


@inner
def _best_finish(rail: Rail, scratch: Array, work: Workspace, least: int, most: int) -> float:
    """From `frames[0]`, where none is before `least`. Any after `most` counts as `most`."""
    state = open_state(rail, work.frames[0], scratch)
    if state.clock[0].outcome != RUNNING:
        return float(state.clock[0].now if state.clock[0].outcome == SOLVED else most)
    for deadline in range(max(least, earliest_finish(rail, state)), most, rail.rules[0].wait):
        finish = finish_by(rail, scratch, work, deadline)
        if finish != NONE:
            return float(finish)
    return float(most)


@inner
def _careful_finish(rail: Rail, state: State) -> float:
    """The mean arrival is the steadier signal, and the last arrival is what counts."""
    while state.clock[0].outcome == RUNNING:
        act(rail, state, careful_action(rail, state))
    return float(total_forecast(rail, state) / len(state.trains) + 2 * state.clock[0].now) / 3


@inner
def _judge(rail: Rail, memory: Array, scratch: Array, work: Workspace, actions: Array, costs: Array) -> bool:
    """Write the cost of each of `actions`. False if the search gave up."""
    state, wait = open_state(rail, memory, scratch), rail.rules[0].wait
    train, searched, best = state.clock[0].turn, len(state.trains) <= MOST_SEARCHED_TRAINS, np.inf
    work.effort[0].budget, optimum = SEARCH_BUDGET, 0
    if searched:
        copy_state(work.frames[0], memory)
        optimum = int(_best_finish(rail, scratch, work, 0, rail.rules[0].time_limit))
    for k, action in enumerate(actions):
        if action == NONE or optimum == GAVE_UP:
            costs[k] = ABSENT
        elif action != WAIT and not find_witness(rail, state, train, rail.target_of(state, train, action), False):
            costs[k] = FATAL
        else:
            copy_state(work.frames[0], memory)
            after = open_state(rail, work.frames[0], scratch)
            if action == WAIT and not searched:
                wait_until(rail, after, after.clock[0].now + HOLD * wait)
            else:
                act(rail, after, action)
            if searched:
                costs[k] = _best_finish(rail, scratch, work, optimum, optimum + MOST_REGRET * wait)
            else:
                costs[k] = _careful_finish(rail, after)
            best = min(best, costs[k])
    for k in range(len(actions)):
        if costs[k] >= 0:
            costs[k] = (costs[k] - best) / wait
    return bool(work.effort[0].budget >= 0)


@inline
def _list_choices(rail: Rail, state: State, actions: Array) -> None:
    count = 1
    actions[0] = WAIT
    for action in range(1, rail.rules[0].actions):
        if state.clock[0].allowed >> action & 1 and count < CHOICES:
            actions[count] = action
            count += 1
    for k in range(count, CHOICES):
        actions[k] = NONE


@kernel
def _teach(
    rail: Rail,
    memory: Array,
    scratch: Array,
    work: Workspace,
    scene: Scene,
    view: TrackAhead,
    seen: Array,
    actions: Array,
    switches: Array,
    share: float,
    straying: float,
    out: Lessons,
) -> int:
    state, count, failures = open_state(rail, memory, scratch), 0, 0
    clock = state.clock[0]
    while clock.outcome == RUNNING and count < len(out.costs) and failures < MOST_FAILURES:
        _list_choices(rail, state, actions)
        costs = out.costs[count]
        at_switch = switches[rail.places[rail.target_of(state, clock.turn, actions[1])].resource]
        chance = share if at_switch or len(state.trains) <= MOST_SEARCHED_TRAINS else share * AWAY_FROM_SWITCHES
        if uniform(clock) >= chance or not _judge(rail, memory, scratch, work, actions, costs):
            failures += work.effort[0].budget < 0
            work.effort[0].budget = 0
            act(rail, state, careful_action(rail, state))
            continue
        write_routes(rail, state, clock.turn, scene, view, seen)
        chosen, stray = 0, draw(clock, CHOICES)
        for k in range(CHOICES):
            for column in range(WIDTH):
                out.rows[count, k, column] = int(LEVELS * seen[max(0, actions[k]), column] + 0.5)
            if 0 <= costs[k] <= costs[chosen]:
                chosen = k
        count += 1
        # Without some poor moves, the lessons would never show how to recover from one.
        act(rail, state, actions[stray if costs[stray] >= 0 and uniform(clock) < straying else chosen])
    return count


def teach(simulation: Simulation, most: int, share: float, straying: float) -> Lessons:
    """Play the episode, and judge a `share` of its decisions."""
    rail, observation, out = simulation.rail, RoutesObservation(simulation.railway), new_lessons(most)
    buffers = *observation.workspace(), np.zeros(observation.space.shape, np.float32), np.zeros(CHOICES, np.int64)
    work, switches = new_workspace(rail, TABLE_SIZE, DEPTH), np.bincount(rail.places["resource"]) > 2
    count = _teach(rail, simulation.memory, simulation.scratch, work, *buffers, switches, share, straying, out)
    return Lessons(out.rows[:count], out.costs[:count])
