"""Trips that a feed lists apart are one train if a block or a transfer says that one vehicle runs them."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from marl_rail.assumptions import assume
from marl_rail.kinds.lines.gtfs.feed import Feed
from marl_rail.kinds.lines.inference.positions import Way

IN_SEAT = "4"  # these are values of transfer_type
NOT_IN_SEAT = "5"
MAX_LAYOVER = 3600  # seconds, after which a block's vehicle has probably left the platform


def through_trains(feed: Feed, ways: Mapping[str, Way], blocks: Mapping[str, str]) -> list[list[str]]:
    """Return the trips of each train, in their order. `blocks` has each trip's block_id, or an empty one."""
    transfers = _transfers(feed, ways)
    in_seat = [link for link, kind in transfers.items() if kind == IN_SEAT]
    # Whether or not passengers may stay on board, one vehicle runs both trips.
    same_vehicle = [
        link
        for link in dict.fromkeys([*transfers, *_neighbours_in_blocks(ways, blocks)])
        if transfers.get(link) != IN_SEAT
    ]
    train_of = {trip: [trip] for trip in ways}
    joined = []
    apart = []
    for trip, following in in_seat + same_vehicle:
        train = train_of[trip]
        rest = train_of[following]
        station, _, ended = ways[trip][-1]
        origin, _, departure = ways[following][0]
        are_free = train[-1] == trip and rest[0] == following and train is not rest
        fits = are_free and station == origin and ended <= departure
        if transfers.get((trip, following)) != IN_SEAT:
            shared = _stations(train, ways) & _stations(rest, ways)
            fits = fits and shared == {station} and departure - ended <= MAX_LAYOVER
        if fits:
            train += rest
            train_of |= dict.fromkeys(rest, train)
            joined.append(f"{trip} goes on as {following} at {station}")
        else:
            apart.append(f"{trip} and {following} are scheduled apart")
    remedy = "The train's name in timetable.csv settles it."
    assume(feed.path, joined, "A block_id or a transfer of type 4 or 5 joins the trips.", remedy)
    reason = "They are one vehicle in the feed, but it turns back, divides, moves empty or waits over an hour."
    assume(feed.path, apart, reason, remedy)
    return [train for trip, train in train_of.items() if train[0] == trip]


def joined_way(ways: list[Way]) -> Way:
    """Return one way through several, each of which begins where the one before has ended."""
    whole = list(ways[0])
    for way in ways[1:]:
        station, arrival, _ = whole.pop()
        _, _, departure = way[0]
        whole += [(station, arrival, departure), *way[1:]]
    return whole


def _transfers(feed: Feed, ways: Mapping[str, Way]) -> dict[tuple[str, str], str]:
    """Return the type of each transfer that links two trips of one vehicle."""
    rows = feed.rows_if_any("transfers.txt", "", "from_trip_id to_trip_id transfer_type")
    return {
        (trip, following): kind
        for _, (trip, following, kind) in rows
        if kind in (IN_SEAT, NOT_IN_SEAT) and trip in ways and following in ways
    }


def _neighbours_in_blocks(ways: Mapping[str, Way], blocks: Mapping[str, str]) -> list[tuple[str, str]]:
    trips_of = defaultdict(list)
    for trip in sorted(ways, key=lambda trip: ways[trip][0][2]):
        if blocks[trip]:
            trips_of[blocks[trip]].append(trip)
    return [link for trips in trips_of.values() for link in pairwise(trips)]


def _stations(trips: list[str], ways: Mapping[str, Way]) -> set[str]:
    return {station for trip in trips for station, _, _ in ways[trip]}
