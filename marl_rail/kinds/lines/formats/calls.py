"""When each train of a timetable is at each station, from times as exports and printed tables give them."""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import accumulate, pairwise
from statistics import median
from typing import NamedTuple

from marl_rail.assumptions import assume
from marl_rail.errors import InputError
from marl_rail.formats.tables.table import CellError, Row, Table
from marl_rail.formats.tables.times import DAY, HOUR, MINUTE, UNDATED, Calendar, Moment
from marl_rail.kinds.lines.formats.columns import DATES, DAYS, MAX_TIMETABLE_SPAN, PASSES, TIMES, is_blank
from marl_rail.kinds.lines.formats.placeholders import ZERO, Entry, drop_placeholders

MAX_RUN_PAST_NOON = 3 * HOUR  # for a run from 12:50 to 1:10
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
TIME_COLUMNS = *TIMES, "start", "time"
_EMPTY = re.compile(r"0|(1899-12-3[01]|1900-01-0[01]|1970-01-01|0001-01-01|9999-12-31)[ T]00:00(:00)?")


class Call(NamedTuple):
    """A call is one train's stay at one station, with the row that states it."""

    row: Row
    station: str
    arrival: datetime
    departure: datetime


def read_calls(table: Table, calendar: Calendar, stations: dict[str, list[tuple[Row, str]]]) -> dict[str, list[Call]]:
    """Return each train's calls, given its rows with their stations.

    A train with a row that cannot be read is left out, and is a problem of the table.
    """
    entries = {train: _entries(table, calendar, rows) for train, rows in stations.items()}
    readable = [journey for journey in entries.values() if journey]
    drop_placeholders(table, readable)
    if all("arrival" in journey[0].times for journey in readable):
        table.ignore("start")
    if all(moment.day for journey in readable for entry in journey for moment in entry.times.values()):
        table.ignore(*DATES, *DAYS)
    clock = _Clock(table, calendar, readable)
    journeys = {train: clock.calls(journey) for train, journey in entries.items()}
    runs = defaultdict(list)
    for journey in journeys.values():
        for call, following in pairwise(journey):
            if isinstance(call, Call) and isinstance(following, Call):
                runs[frozenset((call.station, following.station))].append(following.arrival - call.departure)
    passing = [train for train, journey in journeys.items() if any(isinstance(call, Entry) for call in journey)]
    taken = [f"the times at which train {train} passes stations are estimated" for train in passing]
    assume(table.where, taken, "They follow the other trains' runs, or else are evenly spaced.", "Write them in.")
    return {train: _with_passes(journey, runs) for train, journey in journeys.items() if journey}


def whole_minutes(row: Row, column: str, default: timedelta = timedelta()) -> int:
    """Return a cell's minutes, rounded, or those of `default` if it is empty."""
    if not row.has(column):
        return default // MINUTE
    minutes = int(row.minutes(column) + 0.5)
    if minutes > MAX_TIMETABLE_SPAN // MINUTE:
        raise CellError(column, f"{minutes} minutes are more than {MAX_TIMETABLE_SPAN.days} days")
    return minutes


def _entries(table: Table, calendar: Calendar, rows: list[tuple[Row, str]]) -> list[Entry]:
    """Read the times in one train's rows. Return nothing after a problem."""
    entries = []
    problems = len(table.problems)
    for row, station in rows:
        with table.checking(row):
            given = [column for column in TIME_COLUMNS if not is_blank(row.cells.get(column, ""))]
            times = {column: _moment(row, column, calendar) for column in given}
            if "time" in times:
                times = {"departure": times.pop("time")} | times
            entries.append(Entry(row, station, times))
        if len(table.problems) > problems:
            if "dates=day_first" in table.problems[-1]:
                table.finish()  # every other row would say the same
            return []
    return entries


def _moment(row: Row, column: str, calendar: Calendar) -> Moment:
    """Read a time. Exports write an empty one as 0, or as the first moment that they know, and it becomes 00:00."""
    cell = row.cells[column]
    if _EMPTY.fullmatch(cell):
        return ZERO
    if row.has("am_pm") and not re.search("[ap]\\.?m", cell, re.IGNORECASE):
        bare = re.sub(r"^0?(\d+:\d\d):00$", r"\1", getattr(cell, "shown", "") or cell)
        on_24_hour_clock = re.match(r"1[3-9]|2\d", bare)
        if not on_24_hour_clock:
            row = replace(row, cells={column: f"{bare} {row.cells['am_pm']}"})
    if not re.search(r"\d|noon|midnight", cell, re.IGNORECASE):
        advice = "write it as 08:05, or write a bar (|) where the train does not stop"
        raise CellError(column, f"{row.headers[column]} {row.text(column)!r} is not a time; {advice}")
    return row.moment(column, calendar)


