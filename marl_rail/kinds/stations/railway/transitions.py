"""A grid of transitions, as Flatland writes one: each cell says, for each heading, where a train may leave it."""

from collections.abc import Sequence
from functools import cache

from marl_rail.errors import require
from marl_rail.kinds.stations.railway.grid import require_size
from marl_rail.notices import some_of, warn
from marl_rail.railway.model import (
    EAST,
    HEADINGS,
    NONE,
    NORTH,
    STEPS,
    WEST,
    Layout,
    Place,
    Point,
    Resource,
    opposite,
)


@cache
def exits(transitions: int, heading: int) -> tuple[int, ...]:
    """Return the headings in which a train with this heading may leave a cell.

    Of the 16 bits, the highest four are for a train heading north, and the highest of those leads north.
    """
    return tuple(way for way in range(4) if transitions >> (15 - 4 * heading - way) & 1)


def transition_layout(rows: Sequence[Sequence[int]]) -> Layout:
    """Build a layout for our own rules from a grid of transitions.

    Trains may turn here, so a place has no lasting direction: north and east count as east.
    """
    require_size(len(rows), max(map(len, rows), default=0), sum(len(row) - row.count(0) for row in rows))
    cells = {(r, c): bits for r, row in enumerate(rows) for c, bits in enumerate(row) if bits}
    require(cells, "transitions: there is no track")
    stands = [(cell, heading) for cell, bits in cells.items() for heading in range(4) if exits(bits, heading)]
    number = {cell: k for k, cell in enumerate(cells)}
    index = {stand: k for k, stand in enumerate(stands)}
    places = []
    open_ends = []
    ends = set()
    for (row, column), heading in stands:
        successors = [NONE] * 4
        point = number[row, column]
        for way in exits(cells[row, column], heading):
            successors[way] = index.get(((row + STEPS[way][0], column + STEPS[way][1]), way), NONE)
            if successors[way] == NONE:
                open_ends.append(f"{HEADINGS[way]} of r{row + 1}c{column + 1}")
            if way == opposite(heading):
                ends.add(point)
        places.append(Place(point, point, EAST if heading in (NORTH, EAST) else WEST, heading, tuple(successors)))
    if open_ends:
        warn(f"transitions: no track lies {some_of(open_ends)}, so no train is offered that way.")
    names = [f"r{row + 1}c{column + 1}" for row, column in cells]
    return Layout(
        resources=tuple(map(Resource, names)),
        points=tuple(map(Point, names, cells)),
        places=tuple(places),
        ends=tuple(sorted(ends)),
        track_cells=frozenset(cells),
        compass=True,
        is_map=True,
    )
