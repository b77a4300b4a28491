"""Where stations lie, and which of those positions the running times rule out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import median_low

EARTH_KILOMETRES = 6371
FASTEST = 500  # km/h, in a straight line from stop to stop
SUSPECT, SUSPECT_RATIO = 120, 3  # km/h; and times the usual speed, from which a sharp detour is one
MOST_ESTIMATED = 0.3  # of the stations

Position = tuple[float, float]  # latitude and longitude
Positions = Mapping[str, Position]
Way = Sequence[tuple[str, int, int]]  # station, arrival and departure, in seconds


def kilometres(one: Position, other: Position) -> float:
    north = math.radians(other[0] - one[0])
    east = math.radians((other[1] - one[1] + 180) % 360 - 180)
    return EARTH_KILOMETRES * math.hypot(north, east * math.cos(math.radians((one[0] + other[0]) / 2)))


def wrong_positions(ways: Iterable[Way], positions: Positions) -> list[str]:
    """The stations that trains could not reach in their time, or only by a dash there and back."""
    seconds = defaultdict[str, dict[str, int]](dict)
    turns = set()
    for way in ways:
        placed = [call for call in way if call[0] in positions]
        for (one, _, left), (other, arrived, _) in pairwise(placed):
            if one != other:
                seconds[one][other] = seconds[other][one] = max(arrived - left, seconds[one].get(other, 0))
        turns |= {
            (a[0], b[0], c[0])
            for a, b, c in zip(placed, placed[1:], placed[2:], strict=False)
            if len({a[0], b[0], c[0]}) == 3
        }

    def speed(one: str, other: str, time: int | None = None) -> float:
        """With a minute more, for the rounding of times."""
        return (
            3600 * kilometres(positions[one], positions[other]) / (60 + (seconds[one][other] if time is None else time))
        )

    too_fast = {one: {other for other in own if speed(one, other) > FASTEST} for one, own in seconds.items()}
    wrong: list[str] = []
    middle = [median_low(positions[each][k] for each in seconds) for k in (0, 1) if seconds]

    def blame(one: str) -> tuple[float, ...]:
        """Where one hop is all that two stations have against them, the one further from the rest is wrong."""
        fast = sum(speed(one, other) > 2 * SUSPECT for other in seconds[one])
        return fast / len(seconds[one]), len(too_fast[one]), kilometres(positions[one], (middle[0], middle[1]))

    for one in sorted((one for one in seconds if too_fast[one]), key=blame, reverse=True):
        wrong += [one] if too_fast[one] - set(wrong) else []
    for one in wrong[:]:
        if too_fast[one] <= set(wrong):  # it was only the neighbour of one
            wrong.remove(one)
    for before, station, after in sorted(turns, key=lambda turn: (-max(speed(*turn[:2]), speed(*turn[1:])), turn)):
        direct = speed(before, after, seconds[before][station] + seconds[station][after])
        slower, faster = sorted((speed(before, station), speed(station, after)))
        usual = [
            speed(one, other) for one in (before, after) for other in seconds[one] if other not in (station, *wrong)
        ]
        odd = slower > 1.5 * direct and faster > 2 * max(usual) if usual else slower > SUSPECT_RATIO * direct
        if odd and faster > max(SUSPECT, SUSPECT_RATIO * direct) and not {before, station, after} & set(wrong):
            wrong.append(station)
    for end, own in sorted(seconds.items()):
        onward = [speed(other, each) for other in own for each in seconds[other] if each != end and each not in wrong]
        slowest = min(speed(end, other) for other in own)
        if onward and not {end, *own} & set(wrong) and slowest > max(2 * SUSPECT, SUSPECT_RATIO * max(onward)):
            wrong.append(end)
    return wrong


def estimated(ways: Sequence[Way], positions: Positions) -> dict[str, Position]:
    """Positions for the few stations without one, from the running times to their neighbours."""
    stations = {call[0] for way in ways for call in way}
    missing = stations - set(positions)
    if len(missing) > max(1, MOST_ESTIMATED * len(stations)):
        return {}
    best: dict[str, tuple[tuple[bool, float], Position]] = {}
    for way in ways:
        for station, doubt, position in _estimates(way, positions) if any(call[0] in missing for call in way) else ():
            best[station] = min(best.get(station, (doubt, position)), (doubt, position))
    return {station: position for station, (_, position) in best.items()}


def _estimates(way: Way, positions: Positions) -> Iterator[tuple[str, tuple[bool, float], Position]]:
    """One between two near neighbours is surest, and one beyond the last of them least sure."""
    running = [0.0]
    for call, following in pairwise(way):
        running.append(running[-1] + max(1, following[1] - call[2]))
    placed = [k for k, call in enumerate(way) if call[0] in positions]
    for k, (station, _, _) in enumerate(way):
        if station not in positions and len(placed) > 1:
            after = min(max(1, sum(each < k for each in placed)), len(placed) - 1)
            first = placed[after - 1]
            second = placed[after]
            one = positions[way[first][0]]
            other = positions[way[second][0]]
            share = (running[k] - running[first]) / (running[second] - running[first])
            position = one[0] + share * (other[0] - one[0]), one[1] + share * (other[1] - one[1])
            if one != other:
                yield station, (not 0 < share < 1, running[second] - running[first]), position