class _Clock:
    """A clock gives the bare times of a table their days."""

    def __init__(self, table: Table, calendar: Calendar, trains: list[list[Entry]]) -> None:
        self.table = table
        self.calendar = calendar
        entries = [entry for journey in trains for entry in journey]
        moments = [moment for entry in entries for moment in entry.times.values()]
        date_columns = [column for column in table.headers if column.endswith("date")]
        has_date_cells = any(entry.row.has(column) for entry in entries for column in date_columns)
        self.dated = has_date_cells or any(moment.day for moment in moments)
        day_cells = {entry.row.cells[column] for entry in entries for column in DAYS if entry.row.has(column)}
        self.weekly = any(not re.search(r"\d", cell) for cell in day_cells)
        self.days = {cell: _day_number(cell) for cell in day_cells}
        if None in self.days.values():
            self._report_odd_days(entries)
            self.days = {}
        self.first_day = 0 if self._counts_from_zero(day_cells, trains) else 1

    def _report_odd_days(self, entries: list[Entry]) -> None:
        """Refuse the cells that are no day if the column is needed and mostly holds days. Otherwise it is ignored."""
        odd = [cell for cell, number in self.days.items() if number is None]
        if 2 * len(odd) <= len(self.days) and not self.dated:
            for entry in entries:
                self._require_days(entry.row)
        else:
            reason = f"{min(odd)!r} is no day of a journey."
            assume(self.table.where, "the column of days is ignored", reason, "Write a day as 2.", doubtful=True)

    def _require_days(self, row: Row) -> None:
        for column in filter(row.has, DAYS):
            with self.table.checking(row):
                is_day = self.days[row.cells[column]] is not None
                row.require(column, is_day, f"{row.text(column)!r} is no day, such as 2")

    def _counts_from_zero(self, day_cells: set[str], trains: list[list[Entry]]) -> bool:
        """Tell whether the first day of a journey is day 0, and not day 1."""
        headed_as_offsets = any("offset" in self.table.headers.get(column, "").lower() for column in DAYS)
        written_as_offsets = any(cell.startswith("+") for cell in day_cells)
        if headed_as_offsets or written_as_offsets or self.weekly or 0 in self.days.values():
            return True
        # Where no train states the day of its start, a 1 can only mean the day after.
        starts_have_days = any(journey[0].row.has(column) for journey in trains for column in DAYS)
        return 1 in self.days.values() and not starts_have_days

    def calls(self, entries: list[Entry]) -> list[Call | Entry]:
        """Return one train's calls, or nothing after a problem. A station passed at no stated time stays an entry."""
        calls: list[Call | Entry] = []
        before = None
        problems = len(self.table.problems)
        for entry in entries:
            with self.table.checking(entry.row):
                marks = [entry.row.cells.get(column, "") for column in (*TIMES, "time")]
                by_minimum = before and before is calls[-1] and before.row.has("min_run")
                passes = any(PASSES.fullmatch(mark) for mark in marks) or all(marks[:2])
                if before and passes and not (entry.times or by_minimum) and entry is not entries[-1]:
                    calls.append(entry)
                else:
                    before = Call(entry.row, entry.station, *self._times(entry, before, entries[0].row))
                    calls.append(before)
            if len(self.table.problems) > problems:
                return []
        return calls

    def _times(self, entry: Entry, before: Call | None, first: Row) -> tuple[datetime, datetime]:
        """Return a call's arrival and departure. What is left empty is filled in from the minimum times."""
        left = before.departure if before else None
        arrival = self._given(entry, "arrival", left, first)
        if not arrival and not before:
            arrival = self._given(entry, "start", None, first)
        if not arrival and before and before.row.has("min_run") and "departure" not in entry.times:
            arrival = before.departure + whole_minutes(before.row, "min_run") * MINUTE
        departure = self._given(entry, "departure", arrival or left, first)
        halt = whole_minutes(entry.row, "min_halt") * MINUTE
        if arrival:
            return arrival, departure or arrival + halt
        if not departure:
            detail = ", and no min_run in the row before" if before else " for the start"
            raise InputError(f"there is no time{detail}")
        arrival = departure - halt
        if left:
            arrival = max(arrival, min(left, departure))
        return arrival, departure

    def _given(self, entry: Entry, column: str, after: datetime | None, first: Row) -> datetime | None:
        """Return the time in a column, if any, on its day.

        `after` is the train's last time, and `first` its first row.
        """
        if column not in entry.times:
            return None
        row = entry.row
        written, clock = entry.times[column]
        day = written or self._day(row, column, clock, after, first)
        header = row.headers.get(column, "the time")
        row.require(column, day or after or not self.dated, f"{header} needs a date, as the other trains have")
        row.require(column, not day or 1800 < day.year < 3000, f"{header} lies in the year {day and day.year}")
        if written:
            return written + clock
        if after and self.dated and not day:
            time = after.replace(hour=0, minute=0) + clock % DAY
        else:
            time = (day or UNDATED) + clock
        if not after:
            return time
        # Where a halt spans midnight, the row's one day may be that of the departure.
        leaving = entry.times.get("departure")
        own_day = row.has("arrival_date") or row.has("arrival_day")
        if day and column == "arrival" and leaving and leaving.clock < clock and time - DAY >= after and not own_day:
            return time - DAY
        # A bare time that falls back by half a day or more has passed midnight.
        time += DAY * max(0, (after - time + DAY / 2) // DAY)
        if self.calendar.twelve_hours and time < after <= time + DAY / 2 <= after + MAX_RUN_PAST_NOON:
            taken = "it has a 12-hour clock, on which a first time without PM is in the morning"
            assume(self.table.where, taken, "A train's time falls after 12.", "Write 13:05 or 1:05 PM.", doubtful=True)
            return time + DAY / 2
        return time

    def _day(self, row: Row, column: str, clock: timedelta, after: datetime | None, first: Row) -> datetime | None:
        """Return a bare time's day, from a column of dates or of days.

        A date that a train keeps is that of its start.
        """
        date = row.date(column, self.calendar)
        number = self._number(row, column)
        begun = self._number(first, column)
        falls = number is not None and begun is not None and number < begun and not (self.weekly or date)
        row.require(
            "day", not falls, f"the day falls from {begun} to {number}; count the days of the journey, or give dates"
        )
        if number is None or (self.dated and not date and not first.has("date")):
            return date
        if self.dated:
            start = first.date(column, self.calendar)
            if not start or begun is None or date not in (None, start):
                return date
            days = (number - begun) % 7 if self.weekly else number - begun
        else:
            start = UNDATED
            days = number - self.first_day
            if self.weekly and after:
                days += 7 * -((days - (after - UNDATED).days + 1) // 7)
        return start + DAY * (max(days, clock // DAY) - clock // DAY)

    def _number(self, row: Row, column: str) -> int | None:
        return self.days.get(row.cells.get(f"{column}_day") or row.cells.get("day", ""))


def _day_number(cell: str) -> int | None:
    """Return the day that a cell names, if any. Weekdays count from 0: a timetable without dates begins on a Monday."""
    if match := re.fullmatch(
        r"(?:day|d|j|tag)? ?\+?(\d{1,3})(?:[.,]0+(?:e\+?0+)?|e\+?0+|st|nd|rd|th|\.)?(?: day)?", cell, re.IGNORECASE
    ):
        return int(match[1])
    name = cell.casefold().rstrip(".")
    return next((k for k, weekday in enumerate(WEEKDAYS) if len(name) > 1 and weekday.startswith(name)), None)


def _with_passes(journey: list[Call | Entry], runs: dict[frozenset[str], list[timedelta]]) -> list[Call]:
    """Return a train's calls, with a time for each station that it passes."""
    timed = [(index, call) for index, call in enumerate(journey) if isinstance(call, Call)]
    calls = [timed[0][1]]
    for (first, call), (last, following) in pairwise(timed):
        if last > first + 1:
            covered = list(accumulate(_section_weights(journey[first : last + 1], runs)))
            minutes = (following.arrival - call.departure) / MINUTE
            for entry, so_far in zip(journey[first + 1 : last], covered, strict=False):
                time = call.departure + MINUTE * round(minutes * so_far / covered[-1])
                calls.append(Call(entry.row, entry.station, time, time))
        calls.append(following)
    return calls


def _section_weights(stretch: list[Call | Entry], runs: dict[frozenset[str], list[timedelta]]) -> list[float]:
    """Weigh each section by the other trains' median minutes in it if all of those are known, and evenly otherwise."""
    known = [runs.get(frozenset((call.station, following.station)), []) for call, following in pairwise(stretch)]
    if not all(known):
        return [1] * len(known)
    return [max(1, median(time / MINUTE for time in times)) for times in known]
