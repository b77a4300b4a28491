"""On a Flatland level, a train sees what lies along its two ways, and the routes that others have announced."""

from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require_flags
from marl_rail.kinds.flatland.observations.features import STOP_MEANINGS, STRETCH_MEANINGS, TRAIN_MEANINGS, WAY_MEANINGS
from marl_rail.kinds.flatland.sim.board import (
    COUNT_SHIFT,
    Board,
    crossing_claims,
    next_on_route,
    open_board,
    opposing_claims,
    ways_on,
)
from marl_rail.kinds.flatland.sim.choices import ways_of
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go, next_stop
from marl_rail.kinds.flatland.sim.motion import pace_of
from marl_rail.kinds.flatland.sim.route_costs import JAM_STEPS
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.observations.base import Observation, blank, row_kernel
from marl_rail.observations.names import groups, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, State
from marl_rail.sim.tables import NEVER, Array, Record, record, table_of

OWN = 11
OUTSIDE, SPEED, TO_GO, SLACK, TIME_LEFT, WAITED, CROWD, FOLLOWERS, CROSSERS, FACING, NOW = range(OWN)
WAY = 22
FREE, EXISTS, DETOUR, NEAR_OPPOSER, OPPOSER_STANDS, SWITCHES, REFUGES, ESCAPES, OPPOSED, REFUGE = range(10)
NEAR_LEADER, LEADER_STANDS, LEADER_SPEED, JAM, ALL_OPPOSERS, ALL_OPPOSED, ALL_SHARED = range(10, 17)
LEFT, ALL_SIDE, OPPOSER_SPEED, THEIR_SWITCHES, LAST_CHANCE = range(17, WAY)
STRETCH = 9
STRETCHES = 5
LENGTH, OPPOSERS, LEADERS, STANDING, COMING, SOON, SHARED, SIDE, MERGES = range(STRETCH)
WHOLE_WAY = WAY + STRETCHES * STRETCH
FEATURES = OWN + 2 * WHOLE_WAY
STOP_FEATURES = 5
AT_PLATFORM, STOPS_LEFT, TO_STOP, STOP_SLACK, STOP_WAIT = range(STOP_FEATURES)
HALF_STRETCH = (10, 1, 2, 20, 2, 1, 4, 8, 2)  # at which each of its features is a half
SURROUNDING = record(
    "side",  # 1 with a parallel track on its left only, -1 with one on its right only
    "merges",  # a train with another heading has a choice in this cell
)
MAX_DISTANCE = 120
ESCAPE_CELLS = 12
SAMPLED = 4

NAMES = list(TRAIN_MEANINGS) + groups("way", 2, list(WAY_MEANINGS) + groups("stretch", STRETCHES, STRETCH_MEANINGS))


class WaysObservation(Observation):
    """The features describe the train itself, then the shorter way and the other.

    A way is followed along its shortest route.
    A stretch ends at a switch where the train has a choice. An opposer is a train that faces it, and a leader any
    other on its way. A refuge is a cell that no announced route crosses or opposes.
    With `stops`, the last features describe the next stop and its time window.
    """

    has_picture = False
    feature_meanings = TRAIN_MEANINGS | prefixed("way_N", WAY_MEANINGS) | prefixed("way_N.stretch_N", STRETCH_MEANINGS)
    feature_meanings |= STOP_MEANINGS
    option_meanings: ClassVar = {
        "stops": "Add five features about the next stop and its time window",
    }

    def __init__(self, railway: Railway, stops: bool = False) -> None:
        require_rulebook(railway, (Flatland,), "obs=ways")
        super().__init__(railway)
        self.space = space_with_stop(FEATURES, stops)
        self.surroundings = surroundings_of(self.rulebook)

    def feature_names(self) -> list[str]:
        return [*NAMES, *STOP_MEANINGS][: self.space.shape[0]]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        route = np.empty(MAX_DISTANCE + 1, np.int64)
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.surroundings, route))


def surroundings_of(rulebook: Rulebook) -> Array:
    """Return a SURROUNDING row for each place."""
    cells = rulebook.places["resource"]
    forks = rulebook.successors[:, 2] != NONE
    return table_of(SURROUNDING, side=rulebook.own.sides, merges=np.bincount(cells, forks)[cells] > forks)


def space_with_stop(features: int, stops: bool) -> Box:
    """Return the space of so many features, and of those for the next stop if `stops` is set."""
    require_flags("obs.", stops=stops)
    return Box(-1, 1, (features + STOP_FEATURES if stops else features,), np.float32)


