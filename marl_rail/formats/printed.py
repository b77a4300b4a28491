"""A printed timetable: a column for each train and a row for each station, or the other way round."""

import re
from collections.abc import Iterator
from datetime import timedelta
from itertools import groupby, islice, pairwise
from typing import NamedTuple

from marl_rail.errors import InputError, require
from marl_rail.formats.cells import Cells, flaw
from marl_rail.formats.sheets import Location, Reading, mention_hidden, readings
from marl_rail.formats.table import HEADER_WITHIN, Row, Table, plain
from marl_rail.formats.times import DAY, Calendar, halt_in
from marl_rail.formats.timetable_columns import OPTIONAL, PASSES, STATION, TIMES, TRAIN, is_blank
from marl_rail.notices import some_of, tell, warn
from marl_rail.railway.line import Line

HEADERS = {
    "train": "train",
    "station": "station",
    "arrival": "arrival",
    "departure": "departure",
    "priority": "priority",
}
MOST_CELLS = 2_000_000
_TRAIN_WORDS = {*map(plain, ("train", *TRAIN["train"])), "trains", "service", "trip", "zug"}
_STATION_WORDS = {*map(plain, ("station", *STATION["station"])), "stations", "stops", "bahnhof", "gare"}
_COLUMN_WORDS = {plain(word) for name, others in (TIMES | OPTIONAL).items() for word in (name, *others)}
_SIDES = r"arr(?:ival|ives?)?|dep(?:arture|arts?)?|an|ab|a|d"
_SIDE = re.compile(rf"^({_SIDES})\.?$|[ _,.(]+({_SIDES})\.?\)?$|^(arr|dep)\.? ", re.IGNORECASE)
_NO_TRAIN = re.compile(r"\W*(km|kms|miles?|distance|platform|pl|notes?|remarks?)\b.*", re.IGNORECASE)
_TIME = re.compile(r"\d[:h]\d\d")
_DIGITS = re.compile(r"\W*(\d\d?[. ]?[0-5]\d)\D{0,3}")


class Cell(NamedTuple):
    text: str
    line: int
    position: int


Grid = list[list[Cell]]


def is_printed(where: Location) -> bool:
    return any(_find(where))


def read_printed(where: Location, line: Line | None) -> Table | None:
    """As a table with a row for each train and station. None if it is no such timetable."""
    if not (found := list(_find(where))):
        return None
    reading, header = found[0]
    if others := [each.where.sheet for each, _ in found[1:] if each.where.sheet]:
        warn(f"{reading.where} is read, and not sheet {some_of(others)}.")
    mention_hidden(reading.where, where)
    rows = [(number, cells) for number, cells in reading.rows() if number >= header]
    width = max(len(cells) for _, cells in rows)
    require(len(rows) * width <= MOST_CELLS, f"{reading.where}: a printed timetable is limited to {MOST_CELLS:,} cells")
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    grid = [
        [Cell(cells[k] if k < len(cells) else "", number, k) for k in range(margin, width)] for number, cells in rows
    ]
    if not _stations_run_down(reading.where, grid, line):
        grid = [list(column) for column in zip(*grid, strict=True)]
    table = Table(reading.where, HEADERS, list(_rows(reading.where, grid, line)))
    table.refuse_flaws()
    require(table.rows, f"{reading.where}: no train has a time")
    trains = some_of(dict.fromkeys(row.cells["train"] for row in table.rows))
    tell(f"{reading.where} is read as a printed timetable, with the trains {trains}.")
    return table


def _find(where: Location) -> Iterator[tuple[Reading, int]]:
    """Each reading that gives one, and the row with the names above the times."""
    for reading in readings(where):
        rows = list(islice(reading.rows(), 2 * HEADER_WITHIN))
        labelled = [k for k, (_, cells) in enumerate(rows) if _corner(cells) and sum(map(bool, cells)) > 1]
        # 805 could be a matrix's seconds, so it is a time only beneath a corner that says what the table is.
        timed = [k for k, (_, cells) in enumerate(rows) if _has_times(cells, bool(labelled) and k > labelled[0])]
        if not timed or not timed[0]:
            continue
        wide = [k for k in range(timed[0]) if 2 * sum(map(bool, rows[k][1])) >= sum(map(bool, rows[timed[0]][1]))]
        named = [k for k in wide if not _are_sides(rows[k][1]) and any(rows[k][1][1:])]
        named = [k for k in named if not any(_TIME.search(cell) for cell in rows[k][1])]
        if named:
            full = max(sum(map(bool, rows[k][1][1:])) for k in named)
            top = next(
                (k for k in labelled if k in named), next(k for k in named if sum(map(bool, rows[k][1][1:])) == full)
            )
            words = set(map(plain, rows[top][1]))
            is_list = words & _COLUMN_WORDS or (words & _TRAIN_WORDS and words & _STATION_WORDS)
            is_matrix = set(rows[top][1][1:]) & {cells[0] for _, cells in rows[top + 1 :] if cells[0]}
            if not is_list and not is_matrix:
                yield reading, rows[top][0]


def _corner(cells: Cells) -> str:
    word = plain(next(cell for cell in cells if cell))
    return "train" if word in _TRAIN_WORDS else "station" if word in _STATION_WORDS else ""


def _has_times(cells: Cells, digits_too: bool) -> bool:
    rest = [cell for cell in cells[1:] if not is_blank(cell) and not _SIDE.fullmatch(cell)]
    return bool(rest) and 2 * sum(bool(_TIME.search(c) or (digits_too and _DIGITS.fullmatch(c))) for c in rest) >= len(
        rest
    )


