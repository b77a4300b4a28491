"""The state of a line: what has happened so far. Also the names and times that its disruptions share."""

from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path

from marl_rail.errors import InputError, require
from marl_rail.formats.line_tables import STATION
from marl_rail.formats.tables.table import Row, Table, read_table
from marl_rail.formats.tables.times import DAY, MINUTE, Moment, nearest
from marl_rail.kinds.lines.formats.columns import ACTUAL_TIMES, DATES, MAX_TIMETABLE_SPAN, TIMES, TRAIN, is_blank
from marl_rail.kinds.lines.scheduling.situation import Past, PastEvent
from marl_rail.notices import warn_of
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Leg, Railway

NEAR_MIDNIGHT = 2 * 60
LIKELY_LATE = 6 * 60  # a bare time is taken for up to 6 hours earlier than expected, or up to 18 later


class RowParser:
    """A parser of a row's cells into the railway's numbers: of trains, resources, tracks and ticks."""

    def __init__(self, railway: Railway, table: Table, *time_columns: str) -> None:
        assert railway.epoch is not None
        self.railway = railway
        self.epoch = railway.epoch
        layout = railway.layout
        self.end = max(train.itinerary[-1].due or 0 for train in railway.trains)
        self.calendar = table.calendar(*time_columns, near=(self.epoch, self.time(self.end)), zone=railway.zone)
        self.table = table
        self.warnings = list[str]()
        self.trains = {train.name: k for k, train in enumerate(railway.trains)}
        self.stations = {resource.name: k for k, resource in enumerate(layout.resources) if resource.is_station}
        table.choose_by_names("train", self.trains)
        table.choose_by_names("station", self.stations)
        self.beside: dict[int, set[int]] = defaultdict(set)
        for place in layout.places:
            self.beside[place.resource].update(layout.places[k].resource for k in place.successors)

    def train(self, row: Row) -> int:
        require(row.text("train") in self.trains, f"train {row.text('train')} is not in the timetable")
        return self.trains[row.text("train")]

    def station(self, row: Row, column: str = "station") -> int:
        return self.stations[row.known(column, self.stations)]

    def section(self, row: Row) -> int:
        """Return the section between a row's station and its `to_station`."""
        one = self.station(row)
        other = self.station(row, "to_station")
        between = self.beside[one] & self.beside[other] if one != other else set()
        require(between, f"no section joins {row.text('station')} and {row.text('to_station')}")
        return min(between)

    def route(self, train: int) -> list[int]:
        """Return the resource of each of a train's legs."""
        return [self.railway.layout.places[leg.place].resource for leg in self.railway.trains[train].itinerary]

    def track(self, row: Row, column: str, resource: int) -> int:
        """Return a track counted from 0, or NONE if the cell is empty."""
        track = row.whole(column, minimum=1, default=0)
        there = self.railway.layout.resources[resource]
        require(track <= there.tracks, f"{there.name} has no track {track}")
        return track - 1

    def time(self, tick: int) -> datetime:
        return self.epoch + tick * MINUTE

    def moment(self, row: Row, column: str) -> Moment:
        """Return a time, with the day that its cell or a column of dates gives it."""
        day, clock = row.moment(column, self.calendar)
        day = day or row.date(column, self.calendar)
        row.require(column, not day or 1800 < day.year < 3000, f"{row.text(column)} lies centuries from the timetable")
        return Moment(day, clock)

    def tick(self, row: Row, column: str, expected: int) -> int:
        """Return a time as a tick. A bare time is taken on the day nearest to the `expected` tick."""
        day, clock = self.moment(row, column)
        offset = (day + clock if day else nearest(clock, self.time(expected))) - self.epoch
        far = f"{row.text(column)} lies more than {MAX_TIMETABLE_SPAN.days} days from the timetable"
        row.require(column, abs(offset) <= MAX_TIMETABLE_SPAN, far)
        return offset // MINUTE

    def days_for(self, row: Row, column: str, clock: timedelta, minutes: int, now: int | None) -> list[int]:
        """Return the ticks at which a period from a bare time could start while trains run, the likeliest first."""
        vague = f"{row.text(column)} needs a date, since the timetable covers more than a day"
        row.require(column, self.end <= MINUTES_A_DAY, vague)
        since = now or 0
        today = (self.time(since).replace(hour=0, minute=0) + clock - self.epoch) // MINUTE
        starts = [today + days * DAY // MINUTE for days in (0, 1, -1)]
        return [start for start in starts if start <= self.end and start + minutes > since] or [today]


def read_state(path: Path, railway: Railway) -> Past:
    """Read what has happened, in the columns of schedule.csv. A row whose train is `now` gives the present time."""
    optional = dict.fromkeys(("station_track", "section_track"), ()) | DATES
    table = read_table(path, TRAIN | STATION | ACTUAL_TIMES, optional)
    parser = RowParser(railway, table, *TIMES)
    events: dict[int, list[PastEvent]] = defaultdict(list)
    present = None
    broken = set()
    for row in table.rows:
        with table.checking(row):
            if row.text("train").casefold() == "now" and not row.has("station"):
                require(present is None, "the present time is given twice")
                present = row
            elif parser.train(row) not in broken:
                train = parser.train(row)
                broken.add(train)  # so that one mistake is not reported again for each later row
                _add_call(parser, row, train, events[train])
                broken.remove(train)
    last = max((event for of_train in events.values() for event in of_train), default=None)
    now = last.time if last else None
    if present:
        with table.checking(present):
            now = _present(parser, present, now)
    table.finish()
    warn_of(parser.warnings)
    if last and now is not None and last.time > now:
        raise InputError(f"{path}, row {last.row}: this lies after the present time")
    return Past(str(path), now, dict(events))


def _present(parser: RowParser, row: Row, last_event: int | None) -> int:
    column = "arrival" if row.has("arrival") else "departure"
    day, clock = parser.moment(row, column)
    if day or last_event is not None:
        return parser.tick(row, column, (last_event or 0) + LIKELY_LATE)
    return parser.days_for(row, column, clock, 1, None)[0]


def _add_call(parser: RowParser, row: Row, train: int, events: list[PastEvent]) -> None:
    """Add a row's arrival, and its departure if the train has left, to the train's events."""
    route = parser.route(train)
    name = row.text("train")
    index = len(events)  # of the leg in this station
    require(index % 2 == 0, f"train {name} has no departure from the station before")
    require(index < len(route), f"train {name} has already finished")
    station = parser.railway.layout.resources[route[index]].name
    require(parser.station(row) == route[index], f"train {name} needs a row for {station} first")
    legs = parser.railway.trains[train].itinerary
    leg = legs[index]
    lateness = events[-1].time - (legs[index - 2].due or 0) if events else 0

    added = _events_in(parser, row, route, index, leg, lateness)
    for event in added:
        require(not events or events[-1].time <= event.time, f"time runs backwards for train {name}")
        events.append(event)

    planned = leg.due if len(added) > 1 else leg.arrival
    off = added[-1].time - (planned or 0) - max(0, lateness)
    if abs(off) > LIKELY_LATE and lateness >= -LIKELY_LATE:
        way = f"{abs(off) // 60} hours {'later' if off > 0 else 'earlier'} than expected"
        parser.warnings.append(f"{parser.table.place(row)}: train {name} is at {station} {way}. Is that meant?")


def _events_in(parser: RowParser, row: Row, route: list[int], index: int, leg: Leg, lateness: int) -> list[PastEvent]:
    """Return the arrival in the station of leg `index`, and the departure if the row has one."""
    due = (leg.arrival or 0) + lateness
    # At its origin a train may have only a departure.
    only_departs = (
        index == 0 and not _has_time(parser, row, "arrival", due) and not is_blank(row.cells.get("departure", ""))
    )
    arrival = parser.tick(row, "departure" if only_departs else "arrival", due + LIKELY_LATE)
    events = [PastEvent(arrival, parser.track(row, "station_track", route[index]), row.line)]
    may_leave = max(arrival, leg.due or 0)
    if only_departs or _has_time(parser, row, "departure", may_leave):
        track = parser.track(row, "section_track", route[index + 1]) if index + 1 < len(route) else NONE
        departure = arrival if only_departs else parser.tick(row, "departure", may_leave + LIKELY_LATE)
        events.append(PastEvent(departure, track, row.line))
    return events


def _has_time(parser: RowParser, row: Row, column: str, expected: int) -> bool:
    """Tell whether a cell holds a time. A bare 00:00 stands for none, unless the train is due near midnight."""
    if is_blank(row.cells.get(column, "")):
        return False
    midnight = row.moment(column, parser.calendar) == (None, timedelta())
    return not midnight or abs(parser.tick(row, column, expected) - expected) <= NEAR_MIDNIGHT
