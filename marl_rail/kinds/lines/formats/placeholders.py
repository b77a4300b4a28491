"""Tell true midnights from the 00:00 that many tables write where there is no time."""

from collections import defaultdict
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

from marl_rail.assumptions import assume
from marl_rail.formats.tables.table import Row, Table
from marl_rail.formats.tables.times import DAY, HOUR, MINUTE, Moment
from marl_rail.kinds.lines.formats.columns import DATES, DAYS, TIMES

# 00:00 at a train's first or last station stands for no time if the halt would be longer than this.
MAX_END_HALT = 2 * HOUR
MAX_HALT_AMONG_PLACEHOLDERS = 15 * MINUTE
ZERO = Moment(None, timedelta())


class Entry(NamedTuple):
    """An entry is a row with its times as they are written."""

    row: Row
    station: str
    times: dict[str, Moment]  # by column


class _Midnight(NamedTuple):
    """An arrival at 00:00 at a train's first station, or such a departure from its last."""

    entry: Entry
    column: str
    halt: timedelta  # that the train would make there, if the time is meant
    impossible: bool  # by its date, the train would leave before it arrives


def drop_placeholders(table: Table, trains: list[list[Entry]]) -> None:
    """Take out each 00:00 that stands for no time."""
    placeholders = [found for journey in trains for found in _midnights_out_of_order(journey)]
    no_calls = _cut_off_zeros(trains, has_placeholders=bool(placeholders))
    placeholders += _placeholders_at_ends(trains)
    for entry, column in placeholders:
        entry.times.pop(column, None)
        if not entry.times:
            entry.row.cells[column] = "|"  # the train passes
    lines = {entry.row.line for entry, _ in placeholders} | {entry.row.line for entry in no_calls}
    taken = [f"00:00 is taken for no time in row {line}" for line in sorted(lines)]
    assume(table.where, taken, "It does not fit the train's other times.", "Write 24:00 for midnight.")


def _cut_off_zeros(trains: list[list[Entry]], has_placeholders: bool) -> list[Entry]:
    """Remove and return the entries at the ends of journeys that hold only 00:00, where the train is not due then.

    If no other train shows how long the run takes, that needs a table that writes 00:00 for no time elsewhere.
    """
    if not any(ZERO in entry.times.values() for journey in trains for entry in journey):
        return []
    typical_runs = defaultdict(list)
    for journey in trains:
        for entry, following in pairwise(journey):
            if _has_real_time(entry) and _has_real_time(following):
                typical_runs[frozenset((entry.station, following.station))].append(_run_between(entry, following))

    def is_no_call(entry: Entry, following: Entry) -> bool:
        if any(entry.row.cells.get(name) != following.row.cells.get(name) for name in (*DATES, *DAYS)):
            return False
        run = _run_between(entry, following)
        typical = typical_runs.get(frozenset((entry.station, following.station)))
        if not typical:
            return has_placeholders and run > MAX_END_HALT
        return run > max(typical) + max(*typical, MAX_HALT_AMONG_PLACEHOLDERS)

    removed = []
    for journey in trains:
        real = [index for index, entry in enumerate(journey) if _has_real_time(entry)]
        if len(real) < 2:
            continue
        zeros_before = [entry for entry in journey[: real[0]] if entry.times]
        zeros_after = [entry for entry in journey[real[-1] + 1 :] if entry.times]
        if zeros_after and is_no_call(journey[real[-1]], zeros_after[0]):
            removed += zeros_after
            del journey[real[-1] + 1 :]
        if zeros_before and is_no_call(zeros_before[-1], journey[real[0]]):
            removed += zeros_before
            del journey[: real[0]]
    return removed


def _has_real_time(entry: Entry) -> bool:
    return any(time != ZERO for time in entry.times.values())


def _run_between(entry: Entry, following: Entry) -> timedelta:
    """Return the time from the one entry's last time to the other's first, by the clock alone."""
    *_, left = entry.times.values()
    arrived, *_ = following.times.values()
    return (arrived.clock - left.clock) % DAY


def _placeholders_at_ends(trains: list[list[Entry]]) -> list[tuple[Entry, str]]:
    """Return the first arrivals and last departures whose 00:00 stands for no time, each with its column."""
    midnights = []
    for journey in trains:
        for entry, column in ((journey[0], "arrival"), (journey[-1], "departure")):
            midnight = _midnight_at_end(entry, column)
            if midnight:
                midnights.append(midnight)
    if not _has_placeholders(midnights):
        return []
    return [
        (midnight.entry, midnight.column)
        for midnight in midnights
        if midnight.impossible or midnight.halt > MAX_HALT_AMONG_PLACEHOLDERS
    ]


def _midnight_at_end(entry: Entry, column: str) -> _Midnight | None:
    """Return the 00:00 in this column, unless there is none or the rest of its row bears it out."""
    arrival = entry.times.get("arrival")
    departure = entry.times.get("departure")
    if not arrival or not departure or entry.times[column].clock:
        return None
    halt = departure.clock - arrival.clock
    spans_two_dates = arrival.day and departure.day and arrival.day != departure.day
    is_minimum_halt = entry.row.cells.get("min_halt") == str(halt % DAY // MINUTE)
    if spans_two_dates or is_minimum_halt:
        return None
    impossible = bool(entry.times[column].day) and halt < timedelta()
    return _Midnight(entry, column, halt % DAY, impossible)


def _has_placeholders(midnights: list[_Midnight]) -> bool:
    """Tell whether the table writes 00:00 for no time. One long halt is believed if its midnight has a date."""
    long_halts = [midnight for midnight in midnights if midnight.halt > MAX_END_HALT]
    return (
        len(long_halts) > 1
        or any(not midnight.entry.times[midnight.column].day for midnight in long_halts)
        or any(midnight.impossible for midnight in midnights)
    )


def _midnights_out_of_order(journey: list[Entry]) -> list[tuple[Entry, str]]:
    """Return each bare 00:00 that stands between two times of one day, with its column."""
    times = [(entry, column) for entry in journey for column in TIMES if column in entry.times]
    real = [index for index, (entry, column) in enumerate(times) if entry.times[column] != ZERO]
    found = []
    for before, after in pairwise(real):
        if after > before + 1:
            one, first = times[before]
            other, second = times[after]
            same_day = all(one.row.cells.get(name) == other.row.cells.get(name) for name in ("date", *DAYS))
            if same_day and timedelta() <= other.times[second].clock - one.times[first].clock < DAY / 2:
                found += times[before + 1 : after]
    return found
