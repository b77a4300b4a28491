"""A timetable: a row for each train and station, with times, or with a start and minimum times."""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, naming, require
from marl_rail.formats.line_tables import STATION
from marl_rail.formats.tables.cells import Cells
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import CellError, Row, Table, has_columns, name_key, read_table
from marl_rail.formats.tables.times import MINUTE, Calendar, zone_text
from marl_rail.kinds.lines.formats.calls import TIME_COLUMNS, Call, read_calls, whole_minutes
from marl_rail.kinds.lines.formats.columns import MAX_TIMETABLE_SPAN, OPTIONAL, TIMES, TRAIN
from marl_rail.kinds.lines.formats.plausibility import check_station_names, check_times, check_train_names
from marl_rail.kinds.lines.formats.printed import is_printed, read_printed
from marl_rail.kinds.lines.inference.network import TrainRun, infer_network
from marl_rail.notices import some_of
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Train

MAX_TURNAROUND = timedelta(hours=6)
DITTO = ('"', "''", "\u3003", "\u201d", '-"-', "do.", "ditto")
_COUNT = re.compile(r"(\d{1,6})([.,]0+)?$")


class ParsedTimetable(NamedTuple):
    """A timetable has the trains on their line, and says what time their ticks stand for."""

    line: Line  # inferred, if none was given
    trains: tuple[Train, ...]
    epoch: datetime  # the time of tick 0
    zone: timedelta | None  # its offset from UTC, if the table names one


def is_timetable(where: Location) -> bool:
    """Tell whether a table is meant as a timetable, even with a column misnamed, so that the message is about that."""
    return any(has_columns(where, columns) for columns in (TRAIN | STATION, TIMES)) or is_printed(where)


def read_timetable(where: Path | Location, line: Line | None, priorities: str = "table") -> ParsedTimetable:
    """Read a timetable for a line. Without one, infer the line that its trains need."""
    table = _table(where if isinstance(where, Location) else Location(where), line)
    rows = _rows_by_train(table, line)
    _put_in_sequence(table, list(rows.values()))
    calendar = table.calendar(*TIME_COLUMNS)
    calls = read_calls(table, calendar, rows)
    if any("train" in row.positions for row in table.rows):  # a printed timetable names each train only once
        check_train_names(table, calls)
    if not calls:
        table.finish()
        raise InputError(f"{table.where}: there are no trains")
    first = min((call for journey in calls.values() for call in journey), key=lambda call: call.arrival)
    last = max((call for journey in calls.values() for call in journey), key=lambda call: call.departure)
    if last.departure - first.arrival > MAX_TIMETABLE_SPAN:
        lines = f"{first.row.line} and {last.row.line}"
        years = f"{first.arrival:%Y-%m-%d} and {last.departure:%Y-%m-%d}"
        table.problems.insert(
            0, f"{table.where}: rows {lines} lie more than {MAX_TIMETABLE_SPAN.days} days apart: {years}"
        )
    runs = [_run(table, line, name, journey, first.arrival) for name, journey in calls.items()]
    table.finish()
    check_times(table, calls)
    if line is None:
        check_station_names(table, calls)
    _explain_times(table, calendar)
    if line is None:
        with naming(table.where):
            graph, runs = infer_network(table.where, runs)
            line = Line(graph)
        taken = "each station and section gets the fewest tracks that the trains need"
        assume(table.where, taken, "It comes without them.", "Put stations.csv and sections.csv beside it.")
    trains = tuple(line.train(*run) for run in runs)
    if priorities == "train_id" or (priorities == "auto" and _lost_its_priorities(table, trains)):
        trains = _with_id_priorities(table.where, trains)
    return ParsedTimetable(line, trains, first.arrival, calendar.zone)


def _table(where: Location, line: Line | None) -> Table:
    if not has_columns(where, TRAIN | STATION):
        printed = read_printed(where, line)
        if printed:
            return printed
    table = read_table(where, TRAIN | STATION, TIMES | OPTIONAL)
    missing = [name for name in TIMES if name not in table.headers]
    derived = "min_run" in table.headers and ("start" in table.headers or len(missing) < 2)
    one_time = "time" in table.headers and len(missing) == 2 and not derived
    require(derived or one_time or not missing, f"{table.where}: the header has no column for {', '.join(missing)}")
    if not one_time:
        table.ignore("time")
    is_other_header = name_key(table.headers.get("priority", "")) in map(name_key, OPTIONAL["priority"])
    if is_other_header and not all(_COUNT.match(cell) and cell[0] != "0" for cell in table.names_in("priority")):
        table.ignore("priority")  # it may well be a class of train
    table.choose_by_names("station", line.stations if line else ())
    table.choose("train", lambda trains: _calls_told_apart(trains, table.cells_at(table.positions["station"])))
    for row in table.rows:
        if re.search(r"\d[-/.]\d+[-/.]\d", row.cells.get("day", "")) and "date" not in row.positions:
            row.cells["date"] = row.cells.pop("day")
            table.headers["date"] = table.headers["day"]
    return table


def _calls_told_apart(trains: Cells, stations: Cells) -> int:
    """Count the calls that stay distinct with these names for trains. Names that differ in every row are no trains'."""
    names = trains[:1]
    for name in trains[1:]:
        names.append(name if name and name not in DITTO else names[-1])
    return len(set(zip(names, stations, strict=True))) if len(set(names)) < len(names) else 0


