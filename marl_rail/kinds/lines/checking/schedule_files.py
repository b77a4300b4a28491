"""Read a timetable and its schedule.csv for the check."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from marl_rail.errors import naming, require, require_flags, require_whole
from marl_rail.formats.environments.request import Request
from marl_rail.formats.line_tables import STATION
from marl_rail.formats.tables.table import Row, read_table
from marl_rail.formats.tables.times import MINUTE, UNDATED, Calendar, nearest
from marl_rail.kinds.lines.formats.columns import DATES, TIMES, TRAIN
from marl_rail.kinds.lines.formats.timetable import read_timetable
from marl_rail.kinds.lines.recognition import generated_trains, line_of, timetable_of
from marl_rail.kinds.lines.rules import LineRules
from marl_rail.railway.model import Layout, Resource, Rules, Train

TRACKS: dict[str, tuple[str, ...]] = {"station_track": (), "section_track": ()}


@dataclass(frozen=True)
class Timetabled:
    """A line with its trains, and the rules that a schedule for them must keep. A tick is a minute."""

    layout: Layout
    trains: tuple[Train, ...]
    epoch: datetime  # of tick 0
    zone: timedelta | None
    headway: int
    early_departures: bool

    def resource_at(self, place: int) -> Resource:
        """Return the station or section to which the place belongs."""
        return self.layout.resources[self.layout.places[place].resource]

    def clock(self, tick: int) -> str:
        """Write a tick as a date and a time."""
        return f"{self.epoch + tick * MINUTE:%Y-%m-%d %H:%M}"


class ScheduleRow(NamedTuple):
    """One row of a schedule."""

    row: int
    train: str
    station: str
    arrival: int
    departure: int
    station_track: int
    section_track: int | None  # of the section that follows


def read_timetabled(request: Request) -> Timetabled:
    """Read the line and the timetable that the request names, or generate the trains that it asks for."""
    line = line_of(request)
    table = timetable_of(request)
    if table:
        require(request.trains is None, f"{request.name}: trains={request.trains} does not apply to a timetable")
        read = read_timetable(table, line, request.priorities)
        return Timetabled(read.line.layout, read.trains, read.epoch, read.zone, *_rules_of(request))
    assert line is not None, "only a timetable leaves its track to be implied"
    return Timetabled(line.layout, generated_trains(request, line), UNDATED, None, *_rules_of(request))


def _rules_of(request: Request) -> tuple[int, bool]:
    """Return the environment's `headway` and `early_departures`. Its other rules bind no schedule."""
    stated = {key: value for key, value in request.spec.rules.items() if value is not None}
    headway = stated.get("headway", Rules.headway)
    early_departures = stated.get("early_departures", LineRules.early_departures)
    with naming(request.name):
        require_whole(0, 10**9, headway=headway)
        require_flags(early_departures=early_departures)
    return headway, early_departures


def read_calls(path: Path, timetabled: Timetabled) -> list[ScheduleRow]:
    """Read the rows of a schedule. A time without a date is on the day that brings it nearest to the timetable's."""
    table = read_table(path, TRAIN | STATION | TIMES | TRACKS, DATES)
    epoch = timetabled.epoch
    due = {
        (train.name, timetabled.resource_at(leg.place).name): epoch + (leg.due or 0) * MINUTE
        for train in timetabled.trains
        for leg in train.itinerary[::2]
    }
    table.choose_by_names("train", {train for train, _ in due})
    table.choose_by_names("station", {station for _, station in due})
    calendar = table.calendar(*TIMES, near=(epoch, max(due.values())), zone=timetabled.zone)
    calls = []
    for row in table.rows:
        with table.checking(row):
            names = row.text("train"), row.text("station")
            arrival, departure = (_time(row, column, calendar, due.get(names, epoch)) for column in TIMES)
            ticks = (arrival - epoch) // MINUTE, (departure - epoch) // MINUTE
            section_track = row.whole("section_track") if row.has("section_track") else None
            calls.append(ScheduleRow(row.line, *names, *ticks, row.whole("station_track"), section_track))
    table.finish()
    return calls


def _time(row: Row, column: str, calendar: Calendar, due: datetime) -> datetime:
    moment = row.moment(column, calendar)
    day = moment.day or row.date(column, calendar)
    row.require(column, day is None or datetime.min.year < day.year < datetime.max.year, f"{column} is out of range")
    return day + moment.clock if day else nearest(moment.clock, due)
