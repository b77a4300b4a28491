"""What lies along each of a train's two ways on a Flatland level, and the routes that other trains have announced."""

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import hot_kernel, inline, inner
from marl_rail.observations.base import Observation, blank
from marl_rail.railway.model import NONE, STEPS, Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.rulebooks.flatland.board import (
    COUNT_SHIFT,
    Board,
    crossing_claims,
    next_on_route,
    open_board,
    opposing_claims,
    ways_on,
)
from marl_rail.sim.rulebooks.flatland.choices import ways_of
from marl_rail.sim.rulebooks.flatland.rulebook import Flatland
from marl_rail.sim.rulebooks.registry import require_rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, State, open_state
from marl_rail.sim.tables import NEVER, Array, record, table_of

OWN = 11
OUTSIDE, SPEED, TO_GO, SLACK, TIME_LEFT, WAITED, CROWD, FOLLOWERS, CROSSERS, FACING, NOW = range(OWN)
WAY = 22
FREE, EXISTS, DETOUR, NEAR_OPPOSER, OPPOSER_STANDS, SWITCHES, REFUGES, ESCAPES, OPPOSED, REFUGE = range(10)
NEAR_LEADER, LEADER_STANDS, LEADER_SPEED, JAM, ALL_OPPOSERS, ALL_OPPOSED, ALL_SHARED = range(10, 17)
LEFT, ALL_SIDE, OPPOSER_SPEED, THEIR_SWITCHES, LAST_CHANCE = range(17, WAY)
STRETCH = 9
STRETCHES = 5
LENGTH, OPPOSERS, LEADERS, STANDING, COMING, SOON, SHARED, SIDE, MERGES = range(STRETCH)
FEATURES = OWN + 2 * (WAY + STRETCHES * STRETCH)
HALF_STRETCH = (10, 1, 2, 20, 2, 1, 4, 8, 2)  # at which each of its features is a half
SURROUNDING = record(
    "side",  # 1 with a parallel track on its left only, -1 with one on its right only
    "merges",  # a train with another heading has a choice in this cell
)
FARTHEST = 120
ESCAPE_CELLS = 12
JAM_STEPS = 60
SAMPLED = 4


class WaysObservation(Observation):
    """The train itself, then the shorter way and the other. A way is followed along its shortest route.

    A stretch ends at a switch where the train has a choice. An opposer is a train that faces it, and a leader any
    other on its way. A refuge is a cell that no announced route crosses or opposes.
    """

    def __init__(self, railway: Railway) -> None:
        require_rulebook(railway, (Flatland,), "obs=ways")
        super().__init__(railway)
        self.space = Box(-1, 1, (FEATURES,), np.float32)
        self.surroundings = _surroundings(self.rulebook)

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, self.surroundings, out)


def _surroundings(rulebook: Rulebook) -> Array:
    places = rulebook.places
    forks = rulebook.successors[:, 2] != NONE
    rows = places["row"] + 1
    columns = places["column"] + 1
    headings = places["heading"]
    runs, forks_at = np.zeros((2, rows.max() + 2, columns.max() + 2, len(STEPS)), np.int64)
    runs[rows, columns, headings] = 1
    forks_at[rows, columns, headings] = forks
    down, across = np.array(STEPS)[(headings + 1) % 4].T
    right = runs[rows + down, columns + across, headings]
    left = runs[rows - down, columns - across, headings]
    return table_of(SURROUNDING, side=left - right, merges=forks_at.sum(axis=2)[rows, columns] > forks)


@inline
def _soft(value: float, half: float) -> float:
    return value / (abs(value) + half)


@inline
def _stands_for(state: State, train: int) -> int:
    """Steps that it has been kept waiting, or that its breakdown will last."""
    return int(
        max(state.clock[0].now - state.trains[train].ready, state.trains[train].broken_until - state.clock[0].now, 0)
    )


@inline
def _faces(rulebook: Rulebook, state: State, board: Board, other: int, before: int) -> bool:
    """Whether the other train is bound for the cell of the place `before`."""
    runner = board.runners[other]
    onward = (
        next_on_route(rulebook, board, other, state.trains[other].destination, runner.spot)
        if runner.remaining
        else NONE
    )
    return bool(
        onward != NONE and before != NONE and rulebook.places[onward].resource == rulebook.places[before].resource
    )


@inline
def _is_escape(rulebook: Rulebook, board: Board, destination: int, place: int) -> bool:
    """Whether this way leads to a free cell that nobody wants the other way."""
    for _ in range(ESCAPE_CELLS):
        if board.holder[rulebook.places[place].resource] != NONE:
            return False
        if not crossing_claims(rulebook, board, place) or rulebook.distance[destination, place] == 0:
            return True
        place = ways_on(rulebook, destination, place)[0]
    return False


@inline
def _meeting(rulebook: Rulebook, state: State, board: Board, claims: int, before: int, steps: int) -> float:
    """How much sooner than this train a lone opposing one could be here, from 0 to 1."""
    if claims >> COUNT_SHIFT != 1:
        return 0.5
    other = claims & (1 << COUNT_SHIFT) - 1
    moves = max(0, board.runners[other].remaining - rulebook.distance[state.trains[other].destination, before])
    return 0.5 + 0.5 * _soft(steps - moves * rulebook.services[other].pace, 20)


