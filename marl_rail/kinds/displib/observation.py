"""On a DISPLIB problem, a train sees a row for each action, with the trains that it would hold up."""

from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline
from marl_rail.errors import require_whole
from marl_rail.kinds.displib.sim.contests import (
    find_contests,
    leads_to,
    likely_way,
    open_contests,
)
from marl_rail.kinds.displib.sim.credit import judge_decisions
from marl_rail.kinds.displib.sim.holding import other_holder
from marl_rail.kinds.displib.sim.operations import min_charge, ways_from
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.observations.base import Observation, blank, row_kernel
from marl_rail.observations.names import groups, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.forecast import free_from
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, RUNNING, WAIT, State, new_scratch
from marl_rail.sim.tables import Array, Record

OPEN, IS_WAIT, IS_DEFAULT, SLACK, DETOUR, DURATION, CAN_BE_PASSED, STANDS_ASIDE, WAITED, RIVALS, ROOM, TO_GO = range(12)
SAVING = 12
OWN = 13
RIVAL = 11
SHOWN = 2
PRESENT, COMES_IN, DELAY, COST, RIVAL_SLACK, OWN_DELAY, OWN_COST, GAIN, OPPOSES, NEEDS_PLACE, HINDERED = range(RIVAL)
AHEAD = 4
OPERATIONS_AHEAD = 6
FREE, FACING, LEADING, CLEARS_IN = range(AHEAD)
RIVALS_END = OWN + SHOWN * RIVAL
HALF = 300  # seconds that show as a half
HALF_SAVING = 0.25

ACTION_MEANINGS = {
    "open": "The action of this row is possible now",
    "is_wait": "It is the wait. Its row otherwise describes the move that first come, first served would make",
    "is_default": "First come, first served would take this action",
    "slack": "The time that the train has to spare before the next operation costs more",
    "detour": "The least extra cost of this way, in seconds of the train's own delay",
    "duration": "The minimum duration of the next operation",
    "can_be_passed": "The next operation has an alternative beside it",
    "stands_aside": "Other trains can pass where the train stands now",
    "waited": "How long the train has waited",
    "rivals": "How many trains the move would hold up, as a share of 2",
    "room": "How many tracks are free beside the train",
    "to_go": "How many operations it has left",
    "saving": "What the action saves all trains in a rollout of first come, first served",
}
RIVAL_MEANINGS = {
    "present": "There is an Nth train that the move would hold up",
    "comes_in": "The time until it comes",
    "delay": "How long it would be held up",
    "cost": "What that would cost",
    "rival_slack": "The time that it has to spare",
    "own_delay": "How long the observer would wait if it gave way",
    "own_cost": "What that would cost",
    "gain": "The rival's cost less the observer's",
    "opposes": "The rival runs against the observer",
    "needs_place": "The rival has no way past where the observer stands",
    "hindered": "A third train now stands in the rival's way",
}
AHEAD_MEANINGS = {
    "free": "How many tracks are free at the Nth operation after the move",
    "facing": "How many trains there come towards the observer",
    "leading": "How many other trains are there",
    "clears_in": "The time from the observer's arrival until such a train can move on",
}


class ContestsObservation(Observation):
    """The row of an action that leads nowhere now is 0. That of waiting describes the move that first come would make.

    Costs are in seconds of the train's own delay. Nothing names a resource, so a policy carries over to any problem.
    The option `forecast` gives the seconds of the rollout that judges each unusual choice, and 0 turns rollouts off.
    The rows and the rollouts know of a delay only as far as it has shown.
    """

    has_picture = False
    feature_meanings = ACTION_MEANINGS | prefixed("rival_N", RIVAL_MEANINGS) | prefixed("ahead_N", AHEAD_MEANINGS)
    option_meanings: ClassVar = {
        "forecast": "The seconds of the rollout that gives `saving`. 0 turns rollouts off",
    }

    def __init__(self, railway: Railway, forecast: int = 1800) -> None:
        require_whole(0, 86_400, forecast=forecast)
        require_rulebook(railway, (Displib,), "obs=contests")
        super().__init__(railway)
        self.rollout_seconds = forecast  # the option has its released name
        self.space = Box(-1, 1, (railway.actions, RIVALS_END + OPERATIONS_AHEAD * AHEAD), np.float32)

    def feature_names(self) -> list[str]:
        rivals = groups("rival", SHOWN, RIVAL_MEANINGS)
        return [*ACTION_MEANINGS, *rivals, *groups("ahead", OPERATIONS_AHEAD, AHEAD_MEANINGS)]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        rulebook = self.rulebook
        assert isinstance(rulebook, OperationRules)
        scratch = new_scratch(rulebook)
        memory, episodes = rulebook.as_known(memory, episodes)
        _fill(rulebook, memory, scratch, episodes, trains, out, ())
        # What two trains would lose says little about those behind them, so each other choice is played ahead.
        is_unusual = (out[:, :, OPEN] != 0) & (out[:, :, IS_DEFAULT] == 0)
        has_rivals = out[:, WAIT, RIVALS, None] != 0
        seen, actions = np.nonzero(is_unusual & has_rivals)
        if self.rollout_seconds and len(seen):
            actions = np.ascontiguousarray(actions)
            savings = judge_decisions(rulebook, memory, episodes[seen], trains[seen], actions, self.rollout_seconds)
            out[seen, actions, SAVING] = savings / (abs(savings) + HALF_SAVING)


