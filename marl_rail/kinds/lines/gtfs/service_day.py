"""The trains of one service day in a GTFS feed."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple
from zoneinfo import ZoneInfo

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.tables.sheets import MAX_ROWS
from marl_rail.kinds.lines.gtfs.feed import Feed, ServiceDays
from marl_rail.kinds.lines.gtfs.stations import FeedStations, read_stations, table_name, unused_name
from marl_rail.kinds.lines.gtfs.stop_times import (
    MAX_CALLS,
    StopTime,
    filled_in,
    put_in_order,
    read_calls,
    read_starts,
    timed_way,
)
from marl_rail.kinds.lines.gtfs.through_trains import joined_way, through_trains
from marl_rail.kinds.lines.inference.coupling import uncoupled
from marl_rail.kinds.lines.inference.network import Lengths, TrainRun
from marl_rail.kinds.lines.inference.positions import Positions, Way, estimated, wrong_positions
from marl_rail.notices import some_of, warn
from marl_rail.railway.line import Stop

# The mode of each route_type that runs on rails, the extended types too. Modes share no track.
MODES = {
    **dict.fromkeys((0, *range(900, 1000)), "tram"),
    **dict.fromkeys((1, *range(400, 700)), "metro"),
    **dict.fromkeys((2, *range(100, 200), *range(300, 400)), "railway"),
    **dict.fromkeys((12, 405), "monorail"),
}


class Trip(NamedTuple):
    """A trip is one row of trips.txt."""

    service: str
    number: str
    block: str
    mode: str
    agency: str


@dataclass
class ServiceDay:
    """A service day holds the trains of one date. Its runs count minutes from 12 hours before its noon."""

    day: date
    zone: ZoneInfo | None
    runs: dict[str, list[TrainRun]]  # by mode
    positions: Positions
    lengths: Lengths  # along the track, where the feed states them
    left_out: list[str]  # a sentence for each reason


def read_service_day(path: Path, day: date | None, routes: Sequence[str]) -> ServiceDay:
    """Read the trains of one day on these routes. Without a `day`, take the first of those with the most trains."""
    feed = Feed(path)
    left_out = defaultdict[str, list[str]](list)
    trips, all_trips = _trips(feed, routes, left_out)
    stations = read_stations(feed)
    starts = read_starts(feed, set(trips))
    calls = read_calls(feed, set(trips), all_trips, stations, left_out)
    put_in_order(feed, calls)
    timed: dict[str, Way] = {}
    for trip in trips:
        try:
            require(calls[trip], "rail trips with no rows in stop_times.txt")
            timed[trip] = timed_way(calls[trip])
        except InputError as error:
            left_out[str(error)].append(trip)
    departures = {trip: sum(map(len, starts.get(trip, [range(1)]))) for trip in timed}
    trains = Counter[str]()
    for trip in timed:
        trains[trips[trip].service] += departures[trip]
    calendar = ServiceDays(feed, trains)
    left_out["trips whose service is in no calendar"] = [
        trip for trip in timed if trips[trip].service not in calendar.known
    ]
    reasons = [f"Left out {len(ids)} {why}: {some_of(ids)}" for why, ids in left_out.items() if ids]
    day = _chosen_day(path, calendar, day, reasons)
    running = calendar.running(day.toordinal())
    today = {trip: calls[trip] for trip in timed if trips[trip].service in running}
    rows = sum(len(trip_calls) * departures[trip] for trip, trip_calls in today.items())
    require(rows <= MAX_ROWS, f"{path}: {day} has more than {MAX_ROWS:,} calls; choose some routes with route=")

    positions = _plausible_positions(feed, [timed[trip] for trip in today], stations)
    ways = {trip: filled_in(trip_calls, positions) for trip, trip_calls in today.items()}
    guessed = estimated(list(ways.values()), positions)
    names = _train_names({trip: trips[trip].number for trip in today})
    runs = _runs(_stretches(feed, ways, today, trips, names, starts), trips, names, starts)
    _record_assumptions(path, today, stations, guessed, [names[trip] for trip in today if trip in starts])
    _record_seconds(path, {names[trip]: way for trip, way in ways.items()}, today)
    for name, lines in feed.overlong.items():
        warn(f"{path}, {name}: row {some_of(lines)} has more cells than the header. A name with a comma needs quotes.")
    zone = _zone(feed)
    feed.name_unused()
    return ServiceDay(day, zone, runs, {**positions, **guessed}, _stated_lengths(today), reasons)


def _stretches(
    feed: Feed,
    ways: dict[str, Way],
    calls: dict[str, list[StopTime]],
    trips: dict[str, Trip],
    names: dict[str, str],
    starts: dict[str, list[range]],
) -> dict[str, list[Way]]:
    """Return the stretches that each train runs, under its first trip. A repeated trip stays as it is."""
    single = {trip: way for trip, way in ways.items() if trip not in starts}
    trains = through_trains(feed, single, {trip: trips[trip].block for trip in single})
    whole_ways = {train[0]: joined_way([ways[trip] for trip in train]) for train in trains}
    owners = {trip: (trips[trip].mode, trips[trip].agency) for trip in single}
    tracks = {
        train[0]: {call.station: (*owners[trip], call.platform) for trip in train for call in calls[trip]}
        for train in trains
    }
    stretches, couplings = uncoupled(whole_ways, tracks)
    coupled = [
        f"{names[train]} runs coupled with {names[leader]} from {first} to {last}, and is not listed there"
        for train, leader, first, last in couplings
    ]
    reason = "They have one operator, and the same times there."
    assume(feed.path, coupled, reason, "A platform_code that differs keeps them apart.")
    return {trip: stretches.get(trip, [way]) for trip, way in ways.items() if trip in stretches or trip in starts}


def _trips(feed: Feed, routes: Sequence[str], left_out: dict[str, list[str]]) -> tuple[dict[str, Trip], set[str]]:
    """Return the trips to keep, and the ids of all trips."""
    modes, agencies = _routes(feed, routes)
    trips = dict[str, Trip]()
    all_trips = set()
    columns = "trip_id route_id service_id", "trip_short_name block_id"
    for line, (trip, route, service, number, block) in feed.rows("trips.txt", *columns):
        all_trips.add(trip)
        if route in modes:
            row = Trip(service, number, block, modes[route], agencies[route])
            if trips.setdefault(trip, row) != row:
                raise feed.problem("trips.txt", line, f"trip_id {trip} is given twice")
        if route not in agencies:
            left_out["trips whose route is missing"].append(trip)
        require(len(all_trips) <= MAX_CALLS, f"{feed.path}: more than {MAX_CALLS:,} trips")
    return trips, all_trips


def _zone(feed: Feed) -> ZoneInfo | None:
    for line, (name,) in feed.rows_if_any("agency.txt", "", "agency_timezone"):
        try:
            return ZoneInfo(name) if name else None
        except (KeyError, ValueError, OSError):
            place = f"{feed.path}, agency.txt, row {line}"
            assume(place, "clocks never change", f"The zone {name} is unknown.", "Set agency_timezone.", doubtful=True)
            break
    return None


def _plausible_positions(feed: Feed, ways: list[Way], stations: FeedStations) -> Positions:
    """Return the stations' positions, without those that the running times rule out."""
    wrong = wrong_positions(ways, stations.positions)
    set_aside = [
        "the position of {} ({:g}, {:g}) is set aside".format(name, *stations.positions[name]) for name in wrong
    ]
    reason = "It does not fit the running times, or is that of another station."
    assume(feed.path, set_aside, reason, "Correct stop_lat and stop_lon.", doubtful=True)
    return {station: position for station, position in stations.positions.items() if station not in wrong}


