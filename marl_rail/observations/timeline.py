"""The time-distance diagram around a train: when each train nearby is expected in each stretch of its way.

It holds plain facts. No number is a computed saving or comes from a rollout.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require_flags
from marl_rail.observations.base import Observation, row_kernel
from marl_rail.observations.names import groups, prefixed
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.precedence.rivals import (
    expected_departure,
    forget_own_way,
    has_chosen_to_wait,
    insert_sorted,
    run_time,
    trace_other_way,
    trace_own_way,
    ways_of,
)
from marl_rail.sim.precedence.step import is_offered
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, MAX_NEARBY, ON_RAILWAY, RIVAL, WAIT, State, WayScratch, new_scratch, open_ways
from marl_rail.sim.tables import NEVER, Array, Record, record

(
    IS_OFFERED, IS_OBSERVER, IS_WAY, IS_OTHER, IS_DEFAULT, IS_SHORTEST, DETOUR, DIRECTION, WEIGHT, STOPS, SLACK,
    DEPARTS, WAITED, IS_WAITING, IS_ON_RAILWAY, CROWD, WAIT_LENGTH, FIRST_STRETCH,
) = range(18)  # fmt: skip
(
    IS_EXPECTED, ENTERED, FREED, SLACK_THERE, COMES_AFTER, COMES_BEFORE, DIRECTION_THERE, TRACKS, SPARE_TRACKS,
    IS_BESIDE, PER_STRETCH,
) = range(11)  # fmt: skip
STRETCHES = 8
FEATURES = FIRST_STRETCH + STRETCHES * PER_STRETCH  # without those of `rival_ways`
MAX_TRACKS = 4  # more are shown as so many
HALF_SCALE = 2.0  # runs that are shown as 0.5
LEAST_WEIGHT = 0.01

PASSAGE = record(
    *("entered", "freed", "slack"),  # `entered` is NEVER where the train is not expected
    *("tracks", "spare_tracks"),
    "is_beside",
    "gap",  # to the nearest stay of another train so far
)

TRAIN_MEANINGS = {
    "is_offered": "With `actions=precedence`, the observer may take the action that has this row's number",
    "is_observer": "This is row 0, which describes the train that decides on its shortest open way",
    "is_way": "The row describes the observer again, as if it made the move with this row's number",
    "is_other": "The row describes another train nearby",
    "is_default": "First come, first served would take this action",
    "is_shortest": "This is the shortest of the observer's ways, open or not",
    "detour": "How much longer this way is than that of row 0",
    "direction": "1 if the train goes the observer's way, -1 if it opposes, and 0 if it only touches that way",
    "weight": "The logarithm of the weight of its delay, against that of the observer",
    "stops": "The logarithm of the number of stops at which its delay will count",
    "slack": "The time that it has to spare at its last stop",
    "departs": "When it makes its next move",
    "waited": "How long it has waited since it was ready",
    "is_waiting": "It waits by its own choice",
    "is_on_railway": "It has entered the railway",
    "crowd": "The logarithm of the number of trains that are expected on this way",
    "wait_length": "The length of the observer's single wait, and what any train loses in braking and starting again",
}
STRETCH_MEANINGS = {
    "is_expected": "The row's train is expected in the Nth stretch of the observer's way, from the one that it is in",
    "entered": "When it enters that stretch",
    "freed": "When it frees that stretch",
    "slack_there": "The time that it has to spare there",
    "comes_after": "The time from the observer freeing the stretch until this train enters, which may be below 0",
    "comes_before": "The time from this train freeing the stretch until the observer enters",
    "direction_there": "Its direction there. In a row of the observer, these three are about the train nearest in time",
    "tracks": "How many tracks the stretch has, up to 4",
    "spare_tracks": "How many of those are spare",
    "is_beside": "The train is expected on a track beside the observer's, where each track is a resource",
}


class Diagram(NamedTuple):
    """The working space in which one observation is drawn."""

    own: Array  # PASSAGE: the observer's, through each stretch of a way
    other: Array  # PASSAGE: another train's, through the same stretches
    nearby: Array  # RIVAL, whose `arrival` is here the rank
    train: int
    now: int
    run: int  # the unit of time


class TimelineObservation(Observation):
    """It has a row for each action of precedence: row 0 for the observer, one for each move, and 8 for other trains.

    The rivals come first among those, in the order of the actions that give way to them. Spare rows are zero. Times
    are in units of the observer's next run, and squashed to between -1 and 1.

    With `rival_ways`, each rival's row goes on with its own way and the traffic there, as row 0 has the observer's.
    """

    default_network = "attention"
    has_picture = False
    feature_meanings = TRAIN_MEANINGS | prefixed("stretch_N", STRETCH_MEANINGS)
    feature_meanings["rival_stretch_N.FEATURE"] = "With `rival_ways`, the features of row 0 for the rival's own way"
    option_meanings: ClassVar = {
        "rival_ways": "Show each rival's own way too. It pays in long trainings, and the shipped network has it",
    }

    def __init__(self, railway: Railway, rival_ways: bool = False) -> None:
        require_flags("obs.", rival_ways=rival_ways)
        super().__init__(railway)
        self.rival_ways = rival_ways
        features = FEATURES + STRETCHES * PER_STRETCH if rival_ways else FEATURES
        self.space = Box(-1, 1, (railway.actions + MAX_NEARBY, features), np.float32)

    def feature_names(self) -> list[str]:
        of_rival = groups("rival_stretch", STRETCHES, STRETCH_MEANINGS) if self.rival_ways else []
        return [*TRAIN_MEANINGS, *groups("stretch", STRETCHES, STRETCH_MEANINGS), *of_rival]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        """Expected ways hold only what is known now, so this needs no copy of the state as it is known."""
        room = np.empty(2 * STRETCHES, PASSAGE), np.empty(MAX_NEARBY, RIVAL)
        out[:] = 0
        _fill(self.rulebook, memory, new_scratch(self.rulebook), episodes, trains, out, room)


@inline
def _in_runs(diagram: Diagram, ticks: int) -> float:
    return ticks / (abs(ticks) + HALF_SCALE * diagram.run)


@inline
def _log_count(count: int) -> float:
    return min(1.0, math.log(max(1, count)) / 5)


@inline
def _add_stay(passage: Record, stay: Record, is_beside: int) -> None:
    """Extend a passage through a stretch by one more stay in it."""
    if passage.entered == NEVER:
        passage.entered = stay.entered
        passage.freed = stay.freed
        passage.slack = stay.slack
        passage.tracks = stay.tracks
        passage.spare_tracks = stay.spare_tracks
        passage.is_beside = is_beside
    passage.is_beside = min(passage.is_beside, is_beside)
    passage.freed = max(passage.freed, stay.freed)
    passage.slack = min(passage.slack, stay.slack)
    passage.spare_tracks = min(passage.spare_tracks, stay.spare_tracks)


@inner
def _follow_other(rulebook: Rulebook, state: State, diagram: Diagram, other: int, until: int) -> tuple[bool, int]:
    """Write another train's first passage through each stretch. Return whether it has any, and its direction."""
    ways = open_ways(rulebook, state)
    first = NONE
    last = NONE
    for stay in ways.other[: trace_other_way(rulebook, state, other, until)]:
        row = ways.own_stay_in[stay.resource] - 1
        if row == NONE:
            continue
        if first == NONE:
            first = row
            for passage in diagram.other:
                passage.entered = NEVER
        stretch = ways.own[row].stretch
        if diagram.other[stretch].entered != NEVER and stretch != ways.own[last].stretch:
            break  # it has turned round
        _add_stay(diagram.other[stretch], stay, ways.own[row].is_beside)
        last = row
    return first != NONE, int(last > first) - int(last < first)


