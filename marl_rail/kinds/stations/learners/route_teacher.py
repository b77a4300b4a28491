"""The route network's teacher labels each action of a routed train with its cost, by search in the simulator."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.stations.observations.routes import WIDTH, RoutesObservation, RoutesWorkspace, write_routes
from marl_rail.kinds.stations.observations.track_ahead import TrackAhead
from marl_rail.kinds.stations.planners.optimum import GAVE_UP, Workspace, finish_by, new_workspace
from marl_rail.kinds.stations.sim.rulebook import earliest_finish
from marl_rail.kinds.stations.sim.witness import find_witness
from marl_rail.planners.rules import careful_action
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.events.step import wait_until
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import draw, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, SOLVED, WAIT, State, copy_state, open_state
from marl_rail.sim.tables import Array

CHOICES = 3  # a wait and two moves; a third move, at a crossing, is left out
ABSENT, FATAL = -1.0, -2.0  # in place of a cost
MAX_SEARCHED_TRAINS = 5  # with more, rollouts stand in for the optimum
SEARCH_BUDGET = 20_000
TABLE_SIZE = 1 << 14
DEPTH = 400
MAX_FAILURES = 4  # of the search, in one episode
HOLD = 6  # waits; a rollout would undo a single one at the next tick
AWAY_FROM_SWITCHES = 0.05  # of the share that is labelled among many trains, since there a train should just run on
MAX_REGRET = 3  # in waits
FULL_BYTE = 255  # observations are kept as bytes, in which this stands for 1


class CostLabels(NamedTuple):
    """What a train saw at each labelled decision, and what each of its choices costs."""

    rows: Array  # [decision, choice, WIDTH] bytes
    costs: Array  # [decision, choice] in waits, above the best choice; or ABSENT or FATAL


@inner
def _best_finish(rulebook: Rulebook, scratch: Array, work: Workspace, earliest: int, latest: int) -> float:
    """Return the best makespan from `frames[0]`. None is below `earliest`, and any above `latest` counts as that."""
    state = open_state(rulebook, work.frames[0], scratch)
    if state.clock[0].outcome != RUNNING:
        return float(state.clock[0].now if state.clock[0].outcome == SOLVED else latest)
    for deadline in range(max(earliest, earliest_finish(rulebook, state)), latest, rulebook.rules[0].wait):
        finish = finish_by(rulebook, scratch, work, deadline)
        if finish != NONE:
            return float(finish)
    return float(latest)


@inner
def _careful_finish(rulebook: Rulebook, state: State) -> float:
    """Play on carefully, and return a blend of the mean delay, which is steadier, and the finish, which counts."""
    while state.clock[0].outcome == RUNNING:
        act(rulebook, state, careful_action(rulebook, state))
    return float(total_forecast(rulebook, state) / len(state.trains) + 2 * state.clock[0].now) / 3


@inline
def _is_fatal(rulebook: Rulebook, state: State, train: int, action: int) -> bool:
    """Tell whether no way is found for all trains to finish after the action."""
    if action == WAIT:
        return False
    return not find_witness(rulebook, state, train, rulebook.target_of(state, train, action), False)


@inner
def _write_costs(
    rulebook: Rulebook, memory: Array, scratch: Array, work: Workspace, actions: Array, costs: Array
) -> bool:
    """Write the cost of each of `actions`. Return False if the search gave up."""
    state = open_state(rulebook, memory, scratch)
    wait = rulebook.rules[0].wait
    train = state.clock[0].turn
    searched = len(state.trains) <= MAX_SEARCHED_TRAINS
    best = np.inf
    work.effort[0].budget = SEARCH_BUDGET
    optimum = 0
    if searched:
        copy_state(work.frames[0], memory)
        optimum = int(_best_finish(rulebook, scratch, work, 0, rulebook.rules[0].time_limit))
    for choice, action in enumerate(actions):
        if action == NONE or optimum == GAVE_UP:
            costs[choice] = ABSENT
        elif _is_fatal(rulebook, state, train, action):
            costs[choice] = FATAL
        else:
            copy_state(work.frames[0], memory)
            after = open_state(rulebook, work.frames[0], scratch)
            if action == WAIT and not searched:
                wait_until(rulebook, after, after.clock[0].now + HOLD * wait)
            else:
                act(rulebook, after, action)
            if searched:
                costs[choice] = _best_finish(rulebook, scratch, work, optimum, optimum + MAX_REGRET * wait)
            else:
                costs[choice] = _careful_finish(rulebook, after)
            best = min(best, costs[choice])
    for choice in range(len(actions)):
        if costs[choice] >= 0:
            costs[choice] = (costs[choice] - best) / wait
    return bool(work.effort[0].budget >= 0)


@inline
def _list_choices(rulebook: Rulebook, state: State, actions: Array) -> None:
    count = 1
    actions[0] = WAIT
    for action in range(1, rulebook.rules[0].actions):
        if state.clock[0].allowed >> action & 1 and count < CHOICES:
            actions[count] = action
            count += 1
    for choice in range(count, CHOICES):
        actions[choice] = NONE


@kernel
def _label(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    work: Workspace,
    scene: RoutesWorkspace,
    view: TrackAhead,
    features: Array,
    actions: Array,
    switches: Array,
    share: float,
    epsilon: float,
    out: CostLabels,
) -> int:
    """Play the episode, write the labels for a `share` of its decisions to `out`, and return how many there are."""
    state = open_state(rulebook, memory, scratch)
    count = 0
    failures = 0
    clock = state.clock[0]
    while clock.outcome == RUNNING and count < len(out.costs) and failures < MAX_FAILURES:
        _list_choices(rulebook, state, actions)
        costs = out.costs[count]
        at_switch = switches[rulebook.places[rulebook.target_of(state, clock.turn, actions[1])].resource]
        prob = share if at_switch or len(state.trains) <= MAX_SEARCHED_TRAINS else share * AWAY_FROM_SWITCHES
        if uniform(clock) >= prob or not _write_costs(rulebook, memory, scratch, work, actions, costs):
            if work.effort[0].budget < 0:
                failures += 1
            work.effort[0].budget = 0
            act(rulebook, state, careful_action(rulebook, state))
            continue
        write_routes(rulebook, state, clock.turn, features, scene, view)
        chosen = 0
        explored = draw(clock, CHOICES)
        for choice in range(CHOICES):
            for column in range(WIDTH):
                out.rows[count, choice, column] = int(FULL_BYTE * features[max(0, actions[choice]), column] + 0.5)
            if 0 <= costs[choice] <= costs[chosen]:
                chosen = choice
        count += 1
        # Without some poor moves, the labels would never show how to recover from one.
        if costs[explored] >= 0 and uniform(clock) < epsilon:
            chosen = explored
        act(rulebook, state, actions[chosen])
    return count


def label_episode(simulation: Simulation, max_count: int, share: float, epsilon: float) -> CostLabels:
    """Play the episode, and label a `share` of its decisions."""
    rulebook = simulation.rulebook
    observation = RoutesObservation(simulation.railway)
    out = CostLabels(np.zeros((max_count, CHOICES, WIDTH), np.uint8), np.zeros((max_count, CHOICES), np.float32))
    buffers = *observation.workspace(), np.zeros(observation.space.shape, np.float32), np.zeros(CHOICES, np.int64)
    work = new_workspace(rulebook, TABLE_SIZE, DEPTH)
    switches = np.bincount(rulebook.places["resource"]) > 2
    count = _label(rulebook, simulation.memory, simulation.scratch, work, *buffers, switches, share, epsilon, out)
    return CostLabels(out.rows[:count], out.costs[:count])
