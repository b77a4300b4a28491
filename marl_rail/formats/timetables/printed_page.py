"""Find the blocks of a printed timetable on a page, and turn each so that its stations run down."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from marl_rail.errors import InputError, require
from marl_rail.formats.tables.cells import Cells
from marl_rail.formats.tables.sheets import Location, Reading, readings
from marl_rail.formats.tables.table import HEADER_WITHIN, plain
from marl_rail.formats.timetables.columns import STATION, TIMES, TRAIN, is_blank
from marl_rail.railway.line import Line

MOST_CELLS = 2_000_000
TRAIN_WORDS = {*map(plain, ("train", *TRAIN["train"])), "trains", "service", "trip", "zug", "zugnummer", "zugnr"}
STATION_WORDS = {*map(plain, ("station", *STATION["station"])), "stations", "stops", "bahnhof", "gare"}
_TIME_WORDS = {"time", "start", *(plain(word) for name, others in TIMES.items() for word in (name, *others))}
_SIDES = r"arr(?:ival|ives?)?|dep(?:arture|arts?)?|an|ab|a|d"
_SIDE = re.compile(rf"^({_SIDES})\.?$|[ _,.(]+({_SIDES})\.?\)?$|^(arr|dep)\.? ", re.IGNORECASE)
_TIME = re.compile(r"\d[:h]\d\d")
_DIGITS = re.compile(r"\W*(\d\d?[. ]?[0-5]\d)\D{0,3}")


class Cell(NamedTuple):
    text: str
    line: int
    position: int


Grid = list[list[Cell]]


def find_printed(where: Location) -> Iterator[tuple[Reading, int]]:
    """Each reading that gives one, and the row with the names above the times."""
    for reading in readings(where):
        rows = list(islice(reading.rows(), 2 * HEADER_WITHIN))
        labelled = [k for k, (_, cells) in enumerate(rows) if _corner(cells) and sum(map(bool, cells)) > 1]
        # 805 could be a matrix's seconds, so it is a time only beneath a corner that says what the table is.
        timed = [k for k, (_, cells) in enumerate(rows) if _has_times(cells, bool(labelled) and k > labelled[0])]
        if not timed or not timed[0]:
            continue
        wide = [k for k in range(timed[0]) if 2 * sum(map(bool, rows[k][1])) >= sum(map(bool, rows[timed[0]][1]))]
        named = [k for k in wide if not are_sides(rows[k][1]) and any(rows[k][1][1:])]
        named = [k for k in named if not any(_TIME.search(cell) for cell in rows[k][1])]
        if named:
            full = max(sum(map(bool, rows[k][1][1:])) for k in named)
            top = next(
                (k for k in labelled if k in named), next(k for k in named if sum(map(bool, rows[k][1][1:])) == full)
            )
            words = set(map(plain, rows[top][1]))
            is_list = words & _TIME_WORDS or (words & TRAIN_WORDS and words & STATION_WORDS)
            is_matrix = set(rows[top][1][1:]) & {cells[0] for _, cells in rows[top + 1 :] if cells[0]}
            if not is_list and not is_matrix:
                yield reading, rows[top][0]


def blocks_of(reading: Reading, header: int, line: Line | None) -> Iterator[Grid]:
    """A page may hold several, as one for each direction. Each repeats the word in the first one's corner."""
    rows = [(number, cells) for number, cells in reading.rows() if number >= header]
    width = max(len(cells) for _, cells in rows)
    require(len(rows) * width <= MOST_CELLS, f"{reading.where}: a printed timetable is limited to {MOST_CELLS:,} cells")
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    grid = [
        [Cell(cells[k] if k < len(cells) else "", number, k) for k in range(margin, width)] for number, cells in rows
    ]
    if not _corner([grid[0][0].text or "-"]):  # the stations may stand between the two directions
        middle = next((k for k, cell in enumerate(grid[0]) if plain(cell.text) in STATION_WORDS), 0)
        grid = [[cells[middle], *cells[:middle], *cells[middle + 1 :]] for cells in grid]
    for stacked in _split(grid):
        for turned in _split(_turned(stacked)):
            block = _turned(turned)
            if len(block) > 1 and len(turned) > 1:
                yield block if _stations_run_down(reading.where, block, line) else turned


def _turned(grid: Grid) -> Grid:
    return [list(column) for column in zip(*grid, strict=True)]


def _split(grid: Grid) -> list[Grid]:
    corner = plain(grid[0][0].text)
    heads = [k for k, cells in enumerate(grid) if k > 1 and corner and plain(cells[0].text) == corner]
    return [grid[first:last] for first, last in pairwise([0, *heads, len(grid)])]


def _corner(cells: Cells) -> str:
    word = plain(next(cell for cell in cells if cell))
    return "train" if word in TRAIN_WORDS else "station" if word in STATION_WORDS else ""


def _has_times(cells: Cells, digits_too: bool) -> bool:
    rest = [cell for cell in cells[1:] if not is_blank(cell) and not _SIDE.fullmatch(cell)]
    return bool(rest) and 2 * sum(bool(_TIME.search(c) or (digits_too and _DIGITS.fullmatch(c))) for c in rest) >= len(
        rest
    )


def are_sides(cells: Cells) -> bool:
    """Whether they only say which times are arrivals."""
    filled = [cell for cell in cells[1:] if cell]
    return bool(filled) and all(_SIDE.fullmatch(cell) and cell not in ("A", "D") for cell in filled)


def station_of(name: str, line: Line | None) -> str:
    """Without the word that tells arrivals from departures. A capital A or D may be part of the name."""
    side = _SIDE.search(name)
    is_name = not side or (line and name in line.stations) or side[0].strip() in ("A", "D")
    return name if is_name else _SIDE.sub("", name).strip()


def _stations_run_down(where: Location, grid: Grid, line: Line | None) -> bool:
    across, down = ([cell.text for cell in cells if cell.text] for cells in (grid[0][1:], [row[0] for row in grid[1:]]))

    def numbered(names: list[str]) -> float:
        return sum(bool(re.search(r"\d", name)) for name in names) / max(1, len(names))

    if line:
        known = [sum(station_of(name, line) in line.stations for name in names) for names in (down, across)]
        if known[0] != known[1]:
            return known[0] > known[1]
    # A corner that says "Train" may head either the column beneath it or the row beside it.
    if abs(numbered(across) - numbered(down)) > 0.5:
        return numbered(across) > numbered(down)
    if corner := _corner([grid[0][0].text or "-"]):
        return corner == "station"
    raise InputError(
        f"{where.at(grid[0][0].line)}: write Station or Train above the first column, to say which it holds"
    )