@inline
def _write_passage(diagram: Diagram, own: Record, passage: Record, features: Array) -> None:
    features[IS_EXPECTED] = 1
    features[ENTERED] = _in_runs(diagram, passage.entered - diagram.now)
    features[FREED] = _in_runs(diagram, passage.freed - diagram.now)
    features[SLACK_THERE] = 0.0 if passage.slack == NEVER else _in_runs(diagram, 2 * passage.slack)
    features[IS_BESIDE] = passage.is_beside
    features[TRACKS] = min(own.tracks, MAX_TRACKS) / MAX_TRACKS
    features[SPARE_TRACKS] = max(0, min(own.spare_tracks, MAX_TRACKS)) / MAX_TRACKS


@inline
def _write_order(diagram: Diagram, own: Record, other: Record, direction: int, features: Array) -> None:
    features[COMES_AFTER] = _in_runs(diagram, 2 * (other.entered - own.freed))
    features[COMES_BEFORE] = _in_runs(diagram, 2 * (own.entered - other.freed))
    features[DIRECTION_THERE] = direction


@inner
def _write_train(rulebook: Rulebook, state: State, diagram: Diagram, train: int, own_weight: float, row: Array) -> None:
    weight, stops, slack = rulebook.stakes(state, train)
    row[WEIGHT] = max(-1.0, min(1.0, math.log(max(weight, LEAST_WEIGHT) / max(own_weight, LEAST_WEIGHT)) / 2))
    row[STOPS] = _log_count(stops)
    row[SLACK] = _in_runs(diagram, slack)
    row[DEPARTS] = _in_runs(diagram, expected_departure(rulebook, state, train) - diagram.now)
    row[WAITED] = _in_runs(diagram, 4 * max(0, diagram.now - rulebook.known_ready(state, train)))
    row[WAIT_LENGTH] = _in_runs(diagram, rulebook.stopping_loss(state, train))
    row[IS_WAITING] = has_chosen_to_wait(state, train)
    row[IS_ON_RAILWAY] = state.trains[train].status == ON_RAILWAY