def _put_in_sequence(table: Table, trains: list[list[tuple[Row, str]]]) -> None:
    """Sort each train's rows by the column `sequence`, or ignore that if it gives no running order."""
    numbers = {row.line: int(match[1]) for row in table.rows if (match := _COUNT.match(row.cells.get("sequence", "")))}
    orders = [[numbers.get(row.line, -1) for row, _ in rows] for rows in trains]
    if any(-1 in order or len(set(order)) < len(order) for order in orders):
        table.ignore("sequence")
        return
    # A number that a station has for all trains, and that falls for some, is its place along the line.
    numbered = {(station, numbers[row.line]) for rows in trains for row, station in rows}
    some_fall = any(len(order) > 1 and order == sorted(order, reverse=True) for order in orders)
    if some_fall and len(numbered) == len(dict(numbered)) and "stop" not in table.headers["sequence"].lower():
        table.ignore("sequence")
        return
    for rows in trains:
        rows.sort(key=lambda call: numbers[call[0].line])


def _rows_by_train(table: Table, line: Line | None) -> dict[str, list[tuple[Row, str]]]:
    """Return each train's rows with their stations. A train with an unknown one is left out, and is a problem."""
    names = [row.cells.get("train") for row in table.rows]
    named_once = not any(name and name == following and name not in DITTO for name, following in pairwise(names))
    rows = defaultdict(list)
    broken = set()
    spellings = dict[str, str]()
    train = ""
    for row in table.rows:
        with table.checking(row):
            same = train and (row.cells.get("train") in DITTO or (named_once and not row.has("train")))
            train = train if same else row.text("train")
            was_broken = train in broken
            broken.add(train)
            station = row.known("station", line.stations) if line else row.text("station")
            spelled = spellings.setdefault(" ".join(normalize("NFKC", station).casefold().split()), station)
            row.require("station", line or spelled == station, f"station {station} is spelled {spelled} above")
            rows[train].append((row, station))
            if not was_broken:
                broken.remove(train)
    return {train: journey for train, journey in rows.items() if train not in broken}


def _explain_times(table: Table, calendar: Calendar) -> None:
    if calendar.marked:
        taken = f"the marks beside times are ignored, as in {some_of(dict.fromkeys(calendar.marked))}"
        assume(table.where, taken, "Only the table's author knows what they mean.", "Write each time as it is meant.")
    if calendar.zone is not None and len(calendar.zones) > 1:
        taken = f"all times are kept, and written, in UTC{zone_text(calendar.zone)}"
        assume(table.where, taken, "It has times in several zones.", "Its first zone settles which.", doubtful=True)


def _run(table: Table, line: Line | None, train: str, calls: list[Call], epoch: datetime) -> TrainRun:
    """Check a train's calls, and turn them into a run. Minimum times that are not given are the timetabled ones."""
    stops = []
    priority = 0
    calls = _without_duplicates(table, train, calls)
    for (row, station, arrival, departure), following in zip(calls, [*calls[1:], None], strict=True):
        with table.checking(row):
            row.require("departure", departure >= arrival, f"train {train} leaves {station} before it arrives")
            stated = row.whole("priority", minimum=1, default=priority or 1)
            if priority not in (0, stated):
                raise CellError("priority", f"train {train} changes its priority from {priority} to {stated}")
            priority = stated
            run = 0
            if following:
                again = following.station == calls[0].station and following.arrival - departure > MAX_TURNAROUND
                next_row = following.row.line
                require(line or not again, f"train {train} starts again in row {next_row}; name each run apart")
                _require_section(line, train, station, following.station)
                backwards = f"train {train} reaches {following.station} before it leaves {station}"
                require(following.arrival >= departure, f"{backwards}, so time runs backwards in row {next_row}")
                run = whole_minutes(row, "min_run", following.arrival - departure)
            halt = whole_minutes(row, "min_halt", departure - arrival)
            stops.append(Stop(station, (arrival - epoch) // MINUTE, (departure - epoch) // MINUTE, halt, run))
    return TrainRun(train, priority, stops)


def _without_duplicates(table: Table, train: str, calls: list[Call]) -> list[Call]:
    """Drop each call that repeats an earlier row, and note it as a problem."""
    first_lines = dict[tuple[str, datetime, datetime], int]()
    kept = []
    for call in calls:
        earlier = first_lines.setdefault((call.station, call.arrival, call.departure), call.row.line)
        if earlier == call.row.line:
            kept.append(call)
        else:
            cause = f"a duplicate of row {earlier}, train {train} at {call.station}"
            table.problems.append(f"{table.place(call.row)}: {cause}")
    return kept


def _require_section(line: Line | None, train: str, station: str, onward: str) -> None:
    require(onward != station, f"train {train} has two rows in a row for {station}")
    if line is None or (station, onward) in line.sections:
        return
    way = line.way(station, onward)
    hint = f"it needs a row for {', '.join(way[1:-1][:5])}" if way else f"{onward} is unreachable from there"
    raise InputError(f"train {train}: no section joins {station} and {onward}; {hint}")


def _lost_its_priorities(table: Table, trains: tuple[Train, ...]) -> bool:
    """Tell whether priorities are 1 throughout and stand in the trains' numbers, as in the tables of Doshi et al."""
    numbered = all(re.fullmatch(r"[123]\d{4}", train.name) for train in trains)
    mixed = any(train.name[0] != "1" for train in trains)
    return (
        "subnetwork" in map(name_key, table.header)
        and numbered
        and mixed
        and all(train.priority == 1 for train in trains)
    )


def _with_id_priorities(where: Location, trains: tuple[Train, ...]) -> tuple[Train, ...]:
    for train in trains:
        require(train.name[0] in "123456789", f"{where}: train {train.name} does not start with its priority")
    taken = "each priority is the first digit of the train's number"
    assume(where.path.name, taken, "The tables of Doshi et al. keep it there.", "priorities=table keeps the column.")
    return tuple(replace(train, priority=int(train.name[0])) for train in trains)
