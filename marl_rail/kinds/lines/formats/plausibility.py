"""Plausibility checks: warnings about what a timetable may say, but seldom means."""

import difflib
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from itertools import pairwise
from statistics import median_low

from marl_rail.formats.tables.table import TYPO_SIMILARITY, Table, name_key
from marl_rail.formats.tables.times import HOUR, MINUTE
from marl_rail.kinds.lines.formats.calls import Call, whole_minutes
from marl_rail.notices import warn_of

MAX_HALT = 3 * HOUR
MAX_RUN = 6 * HOUR
MAX_RUN_RATIO = 5  # to the median run between two stations
MIN_RUN_RATIO = 1 / 5
MIN_EXCESS = HOUR
MIN_SAVING = 15 * MINUTE
FEW_TRAINS = 20  # among more, one with a single call is no surprise: it may only touch the line
NAME_SIMILARITY = 0.6


def check_times(table: Table, trains: Mapping[str, Sequence[Call]]) -> None:
    """Warn of runs that are far slower or faster than usual, and of very long halts."""
    warnings = []
    runs = defaultdict(list)
    for calls in trains.values():
        for call, following in pairwise(calls):
            runs[frozenset((call.station, following.station))].append(following.arrival - call.departure)
    typical_runs = {hop: median_low(times) for hop, times in runs.items()}
    for train, calls in trains.items():
        for before, call in zip([None, *calls], calls, strict=False):
            if before:
                hop = frozenset((before.station, call.station))
                run = call.arrival - before.departure
                typical = typical_runs[hop]
                if _is_odd_run(before, run, typical, confirmed=len(runs[hop]) > 2):
                    way = f"takes {_span(run)} from {before.station} to {call.station}"
                    if typical != run:
                        way += f", where {_span(typical)} is usual"
                    warnings.append(f"{table.place(call.row, 'arrival')}: train {train} {way}. Is that meant?")
            halt = call.departure - call.arrival
            if halt > MAX_HALT and halt > 2 * whole_minutes(call.row, "min_halt") * MINUTE:
                stay = f"stands for {_span(halt)} at {call.station}"
                warnings.append(f"{table.place(call.row, 'departure')}: train {train} {stay}. Is that meant?")
    warn_of(warnings)


def _is_odd_run(before: Call, run: timedelta, typical: timedelta, confirmed: bool) -> bool:
    """Tell whether the run after a call is too slow or too fast. Several trains bear out a `confirmed` median."""
    excess = 2 * MIN_EXCESS if before.row.has("min_run") else MIN_EXCESS  # such a table plans its waits
    slow = run > max(MAX_RUN_RATIO * typical, typical + excess) or (run > MAX_RUN and not confirmed)
    fast = run < min(MIN_RUN_RATIO * typical, typical - MIN_SAVING)
    return fast or (slow and run > 2 * whole_minutes(before.row, "min_run") * MINUTE)


def _span(time: timedelta) -> str:
    hours, minutes = divmod(time // MINUTE, 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def check_train_names(table: Table, trains: Mapping[str, Sequence[Call]]) -> None:
    """Warn of trains whose names look misspelt, since a typo in a name makes a second train."""
    spellings = defaultdict(list)
    meant = dict[str, str]()
    order = list(trains)
    for train in trains:
        spellings[name_key(train).lstrip("0")].append(train)
    for alike in spellings.values():
        commonest = max(alike, key=lambda train: len(trains[train]))
        meant |= {train: commonest for train in alike if train != commonest}
    for index, train in enumerate(order):
        beside = [other for other in order[max(0, index - 1) : index + 2] if _belongs_to(trains[train], trains[other])]
        if close := difflib.get_close_matches(train, beside, 1, NAME_SIMILARITY):
            meant.setdefault(train, close[0])
        elif (
            index
            and sorted(train) == sorted(order[index - 1])
            and _belongs_to(trains[train][:1], trains[order[index - 1]])
        ):
            meant.setdefault(train, order[index - 1])
    warnings = {
        train: f"is train {train} meant as {other}? It is read as another train." for train, other in meant.items()
    }
    lone = [train for train in trains if len(trains[train]) == 1]
    if (len(lone) == 1 < len(trains) <= FEW_TRAINS) or len(lone) == len(trains) > 1:
        warnings.setdefault(lone[-1], f"train {lone[-1]} has only one call. Is its name misspelt?")
    warn_of([f"{table.place(trains[train][0].row, 'train')}: {warning}" for train, warning in warnings.items()])


def _belongs_to(calls: Sequence[Call], other: Sequence[Call]) -> bool:
    """Tell whether the calls fill a gap in the other train's rows, or a single one carries its journey on."""
    if len(calls) >= len(other) or {call.station for call in calls} & {call.station for call in other}:
        return False
    first = calls[0]
    last = calls[-1]
    lines = {call.row.line for call in other}
    if {first.row.line - 1, last.row.line + 1} <= lines:
        return other[0].arrival <= first.arrival <= other[-1].departure
    gaps = (
        (first.arrival - other[-1].departure, first.row.line - 1),
        (other[0].arrival - last.departure, last.row.line + 1),
    )
    return len(calls) == 1 and any(timedelta() <= gap <= MIN_EXCESS and line in lines for gap, line in gaps)


def check_station_names(table: Table, trains: Mapping[str, Sequence[Call]]) -> None:
    """Warn of stations whose names look misspelt. Where the timetable implies the line, a typo makes a second route."""
    uses = defaultdict[str, dict[str, Call]](dict)
    beside = defaultdict[str, set[str]](set)
    for train, journey in trains.items():
        for call in journey:
            uses[call.station][train] = call
        for call, following in pairwise(journey):
            beside[call.station].add(following.station)
            beside[following.station].add(call.station)
    warnings = []
    order = {station: index for index, station in enumerate(uses)}
    for station, calls in uses.items():
        others = {other for neighbour in beside[station] for other in beside[neighbour]} if len(calls) == 1 else set()
        likelier = [
            candidate
            for candidate in others
            if (len(uses[candidate]), -order[candidate]) > (1, -order[station])
            and not calls.keys() & uses[candidate].keys()
        ]
        alike = sorted(
            candidate for candidate in likelier if re.findall(r"\d+", candidate) == re.findall(r"\d+", station)
        )
        for close in difflib.get_close_matches(station, alike, 1, TYPO_SIMILARITY):
            (call,) = calls.values()
            warnings.append(
                f"{table.place(call.row, 'station')}: is {station} meant as {close}? It is read as another station."
            )
    warn_of(warnings)