@inline
def _write_own_way(ways: WayScratch, diagram: Diagram, stays: int, way: Array) -> int:
    """Write the observer's passages on the way that has been traced. Return the tick up to which others matter."""
    for passage in diagram.own:
        passage.entered = NEVER
        passage.gap = NEVER
    until = diagram.now
    for stay in ways.own[:stays]:
        _add_stay(diagram.own[stay.stretch], stay, 0)
        until = max(until, stay.freed)
    for stretch in range(STRETCHES):
        if diagram.own[stretch].entered != NEVER:
            _write_passage(diagram, diagram.own[stretch], diagram.own[stretch], way[PER_STRETCH * stretch :])
    return until + diagram.run


@inner
def _write_way(rulebook: Rulebook, state: State, diagram: Diagram, stays: int, way: Array) -> tuple[int, int]:
    """Write the way that has been traced, with the traffic on it, and list the nearest trains in `nearby`.

    Return how many trains are expected on the way, and the tick up to which they were followed.
    """
    until = _write_own_way(open_ways(rulebook, state), diagram, stays, way)
    crowd = 0
    for other in range(len(state.trains)):
        if other == diagram.train or state.trains[other].status == ARRIVED:
            continue
        if rulebook.known_ready(state, other) >= until and state.trains[other].status != ON_RAILWAY:
            continue
        is_expected, direction = _follow_other(rulebook, state, diagram, other, until)
        if not is_expected:
            continue
        rank = NEVER
        for stretch in range(STRETCHES):
            own = diagram.own[stretch]
            passage = diagram.other[stretch]
            if passage.entered == NEVER:
                continue
            gap = max(passage.entered - own.freed, own.entered - passage.freed)
            rank = min(rank, 2 * max(0, gap) + own.entered - diagram.now)
            if gap < own.gap and not passage.is_beside:
                own.gap = gap
                _write_order(diagram, own, passage, direction, way[PER_STRETCH * stretch :])
        insert_sorted(diagram.nearby, min(crowd, MAX_NEARBY), other, rank)
        crowd += 1
    return crowd, until


@inner
def _write_other(rulebook: Rulebook, state: State, diagram: Diagram, other: int, until: int, row: Array) -> None:
    is_expected, direction = _follow_other(rulebook, state, diagram, other, until)
    row[IS_OTHER] = 1
    row[DIRECTION] = direction
    for stretch in range(STRETCHES):
        passage = diagram.other[stretch]
        if is_expected and passage.entered != NEVER:
            features = row[FIRST_STRETCH + PER_STRETCH * stretch :]
            _write_passage(diagram, diagram.own[stretch], passage, features)
            _write_order(diagram, diagram.own[stretch], passage, direction, features)