def _are_sides(cells: Cells) -> bool:
    """Whether they only say which times are arrivals."""
    filled = [cell for cell in cells[1:] if cell]
    return bool(filled) and all(_SIDE.fullmatch(cell) and cell not in ("A", "D") for cell in filled)


def _station(name: str, line: Line | None) -> str:
    """Without the word that tells arrivals from departures. A capital A or D may be part of the name."""
    side = _SIDE.search(name)
    is_name = not side or (line and name in line.stations) or side[0].strip() in ("A", "D")
    return name if is_name else _SIDE.sub("", name).strip()


def _stations_run_down(where: Location, grid: Grid, line: Line | None) -> bool:
    across, down = ([cell.text for cell in cells if cell.text] for cells in (grid[0][1:], [row[0] for row in grid[1:]]))

    def numbered(names: list[str]) -> float:
        return sum(bool(re.search(r"\d", name)) for name in names) / max(1, len(names))

    if line:
        known = [sum(_station(name, line) in line.stations for name in names) for names in (down, across)]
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


def _rows(where: Location, grid: Grid, line: Line | None) -> Iterator[Row]:
    """Here the stations run down."""
    names, *body = grid
    priorities = next((cells for cells in body if plain(cells[0].text) == "priority"), None)
    body = [cells for cells in body if cells is not priorities and not _NO_TRAIN.fullmatch(cells[0].text)]
    columns = [k for k in range(1, len(names)) if not _are_sides(["", *(cells[k].text for cells in body)])]
    columns = [k for k in columns if not _NO_TRAIN.fullmatch(names[k].text) and any(cells[k].text for cells in body)]
    stations, station = [], ""
    for cells in body:
        texts = [cells[k].text for k in columns if cells[k].text]
        if any(re.search(r"\d\d", text) or PASSES.fullmatch(text) or flaw(text) for text in texts):
            station = _station(cells[0].text, line) or station
            stations.append((station, cells))
        elif texts and not all(map(is_blank, texts)) and not _are_sides(["", *texts]):
            warn(f"{where}: {cells[0].text or texts[0]} has no times, and is ignored.")
    calendar, seen = Calendar(cells[k].text for _, cells in stations for k in columns), set()
    # Beneath a train's name there may be a column for arrivals and one for departures.
    paired = any(_are_sides(["", *(cells[k].text for k in columns)]) for cells in body)
    trains: list[list[int]] = []
    for k in columns:
        if trains and paired and names[k].text in ("", names[trains[-1][0]].text):
            trains[-1].append(k)
        else:
            trains.append([k])
    for own in trains:
        name = names[own[0]]
        train, place = getattr(name.text, "shown", "") or name.text, where.at(name.line, name.position)
        calls = _calls([(station, cells[k]) for station, cells in stations for k in own], calendar)
        require(train or not calls, f"{place}: a train has times, but no name")
        require(train not in seen or not calls, f"{place}: train {train} is listed twice")
        seen.add(train)
        for station, arrival, departure in _with_skipped(calls, line):
            cells_ = {"train": train, "station": station, "arrival": arrival.text, "departure": departure.text}
            cells_["priority"] = priorities[k].text if priorities else ""
            yield Row(departure.line, cells_, HEADERS, {"arrival": arrival.position, "departure": departure.position})


def _calls(column: list[tuple[str, Cell]], calendar: Calendar) -> list[tuple[str, Cell, Cell]]:
    """Station, arrival and departure, in running order. A train whose times fall runs up the page."""

    def clock(cell: Cell) -> timedelta | None:
        try:
            day, time = calendar.moment(cell.text)
        except InputError:
            return None  # it is reported when the times are read
        return time + DAY * (day.toordinal() if day else 0)

    def after(first: timedelta, second: timedelta) -> timedelta:
        return second - first if second >= first else (second - first) % DAY + DAY * (first - second >= DAY)

    calls = []
    for station, own in groupby(column, key=lambda pair: pair[0]):
        cells = [cell for _, cell in own]
        times = [
            cell._replace(text=text)
            for cell in cells
            for text in halt_in(cell.text) or [cell.text]
            if not is_blank(text)
        ]
        if times:
            first, second = clock(times[0]), clock(times[-1])
            backwards = first is not None and second is not None and after(second, first) < after(first, second)
            calls.append((station, *((times[-1], times[0]) if backwards else (times[0], times[-1]))))
        elif any(PASSES.fullmatch(cell.text) for cell in cells):
            calls.append((station, cells[0]._replace(text="|"), cells[0]._replace(text="|")))
    timed = [k for k, call in enumerate(calls) if call[1].text != "|"]
    calls = calls[timed[0] : timed[-1] + 1] if timed else []
    clocks = [time for call in calls if (time := clock(call[1])) is not None]
    down, up = (sum((after(*pair) for pair in pairwise(way)), timedelta()) for way in (clocks, clocks[::-1]))
    return calls[::-1] if up < down else calls


def _with_skipped(calls: list[tuple[str, Cell, Cell]], line: Line | None) -> Iterator[tuple[str, Cell, Cell]]:
    """On a known line, the way between two calls follows its sections, since the page lists every branch."""
    if line is None:
        yield from calls
        return
    calls = [call for call in calls if call[1].text != "|"]
    yield from calls[:1]
    for call, following in pairwise(calls):
        mark = following[1]._replace(text="|")
        yield from ((station, mark, mark) for station in line.way(call[0], following[0])[1:-1])
        yield following
