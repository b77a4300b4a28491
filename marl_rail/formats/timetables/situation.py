"""The state of a line: what has happened so far. Also the names and times that its disruptions share."""

from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path

from marl_rail.errors import InputError, require
from marl_rail.formats.tables.table import Row, Table, read_table
from marl_rail.formats.tables.times import DAY, MINUTE, Moment, nearest
from marl_rail.formats.timetables.columns import DATES, LONGEST_TIMETABLE, STATION, TIMES, TRAIN, is_blank
from marl_rail.notices import warn_of
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Railway
from marl_rail.railway.situation import Event, Past

NEAR_MIDNIGHT = 2 * 60
LIKELY_LATE = 6 * 60  # a bare time is taken for up to 6 hours earlier than expected, or up to 18 later


class Names:
    """Turns the cells of a row into the railway's numbers."""

    def __init__(self, railway: Railway, table: Table, *time_columns: str) -> None:
        assert railway.epoch is not None
        self.railway = railway
        self.epoch = railway.epoch
        layout = railway.layout
        self.end = max(train.itinerary[-1].due or 0 for train in railway.trains)
        self.calendar = table.calendar(*time_columns, near=(self.epoch, self.time(self.end)), zone=railway.zone)
        self.table = table
        self.doubts = list[str]()
        self.trains = {train.name: k for k, train in enumerate(railway.trains)}
        self.stations = {resource.name: k for k, resource in enumerate(layout.resources) if resource.is_station}
        self.beside: dict[int, set[int]] = defaultdict(set)
        for place in layout.places:
            self.beside[place.resource].update(layout.places[k].resource for k in place.successors)

    def train(self, row: Row) -> int:
        require(row.text("train") in self.trains, f"train {row.text('train')} is not in the timetable")
        return self.trains[row.text("train")]

    def station(self, row: Row, column: str = "station") -> int:
        return self.stations[row.known(column, self.stations)]

    def section(self, row: Row) -> int:
        one = self.station(row)
        other = self.station(row, "to_station")
        between = self.beside[one] & self.beside[other] if one != other else set()
        require(between, f"no section joins {row.text('station')} and {row.text('to_station')}")
        return min(between)

    def route(self, train: int) -> list[int]:
        return [self.railway.layout.places[leg.place].resource for leg in self.railway.trains[train].itinerary]

    def track(self, row: Row, column: str, resource: int) -> int:
        track = row.whole(column, least=1, default=0)
        there = self.railway.layout.resources[resource]
        require(track <= there.tracks, f"{there.name} has no track {track}")
        return track - 1

    def time(self, tick: int) -> datetime:
        return self.epoch + tick * MINUTE

    def moment(self, row: Row, column: str) -> Moment:
        day, clock = row.moment(column, self.calendar)
        day = day or row.date(column, self.calendar)
        row.require(column, not day or 1800 < day.year < 3000, f"{row.text(column)} lies centuries from the timetable")
        return Moment(day, clock)

    def tick(self, row: Row, column: str, expected: int) -> int:
        """A bare time is taken on the day nearest to the `expected` tick."""
        day, clock = self.moment(row, column)
        offset = (day + clock if day else nearest(clock, self.time(expected))) - self.epoch
        far = f"{row.text(column)} lies more than {LONGEST_TIMETABLE.days} days from the timetable"
        row.require(column, abs(offset) <= LONGEST_TIMETABLE, far)
        return offset // MINUTE

    def days_for(self, row: Row, column: str, clock: timedelta, minutes: int, now: int | None) -> list[int]:
        """The ticks at which a period from a bare time could start while trains run. The likeliest is first."""
        vague = f"{row.text(column)} needs a date, since the timetable covers more than a day"
        row.require(column, self.end <= MINUTES_A_DAY, vague)
        since = now or 0
        today = (self.time(since).replace(hour=0, minute=0) + clock - self.epoch) // MINUTE
        starts = [today + days * DAY // MINUTE for days in (0, 1, -1)]
        return [start for start in starts if start <= self.end and start + minutes > since] or [today]


def read_state(path: Path, railway: Railway) -> Past:
    """The columns of schedule.csv, for what has happened. A row whose train is `now` gives the present time."""
    optional = dict.fromkeys(("station_track", "section_track"), ()) | DATES
    table = read_table(path, TRAIN | STATION | TIMES, optional)
    names = Names(railway, table, *TIMES)
    events: dict[int, list[Event]] = defaultdict(list)
    present = None
    broken = set()
    for row in table.rows:
        with table.checking(row):
            if row.text("train").casefold() == "now" and not row.has("station"):
                require(present is None, "the present time is given twice")
                present = row
            elif (train := names.train(row)) not in broken:
                broken.add(train)  # so that one mistake is not reported again for each later row
                _add_call(names, row, train, events[train])
                broken.remove(train)
    last = max((event for own in events.values() for event in own), default=None)
    now = last.time if last else None
    if present:
        with table.checking(present):
            now = _present(names, present, now)
    table.finish()
    warn_of(names.doubts)
    if last and now is not None and last.time > now:
        raise InputError(f"{path}, row {last.row}: this lies after the present time")
    return Past(str(path), now, dict(events))


def _present(names: Names, row: Row, last_event: int | None) -> int:
    column = "arrival" if row.has("arrival") else "departure"
    day, clock = names.moment(row, column)
    if day or last_event is not None:
        return names.tick(row, column, (last_event or 0) + LIKELY_LATE)
    return names.days_for(row, column, clock, 1, None)[0]


def _add_call(names: Names, row: Row, train: int, events: list[Event]) -> None:
    route = names.route(train)
    name = row.text("train")
    resources = names.railway.layout.resources
    require(len(events) % 2 == 0, f"train {name} has no departure from the station before")
    require(len(events) < len(route), f"train {name} has already finished")
    station = route[len(events)]
    legs = names.railway.trains[train].itinerary
    require(names.station(row) == station, f"train {name} needs a row for {resources[station].name} first")
    leg = legs[len(events)]
    lateness = events[-1].time - (legs[len(events) - 2].due or 0) if events else 0

    def has(column: str, expected: int) -> bool:
        """A bare 00:00 stands for no time, unless the train is due near midnight."""
        if is_blank(row.cells.get(column, "")):
            return False
        midnight = row.moment(column, names.calendar) == (None, timedelta())
        return not midnight or abs(names.tick(row, column, expected) - expected) <= NEAR_MIDNIGHT

    due = (leg.arrival or 0) + lateness
    column = "arrival" if events or has("arrival", due) or is_blank(row.cells.get("departure", "")) else "departure"
    arrival = names.tick(row, column, due + LIKELY_LATE)  # at its origin a train may have only a departure
    calls = [Event(arrival, names.track(row, "station_track", station), row.line)]
    if column == "departure" or has("departure", max(arrival, leg.due or 0)):
        track = names.track(row, "section_track", route[len(events) + 1]) if len(events) + 1 < len(route) else NONE
        expected = max(arrival, leg.due or 0) + LIKELY_LATE
        calls.append(
            Event(arrival if column == "departure" else names.tick(row, "departure", expected), track, row.line)
        )
    for call in calls:
        require(not events or events[-1].time <= call.time, f"time runs backwards for train {name}")
        events.append(call)
    off = (
        calls[-1].time - (leg.due or 0) - max(0, lateness)
        if len(calls) > 1
        else arrival - (leg.arrival or 0) - max(0, lateness)
    )
    if abs(off) > LIKELY_LATE and (not lateness < -LIKELY_LATE):
        way = f"{abs(off) // 60} hours {'later' if off > 0 else 'earlier'} than expected"
        names.doubts.append(
            f"{names.table.place(row)}: train {name} is at {resources[station].name} {way}. Is that meant?"
        )
