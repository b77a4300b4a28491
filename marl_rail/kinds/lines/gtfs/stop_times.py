"""Read the calls and the repeats of each trip in a GTFS feed, and make its way from them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.kinds.lines.gtfs.feed import Feed
from marl_rail.kinds.lines.gtfs.stations import FeedStations, decimal
from marl_rail.kinds.lines.inference.positions import Positions, Way, kilometres

MAX_CALLS = 20_000_000  # of the chosen routes, on all days
SECONDS_A_DAY = 86_400
_TIME = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")


class StopTime(NamedTuple):
    """One row of stop_times.txt."""

    sequence: int
    station: str
    arrival: int | None  # seconds
    departure: int | None
    distance: float | None
    platform: str


def _seconds(feed: Feed, name: str, line: int, text: str) -> int | None:
    if not text:
        return None
    match = _TIME.fullmatch(text)
    if not match:
        raise feed.problem(name, line, f"{text!r} is not a time, such as 08:05:00")
    return 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0)


def read_starts(feed: Feed, trips: set[str]) -> dict[str, list[range]]:
    """Return the seconds at which each trip starts that frequencies.txt repeats."""
    starts = defaultdict(list)
    name = "frequencies.txt"
    for line, (trip, *times, headway) in feed.rows_if_any(name, "trip_id start_time end_time headway_secs"):
        if trip in trips:
            first, last = (_seconds(feed, name, line, time) for time in times)
            if first is None or last is None or not headway.isdecimal() or not int(headway[:9]):
                raise feed.problem(name, line, "it needs a start_time, an end_time and headway_secs above 0")
            if last < first:  # against the reference, as in `_times`
                last += SECONDS_A_DAY
            starts[trip].append(range(first, max(last, first + 1), int(headway[:9])))
    return dict(starts)


def read_calls(
    feed: Feed, trips: set[str], all_trips: set[str], stations: FeedStations, left_out: dict[str, list[str]]
) -> dict[str, list[StopTime]]:
    calls = defaultdict(list)
    name = "stop_times.txt"
    unknown_trips = set()
    unknown_stops = set()
    count = 0
    columns = ("trip_id stop_id stop_sequence", "arrival_time departure_time shape_dist_traveled")
    for line, (trip, stop, sequence, *times, distance) in feed.rows(name, *columns):
        if trip not in all_trips:
            unknown_trips.add(trip)
        elif trip in trips and stop not in stations.of_stop:
            unknown_stops.add(stop)
        elif trip in trips:
            if not sequence.isdecimal():
                raise feed.problem(name, line, f"stop_sequence is a whole number, not {sequence!r}")
            arrival, departure = (_seconds(feed, name, line, time) for time in times)
            station = stations.of_stop[stop]
            platform = stations.platforms[stop]
            calls[trip].append(StopTime(int(sequence[:18]), station, arrival, departure, decimal(distance), platform))
            count += 1
            if count > MAX_CALLS:
                raise InputError(f"{feed.path}: more than {MAX_CALLS:,} calls; choose some routes with route=")
    left_out["trips that only stop_times.txt has"] = sorted(unknown_trips)
    left_out["stops that only stop_times.txt has"] = sorted(unknown_stops)
    return calls


def _times(calls: list[StopTime]) -> dict[int, tuple[int, int]]:
    """Return the arrival and departure of each call that has any, by index. An error says why a trip is unusable."""
    times = dict[int, tuple[int, int]]()
    latest = 0
    for index, call in enumerate(calls):
        given = []
        for time in (call.arrival, call.departure):
            if time is not None:
                # Against the reference, some feeds start again from 00:00 at midnight.
                time += SECONDS_A_DAY * max(0, (latest - time + SECONDS_A_DAY // 2) // SECONDS_A_DAY)
                require(time >= latest, "trips whose times run backwards")
                given.append(time)
                latest = time
        if given:
            times[index] = given[0], given[-1]
    return times


def put_in_order(feed: Feed, calls: dict[str, list[StopTime]]) -> None:
    """Sort each trip's calls. Refuse a trip that is at one stop of its sequence at two times, since it is two runs."""
    tied = dict[str, None]()
    for trip, own in calls.items():
        own.sort(key=lambda call: call.sequence)
        for call, following in pairwise(own):
            if call.sequence == following.sequence and call != following:
                twice = f"trip {trip} has stop_sequence {call.sequence} twice; give each run a trip_id of its own"
                require(call.station != following.station, f"{feed.path}, stop_times.txt: {twice}")
                tied[f"trip {trip} calls in the order of its rows"] = None
    assume(feed.path, list(tied), "It has a stop_sequence twice.", "Number its stops apart.", doubtful=True)


def timed_way(calls: list[StopTime]) -> Way:
    """Return the way through the calls that have a time. An error says why the trip is unusable."""
    return _way(calls, _times(calls))


def filled_in(calls: list[StopTime], positions: Positions) -> Way:
    """Return the way through the calls, with blank times between two given ones interpolated by distance."""
    times = _times(calls)
    for before, after in pairwise(list(times)):
        if after > before + 1:
            along = _distances(calls[before : after + 1], positions)
            passing = np.interp(along, (along[0], along[-1]), (times[before][1], times[after][0]))
            for index in range(before + 1, after):
                time = round(passing[index - before])
                times[index] = time, time
    return _way(calls, times)


def _way(calls: list[StopTime], times: dict[int, tuple[int, int]]) -> Way:
    journey: list[tuple[str, int, int]] = []
    for index, (arrival, departure) in sorted(times.items()):
        station = calls[index].station
        if journey and journey[-1][0] == station:  # it calls again, at another platform
            _, arrival, _ = journey.pop()
        journey.append((station, arrival, departure))
    require(len(journey) > 1, "trips with fewer than two timed stations")
    return journey


def _distances(calls: list[StopTime], positions: Positions) -> Sequence[float]:
    """Return how far along the way each call lies: as stated, or else by the map, or else at even steps."""
    stated = [call.distance for call in calls if call.distance is not None]
    if len(stated) == len(calls) and stated == sorted(stated) and stated[0] < stated[-1]:
        return stated
    if all(call.station in positions for call in calls):
        return [
            0,
            *accumulate(1e-6 + kilometres(positions[a.station], positions[b.station]) for a, b in pairwise(calls)),
        ]
    return range(len(calls))
