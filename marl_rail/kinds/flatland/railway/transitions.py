"""The track of a level: the transitions of its cells, and the layout that they make."""

import math
from itertools import combinations

from marl_rail.kinds.flatland.railway.level import Level
from marl_rail.kinds.stations.railway.transitions import exits
from marl_rail.railway.model import (
    EAST,
    NONE,
    NORTH,
    STEPS,
    WEST,
    Layout,
    Parts,
    Place,
    Point,
    Resource,
    Train,
    opposite,
)

DECKS = "", " bridge"  # what the names of a level-free cell's two resources end with


def joining(side: int, other: int) -> int:
    """Return the transitions of plain track between two sides of a cell."""
    there = 1 << (15 - 4 * opposite(side) - other)
    back = 1 << (15 - 4 * opposite(other) - side)
    return there | back


CROSSING = 0x8421
PLAIN_TRACK = frozenset(joining(*sides) for sides in combinations(range(4), 2))


def level_parts(level: Level) -> Parts:
    """Turn a level into a layout and trains.

    A place is a cell with a heading. Its successors run from left to right, without those that lead nowhere.
    A cell is one resource, and a level-free one is two: for trains that head north or south, and for the others.
    """
    cells = {(r, c): bits for r, row in enumerate(level.grid) for c, bits in enumerate(row) if bits}
    stands = {(cell, heading) for cell, bits in cells.items() for heading in range(4) if exits(bits, heading)}
    bridges = set(level.level_free)
    # A train may start with a heading that has no exit. No move leads to such a place.
    with_starts = stands | {(train.start, train.heading) for train in level.trains}
    listed = sorted((cell, heading % 2 if cell in bridges else 0, heading) for cell, heading in with_starts)
    point_of = {cell: k for k, cell in enumerate(cells)}
    decks = sorted({(cell, 0) for cell in cells} | {(cell, 1) for cell in bridges})
    resource_of = {deck: k for k, deck in enumerate(decks)}
    index = {(cell, heading): k for k, (cell, _, heading) in enumerate(listed)}
    places = []
    for cell, deck, heading in listed:
        ways = sorted(exits(cells[cell], heading), key=lambda way: (way - heading + 1) % 4)
        ahead = [((cell[0] + STEPS[way][0], cell[1] + STEPS[way][1]), way) for way in ways]
        successors = [index[stand] for stand in ahead if stand in stands]
        direction = EAST if heading in (NORTH, EAST) else WEST
        places.append(Place(resource_of[cell, deck], point_of[cell], direction, heading, (*successors, NONE, NONE)[:2]))
    names = {(row, column): f"r{row + 1}c{column + 1}" for row, column in cells}
    platforms = {cell for station in level.stations for cell in station} if level.version > 1 else set()
    layout = Layout(
        resources=tuple(Resource(names[cell] + DECKS[deck], is_station=cell in platforms) for cell, deck in decks),
        points=tuple(map(Point, names.values(), cells)),
        places=tuple(places),
        ends=(),
        track_cells=frozenset(cells),
        is_map=True,
    )
    trains = tuple(
        Train(
            str(k),
            start=train.earliest_departure,
            origin=index[train.start, train.heading],
            destination=point_of[train.targets[0][:2]],
            pace=math.ceil(1 / train.speed),
        )
        for k, train in enumerate(level.trains)
    )
    return Parts(layout, trains, level)