@inner
def _walk(rulebook: Rulebook, state: State, board: Board, around: Array, train: int, place: int, way: Array) -> None:
    own = state.trains[train]
    pace = rulebook.services[train].pace
    before = own.place if own.status == ON_RAILWAY else NONE
    destination = own.destination
    cells = 0
    stretch = 0
    met = False
    switches = 0
    refuges = 0
    escapes = 0
    while place != NONE and cells < FARTHEST:
        cells = cells + 1
        part = way[WAY + STRETCH * min(stretch, STRETCHES - 1) :]
        coming = 0 if before == NONE else opposing_claims(rulebook, board, before, place)
        other = board.holder[rulebook.places[place].resource]
        shared = board.claims[place] >> COUNT_SHIFT
        crossed = crossing_claims(rulebook, board, place) != 0
        if around[place].merges and not met:
            way[THEIR_SWITCHES] += 1
            way[LAST_CHANCE] = max(way[LAST_CHANCE], 1 - _soft(cells - 1, 10))
        if other != NONE and other != train:
            stands = _stands_for(state, other)
            if board.runners[other].spot != place and _faces(rulebook, state, board, other, before):
                if not met:
                    way[NEAR_OPPOSER], way[OPPOSER_STANDS], met = 1 - _soft(cells - 1, 10), _soft(stands, 10), True
                    way[OPPOSER_SPEED] = 1 / rulebook.services[other].pace
                way[ALL_OPPOSERS] += 1
                part[OPPOSERS] += 1
            else:
                if not way[NEAR_LEADER]:
                    way[NEAR_LEADER], way[LEADER_STANDS] = 1 - _soft(cells - 1, 5), _soft(stands, 10)
                    way[LEADER_SPEED] = 1 / rulebook.services[other].pace
                part[LEADERS] += 1
                refuges -= not met
            part[STANDING] = max(part[STANDING], stands)
            if stands > JAM_STEPS and not way[JAM]:
                way[JAM] = 1 - _soft(cells - 1, 40)
        if coming >> COUNT_SHIFT > part[COMING]:
            part[COMING], part[SOON] = (
                coming >> COUNT_SHIFT,
                _meeting(rulebook, state, board, coming, place, cells * pace),
            )
        if coming and not way[OPPOSED]:
            way[OPPOSED] = 1 - _soft(cells - 1, 10)
        if not (met or crossed):
            refuges += 1
            way[REFUGE] = max(way[REFUGE], (1 - _soft(cells - 1, 10)) * (other == NONE))
        part[LENGTH] += 1
        part[SIDE] += around[place].side
        part[MERGES] += around[place].merges
        way[ALL_SIDE] += around[place].side
        part[SHARED] = max(part[SHARED], shared)
        way[ALL_OPPOSED] += coming >> COUNT_SHIFT
        way[ALL_SHARED] += shared
        if rulebook.distance[destination, place] == 0:
            refuges += FARTHEST * (not met)
            break
        before = place
        place, aside = ways_on(rulebook, destination, place)
        if aside != NONE:
            stretch += 1
            if not met and switches < SAMPLED:
                switches = switches + 1
                escapes = escapes + _is_escape(rulebook, board, destination, aside)
    way[SWITCHES], way[REFUGES], way[ESCAPES] = switches / SAMPLED, _soft(refuges, 4), _soft(escapes, 1)
    way[ALL_OPPOSERS], way[ALL_SIDE] = _soft(way[ALL_OPPOSERS], 3), _soft(way[ALL_SIDE], 20)
    way[THEIR_SWITCHES] = _soft(way[THEIR_SWITCHES], 2)
    way[ALL_OPPOSED], way[ALL_SHARED] = _soft(way[ALL_OPPOSED], 30), _soft(way[ALL_SHARED] / cells, 4)
    for k in range(STRETCHES * STRETCH):
        way[WAY + k] = _soft(way[WAY + k], HALF_STRETCH[k % STRETCH])


@inline
def _describe(rulebook: Rulebook, state: State, board: Board, around: Array, train: int, out: Array) -> None:
    own = state.trains[train]
    clock = state.clock[0]
    pace = rulebook.services[train].pace
    moves = rulebook.distance[own.destination, own.place]
    inside = 0
    for other in range(len(state.trains)):
        inside += state.trains[other].status == ON_RAILWAY
    arrival = clock.now + pace * moves
    out[OUTSIDE], out[SPEED], out[TO_GO] = own.status != ON_RAILWAY, 1 / pace, _soft(moves, 40)
    out[SLACK], out[TIME_LEFT] = _soft(own.due - arrival, 50), _soft(clock.ends_at - arrival, 100)
    out[WAITED], out[CROWD] = _soft(_stands_for(state, train), 20), _soft(inside / len(rulebook.resources), 0.05)
    out[FOLLOWERS] = _soft(board.claims[own.place] >> COUNT_SHIFT, 3)
    out[CROSSERS] = _soft(crossing_claims(rulebook, board, own.place) >> COUNT_SHIFT, 1)
    out[NOW] = clock.now / clock.ends_at
    out[FACING] = rulebook.successors[own.place, 2] != NONE
    shorter, other = ways_of(rulebook, state, train)
    for number, place in enumerate((shorter, other)):
        if place != NONE:
            way = out[OWN + number * (WAY + STRETCHES * STRETCH) :]
            way[EXISTS], way[FREE] = 1, board.holder[rulebook.places[place].resource] == NONE
            way[DETOUR] = _soft(
                pace * (rulebook.distance[own.destination, place] - rulebook.distance[own.destination, shorter]), 30
            )
            way[LEFT] = other != NONE and place == rulebook.successors[own.place, 1]
            _walk(rulebook, state, board, around, train, place, way)


@hot_kernel
def _fill(
    rulebook: Rulebook, memory: Array, scratch: Array, episodes: Array, trains: Array, around: Array, out: Array
) -> None:
    for k in range(len(trains)):
        state = open_state(rulebook, memory[episodes[k]], scratch)
        own = state.trains[trains[k]]
        blank(out[k])
        if own.status != ARRIVED and 0 < rulebook.distance[own.destination, own.place] < NEVER:
            _describe(rulebook, state, open_board(rulebook, state), around, trains[k], out[k])
