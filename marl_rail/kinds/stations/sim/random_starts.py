"""Routed trains placed at random, in a position from which all can finish."""

from collections import defaultdict

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.kinds.stations.sim.witness import find_witness
from marl_rail.railway.model import NONE, Railway
from marl_rail.railway.splits import ANY_START, split_of
from marl_rail.sim.events.movement import take_track
from marl_rail.sim.events.track import time_to_go
from marl_rail.sim.rng import draw, scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.start import clear_tracks
from marl_rail.sim.state import ON_RAILWAY, State, open_scratch
from marl_rail.sim.tables import CERTAIN, NEVER, Array, record, table_of

# A small station has so few starts that training would meet every test start by chance. So one in eight is held out.
HELD_OUT_ONE_IN = 8
MAX_DRAWS = 20_000
MAX_WALKS = 60_000_000  # along a train's routes, in all draws together, which take about 4 seconds
MAX_DRAWS_FOR_SPLIT = 2_000  # a tiny layout may have no start in a split

START = record("place", "destination", "up_to")  # `up_to` is the cumulative probability

_split_of = inline(split_of)


def start_table(railway: Railway, distance: Array) -> Array:
    """List all starts. Every resource is equally likely, then every place in it, then every end that lies ahead."""
    options: dict[int, dict[int, Array]] = defaultdict(dict)
    for k, place in enumerate(railway.layout.places):
        if (reachable := np.flatnonzero((distance[:, k] > 0) & (distance[:, k] < NEVER))).size:
            options[place.resource][k] = reachable
    room = sum(railway.layout.resources[resource].tracks for resource in options)
    cause = "no track leads to an end" if railway.layout.ends else "the map has no ends"
    require(room, f"{railway.name}: {cause}, so random trains have nowhere to go; list the trains in the file instead")
    require(len(railway.trains) <= room, f"{railway.name}: {len(railway.trains)} trains do not fit on {room} tracks")
    rows = [
        (place, end, 1 / len(places) / len(ends))
        for places in options.values()
        for place, ends in places.items()
        for end in ends
    ]
    place_column, ends_column, probabilities = zip(*rows, strict=True)
    up_to = np.round(np.cumsum(probabilities) / len(options) * CERTAIN)
    return table_of(START, place=place_column, destination=ends_column, up_to=up_to)


@inline
def _draw_start(rulebook: Rulebook, state: State) -> int:
    drawn = draw(state.clock[0], CERTAIN)
    low = 0
    high = len(rulebook.own.starts) - 1
    while low < high:
        middle = (low + high) // 2
        if rulebook.own.starts[middle].up_to <= drawn:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _scatter(rulebook: Rulebook, state: State) -> int:
    """Place every train at random. Return a hash of the position that ignores which train is which."""
    clear_tracks(state)
    position = train = 0
    while train < len(state.trains):
        row = _draw_start(rulebook, state)
        start = rulebook.own.starts[row]
        own = state.trains[train]
        resource = rulebook.places[start.place].resource
        if state.usage[resource].held < rulebook.resources[resource].tracks:
            take_track(rulebook, state, train, start.place, NONE)
            own.status = ON_RAILWAY
            own.place = start.place
            own.destination = start.destination
            own.due = time_to_go(rulebook, state, train)
            position += scramble(0, row) >> 20
            train += 1
    return scramble(position, 0)


@inline
def place_solvably(rulebook: Rulebook, state: State, split: int) -> bool:
    """Draw starts until all trains can finish from one. Return False if that takes too many draws or too long."""
    marks = open_scratch(rulebook, state).marks[0]
    gives_up_at = marks.stamp + MAX_WALKS
    for attempt in range(MAX_DRAWS):
        if marks.stamp > gives_up_at:
            break
        drawn = _split_of(_scatter(rulebook, state), HELD_OUT_ONE_IN)
        if split != ANY_START and drawn != split and attempt < MAX_DRAWS_FOR_SPLIT:
            continue
        if find_witness(rulebook, state, NONE, NONE, True):
            return True
    return False
