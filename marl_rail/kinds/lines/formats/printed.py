"""A printed timetable: a column for each train and a row for each station, or the other way round."""

import re
from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import groupby, pairwise

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.tables.cells import cell_error
from marl_rail.formats.tables.sheets import Location, mention_hidden
from marl_rail.formats.tables.table import Row, Table, name_key
from marl_rail.formats.tables.times import DAY, SHORTENED_TIME, Calendar, halt_in
from marl_rail.kinds.lines.formats.columns import PASSES, is_blank
from marl_rail.kinds.lines.formats.printed_page import (
    TRAIN_WORDS,
    Cell,
    Grid,
    are_sides,
    blocks_of,
    find_printed,
    station_of,
)
from marl_rail.notices import some_of
from marl_rail.railway.line import Line

COLUMNS = "train", "station", "arrival", "departure", "priority", "date", "day", "am_pm"
NEAR = timedelta(hours=1)
_NOTE = re.compile(
    r"\W*(kms?|kilomet(re|er)s?|mi|mile(s|age|post)?|position|distance|chainage"
    r"|(station )?code|s?l?\W*no|platform|pl|track|gleis|(foot)?notes?|remarks?"
    r"|days|runs|duration|dauer|fahrzeit|(journey|running|travel|run) time"
    r"|(connections?|anschluss)( .*)?)\W*(\(.*\)|\[.*\])?",
    re.IGNORECASE,
)
_CLOCK_TIME = re.compile(r"\d ?[:h\uff1a] ?\d")
_AMOUNT = re.compile(r"\D{0,4}\d+([.,]\d+)?\D{0,4}")
_HALF = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)

PrintedCall = tuple[str, Cell, Cell]  # station, arrival and departure


def is_printed(where: Location) -> bool:
    """Tell whether the location holds a printed timetable."""
    return any(find_printed(where))


def read_printed(where: Location, line: Line | None) -> Table | None:
    """Read a printed timetable as a table with a row for each train and station. Return None if it is none."""
    found = list(find_printed(where))
    if not found:
        return None
    source, header = found[0]
    if others := [other.where.sheet for other, _ in found[1:] if other.where.sheet]:
        taken = f"this sheet is read, and not sheet {some_of(others)}"
        assume(source.where, taken, "It is the first with a timetable.", "Hide the others.", doubtful=True)
    mention_hidden(source.where, where)
    table = Table(source.where, {name: name for name in COLUMNS}, [])
    trains = dict[str, None]()
    ignored = list[str]()
    for grid in blocks_of(source, header, line):
        block = _Block(table, grid, line)
        for train, name, rows in block.trains():
            place = table.where.at(name.line, name.position)
            require(train, f"{place}: a train has times, but no name")
            require(train not in trains, f"{place}: train {train} is listed twice")
            hops = list(pairwise(row.cells["station"] for row in rows))
            twice = f"{place}: train {train} runs the same way twice; give each block its header"
            require(len(set(hops)) == len(hops), twice)
            trains[train] = None
            table.rows += rows
        ignored += block.ignored
    if titles := [*dict.fromkeys(ignored)]:
        taken = f"{', '.join(titles)} {'is' if len(titles) == 1 else 'are'} ignored"
        assume(source.where, taken, "No times of calls stand there.", "Write any such time as 08:05.", doubtful=True)
    table.refuse_error_cells()
    require(table.rows, f"{source.where}: no train has a time")
    taken = f"it is read as a printed timetable, with the trains {some_of(trains)}"
    remedy = "Station or Train in its corner says which run down."
    assume(source.where, taken, "It has no columns for train and station.", remedy)
    return table