@inline
def softsign(value: float, half: float) -> float:
    """Squeeze a value into the range from -1 to 1, so that `half` becomes a half."""
    return value / (abs(value) + half)


@inline
def stands_for(state: State, train: int) -> int:
    """Return the steps for which the train has been kept waiting, or for which its breakdown will last."""
    now = state.clock[0].now
    return int(max(now - state.trains[train].ready, state.trains[train].broken_until - now, 0))


@inline
def faces(rulebook: Rulebook, state: State, board: Board, other: int, before: int) -> bool:
    """Tell whether the other train is bound for the cell of the place `before`."""
    runner = board.runners[other]
    if not runner.remaining or before == NONE:
        return False
    onward = next_on_route(rulebook, board, other, runner.course, runner.spot)
    return bool(onward != NONE and rulebook.places[onward].resource == rulebook.places[before].resource)


@inline
def _is_escape(rulebook: Rulebook, board: Board, destination: int, place: int) -> bool:
    """Tell whether this way leads to a free cell that nobody wants the other way."""
    for _ in range(ESCAPE_CELLS):
        destination = course_at(rulebook, destination, place)
        if board.holder[rulebook.places[place].resource] != NONE:
            return False
        if not crossing_claims(rulebook, board, place) or moves_to_go(rulebook, destination, place) == 0:
            return True
        place = ways_on(rulebook, destination, place)[0]
    return False


@inline
def _meeting(rulebook: Rulebook, state: State, board: Board, claims: int, before: int, steps: float) -> float:
    """Return how much sooner than this train a lone opposing one could be here, from 0 to 1."""
    if claims >> COUNT_SHIFT != 1:
        return 0.5
    other = claims & (1 << COUNT_SHIFT) - 1
    moves = max(0, board.runners[other].remaining - moves_to_go(rulebook, state.trains[other].destination, before))
    return 0.5 + 0.5 * softsign(steps - moves * pace_of(rulebook, other), 20)


@inline
def nearness(cells: int, half: float) -> float:
    """Return 1 for the first cell of a way, and less for each further one."""
    return 1 - softsign(cells - 1, half)


@inline
def _note_opposer(rulebook: Rulebook, state: State, other: int, cells: int, way: Array, stretch: Array) -> None:
    """Count a train that faces the observer, and describe it if it is the first."""
    if not way[ALL_OPPOSERS]:
        way[NEAR_OPPOSER] = nearness(cells, 10)
        way[OPPOSER_STANDS] = softsign(stands_for(state, other), 10)
        way[OPPOSER_SPEED] = 1 / pace_of(rulebook, other)
    way[ALL_OPPOSERS] += 1
    stretch[OPPOSERS] += 1


@inline
def _note_leader(rulebook: Rulebook, state: State, other: int, cells: int, way: Array, stretch: Array) -> None:
    """Count a train that does not face the observer, and describe it if it is the first."""
    if not way[NEAR_LEADER]:
        way[NEAR_LEADER] = nearness(cells, 5)
        way[LEADER_STANDS] = softsign(stands_for(state, other), 10)
        way[LEADER_SPEED] = 1 / pace_of(rulebook, other)
    stretch[LEADERS] += 1
    if not way[ALL_OPPOSERS]:
        way[REFUGES] -= 1  # it will need one itself


@inline
def _note_standing(state: State, other: int, cells: int, way: Array, stretch: Array) -> None:
    """Note how long a train on the way stands, and where the first jam is."""
    stands = stands_for(state, other)
    stretch[STANDING] = max(stretch[STANDING], stands)
    if stands > JAM_STEPS and not way[JAM]:
        way[JAM] = nearness(cells, 40)


@inline
def _note_track(surrounding: Record, cells: int, way: Array, stretch: Array) -> None:
    """Count a cell, the parallel track beside it, and a switch in it that opposers could take."""
    stretch[LENGTH] += 1
    stretch[SIDE] += surrounding.side
    stretch[MERGES] += surrounding.merges
    way[ALL_SIDE] += surrounding.side
    if surrounding.merges and not way[ALL_OPPOSERS]:
        way[THEIR_SWITCHES] += 1
        way[LAST_CHANCE] = max(way[LAST_CHANCE], nearness(cells, 10))


