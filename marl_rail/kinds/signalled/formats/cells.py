"""Cells that only the tables of a signalled railway have: figures within limits, seconds, and times to the second."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from marl_rail.assumptions import assume
from marl_rail.errors import raise_problems
from marl_rail.formats.tables.table import Row, Table, name_key
from marl_rail.formats.tables.times import DAY, HOUR, UNDATED, Calendar
from marl_rail.kinds.signalled.model import LEAD_TIME

MAX_SECONDS = 30 * 24 * 3600  # of a duration, and from a timetable's first time to its last
SECOND = timedelta(seconds=1)
IN_SECONDS = "s", "sec", "secs", "seconds"
_FOREIGN_UNITS = {"km", "mi", "miles", "ft", "feet", "yd", "yards", "chains", "mph", "min", "mins", "minutes", "kg"}


def in_seconds(name: str, *others: str) -> tuple[str, ...]:
    """Return the further headers of a column of seconds, which may name that unit."""
    return *others, *(f"{each} {unit}" for each in (name, *others) for unit in IN_SECONDS)


def require_units(table: Table, units: Mapping[str, str]) -> None:
    """Note a problem for each of these columns whose header names another unit than the one in which it is read."""
    for column, unit in units.items():
        noted = re.search(r"[(\[](.*)[)\]]", table.headers.get(column, ""))
        if noted and (name_key(noted[1]) in _FOREIGN_UNITS or noted[1].strip() in ("%", "m/s")):
            table.problems.append(f"{table.where}: the column {table.headers[column]} must be in {unit}")
    raise_problems(table.problems)


def figure(row: Row, column: str, low: float, high: float, default: float | None = None) -> float:
    """Return a cell as a number within these limits."""
    number = row.number(column, low, default)
    row.require(column, number <= high, f"{row.headers.get(column)} must be {high:g} or less, not {number:g}")
    return number


def seconds(row: Row, column: str, default: int | None = None) -> int:
    """Return a cell that holds whole seconds, or a duration such as 0:01:30."""
    text = row.cells.get(column, "")
    if clock := re.fullmatch(r"(\d{1,3}):([0-5]\d):([0-5]\d)", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    advice = "could be minutes or hours; write it in seconds"
    row.require(column, not re.fullmatch(r"\d+:\d\d", text), f"{row.headers.get(column)} {text!r} {advice}")
    number = row.without_unit(column, r"s(ec(ond)?s?)?\.?").whole(column, 0, default)
    row.require(column, number <= MAX_SECONDS, f"{row.headers.get(column)} is limited to {MAX_SECONDS:,} seconds")
    return number


class TimeReader:
    """Reads the times of several tables. If all are plain numbers, they are seconds from midnight."""

    def __init__(self, columns: Sequence[tuple[Table, tuple[str, ...]]]) -> None:
        cells = [row.cells[name] for table, names in columns for row in table.rows for name in names if row.has(name)]
        is_plain = (re.fullmatch(r"0|[1-9]\d*", cell) and not getattr(cell, "shown", "") for cell in cells)
        self.are_seconds = all(is_plain)
        self.calendar = Calendar(cells)
        if self.are_seconds and cells:
            remedy = "Write times of day as 08:05:30."
            taken = "the times are seconds from midnight"
            assume(columns[0][0].where, taken, "All are plain numbers.", remedy, doubtful=True)

    def time(self, row: Row, column: str, after: datetime | None = None) -> datetime:
        """Return a cell as a date and time. One without a date is put on the day that suits the time `after`."""
        if self.are_seconds:
            return UNDATED + seconds(row, column) * SECOND
        is_number = re.fullmatch(r"[1-9]\d{0,3}|0", row.text(column))
        advice = "could be seconds or a time of day; write it as 08:05:30, as the others are"
        row.require(column, not is_number, f"{row.headers[column]} {row.text(column)} {advice}")
        day, clock = row.moment(column, self.calendar, exact=True)
        if day or not after:
            return (day or UNDATED) + clock
        time = after.replace(hour=0, minute=0, second=0) + clock % DAY
        return time + DAY if time < after - 12 * HOUR else time


def epoch_before(first: datetime) -> datetime:
    """Return the time of second 0, which is a full hour well before the first train."""
    return (first - LEAD_TIME * SECOND).replace(minute=0, second=0)
