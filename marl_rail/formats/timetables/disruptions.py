"""The table of disruptions: late trains, closed tracks and slow orders."""

import re
from dataclasses import replace
from pathlib import Path

from marl_rail.errors import raise_problems, require, require_one_of
from marl_rail.formats.tables.cells import column_letters
from marl_rail.formats.tables.table import Row, Table, plain, read_table
from marl_rail.formats.tables.times import DAY, MINUTE
from marl_rail.formats.timetables.columns import LONGEST_TIMETABLE, TRAIN
from marl_rail.formats.timetables.situation import Names
from marl_rail.notices import some_of, warn
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Railway, SlowOrder
from marl_rail.railway.situation import ALWAYS, Closure, Disruption, Late, Past, Slow

LONGEST_DELAY = LONGEST_TIMETABLE // MINUTE
MOST_PERCENT = 10_000
MOST_DISRUPTIONS = 2000
LONGEST_NIGHT = 18 * 60
USED_COLUMNS = {
    "late": {"train", "station", "minutes"},
    "closed": {"station", "to_station", "tracks", "start", "end"},
    "slow": {"train", "station", "to_station", "minutes", "percent", "start", "end"},
}
COLUMNS = sorted(set().union(*USED_COLUMNS.values()))
OTHER_HEADERS = {"station": ("from station",), "start": ("start time", "begin"), "end": ("end time", "until"), **TRAIN}
_REMARKS = re.compile(
    r"(note|comment|remark|reason|cause|description|source|status|author|report\w*)s?|id|no|nr|ref\w*"
)


def read_disruptions(path: Path, railway: Railway, past: Past) -> list[Disruption]:
    optional = dict.fromkeys((*COLUMNS, "date", "start_date", "end_date"), ()) | OTHER_HEADERS
    table = read_table(path, {"kind": ("type",)}, optional, keep_others=True)
    require(len(table.rows) <= MOST_DISRUPTIONS, f"{table.where}: more than {MOST_DISRUPTIONS:,} disruptions")
    names = Names(railway, table, "start", "end")
    _judge_other_columns(table, names)
    disruptions: list[Disruption] = []
    for row in table.rows:
        with table.checking(row):
            kind = row.text("kind").casefold()
            require_one_of("kind", kind, USED_COLUMNS)
            for column in COLUMNS:
                require(column in USED_COLUMNS[kind] or not row.has(column), f"`{kind}` takes no {column}")
            read = {"late": _late, "slow": _slow, "closed": _closure}[kind]
            disruptions.append(replace(read(names, row, past, table.place(row)), place=table.place(row)))
    table.finish()
    return disruptions


def _judge_other_columns(table: Table, names: Names) -> None:
    """An empty cell means all trains, all tracks or all times. So a column that may hold one is not ignored."""
    problems = dict[int, str]()
    ignored = dict[str, None]()
    sections = {resource.name for resource in names.railway.layout.resources}
    for row in table.rows:
        for position, cell in table.others[row.line].items():
            header = table.unknown.get(position, "")
            if _REMARKS.fullmatch(plain(header)):
                continue
            kind = row.cells.get("kind", "").casefold()
            resembles = {
                "train": cell in names.trains,
                "station": cell in sections,
                "to_station": cell in names.stations,
                "start": re.search(r"\d:\d\d", cell),
                "end": re.search(r"\d:\d\d", cell),
                "tracks": cell.isdecimal(),
                "percent": cell.endswith("%"),
            }
            lacking = [
                name
                for name, fits in resembles.items()
                if fits and name in USED_COLUMNS.get(kind, ()) and not row.has(name)
            ]
            called = header or column_letters(position)
            if meant := table.misspelt.get(header) or " or ".join(lacking):
                advice = f"the column {called} is unknown. If it is meant as {meant}, name it so; if not, name it note"
                problems.setdefault(position, f"{table.where.at(row.line, position)}: {advice}")
            ignored[called] = None
    raise_problems(list(problems.values()))
    if ignored:
        warn(f"{table.where}: these columns are ignored: {some_of(ignored)}. The known ones are {', '.join(COLUMNS)}.")


