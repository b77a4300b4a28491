"""Where stations lie, and which of those positions the running times rule out."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import median_low

EARTH_KILOMETRES = 6371
FASTEST = 500  # km/h, in a straight line from stop to stop
SUSPECT = 120  # km/h, from which a sharp detour is doubted
SUSPECT_RATIO = 3  # the same, in times the usual speed
MAX_ESTIMATED = 0.3  # of the stations

Position = tuple[float, float]  # latitude and longitude
Positions = Mapping[str, Position]
Way = Sequence[tuple[str, int, int]]  # station, arrival and departure, in seconds


def kilometres(one: Position, other: Position) -> float:
    """Return the distance between two nearby positions in a straight line."""
    north = math.radians(other[0] - one[0])
    east = math.radians((other[1] - one[1] + 180) % 360 - 180)
    return EARTH_KILOMETRES * math.hypot(north, east * math.cos(math.radians((one[0] + other[0]) / 2)))


class _Hops:
    """The hops from stop to stop between stations with a position, and the speeds that those positions imply."""

    def __init__(self, ways: Iterable[Way], positions: Positions) -> None:
        self.positions = positions
        self.seconds = defaultdict[str, dict[str, int]](dict)  # the longest run from a station to each neighbour
        self.passages: set[tuple[str, str, str]] = set()  # three stations at which a train calls in a row
        self.routes: set[frozenset[str]] = set()  # the stations of each train
        for way in ways:
            self._add([call for call in way if call[0] in positions])

    def _add(self, way: Way) -> None:
        for (one, _, left), (other, arrived, _) in pairwise(way):
            if one != other:
                longest = max(arrived - left, self.seconds[one].get(other, 0))
                self.seconds[one][other] = longest
                self.seconds[other][one] = longest
        stations = [station for station, _, _ in way]
        self.routes.add(frozenset(stations))
        for passage in zip(stations, stations[1:], stations[2:], strict=False):
            if len(set(passage)) == 3:
                self.passages.add(passage)

    def speed(self, one: str, other: str, seconds: int | None = None) -> float:
        """Return the km/h in a straight line. The run gets a minute more, for the rounding of times."""
        if seconds is None:
            seconds = self.seconds[one][other]
        return 3600 * kilometres(self.positions[one], self.positions[other]) / (60 + seconds)

    def speeds_from(self, stations: Iterable[str], avoiding: Container[str]) -> list[float]:
        """Return the speeds of all hops from these stations, but for those to a station in `avoiding`."""
        return [self.speed(one, other) for one in stations for other in self.seconds[one] if other not in avoiding]


def wrong_positions(ways: Iterable[Way], positions: Positions) -> list[str]:
    """Return the stations that trains could not reach in their time, or only by a dash there and back."""
    hops = _Hops(ways, positions)
    wrong = _out_of_reach(hops)

    def fastest_first(passage: tuple[str, str, str]) -> tuple[float, tuple[str, str, str]]:
        before, station, after = passage
        return -max(hops.speed(before, station), hops.speed(station, after)), passage

    for before, station, after in sorted(hops.passages, key=fastest_first):
        if _is_sharp_detour(hops, before, station, after, wrong):
            wrong.append(station)
    for station in sorted(hops.seconds):
        if _is_remote(hops, station, wrong):
            wrong.append(station)
    return wrong + _with_copied_positions(hops, wrong)


def _with_copied_positions(hops: _Hops, wrong: list[str]) -> list[str]:
    """Of the stations that share a position, return those that fit it worse, if the trains speak against them."""
    sharing = defaultdict(list)
    for station in hops.seconds:
        if station not in wrong:
            sharing[hops.positions[station]].append(station)
    usual = median_low([speed for speed in hops.speeds_from(hops.seconds, avoiding=wrong) if speed] or [0.0])

    def misfit(station: str) -> float:
        speeds = hops.speeds_from([station], avoiding=(*sharing[hops.positions[station]], *wrong))
        return max((abs(speed - usual) for speed in speeds), default=usual / 4)

    copied = []
    for stations in sharing.values():
        best, *others = sorted(stations, key=misfit)
        # Two stations may truly lie one above the other, but then no train runs from the one to the other.
        for station in others:
            if misfit(station) > usual / 2 or any({best, station} <= route for route in hops.routes):
                copied.append(station)
    return copied


def _out_of_reach(hops: _Hops) -> list[str]:
    """Return the stations to blame for the hops that no train is fast enough for."""
    if not hops.seconds:
        return []
    too_far = {
        station: {other for other in neighbours if hops.speed(station, other) > FASTEST}
        for station, neighbours in hops.seconds.items()
    }
    latitudes, longitudes = zip(*(hops.positions[station] for station in hops.seconds), strict=True)
    middle = median_low(latitudes), median_low(longitudes)

    def blame(station: str) -> tuple[float, ...]:
        """Rank a suspect. If one hop is all that is against two stations, the one further from the rest is wrong."""
        neighbours = hops.seconds[station]
        fast = sum(hops.speed(station, other) > 2 * SUSPECT for other in neighbours)
        return fast / len(neighbours), len(too_far[station]), kilometres(hops.positions[station], middle)

    suspects = [station for station in hops.seconds if too_far[station]]
    wrong: list[str] = []
    for station in sorted(suspects, key=blame, reverse=True):
        if too_far[station] - set(wrong):
            wrong.append(station)
    for station in wrong.copy():
        if too_far[station] <= set(wrong):  # it was only the neighbour of a wrong one
            wrong.remove(station)
    return wrong


def _is_sharp_detour(hops: _Hops, before: str, station: str, after: str, wrong: list[str]) -> bool:
    """Tell whether a train would have to dash out to `station` and back, on its way from `before` to `after`."""
    if {before, station, after} & set(wrong):
        return False
    direct = hops.speed(before, after, hops.seconds[before][station] + hops.seconds[station][after])
    slower, faster = sorted((hops.speed(before, station), hops.speed(station, after)))
    if faster <= max(SUSPECT, SUSPECT_RATIO * direct):
        return False
    usual = hops.speeds_from((before, after), avoiding=(station, *wrong))
    if usual:
        return slower > 1.5 * direct and faster > 2 * max(usual)
    return slower > SUSPECT_RATIO * direct


def _is_remote(hops: _Hops, station: str, wrong: list[str]) -> bool:
    """Tell whether every hop to the station is far faster than the hops onward from its neighbours."""
    neighbours = hops.seconds[station]
    onward = hops.speeds_from(neighbours, avoiding=(station, *wrong))
    if not onward or {station, *neighbours} & set(wrong):
        return False
    slowest = min(hops.speed(station, other) for other in neighbours)
    return slowest > max(2 * SUSPECT, SUSPECT_RATIO * max(onward))


def estimated(ways: Sequence[Way], positions: Positions) -> dict[str, Position]:
    """Estimate positions for the few stations without one, from the running times to their neighbours."""
    stations = {call[0] for way in ways for call in way}
    missing = stations - set(positions)
    if len(missing) > max(1, MAX_ESTIMATED * len(stations)):
        return {}
    best: dict[str, tuple[tuple[bool, float], Position]] = {}
    for way in ways:
        if any(call[0] in missing for call in way):
            for station, doubt, position in _estimates(way, positions):
                estimate = doubt, position
                best[station] = min(best.get(station, estimate), estimate)
    return {station: position for station, (_, position) in best.items()}


def _estimates(way: Way, positions: Positions) -> Iterator[tuple[str, tuple[bool, float], Position]]:
    """Yield each station of the way that has no position, with the doubt in its estimate, and that estimate.

    One between two near neighbours is surest, and one beyond the last of them least sure.
    """
    running = [0.0]
    for call, following in pairwise(way):
        running.append(running[-1] + max(1, following[1] - call[2]))
    placed = [index for index, call in enumerate(way) if call[0] in positions]
    for index, (station, _, _) in enumerate(way):
        if station not in positions and len(placed) > 1:
            after = min(max(1, sum(placed_index < index for placed_index in placed)), len(placed) - 1)
            first = placed[after - 1]
            second = placed[after]
            one = positions[way[first][0]]
            other = positions[way[second][0]]
            share = (running[index] - running[first]) / (running[second] - running[first])
            position = one[0] + share * (other[0] - one[0]), one[1] + share * (other[1] - one[1])
            if one != other:
                yield station, (not 0 < share < 1, running[second] - running[first]), position