class _Block:
    """A block's stations run down. Other rows say something about each train, and other columns about each station."""

    def __init__(self, table: Table, grid: Grid, line: Line | None) -> None:
        self.table = table
        self.line = line
        self.names, *body = grid
        self.about: dict[str, list[Cell]] = {}
        self.day = next((k for k, name in enumerate(self.names) if k and name_key(name.text) == "day"), None)
        columns = [k for k in range(1, len(self.names)) if k != self.day and any(cells[k].text for cells in body)]
        columns = [k for k in columns if not are_sides(["", *(cells[k].text for cells in body)])]
        self.calendar = Calendar(cell.text for cells in body for cell in cells[1:])
        self.has_clock_times = any(_CLOCK_TIME.search(cell.text) for cells in body for cell in cells[1:])
        dotted = (re.fullmatch(r"\d\d?\.[0-5]\d", cell.text) for cells in body for cell in cells[1:])
        self.has_dotted_times = not self.has_clock_times and any(dotted)
        self.columns = [k for k in columns if self._is_train(self.names[k].text, [cells[k].text for cells in body])]
        self.ignored = [self.names[k].text or f"column {k + 1}" for k in columns if k not in self.columns]
        self.ignored += [
            name.text for k, name in enumerate(self.names) if name.text and not any(c[k].text for c in body)
        ]
        self.stations: list[tuple[str, list[Cell]]] = []
        self.halves: dict[Cell, str] = {}
        self.paired = False  # beneath each train's name is a column for arrivals and one for departures
        self.ignored += self._sort(body)

    def _is_train(self, name: str, texts: list[str]) -> bool:
        """Tell whether a column is a train's. Beside times such as 8:05, a 4.20 is one only under a train's number."""
        numbers = [text for text in texts if re.search(r"\d", text)]
        if _NOTE.fullmatch(name):
            return False
        if any(_CLOCK_TIME.search(text) or cell_error(text) for text in texts):
            return True
        if not numbers:
            return all(map(is_blank, texts))
        # Times that have lost their last zeros are refused later, since the train would otherwise be left out.
        is_like_a_train = re.search(r"\d", name) or not any(re.search(r"\d", other.text) for other in self.names[1:])
        if is_like_a_train and "0" not in numbers and any(map(self._is_shortened, numbers)):
            return True
        return self._are_times(numbers) and bool(re.search(r"\d", name) or not self.has_clock_times)

    def _is_shortened(self, text: str) -> bool:
        return self.has_dotted_times and bool(SHORTENED_TIME.fullmatch(text))

    def _are_times(self, texts: list[str]) -> bool:
        """Tell whether most of these cells can be read as times."""
        return 2 * sum(_clock(text, self.calendar) is not None for text in texts) > len(texts)

    def _is_note(self, cells: list[Cell], body: Grid) -> bool:
        """Tell whether a row holds fares or the like. Beside times such as 8:05, a 4.20 is a time only if it fits."""
        if _NOTE.fullmatch(cells[0].text):
            return True
        filled = [k for k in self.columns if not is_blank(cells[k].text)]
        if not (self.has_clock_times and all(_AMOUNT.fullmatch(cells[k].text) for k in filled)):
            return False
        return not all(self._fits_times(cells[k].text, [row[k].text for row in body]) for k in filled)

    def _fits_times(self, text: str, column: list[str]) -> bool:
        """Tell whether a number is no time at all, as 0 is, or one near a clock time of its column, if it has any."""
        times = [_clock(other, self.calendar) for other in column if _CLOCK_TIME.search(other)]
        own = _clock(text, self.calendar)
        if own is None:
            return False
        gaps = [(time - own) % DAY for time in times if time is not None]
        return not own or not gaps or any(min(gap, DAY - gap) <= NEAR for gap in gaps)

    def _sort(self, body: Grid) -> list[str]:
        """Sort the rows into stations and what is said about the trains.

        Return the titles of those that are ignored.
        """
        notes = []
        station = ""
        halves = None
        for cells in body:
            title = cells[0].text
            texts = [cells[k].text for k in self.columns if cells[k].text]
            is_known = self.line and title in self.line.stations
            is_inner = self.stations and cells is not body[-1]
            has_calls = any(
                _is_call(text) or (self._is_shortened(text) and (is_inner or "." in text)) for text in texts
            )
            if name_key(title) in ("priority", "date", *TRAIN_WORDS) and not is_known:
                self.about["train" if name_key(title) in TRAIN_WORDS else name_key(title)] = cells
            elif texts and all(map(_HALF.fullmatch, texts)):
                halves = cells
            elif are_sides(["", *texts]):
                self.paired = True
            elif has_calls and (is_known or not self._is_note(cells, body)):
                station = station_of(title, self.line) or station
                self.stations.append((station, cells))
                self.halves |= {cell: half.text for cell, half in zip(cells, halves or (), strict=False)}
            elif not all(map(is_blank, texts)):
                notes.append(title or texts[0])
        return notes

    def trains(self) -> Iterator[tuple[str, Cell, list[Row]]]:
        """Yield each train's name, the cell that holds it, and a row for each of its calls."""
        calendar = Calendar(cells[column].text for _, cells in self.stations for column in self.columns)
        days = {cell[1:]: cells[self.day].text for _, cells in self.stations for cell in cells if self.day}
        halves = {cell[1:]: half for cell, half in self.halves.items()}
        groups = self._groups()
        journeys = [
            _calls([(station, cells[column]) for station, cells in self.stations for column in columns], calendar)
            for columns in groups
        ]
        way = self._ways(journeys)
        for columns, calls in zip(groups, journeys, strict=True):
            about = {key: _as_shown(cells[columns[0]]) for key, cells in self.about.items()}
            name = self.names[columns[0]]
            about["train"] = f"{_as_shown(name)} {about.get('train', '')}".strip()
            if self.line:  # the page lists every branch, so its bars say nothing of the way
                calls = [call for call in calls if call[1].text != "|"]
            rows = []
            for station, arrival, departure in _with_skipped(calls, way):
                row = about | {"station": station, "arrival": arrival.text, "departure": departure.text}
                row |= {"day": days.get(departure[1:], ""), "am_pm": halves.get(departure[1:], "")}
                positions = {"arrival": arrival.position, "departure": departure.position}
                rows.append(Row(departure.line, row, self.table.headers, positions))
            if rows:
                yield about["train"], name, rows
            elif name.text:
                self.ignored.append(name.text)

    def _ways(self, journeys: list[list[PrintedCall]]) -> Callable[[str, str], list[str]]:
        """Return a function that gives the stations between two calls: by the line, or else by the page."""
        line = self.line
        if line:
            return lambda one, other: line.way(one, other)[1:-1]
        page = [station for station, _ in groupby(station for station, _ in self.stations)]
        passed = passed_on_hops(page, [[station for station, _, _ in calls] for calls in journeys])
        taken = [f"trains from {one} to {other} pass {', '.join(way)}" for (one, other), way in passed.items()]
        remedy = "For a second route, give the tables stations.csv and sections.csv."
        assume(self.table.where, taken, "The page lists it between them.", remedy)
        return lambda one, other: passed.get((one, other), [])

    def _groups(self) -> list[list[int]]:
        """Return the columns of each train."""
        groups: list[list[int]] = []
        for column in self.columns:
            if groups and self.paired and self.names[column].text in ("", self.names[groups[-1][0]].text):
                groups[-1].append(column)
            else:
                groups.append([column])
        return groups