def _record_assumptions(
    path: Path, today: dict[str, list[StopTime]], stations: FeedStations, guessed: Positions, repeated: list[str]
) -> None:
    """Record what was inferred about the stations and the times."""
    used = dict.fromkeys(call.station for calls in today.values() for call in calls)
    merged = [f"the stops called {name} are one station" for name in used if len(stations.parts[name]) > 1]
    assume(path, merged, "They lie together.", "A parent_station for each keeps them apart.")
    placed = [f"{name} is placed by the running times to its neighbours" for name in guessed]
    assume(path, placed, "It has no sound position.", "Give stop_lat and stop_lon.")
    unplaced = [name for name in used if name not in stations.positions and name not in guessed]
    if unplaced:
        taken = f"the sections at {some_of(unplaced)} are inferred from the running times alone"
        assume(path, taken, "There is no position to go by.", "Give stop_lat and stop_lon.")
    evenly = [f"{name} is repeated at even intervals" for name in repeated]
    assume(path, evenly, "frequencies.txt gives only a headway.", "List each trip to state its times.")
    blanks = {trip: [call.arrival is None and call.departure is None for call in today[trip]] for trip in today}
    filled = [f"times are interpolated in trip {trip}" for trip, blank in blanks.items() if any(blank[1:-1])]
    filled += [f"trip {trip} loses its first or last stop" for trip, blank in blanks.items() if blank[0] or blank[-1]]
    assume(path, filled, "Some of its times are blank.", "Give arrival_time and departure_time.")