@inline
def _note_claims(
    rulebook: Rulebook,
    state: State,
    board: Board,
    train: int,
    before: int,
    place: int,
    cells: int,
    way: Array,
    stretch: Array,
) -> None:
    """Count the announced routes that oppose the move from `before` to `place`, and those that share the place."""
    coming = 0 if before == NONE else opposing_claims(rulebook, board, before, place)
    opposed = coming >> COUNT_SHIFT
    if opposed > stretch[COMING]:
        stretch[COMING] = opposed
        stretch[SOON] = _meeting(rulebook, state, board, coming, place, cells * pace_of(rulebook, train))
    if coming and not way[OPPOSED]:
        way[OPPOSED] = nearness(cells, 10)
    way[ALL_OPPOSED] += opposed

    shared = board.claims[place] >> COUNT_SHIFT
    stretch[SHARED] = max(stretch[SHARED], shared)
    way[ALL_SHARED] += shared


@inline
def _note_refuge(rulebook: Rulebook, board: Board, place: int, cells: int, way: Array) -> None:
    """Count the place if it is a refuge, and note how near the first free one is."""
    if not crossing_claims(rulebook, board, place):
        way[REFUGES] += 1
        if board.holder[rulebook.places[place].resource] == NONE:
            way[REFUGE] = max(way[REFUGE], nearness(cells, 10))


@inline
def _note_switch(rulebook: Rulebook, board: Board, destination: int, aside: int, way: Array) -> None:
    """Count one of the first switches on the way, and whether its other branch is an escape."""
    if way[SWITCHES] < SAMPLED:
        way[SWITCHES] += 1
        if _is_escape(rulebook, board, destination, aside):
            way[ESCAPES] += 1


@inline
def _scale_counts(way: Array, cells: int) -> None:
    """Bring what a walk over so many cells has counted into the range from -1 to 1."""
    way[SWITCHES] = way[SWITCHES] / SAMPLED
    way[REFUGES] = softsign(way[REFUGES], 4)
    way[ESCAPES] = softsign(way[ESCAPES], 1)
    way[ALL_OPPOSERS] = softsign(way[ALL_OPPOSERS], 3)
    way[ALL_SIDE] = softsign(way[ALL_SIDE], 20)
    way[THEIR_SWITCHES] = softsign(way[THEIR_SWITCHES], 2)
    way[ALL_OPPOSED] = softsign(way[ALL_OPPOSED], 30)
    way[ALL_SHARED] = softsign(way[ALL_SHARED] / cells, 4)
    for feature in range(STRETCHES * STRETCH):
        way[WAY + feature] = softsign(way[WAY + feature], HALF_STRETCH[feature % STRETCH])


@inner
def _walk(rulebook: Rulebook, state: State, board: Board, around: Array, train: int, route: Array, way: Array) -> None:
    """Follow the route, and count what lies on it in `way`, whose counts must start at 0."""
    train_state = state.trains[train]
    before = train_state.place if train_state.status == ON_RAILWAY else NONE
    destination = train_state.destination
    cells = 0
    switches_passed = 0
    while cells < MAX_DISTANCE:
        place = route[cells]
        destination = course_at(rulebook, destination, place)
        cells += 1
        stretch = way[WAY + STRETCH * min(switches_passed, STRETCHES - 1) :]
        _note_track(around[place], cells, way, stretch)
        _note_claims(rulebook, state, board, train, before, place, cells, way, stretch)

        other = board.holder[rulebook.places[place].resource]
        if other != NONE and other != train:
            if board.runners[other].spot != place and faces(rulebook, state, board, other, before):
                _note_opposer(rulebook, state, other, cells, way, stretch)
            else:
                _note_leader(rulebook, state, other, cells, way, stretch)
            _note_standing(state, other, cells, way, stretch)

        # What lies behind an opposer is of no help.
        within_reach = not way[ALL_OPPOSERS]
        if within_reach:
            _note_refuge(rulebook, board, place, cells, way)
        if moves_to_go(rulebook, destination, place) == 0:
            if within_reach:
                way[REFUGES] += MAX_DISTANCE  # the target is the best refuge of all
            break

        before = place
        shorter, longer = ways_on(rulebook, destination, place)
        if longer != NONE:
            aside = longer if route[cells] == shorter else shorter
            switches_passed += 1
            if within_reach:
                _note_switch(rulebook, board, destination, aside, way)
    _scale_counts(way, cells)


@inline
def _slack_at_stop(rulebook: Rulebook, state: State, train: int) -> float:
    """Return how long the train could wait and still be in time at its next stop, or NEVER if it has none."""
    train_state = state.trains[train]
    stop = next_stop(rulebook, train, train_state.destination)
    if stop == rulebook.own.trains[train].stop_end:
        return float(NEVER)
    running = pace_of(rulebook, train) * rulebook.distance[train_state.destination, train_state.place]
    return float(rulebook.own.stops[stop].latest_arrival - state.clock[0].now - running)