def _as_shown(cell: Cell) -> str:
    return getattr(cell.text, "shown", "") or cell.text


def _is_call(text: str) -> bool:
    return bool(re.search(r"\d\d", text) or PASSES.fullmatch(text) or cell_error(text))


def _clock(text: str, calendar: Calendar) -> timedelta | None:
    try:
        day, time = calendar.moment(text)
    except InputError:
        return None  # it is reported when the times are read
    return time + DAY * (day.toordinal() if day else 0)


def _calls(column: list[tuple[str, Cell]], calendar: Calendar) -> list[PrintedCall]:
    """Return each call's station, arrival and departure, in running order.

    A train whose times fall runs up the page.
    """

    def after(first: timedelta, second: timedelta) -> timedelta:
        if second >= first:
            return second - first
        overnight = (second - first) % DAY
        return overnight + DAY if first - second >= DAY else overnight

    calls = []
    for station, group in groupby(column, key=lambda pair: pair[0]):
        cells = [cell for _, cell in group]
        times = [
            cell._replace(text=text)
            for cell in cells
            for text in halt_in(cell.text) or [cell.text]
            if not is_blank(text)
        ]
        if times:
            first = _clock(times[0].text, calendar)
            second = _clock(times[-1].text, calendar)
            backwards = first is not None and second is not None and after(second, first) < after(first, second)
            if backwards:
                times.reverse()
            calls.append((station, times[0], times[-1]))
        elif any(PASSES.fullmatch(cell.text) for cell in cells):
            calls.append((station, cells[0]._replace(text="|"), cells[0]._replace(text="|")))
    timed = [index for index, call in enumerate(calls) if call[1].text != "|"]
    calls = calls[timed[0] : timed[-1] + 1] if timed else []
    arrivals = (_clock(arrival.text, calendar) for _, arrival, _ in calls)
    clocks = [time for time in arrivals if time is not None]
    if sum(map(bool, clocks)) > 1:  # 00:00 may stand for no time
        clocks = [time for time in clocks if time]
    down = sum((after(upper, lower) for upper, lower in pairwise(clocks)), timedelta())
    up = sum((after(lower, upper) for upper, lower in pairwise(clocks)), timedelta())
    return calls[::-1] if up < down else calls


def _with_skipped(calls: list[PrintedCall], between: Callable[[str, str], list[str]]) -> Iterator[PrintedCall]:
    """Yield the calls, and a pass for each station between two of them."""
    yield from calls[:1]
    for call, following in pairwise(calls):
        mark = following[1]._replace(text="|")
        yield from ((station, mark, mark) for station in between(call[0], following[0]))
        yield following


def passed_on_hops(page: list[str], journeys: list[list[str]]) -> dict[tuple[str, str], list[str]]:
    """Return the stations that trains pass between two calls, where no train's own calls show the way.

    A station lies on a hop if some train that calls there covers the whole hop. Otherwise it is on a branch.
    """
    row_of = {station: row for row, station in enumerate(page)}
    if len(row_of) < len(page):  # a junction is listed again, so the page has no one order
        return {}
    patterns = {frozenset(row_of[station] for station in journey) for journey in journeys if journey}
    passed = {}
    for one, other in dict.fromkeys(hop for journey in journeys for hop in pairwise(journey)):
        top, bottom = sorted((row_of[one], row_of[other]))
        between = range(top + 1, bottom)
        covering = [
            rows for rows in patterns if not rows.isdisjoint(between) and min(rows) <= top and bottom <= max(rows)
        ]
        if covering and not any(top in rows and bottom in rows for rows in covering):
            stations = [page[row] for row in between if any(row in rows for rows in covering)]
            passed[one, other] = stations if row_of[one] == top else stations[::-1]
    return passed