@inline
def _write_others(
    rulebook: Rulebook, state: State, diagram: Diagram, rivals: int, nearby: int, until: int, rows: Array
) -> None:
    """Write a row for each rival, and then for the nearest of the other trains."""
    own_weight = rulebook.stakes(state, diagram.train)[0]
    written = 0
    for slot in range(rivals + nearby):
        other = state.rivals[slot].train if slot < rivals else diagram.nearby[slot - rivals].train
        is_written = False
        for rival in state.rivals[: min(slot, rivals)]:
            is_written |= rival.train == other
        if written < len(rows) and not is_written:
            _write_other(rulebook, state, diagram, other, until, rows[written])
            _write_train(rulebook, state, diagram, other, own_weight, rows[written])
            written += 1


@inline
def _write_rival_way(rulebook: Rulebook, state: State, diagram: Diagram, rival: int, way: Array) -> None:
    """Write the rival's own way, which shows whether a wait here would cost it anything further on."""
    own = address_of(Diagram(diagram.own, diagram.other, diagram.nearby, rival, diagram.now, diagram.run))
    stays = trace_own_way(rulebook, state, rival, WAIT, STRETCHES - 1, True)
    _write_way(rulebook, state, own, stays, way)
    forget_own_way(open_ways(rulebook, state), stays)


@inline
def _first_slack(diagram: Diagram) -> int:
    return 0 if diagram.own[1].entered == NEVER else int(diagram.own[1].slack)


@inner
def write_timeline(rulebook: Rulebook, state: State, train: int, out: Array, passages: Array, nearby: Array) -> None:
    """Write what the train sees into `out`, which holds zeros."""
    if state.trains[train].status == ARRIVED:
        return
    clock = state.clock[0]
    is_asked = clock.by_precedence != 0 and clock.turn == train
    ways = ways_of(rulebook, state, train)
    shortest = rulebook.shortest_move(state, train, ways)
    default = rulebook.shortest_move(state, train, clock.allowed) if is_asked else shortest
    likely = shortest if default == WAIT else default
    scratch = open_ways(rulebook, state)

    stays = trace_own_way(rulebook, state, train, likely, STRETCHES - 1, True)
    run = run_time(rulebook, scratch.own[:stays])
    diagram = address_of(Diagram(passages[:STRETCHES], passages[STRETCHES:], nearby, train, clock.now, run))
    observer = out[0]
    _write_train(rulebook, state, diagram, train, rulebook.stakes(state, train)[0], observer)
    observer[WAIT_LENGTH] = _in_runs(diagram, rulebook.rules[0].wait + rulebook.stopping_loss(state, train))
    crowd, until = _write_way(rulebook, state, diagram, stays, observer[FIRST_STRETCH:])
    observer[CROWD] = _log_count(1 + crowd)
    rivals = clock.rivals if is_asked else 0
    others = out[rulebook.rules[0].actions :]
    _write_others(rulebook, state, diagram, rivals, min(crowd, MAX_NEARBY), until, others)
    forget_own_way(scratch, stays)
    slack = _first_slack(diagram)

    for action in rulebook.actions_of(state, train):
        if not ways >> action & 1:
            continue
        row = out[action]
        for feature in range(FEATURES if action == likely else FIRST_STRETCH):
            row[feature] = observer[feature]
        if action != likely:
            stays = trace_own_way(rulebook, state, train, action, STRETCHES - 1, True)
            crowd, _ = _write_way(rulebook, state, diagram, stays, row[FIRST_STRETCH:])
            row[CROWD] = _log_count(1 + crowd)
            forget_own_way(scratch, stays)
            row[DETOUR] = _in_runs(diagram, 4 * (slack - _first_slack(diagram)))
        row[IS_WAY] = 1
        row[IS_SHORTEST] = action == shortest
    if len(observer) > FEATURES:
        for slot in range(rivals):
            _write_rival_way(rulebook, state, diagram, state.rivals[slot].train, others[slot][FEATURES:])
    observer[IS_OBSERVER] = 1
    out[default, IS_DEFAULT] = 1
    for action in range(len(out)):
        out[action, IS_OFFERED] = is_asked and is_offered(rulebook, state, action)


_fill = row_kernel(write_timeline)
