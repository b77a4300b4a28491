"""When each train of a timetable is at each station, from times as exports and printed tables give them."""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import accumulate, pairwise
from statistics import median
from typing import NamedTuple

from marl_rail.errors import InputError
from marl_rail.formats.tables.table import Row, Table
from marl_rail.formats.tables.times import DAY, HOUR, MINUTE, Calendar, Moment
from marl_rail.formats.timetables.columns import DAYS, LONGEST_TIMETABLE, PASSES, TIMES, UNDATED, is_blank
from marl_rail.notices import some_of, tell, warn

# 00:00 at a train's first or last station stands for no time if the halt would be longer than this.
LONGEST_END_HALT = 2 * HOUR
LONGEST_AMONG_PLACEHOLDERS = 15 * MINUTE
LONGEST_PAST_NOON = 3 * HOUR  # for a run from 12:50 to 1:10
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
TIME_COLUMNS = *TIMES, "start", "time"


class Call(NamedTuple):
    row: Row
    station: str
    arrival: datetime
    departure: datetime


class Entry(NamedTuple):
    """A row with its times as they are written."""

    row: Row
    station: str
    times: dict[str, Moment]  # by column


def read_calls(table: Table, calendar: Calendar, stations: dict[str, list[tuple[Row, str]]]) -> dict[str, list[Call]]:
    """`stations` has each train's rows. A train with a row that cannot be read is left out, and is a problem."""
    entries = {train: _entries(table, calendar, rows) for train, rows in stations.items()}
    _drop_placeholders(table, [own for own in entries.values() if own])
    clock = _Clock(table, calendar, [own for own in entries.values() if own])
    timed = {train: clock.calls(own) for train, own in entries.items()}
    runs = defaultdict(list)
    for own in timed.values():
        for call, following in pairwise(own):
            if isinstance(call, Call) and isinstance(following, Call):
                runs[frozenset((call.station, following.station))].append(following.arrival - call.departure)
    return {train: _with_passes(own, runs) for train, own in timed.items() if own}


def whole_minutes(row: Row, column: str, default: timedelta = timedelta()) -> int:
    if not row.has(column):
        return default // MINUTE
    minutes = int(row.minutes(column) + 0.5)
    longest = LONGEST_TIMETABLE // MINUTE
    row.require(column, minutes <= longest, f"{minutes} minutes are more than {LONGEST_TIMETABLE.days} days")
    return minutes


def _entries(table: Table, calendar: Calendar, rows: list[tuple[Row, str]]) -> list[Entry]:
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
    """Exports write an empty time as 0, or as the first moment that they know."""
    if re.fullmatch(
        r"0|(1899-12-3[01]|1900-01-0[01]|1970-01-01|0001-01-01|9999-12-31)[ T]00:00(:00)?", row.cells[column]
    ):
        return Moment(None, timedelta())
    cell = row.cells[column]
    if row.has("am_pm") and not re.search("[ap]\\.?m", cell, re.IGNORECASE):
        bare = re.sub(r"^0?(\d+:\d\d):00$", r"\1", getattr(cell, "shown", "") or cell)
        row = replace(row, cells={column: f"{bare} {row.cells['am_pm']}"}) if not re.match(r"1[3-9]|2\d", bare) else row
    return row.moment(column, calendar)


