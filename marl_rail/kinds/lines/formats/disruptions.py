"""The table of disruptions: late trains, closed tracks and slow orders."""

import re
from dataclasses import replace
from pathlib import Path

from marl_rail.assumptions import assume
from marl_rail.errors import raise_problems, require, require_one_of
from marl_rail.formats.tables.table import CellError, Row, Table, name_key, read_table
from marl_rail.formats.tables.times import DAY, MINUTE, Moment
from marl_rail.kinds.lines.formats.columns import MAX_TIMETABLE_SPAN, TRAIN
from marl_rail.kinds.lines.formats.situation import RowParser
from marl_rail.kinds.lines.scheduling.situation import ALWAYS, Closure, Disruption, Late, Past, Slow
from marl_rail.kinds.lines.slow_orders import SlowOrder
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Railway

MAX_DELAY = MAX_TIMETABLE_SPAN // MINUTE
MAX_PERCENT = 10_000
MAX_DISRUPTIONS = 2000
MAX_OVERNIGHT_MINUTES = 18 * 60
HALF_A_DAY = MINUTES_A_DAY // 2
USED_COLUMNS = {
    "late": {"train", "station", "minutes"},
    "closed": {"station", "to_station", "tracks", "start", "end"},
    "slow": {"train", "station", "to_station", "minutes", "percent", "start", "end"},
}
COLUMNS = sorted(set().union(*USED_COLUMNS.values()))
OTHER_HEADERS = {"station": ("from station",), "start": ("start time", "begin"), "end": ("end time", "until"), **TRAIN}
DURATION = {"duration": ("duration minutes", "duration min", "duration mins", "duration in minutes")}
_DURATION_WORDS = re.compile(r"dur|dauer|period|lasts|lasting|hours|hrs|min", re.IGNORECASE)
_REMARKS = re.compile(
    r"(note|comment|remark|reason|cause|description|source|status|author|report\w*)s?|id|no|nr|ref\w*"
)


def read_disruptions(path: Path, railway: Railway, past: Past) -> list[Disruption]:
    """Read the table of disruptions, in the railway's numbers and ticks."""
    optional = dict.fromkeys((*COLUMNS, "date", "start_date", "end_date"), ()) | OTHER_HEADERS | DURATION
    table = read_table(path, {"kind": ("type",)}, optional, with_typos=False)
    table.choose_by_names("kind", USED_COLUMNS)
    if all(row.has("end") or row.cells.get("kind", "").casefold() == "late" for row in table.rows):
        table.ignore("duration")
    require(len(table.rows) <= MAX_DISRUPTIONS, f"{table.where}: more than {MAX_DISRUPTIONS:,} disruptions")
    parser = RowParser(railway, table, "start", "end")
    _check_other_columns(table, parser)
    disruptions: list[Disruption] = []
    for row in table.rows:
        with table.checking(row):
            kind = row.text("kind").casefold()
            require_one_of("kind", kind, USED_COLUMNS)
            for column in COLUMNS:
                require(column in USED_COLUMNS[kind] or not row.has(column), f"`{kind}` takes no {column}")
            read = {"late": _late, "slow": _slow, "closed": _closure}[kind]
            disruptions.append(replace(read(parser, row, past, table.place(row)), place=table.place(row)))
    table.finish()
    return disruptions


def _check_other_columns(table: Table, parser: RowParser) -> None:
    """Refuse an unknown column that may be meant as a known one.

    An empty cell means all trains, all tracks or all times, so to ignore such a column would widen a disruption.
    """
    problems = []
    resources = {resource.name for resource in parser.railway.layout.resources}
    for position, header in table.unused().items():
        if _REMARKS.fullmatch(name_key(header)):
            continue
        misspelt = table.misspelt(header)
        for row, cell in zip(table.rows, table.cells_at(position), strict=False):
            meant = misspelt or " or ".join(_empty_columns_that_fit(header, cell, row, parser, resources))
            if cell and meant:
                advice = f"the column {header} is unknown. If it is meant as {meant}, name it so; if not, name it note"
                problems.append(f"{table.where.at(row.line, position)}: {advice}")
                break
    raise_problems(problems)


def _empty_columns_that_fit(header: str, cell: str, row: Row, parser: RowParser, resources: set[str]) -> list[str]:
    """Return the columns that the row's kind uses and leaves empty, and in which this cell could stand."""
    used = USED_COLUMNS.get(row.cells.get("kind", "").casefold(), ())
    if "end" in used and not (row.has("end") or row.has("duration")) and _DURATION_WORDS.search(header):
        return ["duration (in minutes) or end"] if re.search(r"\d", cell) else []
    fits = {
        "train": cell in parser.trains,
        "station": cell in resources,
        "to_station": cell in parser.stations,
        "start": re.search(r"\d:\d\d", cell),
        "end": re.search(r"\d:\d\d", cell),
        "tracks": cell.isdecimal(),
        "percent": cell.endswith("%"),
    }
    return [column for column in fits if fits[column] and column in used and not row.has(column)]


def _minutes(row: Row, column: str = "minutes", default: int | None = None) -> int:
    minutes = row.minutes(column, default)
    row.require(column, minutes == int(minutes), f"{column} must be a whole number of 0 or more, not {minutes:g}")
    row.require(column, minutes <= MAX_DELAY, f"{minutes:.0f} minutes are more than {MAX_TIMETABLE_SPAN.days} days")
    return int(minutes)


