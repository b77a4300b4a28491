"""A railway drawn as text. Every cell is a resource, and trains keep travelling east or west."""

from collections.abc import Sequence

from marl_rail.errors import raise_problems, require
from marl_rail.railway.model import (
    EAST,
    NONE,
    NORTH,
    SOUTH,
    STEPS,
    WEST,
    Cell,
    Layout,
    Place,
    Point,
    Resource,
    opposite,
)

EMPTY = " ."
MAX_TRACK = 100_000  # cells
MAX_AREA = 4_000_000  # cells
LEVEL = (EAST, WEST)
SIDES = {"-": LEVEL, "|": (NORTH, SOUTH), "+": (NORTH, EAST, SOUTH, WEST)} | dict.fromkeys("23456789", LEVEL)

Stand = tuple[Cell, int, int]  # cell, direction, heading


def require_size(rows: int, columns: int, track: int) -> None:
    """Raise InputError if a grid is too large, or has too many cells of track."""
    size = f"the grid has {rows:,} rows, {columns:,} columns and {track:,} cells of track"
    limits = f"{MAX_TRACK:,} cells of track and {MAX_AREA:,} cells in all"
    require(track <= MAX_TRACK and rows * columns <= MAX_AREA, f"{size}; the limits are {limits}")


def grid_layout(lines: Sequence[str]) -> Layout:
    """Build the layout that these lines of text draw.

    `-` and `|` are plain track, `+` joins all track beside it, a letter is an end, and a digit has that many tracks.
    """
    track = sum(len(line) - sum(map(line.count, EMPTY)) for line in lines)
    require_size(len(lines), max(map(len, lines), default=0), track)
    marks = {(r, c): mark for r, line in enumerate(lines) for c, mark in enumerate(line) if mark not in EMPTY}
    raise_problems(_problems(marks))
    end_cells = [cell for cell, mark in marks.items() if mark.isalpha()]
    require(len(end_cells) >= 2, "a grid needs at least two ends, marked with letters")

    entries = [(cell, way, way) for cell in end_cells for way in LEVEL if _neighbour(marks, cell, way)]
    stands = list(entries)
    index = {stand: k for k, stand in enumerate(stands)}
    for stand in stands:  # grows until all that a train can reach is listed
        for following in _onward(marks, stand):
            if following and following not in index:
                index[following] = len(stands)
                stands.append(following)

    number = {cell: k for k, cell in enumerate(marks)}
    names = [mark if mark.isalpha() else f"r{row + 1}c{column + 1}" for (row, column), mark in marks.items()]
    places = []
    for stand in stands:
        cell, direction, heading = stand
        successors = tuple(index[following] if following else NONE for following in _onward(marks, stand))
        places.append(Place(number[cell], number[cell], direction, heading, successors))
    return Layout(
        resources=tuple(
            Resource(name, int(mark) if mark.isdigit() else 1) for name, mark in zip(names, marks.values(), strict=True)
        ),
        points=tuple(Point(name, cell) for name, cell in zip(names, marks, strict=True)),
        places=tuple(places),
        ends=tuple(number[cell] for cell in end_cells),
        track_cells=frozenset(marks),
        compass=True,
        is_map=True,
    )


def _neighbour(marks: dict[Cell, str], cell: Cell, heading: int) -> Cell | None:
    """Return the cell that track leads to in this heading, if any."""
    beside = cell[0] + STEPS[heading][0], cell[1] + STEPS[heading][1]
    if beside not in marks:
        return None
    joined = heading in SIDES.get(marks[cell], LEVEL) and opposite(heading) in SIDES.get(marks[beside], LEVEL)
    return beside if joined else None


def _onward(marks: dict[Cell, str], stand: Stand) -> list[Stand | None]:
    """Return, for each of the four headings, where a train would stand after moving that way, or None."""
    cell, direction, heading = stand
    backwards = (opposite(direction), opposite(heading))
    cells = [None if way in backwards else _neighbour(marks, cell, way) for way in range(4)]
    return [(beside, direction, way) if beside else None for way, beside in enumerate(cells)]


def _problems(marks: dict[Cell, str]) -> list[str]:
    problems = []
    letters = set()
    for cell, mark in marks.items():
        where = f"row {cell[0] + 1}, column {cell[1] + 1}"
        joins = sum(_neighbour(marks, cell, heading) is not None for heading in range(4))
        if mark.isalpha():
            if mark in letters:
                problems.append(f"{where}: the end {mark} appears twice")
            elif joins != 1:
                problems.append(f"{where}: the end {mark} needs track on its left or on its right, and only there")
            letters.add(mark)
        elif mark not in SIDES:
            problems.append(f"{where}: {mark!r} is not track; use - | + a letter, a digit from 2 to 9, or a dot")
        elif joins < 2:
            problems.append(f"{where}: the track stops here; join it, or end it with a letter")
    return problems