def _record_seconds(path: Path, ways: dict[str, Way], today: dict[str, list[StopTime]]) -> None:
    """Record that seconds are dropped, if the feed has any, and name the runs that are then left with no time."""
    times = (time for calls in today.values() for call in calls for time in (call.arrival, call.departure))
    if not any(time and time % 60 for time in times):
        return
    reason = "The feed has seconds, and the tables have whole minutes."
    remedy = "Edit the times and min_run in timetable.csv."
    assume(path, "seconds are dropped", reason, remedy)
    instant = [
        f"{train} takes no time from {one} to {other}"
        for train, way in ways.items()
        for (one, _, departure), (other, arrival, _) in pairwise(way)
        if departure < arrival and departure // 60 == arrival // 60
    ]
    assume(path, instant, reason, remedy, doubtful=True)


def _stated_lengths(today: dict[str, list[StopTime]]) -> Lengths:
    """Return the median length of each hop for which the feed gives distances."""
    lengths = defaultdict(list)
    for calls in today.values():
        for call, following in pairwise(calls):
            if call.distance is not None and following.distance is not None and following.distance > call.distance:
                one, other = sorted((call.station, following.station))
                lengths[one, other].append(following.distance - call.distance)
    return {hop: median(stated) for hop, stated in lengths.items()}


def _routes(feed: Feed, wanted: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the routes to keep, each with its mode, and all routes, each with its agency."""
    names = {}
    agencies = {}
    modes = {}
    columns = "route_id route_type", "route_short_name agency_id"
    for line, (route, kind, name, agency) in feed.rows("routes.txt", *columns):
        if not kind.isdecimal():
            raise feed.problem("routes.txt", line, f"route_type is a number, not {kind!r}")
        names[route] = name
        agencies[route] = agency
        if int(kind[:9]) in MODES:
            modes[route] = MODES[int(kind[:9])]
    on_rails = set(modes)
    require(on_rails, f"{feed.path}: no route runs on rails")
    kept = set() if wanted else on_rails
    for choice in wanted:
        found = {choice} if choice in names else {route for route in on_rails if names[route] == choice}
        why = "does not run on rails" if found else "is not in the feed"
        require(found & on_rails, f"route={choice} {why}; the rail routes are {', '.join(sorted(on_rails)[:30])}")
        kept |= found
    return {route: modes[route] for route in kept}, agencies


def _chosen_day(path: Path, calendar: ServiceDays, day: date | None, left_out: list[str]) -> date:
    counts = calendar.counts()
    require(counts, "\n".join([f"{path}: no train runs on any day", *left_out]))
    busiest = date.fromordinal(min(counts, key=lambda ordinal: (-counts[ordinal], ordinal)))
    require(
        day is None or calendar.running(day.toordinal()),
        f"{path}: no train runs on {day}; the busiest day is {busiest}",
    )
    return day or busiest


def _train_names(numbers: dict[str, str]) -> dict[str, str]:
    """Name each train by its number where all have their own, and otherwise by its trip."""
    numbered = all(numbers.values()) and len(set(numbers.values())) == len(numbers)
    return {trip: table_name(number if numbered else trip) for trip, number in numbers.items()}


def _runs(
    stretches: dict[str, list[Way]], trips: dict[str, Trip], names: dict[str, str], starts: dict[str, list[range]]
) -> dict[str, list[TrainRun]]:
    """Make a run of each stretch of each trip, and of each start where the trip is repeated. Return them by mode."""
    runs = defaultdict(list)
    taken = set[str]()
    for trip, ways in stretches.items():
        for way in ways:
            origin, _, departure = way[0]
            periods = starts.get(trip, [[departure]])
            for start in dict.fromkeys(time for period in periods for time in period):
                name = f"{names[trip]} {_clock_text(start)}" if trip in starts else names[trip]
                name = unused_name(name.strip(), f"from {origin}", taken)
                taken.add(name)
                runs[trips[trip].mode].append(TrainRun(name, 1, _stops(way, start - departure)))
    return {mode: sorted(own, key=lambda run: (run.stops[0].arrival, run.name)) for mode, own in runs.items()}


def _stops(way: Way, shift: int) -> list[Stop]:
    """Return a way's stops in minutes, `shift` seconds later. Its minimum times are the timetabled ones."""
    calls = [(station, (arrival + shift) // 60, (departure + shift) // 60) for station, arrival, departure in way]
    running_times = [arrival - departure for (_, _, departure), (_, arrival, _) in pairwise(calls)]
    return [
        Stop(station, arrival, departure, departure - arrival, running_time)
        for (station, arrival, departure), running_time in zip(calls, [*running_times, 0], strict=True)
    ]


def _clock_text(seconds: int) -> str:
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    return f"{text}:{seconds % 60:02}" if seconds % 60 else text