def _late(parser: RowParser, row: Row, past: Past, place: str) -> Disruption:
    train = parser.train(row)
    route = parser.route(train)
    events = len(past.events.get(train, ()))
    to_leave = [leg for leg in range(0, len(route), 2) if leg >= events - 1]
    require(to_leave, f"train {row.text('train')} has already finished")
    if not row.has("station"):
        return Late(train, to_leave[0] if events else NONE, _minutes(row))
    there = [leg for leg in to_leave if route[leg] == parser.station(row)]
    require(there, f"train {row.text('train')} has no departure left from {row.text('station')}")
    return Late(train, there[0], _minutes(row))


def _slow(parser: RowParser, row: Row, past: Past, place: str) -> Disruption:
    require(row.has("minutes") or row.has("percent"), "`slow` needs minutes or percent")
    section = parser.section(row) if row.has("station") or row.has("to_station") else NONE
    train = parser.train(row) if row.has("train") else NONE
    if NONE not in (train, section):
        require(section in parser.route(train), f"train {row.text('train')} does not run there")
    percent = row.without_unit("percent", "%").number("percent", default=0)
    unclear = 0 < percent < 1 and not row.text("percent").endswith("%")
    row.require("percent", not unclear, f"percent is {percent:g}; write {100 * percent:g}% or {percent:g}%")
    row.require("percent", percent <= MAX_PERCENT, f"{percent:g} percent is more than the limit of {MAX_PERCENT}")
    start, end = _period(parser, row, past, place, "the slow order")
    return Slow(train, section, SlowOrder(start, end, 1 + percent / 100, _minutes(row, default=0)))


def _closure(parser: RowParser, row: Row, past: Past, place: str) -> Disruption:
    resource = parser.section(row) if row.has("to_station") else parser.station(row)
    there = parser.railway.layout.resources[resource]
    for column in ("start", "duration" if row.has("duration") else "end"):
        row.text(column)  # it raises if the cell is empty
    tracks = row.whole("tracks", minimum=1, default=there.tracks)
    row.require(
        "tracks", tracks <= there.tracks, f"this closes more tracks at once than the {there.tracks} of {there.name}"
    )
    return Closure(resource, *_period(parser, row, past, place, "the closure"), tracks)


def _period(parser: RowParser, row: Row, past: Past, place: str, what: str) -> tuple[int, int]:
    """Return the ticks of a row's start and end. Without a start it holds from now on, and without an end for good."""
    start = -ALWAYS if past.now is None else past.now
    _spell_out_times(parser, row, past)
    first = parser.moment(row, "start") if row.has("start") else None
    last = parser.moment(row, "end") if row.has("end") else None
    if first and first.day:
        start = parser.tick(row, "start", 0)
    elif first and last and last.day:
        start = parser.tick(row, "start", parser.tick(row, "end", 0) - HALF_A_DAY)
    elif first:
        start = _undated_start(parser, row, past, first, last, f"{place}: {what}")
    end = _end(parser, row, past, start, first, last) if last else ALWAYS
    if row.has("duration") and not last:
        row.require("duration", first or past.now is not None, "a duration needs a start")
        end = start + _minutes(row, "duration")
    require(start < end or not first, f"{what} must end after it starts")
    return min(start, end), end


def _spell_out_times(parser: RowParser, row: Row, past: Past) -> None:
    """Rewrite a start of `now`, and a date alone, which is the whole day, as a date with a time."""
    if row.cells.get("start", "").casefold() == "now":
        if past.now is None:
            raise CellError("start", "`now` needs a state, which gives the present time")
        row.cells["start"] = f"{parser.time(past.now):%Y-%m-%d %H:%M}"
    for column, clock in (("start", "00:00"), ("end", "24:00")):
        if re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}", row.cells.get(column, "")):
            row.cells[column] += f" {clock}"


def _undated_start(parser: RowParser, row: Row, past: Past, first: Moment, last: Moment | None, subject: str) -> int:
    """Return the likeliest start of a period without any date, and warn where that is in doubt."""
    minutes = ((last.clock - first.clock) % DAY or DAY) // MINUTE if last else _minutes(row, "duration", 1)
    starts = parser.days_for(row, "start", first.clock, minutes, past.now)
    if last and last.clock < first.clock and minutes > MAX_OVERNIGHT_MINUTES:
        taken = f"it is taken to last {minutes // 60} hours, into the next day"
        assume(subject, taken, "It ends before it starts.", "Are start and end swapped?", doubtful=True)
    if len(starts) > 1:
        days = " or on ".join(f"{parser.time(start):%Y-%m-%d}" for start in starts)
        assume(subject, "the first day is taken", f"It could start on {days}.", "Give the date.", doubtful=True)
    return starts[0]


def _end(parser: RowParser, row: Row, past: Past, start: int, first: Moment | None, last: Moment) -> int:
    """Return the tick at which a period ends. A bare time that comes before its start is on the next day."""
    if not first and not last.day:
        return parser.days_for(row, "end", last.clock, 0, past.now)[0]
    end = parser.tick(row, "end", start + HALF_A_DAY)
    has_own_date = row.moment("end", parser.calendar).day or row.has("end_date")
    if first and not has_own_date:
        lasts_a_whole_day = end == start and last.clock > first.clock
        if end < start or lasts_a_whole_day:
            end += MINUTES_A_DAY
    return end
