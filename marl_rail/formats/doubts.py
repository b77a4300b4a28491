"""What a timetable may say, but seldom means."""

import difflib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import islice, pairwise
from statistics import median_low

from marl_rail.formats.calls import Call
from marl_rail.formats.table import Row, Table, plain
from marl_rail.formats.times import HOUR, MINUTE
from marl_rail.notices import warn_of

LONGEST_HALT, LONGEST_RUN = 3 * HOUR, 6 * HOUR
SLOWEST, FASTEST = 5, 1 / 5  # times the usual run between two stations
LEAST_EXCESS, LEAST_SAVING = HOUR, 15 * MINUTE
FEW_SINGLE_CALLS = 0.05  # of the trains; some timetables have many, for trains that only touch the line
LIKENESS = 0.6


def doubt_times(table: Table, calls: Mapping[str, Sequence[Call]]) -> None:
    warn_of(list(_implausible(table, calls)))


def _implausible(table: Table, calls: Mapping[str, Sequence[Call]]) -> Iterator[str]:
    runs = defaultdict(list)
    for own in calls.values():
        for call, following in pairwise(own):
            runs[frozenset((call.station, following.station))].append(following.arrival - call.departure)
    usual_runs = {hop: median_low(times) for hop, times in runs.items()}
    for train, own in calls.items():
        for before, call in zip([None, *own], own, strict=False):
            if before:
                hop, run = frozenset((before.station, call.station)), call.arrival - before.departure
                usual, confirmed = usual_runs[hop], len(runs[hop]) > 2
                slow = run > max(SLOWEST * usual, usual + LEAST_EXCESS) or (run > LONGEST_RUN and not confirmed)
                if slow or run < min(FASTEST * usual, usual - LEAST_SAVING):
                    others = f", where {_span(usual)} is usual" * (usual != run)
                    way = f"takes {_span(run)} from {before.station} to {call.station}{others}"
                    yield f"{table.place(call.row, 'arrival')}: train {train} {way}. Is that meant?"
            if (halt := call.departure - call.arrival) > LONGEST_HALT:
                stay = f"stands for {_span(halt)} at {call.station}"
                yield f"{table.place(call.row, 'departure')}: train {train} {stay}. Is that meant?"


def _span(time: timedelta) -> str:
    hours, minutes = divmod(time // MINUTE, 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def doubt_names(table: Table, trains: Mapping[str, Sequence[tuple[Row, str]]]) -> None:
    """A slip in a train's name makes a second train. `trains` has the rows of each, with their stations."""
    spellings = defaultdict(list)
    for train in trains:
        spellings[plain(train).lstrip("0")].append(train)
    meant = {}
    for alike in spellings.values():
        usual = max(alike, key=lambda train: len(trains[train]))
        meant |= {train: usual for train in alike if train != usual}
    lone = [train for train, rows in trains.items() if len(rows) == 1]
    if len(lone) > max(2, FEW_SINGLE_CALLS * len(trains)) or len(lone) == len(trains):
        lone = []
    order = list(trains)
    for before, train, after in zip([None, *order], order, [*order[1:], None], strict=False):
        first, last = trains[train][0][0].line, trains[train][-1][0].line
        # Its rows fill a gap in those of the train above, and of no other.
        lines = {row.line for row, _ in trains[before]} if before else set()
        within = (
            {first - 1, last + 1} <= lines
            and last - first + 1 == len(trains[train])
            and len(trains[train]) < len(lines)
        )
        if train not in meant and (within or train in lone):
            beside = [each for each in (before, after) if each and len(trains[each]) >= len(trains[train])]
            close = difflib.get_close_matches(train, [before or ""] if within else beside, 1, LIKENESS)
            meant[train] = close[0] if close else ""
    doubts = (
        f"{table.place(trains[train][0][0], 'train')}: "
        + (
            f"is train {train} meant as {usual}? It is read as another train."
            if usual
            else f"train {train} has one call."
        )
        for train, usual in meant.items()
        if usual or len(trains[train]) == 1
    )
    warn_of(list(islice(doubts, 1000)))