def _drop_placeholders(table: Table, trains: list[list[Entry]]) -> None:
    """Take out each 00:00 that stands for no time."""
    ends = []  # entry, column, the halt that the time would mean, and whether that is impossible
    for own in trains:
        for entry, column, other in ((own[0], "arrival", "departure"), (own[-1], "departure", "arrival")):
            zero = entry.times.get(column)
            time = entry.times.get(other)
            if zero and time and not zero.clock:
                halt = (time.clock - zero.clock) * (1 if column == "arrival" else -1)
                dated = zero.day and time.day and (time.day - zero.day) * (1 if column == "arrival" else -1)
                if not dated and entry.row.cells.get("min_halt") != str(halt % DAY // MINUTE):
                    ends.append((entry, column, halt % DAY, bool(zero.day) and halt < timedelta()))
    # With its date written out, midnight is believed unless the table does it again and again.
    sure = [halt > LONGEST_END_HALT for entry, column, halt, _ in ends if not entry.times[column].day]
    habit = any(sure) or any(end[3] for end in ends) or sum(end[2] > LONGEST_END_HALT for end in ends) > 1
    doubtful = [
        (entry, column) for entry, column, halt, wrong in ends if habit and (wrong or halt > LONGEST_AMONG_PLACEHOLDERS)
    ]
    doubtful += [found for own in trains for found in _midnights_out_of_order(own)]
    for entry, column in doubtful:
        entry.times.pop(column, None)
        if not entry.times:
            entry.row.cells[column] = "|"
    if doubtful:
        rows = some_of(sorted({entry.row.line for entry, _ in doubtful}))
        tell(f"{table.where}: 00:00 is taken for no time in row {rows}.")


def _midnights_out_of_order(own: list[Entry]) -> list[tuple[Entry, str]]:
    """Those between two times of one day."""
    times = [(entry, column) for entry in own for column in TIMES if column in entry.times]
    real = [k for k, (entry, column) in enumerate(times) if entry.times[column] != (None, timedelta())]
    found = []
    for before, after in pairwise(real):
        if after > before + 1:
            one, first = times[before]
            other, second = times[after]
            same_day = all(one.row.cells.get(name) == other.row.cells.get(name) for name in ("date", *DAYS))
            if same_day and timedelta() <= other.times[second].clock - one.times[first].clock < DAY / 2:
                found += times[before + 1 : after]
    return found


class _Clock:
    """Gives bare times their days."""

    def __init__(self, table: Table, calendar: Calendar, trains: list[list[Entry]]) -> None:
        self.table = table
        self.calendar = calendar
        entries = [entry for own in trains for entry in own]
        firsts = [own[0] for own in trains]
        moments = [moment for entry in entries for moment in entry.times.values()]
        self.dated = any(moment.day for moment in moments)
        self.dated |= any(entry.row.has(name) for entry in entries for name in table.headers if name.endswith("date"))
        counters = {entry.row.cells[name] for entry in entries for name in DAYS if entry.row.has(name)}
        self.days = {cell: _day_number(cell) for cell in counters}
        self.weekly = any(not re.search(r"\d", cell) for cell in counters)
        if None in self.days.values():
            if 2 * sum(number is not None for number in self.days.values()) >= len(self.days) and not self.dated:
                for row, name in ((entry.row, name) for entry in entries for name in DAYS if entry.row.has(name)):
                    with table.checking(row):
                        row.require(
                            name, self.days[row.cells[name]] is not None, f"{row.text(name)!r} is no day, such as 2"
                        )
            elif not all(moment.day for moment in moments):
                odd = min(cell for cell, number in self.days.items() if number is None)
                warn(f"{table.where}: the column of days is ignored, since {odd!r} is no day of a journey, such as 2.")
            self.days = {}
        offsets = any("offset" in table.headers.get(name, "").lower() for name in DAYS)
        from_zero = offsets or self.weekly or 0 in self.days.values() or any(cell[0] == "+" for cell in counters)
        self.first_day = (
            0
            if from_zero
            or (
                counters
                and not any(first.row.has(name) for first in firsts for name in DAYS)
                and 1 in self.days.values()
            )
            else 1
        )

    def calls(self, entries: list[Entry]) -> list[Call | Entry]:
        """A station that the train passes at no stated time stays an entry. Nothing comes back after a problem."""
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
        """Fill in what is left empty from the minimum times."""
        row = entry.row
        left = before.departure if before else None
        arrival = self._given(entry, "arrival", left, first) or (
            None if before else self._given(entry, "start", None, first)
        )
        if not arrival and before and before.row.has("min_run") and "departure" not in entry.times:
            arrival = before.departure + whole_minutes(before.row, "min_run") * MINUTE
        departure = self._given(entry, "departure", arrival or left, first)
        halt = whole_minutes(row, "min_halt") * MINUTE
        if arrival:
            return arrival, departure or arrival + halt
        if not departure:
            raise InputError(
                "there is no time" + (", and no min_run in the row before" if before else " for the start")
            )
        return max(departure - halt, min(left, departure)) if left else departure - halt, departure

    def _given(self, entry: Entry, column: str, after: datetime | None, first: Row) -> datetime | None:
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
        time = (
            after.replace(hour=0, minute=0) + clock % DAY
            if after and self.dated and not day
            else (day or UNDATED) + clock
        )
        if not after:
            return time
        # Where a halt spans midnight, the row's one day may be that of the departure.
        leaving = entry.times.get("departure")
        own_day = row.has("arrival_date") or row.has("arrival_day")
        if day and column == "arrival" and leaving and leaving.clock < clock and time - DAY >= after and not own_day:
            return time - DAY
        # A bare time that falls back by half a day or more has passed midnight.
        time += DAY * max(0, (after - time + DAY / 2) // DAY)
        if self.calendar.twelve_hours and time < after <= time + DAY / 2 <= after + LONGEST_PAST_NOON:
            warn(f"{self.table.where} seems to have a 12-hour clock. A first time without PM is in the morning.")
            return time + DAY / 2
        return time

    def _day(self, row: Row, column: str, clock: timedelta, after: datetime | None, first: Row) -> datetime | None:
        """From a column of dates, or one that counts the days. A date that a train keeps is that of its start."""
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
    """Weekdays count from 0, since a timetable without dates begins on a Monday."""
    if match := re.fullmatch(
        r"(?:day|d|j|tag)? ?\+?(\d{1,3})(?:[.,]0+(?:e\+?0+)?|e\+?0+|st|nd|rd|th|\.)?(?: day)?", cell, re.IGNORECASE
    ):
        return int(match[1])
    name = cell.casefold().rstrip(".")
    return next((k for k, weekday in enumerate(WEEKDAYS) if len(name) > 1 and weekday.startswith(name)), None)


def _with_passes(own: list[Call | Entry], runs: dict[frozenset[str], list[timedelta]]) -> list[Call]:
    """Passing times follow the other trains' running times where all of those are known, and are even otherwise."""
    timed = [(k, call) for k, call in enumerate(own) if isinstance(call, Call)]
    calls = [timed[0][1]]
    for (first, call), (last, following) in pairwise(timed):
        if last > first + 1:
            usual = [runs.get(frozenset((a.station, b.station))) for a, b in pairwise(own[first : last + 1])]
            shares = list(
                accumulate(max(1, median(t / MINUTE for t in each)) if each and all(usual) else 1 for each in usual)
            )
            for entry, share in zip(own[first + 1 : last], shares, strict=False):
                time = call.departure + MINUTE * round(
                    (following.arrival - call.departure) / MINUTE * share / shares[-1]
                )
                calls.append(Call(entry.row, entry.station, time, time))
        calls.append(following)
    return calls