def _minutes(row: Row, default: int | None = None) -> int:
    minutes = row.minutes("minutes", default)
    row.require("minutes", minutes == int(minutes), f"minutes must be a whole number of 0 or more, not {minutes:g}")
    row.require(
        "minutes", minutes <= LONGEST_DELAY, f"{minutes:.0f} minutes are more than {LONGEST_TIMETABLE.days} days"
    )
    return int(minutes)


def _late(names: Names, row: Row, past: Past, place: str) -> Disruption:
    train = names.train(row)
    route = names.route(train)
    events = len(past.events.get(train, ()))
    to_leave = [leg for leg in range(0, len(route), 2) if leg >= events - 1]
    require(to_leave, f"train {row.text('train')} has already finished")
    if not row.has("station"):
        return Late(train, to_leave[0] if events else NONE, _minutes(row))
    there = [leg for leg in to_leave if route[leg] == names.station(row)]
    require(there, f"train {row.text('train')} has no departure left from {row.text('station')}")
    return Late(train, there[0], _minutes(row))


def _slow(names: Names, row: Row, past: Past, place: str) -> Disruption:
    require(row.has("minutes") or row.has("percent"), "`slow` needs minutes or percent")
    section = names.section(row) if row.has("station") or row.has("to_station") else NONE
    train = names.train(row) if row.has("train") else NONE
    if NONE not in (train, section):
        require(section in names.route(train), f"train {row.text('train')} does not run there")
    percent = row.without_unit("percent", "%").number("percent", default=0)
    unclear = 0 < percent < 1 and not row.text("percent").endswith("%")
    row.require("percent", not unclear, f"percent is {percent:g}; write {100 * percent:g}% or {percent:g}%")
    row.require("percent", percent <= MOST_PERCENT, f"{percent:g} percent is more than the limit of {MOST_PERCENT}")
    start, end = _period(names, row, past, place, "the slow order")
    return Slow(train, section, SlowOrder(start, end, 1 + percent / 100, _minutes(row, default=0)))


def _closure(names: Names, row: Row, past: Past, place: str) -> Disruption:
    resource = names.section(row) if row.has("to_station") else names.station(row)
    there = names.railway.layout.resources[resource]
    row.text("start")
    row.text("end")
    tracks = row.whole("tracks", least=1, default=there.tracks)
    row.require(
        "tracks", tracks <= there.tracks, f"this closes more tracks at once than the {there.tracks} of {there.name}"
    )
    return Closure(resource, *_period(names, row, past, place, "the closure"), tracks)


def _period(names: Names, row: Row, past: Past, place: str, what: str) -> tuple[int, int]:
    """Without a start it holds from now on, and without an end for good."""
    start = -ALWAYS if past.now is None else past.now
    end = ALWAYS
    half = MINUTES_A_DAY // 2
    if row.cells.get("start", "").casefold() == "now":
        row.require("start", past.now is not None, "`now` needs a state, which gives the present time")
        row.cells["start"] = f"{names.time(start):%Y-%m-%d %H:%M}"
    for column, clock in (("start", "00:00"), ("end", "24:00")):
        if re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}", row.cells.get(column, "")):
            row.cells[column] += f" {clock}"  # a date alone is the whole day
    first, last = (names.moment(row, column) if row.has(column) else None for column in ("start", "end"))
    if first and first.day:
        start = names.tick(row, "start", 0)
    elif first and last and last.day:
        start = names.tick(row, "start", names.tick(row, "end", 0) - half)
    elif first:
        minutes = ((last.clock - first.clock) % DAY or DAY) // MINUTE if last else 1
        start, *others = names.days_for(row, "start", first.clock, minutes, past.now)
        if last and last.clock < first.clock and minutes > LONGEST_NIGHT:
            warn(
                f"{place}: {what} is taken to last {minutes // 60} hours, into the next day. Are start and end swapped?"
            )
        if others:
            days = " or on ".join(f"{names.time(each):%Y-%m-%d}" for each in (start, *others))
            warn(f"{place}: {what} could start on {days}. The first is taken; give the date to be sure.")
    if last and (first or last.day):
        end = names.tick(row, "end", start + half)
        bare = not (row.moment("end", names.calendar).day or row.has("end_date"))
        end += MINUTES_A_DAY * (
            first is not None and bare and (end < start or (end == start and last.clock > first.clock))
        )
    elif last:
        end = names.days_for(row, "end", last.clock, 0, past.now)[0]
    require(start < end or not first, f"{what} must end after it starts")
    return min(start, end), end