@inline
def describe_stop(rulebook: Rulebook, state: State, train: int, out: Array) -> None:
    """Write the features of the train's next stop, if it has one."""
    train_state = state.trains[train]
    number = next_stop(rulebook, train, train_state.destination)
    stops_left = rulebook.own.trains[train].stop_end - number
    out[AT_PLATFORM] = open_board(rulebook, state).runners[train].at_own_place
    if stops_left:
        stop = rulebook.own.stops[number]
        slack = _slack_at_stop(rulebook, state, train)
        out[STOPS_LEFT] = softsign(stops_left, 2)
        out[TO_STOP] = softsign(rulebook.distance[train_state.destination, train_state.place], 20)
        out[STOP_SLACK] = softsign(slack, 20)
        out[STOP_WAIT] = softsign(slack + stop.earliest_departure - stop.latest_arrival, 20)


@inline
def describe_train(rulebook: Rulebook, state: State, board: Board, train: int, out: Array) -> None:
    """Write the features that hold whichever way the train takes."""
    train_state = state.trains[train]
    clock = state.clock[0]
    pace = pace_of(rulebook, train)
    moves = moves_to_go(rulebook, train_state.destination, train_state.place)
    inside = 0
    for other in range(len(state.trains)):
        inside += state.trains[other].status == ON_RAILWAY
    arrival = clock.now + pace * moves
    out[OUTSIDE] = train_state.status != ON_RAILWAY
    out[SPEED] = 1 / pace
    out[TO_GO] = softsign(moves, 40)
    out[SLACK] = softsign(min(train_state.due - arrival, _slack_at_stop(rulebook, state, train)), 50)
    out[TIME_LEFT] = softsign(clock.ends_at - arrival, 100)
    out[WAITED] = softsign(stands_for(state, train), 20)
    out[CROWD] = softsign(inside / len(rulebook.resources), 0.05)
    out[FOLLOWERS] = softsign(board.claims[train_state.place] >> COUNT_SHIFT, 3)
    out[CROSSERS] = softsign(crossing_claims(rulebook, board, train_state.place) >> COUNT_SHIFT, 1)
    out[NOW] = clock.now / clock.ends_at
    out[FACING] = rulebook.successors[train_state.place, 2] != NONE


@inline
def describe_way(
    rulebook: Rulebook, state: State, board: Board, around: Array, train: int, route: Array, way: Array
) -> None:
    """Write the features of one way. `route` holds its places, up to the target or beyond MAX_DISTANCE."""
    train_state = state.trains[train]
    destination = train_state.destination
    shorter, other = ways_of(rulebook, state, train)
    way[EXISTS] = 1
    way[FREE] = board.holder[rulebook.places[route[0]].resource] == NONE
    extra_moves = moves_to_go(rulebook, destination, route[0]) - moves_to_go(rulebook, destination, shorter)
    way[DETOUR] = softsign(pace_of(rulebook, train) * extra_moves, 30)
    way[LEFT] = other != NONE and route[0] == rulebook.successors[train_state.place, 1]
    _walk(rulebook, state, board, around, train, route, way)


@inline
def has_journey_left(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether the train has yet to arrive, and can."""
    train_state = state.trains[train]
    return bool(
        train_state.status != ARRIVED and 0 < moves_to_go(rulebook, train_state.destination, train_state.place) < NEVER
    )


@inline
def _write_shortest_route(rulebook: Rulebook, destination: int, place: int, route: Array) -> None:
    for cells in range(len(route)):
        route[cells] = place
        destination = course_at(rulebook, destination, place)
        if moves_to_go(rulebook, destination, place) == 0:
            return
        place = ways_on(rulebook, destination, place)[0]


@inline
def _write_ways(rulebook: Rulebook, state: State, train: int, out: Array, around: Array, route: Array) -> None:
    """Write what the train sees."""
    blank(out)
    if not has_journey_left(rulebook, state, train):
        return
    board = open_board(rulebook, state)
    describe_train(rulebook, state, board, train, out)
    if len(out) > FEATURES:
        describe_stop(rulebook, state, train, out[FEATURES:])
    for number, place in enumerate(ways_of(rulebook, state, train)):
        if place != NONE:
            _write_shortest_route(rulebook, state.trains[train].destination, place, route)
            describe_way(rulebook, state, board, around, train, route, out[OWN + number * WHOLE_WAY :])


_fill = row_kernel(_write_ways)
register_observation("ways", WaysObservation)
