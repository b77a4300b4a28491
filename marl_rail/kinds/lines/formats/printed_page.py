"""Find the blocks of a printed timetable on a page, and turn each so that its stations run down."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.line_tables import STATION
from marl_rail.formats.tables.cells import Cells
from marl_rail.formats.tables.sheets import Location, RowSource, row_sources
from marl_rail.formats.tables.table import HEADER_WITHIN, name_key
from marl_rail.kinds.lines.formats.columns import TIMES, TRAIN, is_blank
from marl_rail.railway.line import Line

MAX_CELLS = 2_000_000
TRAIN_WORDS = {*map(name_key, ("train", *TRAIN["train"])), "trains", "service", "trip", "zug", "zugnummer", "zugnr"}
STATION_WORDS = {*map(name_key, ("station", *STATION["station"])), "stations", "stops", "bahnhof", "gare"}
_TIME_WORDS = {"time", "start", *(name_key(word) for name, others in TIMES.items() for word in (name, *others))}
_SIDES = r"arr(?:ival|ives?)?|dep(?:arture|arts?)?|an|ab|a|d"
_SIDE = re.compile(rf"^({_SIDES})\.?$|[ _,.(]+({_SIDES})\.?\)?$|^(arr|dep)\.? ", re.IGNORECASE)
_TIME = re.compile(r"\d[:h]\d\d")
_DIGITS = re.compile(r"\W*(\d\d?[. ]?[0-5]\d)\D{0,3}")


class Cell(NamedTuple):
    """A cell keeps its place in the file, however its block is turned."""

    text: str
    line: int
    position: int


Grid = list[list[Cell]]


def find_printed(where: Location) -> Iterator[tuple[RowSource, int]]:
    """Yield each source that is a printed timetable, with the number of the row that has the names above the times."""
    for source in row_sources(where):
        numbered = list(islice(source.rows(), 2 * HEADER_WITHIN))
        rows = [cells for _, cells in numbered]
        top = _row_of_names(rows)
        if top is not None and not _is_other_table(rows[top], rows[top + 1 :]):
            yield source, numbered[top][0]


def _row_of_names(rows: list[Cells]) -> int | None:
    """Return the index of the row that names the columns of times, if there is one."""
    labelled = [index for index, cells in enumerate(rows) if _corner(cells) and _filled(cells) > 1]
    # 805 could be a matrix's seconds, so it is a time only beneath a corner that says what the table is.
    first_label = min(labelled, default=len(rows))
    timed = [index for index, cells in enumerate(rows) if _has_times(cells, digits_too=index > first_label)]
    if not timed:
        return None
    named = [index for index in range(timed[0]) if _may_be_names(rows[index], rows[timed[0]])]
    for index in labelled:
        if index in named:
            return index
    if all(_filled(cells) < 2 for cells in rows[: timed[0]]) and _are_stations_with_times([rows[k] for k in timed]):
        return timed[0]  # the trains have no names
    return max(named, key=lambda index: _filled(rows[index][1:]), default=None)


def _are_stations_with_times(rows: list[Cells]) -> bool:
    """Tell whether there are several rows, each with a name that is no number or time, and then only times."""
    only_times = all(is_blank(cell) or _TIME.search(cell) for cells in rows for cell in cells[1:])
    names = {cells[0] for cells in rows if cells[0] and not re.search(r"\d", cells[0])}
    return only_times and len(names) > max(1, len(rows) // 2)


def lacks_only_times(where: Location) -> bool:
    """Tell whether a table has the corner of a printed timetable, and only marks beneath the names beside that."""
    for source in row_sources(where):
        rows = [cells for _, cells in islice(source.rows(), HEADER_WITHIN)]
        for index, cells in enumerate(rows):
            if _corner(cells) and _filled(cells) > 1:
                return all(is_blank(cell) or cell in "xX" for below in rows[index + 1 :] for cell in below[1:])
    return False


def _filled(cells: Cells) -> int:
    return sum(map(bool, cells))


def _may_be_names(cells: Cells, times: Cells) -> bool:
    """Tell whether a row could name the columns of this row of times."""
    is_wide = 2 * _filled(cells) >= _filled(times)
    return is_wide and any(cells[1:]) and not are_sides(cells) and not any(map(_TIME.search, cells))


def _is_other_table(header: Cells, body: list[Cells]) -> bool:
    """Tell whether the header is that of a list of calls, or of an origin-destination matrix."""
    words = set(map(name_key, header))
    has_time_columns = words & _TIME_WORDS or sum(word.endswith("time") for word in words) > 1
    is_list = has_time_columns or (words & TRAIN_WORDS and words & STATION_WORDS)
    is_matrix = set(header[1:]) & {cells[0] for cells in body if cells[0]}
    return bool(is_list or is_matrix)


def blocks_of(source: RowSource, header: int, line: Line | None) -> Iterator[Grid]:
    """Yield a page's blocks, such as one for each direction. Each repeats the word in the first one's corner."""
    rows = [(number, cells) for number, cells in source.rows() if number >= header]
    width = max(len(cells) for _, cells in rows)
    require(len(rows) * width <= MAX_CELLS, f"{source.where}: a printed timetable is limited to {MAX_CELLS:,} cells")
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    grid = [
        [Cell(cells[k] if k < len(cells) else "", number, k) for k in range(margin, width)] for number, cells in rows
    ]
    if not _corner([grid[0][0].text or "-"]):  # the stations may stand between the two directions
        middle = next((k for k, cell in enumerate(grid[0]) if name_key(cell.text) in STATION_WORDS), 0)
        grid = [[cells[middle], *cells[:middle], *cells[middle + 1 :]] for cells in grid]
    for stacked in _split(_with_names(source.where, grid)):
        for transposed in _split(_transposed(stacked)):
            block = _transposed(transposed)
            if len(block) > 1 and len(transposed) > 1:
                yield block if _stations_run_down(source.where, block, line) else transposed


def _with_names(where: Location, grid: Grid) -> Grid:
    """If a page begins with a station that has its times beside or beneath it, name the trains by their order."""
    corner = grid[0][0].text
    if not corner or _corner([corner]):
        return grid
    for page in (grid, _transposed(grid)):
        first_row = [cell.text for cell in page[0]]
        if _has_times(first_row, digits_too=False):
            names = [cell._replace(text=f"Train {number}") for number, cell in enumerate(page[0])]
            names[0] = names[0]._replace(text="Station")
            taken = "the trains are called Train 1, Train 2 and so on"
            assume(where, taken, f"They have no names, since {corner} is read as a station.", "Give each a name.")
            return [names, *page]
    return grid


def _transposed(grid: Grid) -> Grid:
    return [list(column) for column in zip(*grid, strict=True)]


def _split(grid: Grid) -> list[Grid]:
    """Split a grid before each row that repeats the word in its corner."""
    corner = name_key(grid[0][0].text)
    heads = [k for k, cells in enumerate(grid) if k > 1 and corner and name_key(cells[0].text) == corner]
    return [grid[first:last] for first, last in pairwise([0, *heads, len(grid)])]


def _corner(cells: Cells) -> str:
    """Return "train" or "station" if a row's first filled cell says that, and otherwise ""."""
    word = name_key(next(cell for cell in cells if cell))
    if {word, word.removesuffix("s")} & TRAIN_WORDS:
        return "train"
    return "station" if {word, word.removesuffix("s")} & STATION_WORDS else ""


def _has_times(cells: Cells, digits_too: bool) -> bool:
    rest = [cell for cell in cells[1:] if not is_blank(cell) and not _SIDE.fullmatch(cell)]
    times = [cell for cell in rest if _TIME.search(cell) or (digits_too and _DIGITS.fullmatch(cell))]
    return bool(rest) and 2 * len(times) >= len(rest)


def are_sides(cells: Cells) -> bool:
    """Tell whether the cells after the first only say which times are arrivals and which departures."""
    filled = [cell for cell in cells[1:] if cell]
    return bool(filled) and all(_SIDE.fullmatch(cell) and cell not in ("A", "D") for cell in filled)


def station_of(name: str, line: Line | None) -> str:
    """Return a name without the word that tells arrivals from departures. A capital A or D may be part of it."""
    side = _SIDE.search(name)
    is_name = not side or (line and name in line.stations) or side[0].strip() in ("A", "D")
    return name if is_name else _SIDE.sub("", name).strip()


def _stations_run_down(where: Location, grid: Grid, line: Line | None) -> bool:
    across = [cell.text for cell in grid[0][1:] if cell.text]
    down = [row[0].text for row in grid[1:] if row[0].text]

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