@inline
def _squashed(seconds: float) -> float:
    return seconds / (abs(seconds) + HALF)


@inline
def _describe_rival(contest: Record, now: int, unit: int, row: Array) -> None:
    row[PRESENT] = 1
    row[COMES_IN] = _squashed(contest.arrival - now)
    row[DELAY] = _squashed(contest.delay)
    row[COST] = _squashed(contest.cost / unit)
    row[OWN_DELAY] = _squashed(contest.own_delay)
    row[OWN_COST] = _squashed(contest.own_cost / unit)
    row[RIVAL_SLACK] = _squashed(contest.slack)
    row[GAIN] = _squashed(3 * (contest.cost - contest.own_cost) / unit)
    row[OPPOSES] = contest.opposes
    row[NEEDS_PLACE] = contest.needs_its_place
    row[HINDERED] = contest.hindered


@inline
def _free_beside(rulebook: Rulebook, state: State, train: int, operation: int) -> int:
    """Count the free tracks among the operation and those that run beside it."""
    fork = rulebook.own.operations[operation].fork
    free = 0
    for action in ways_from(rulebook, fork):
        beside = operation if fork == NONE else rulebook.successors[fork, action]
        if other_holder(rulebook, state, train, beside) == NONE:
            free += 1
    return free


@inline
def _describe_ahead(rulebook: Rulebook, state: State, train: int, here: int, row: Array) -> None:
    """Describe the next operations on the train's likely way, the tracks beside each, and who is on them."""
    time = state.clock[0].now
    for ahead in range(OPERATIONS_AHEAD):
        way = likely_way(rulebook, state, train, here, here)
        time = time + rulebook.own.operations[here].duration
        if way == NONE:
            break
        features = row[ahead * AHEAD :]
        fork = rulebook.own.operations[way].fork
        features[FREE] = min(1.0, _free_beside(rulebook, state, train, way) / 3)
        for action in ways_from(rulebook, fork):
            other = other_holder(rulebook, state, train, way if fork == NONE else rulebook.successors[fork, action])
            if other != NONE:
                column = FACING if leads_to(rulebook, other, state.trains[other].place, here) else LEADING
                features[column] = min(1.0, features[column] + 0.5)
                features[CLEARS_IN] = _squashed(free_from(state, other) - time)
        here = way


@inline
def _describe_move(rulebook: Rulebook, state: State, train: int, action: int, default_action: int, row: Array) -> None:
    train_state = state.trains[train]
    now = state.clock[0].now
    target = rulebook.target_of(state, train, action)
    way = rulebook.own.operations[target]
    best = rulebook.own.operations[rulebook.target_of(state, train, default_action)]
    unit = max(1, way.slope)
    contests = open_contests(state).found
    count = min(SHOWN, find_contests(rulebook, state, train, target))
    row[OPEN] = 1
    row[IS_DEFAULT] = action == default_action
    row[SLACK] = _squashed(way.knee - now)
    row[DETOUR] = _squashed((min_charge(way, now) - min_charge(best, now)) / unit)
    row[DURATION] = _squashed(way.duration)
    row[WAITED] = _squashed(now - train_state.ready)
    row[RIVALS] = count / SHOWN
    here = rulebook.own.operations[train_state.place]
    row[CAN_BE_PASSED] = way.fork != NONE
    row[STANDS_ASIDE] = here.fork != NONE or here.clear
    if train_state.status == ON_RAILWAY:
        row[ROOM] = min(1.0, (_free_beside(rulebook, state, train, train_state.place) - 1) / 2)
    else:
        row[ROOM] = 1
    row[TO_GO] = way.to_go / (way.to_go + 20)
    _describe_ahead(rulebook, state, train, target, row[RIVALS_END:])
    for rival in range(count):
        _describe_rival(contests[rival], now, unit, row[OWN + rival * RIVAL :])


@inline
def _write_rows(rulebook: Rulebook, state: State, train: int, rows: Array) -> None:
    """Write a row for each action of the train."""
    blank(rows)
    clock = state.clock[0]
    moves = 0
    for due in state.due[: clock.due]:
        if due == train and clock.outcome == RUNNING:
            moves = clock.allowed if train == clock.turn else rulebook.allowed_moves(state, train)
    default_action = rulebook.shortest_move(state, train, moves)
    for action in rulebook.actions_of(state, train):
        if moves >> action & 1:
            _describe_move(rulebook, state, train, action, default_action, rows[action])
    for column in range(rows.shape[1]):
        rows[WAIT, column] = rows[default_action, column]
    rows[WAIT, OPEN] = 1
    rows[WAIT, IS_WAIT] = 1
    rows[WAIT, IS_DEFAULT] = 0


_fill = row_kernel(_write_rows)
register_observation("contests", ContestsObservation)
