"""Routes are derived from the signals of a track plan, and their times from the physics of each train."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.kinds.signalled.compiling.movements import Drive, Movement
from marl_rail.kinds.signalled.model import Stock, Stretch, TrackLayout
from marl_rail.kinds.signalled.physics import POSITION, SPEED, TIME, SpeedProfile, StallError, fastest_run
from marl_rail.railway.model import EAST, NONE, WEST, opposite

MAX_ROUTES = 500  # from one signal
ROUNDING = 0.05  # seconds or metres that the integration may be off
SAME_SPEED = 0.02  # metres a second; approaches that differ by less share their drives

Tracks = tuple[int, ...]


class TrackPlace(NamedTuple):
    """Where a train stands."""

    direction: int
    behind: Tracks  # under the train, from its tail to its head
    ahead: Tracks = ()  # the rest of its route, if it has stopped before the signal
    short: float = 0.0  # metres from its head to the end of that track, after it has reversed


class Approach(NamedTuple):
    """A train is at the point where it would have to brake for the signal at the end of these tracks."""

    speed: float
    tracks: Tracks


class MovementRun(NamedTuple):
    """The profile of a movement. Its positions count from the beginning of `tracks`."""

    profile: SpeedProfile
    tracks: Tracks
    ends: list[float]  # of each of the tracks


def whole_seconds(seconds: float) -> int:
    """Round up, so that no train is planned to be anywhere sooner than it can."""
    return math.ceil(seconds - ROUNDING)


class TrackInterlocking:
    """A route leads from a signal to the next one in the same direction, or to an end."""

    def __init__(self, plan: TrackLayout) -> None:
        self.plan = plan
        self._routes = dict[tuple[str, int], list[Tracks]]()
        self._movements = dict[Hashable, list[Movement]]()
        self._drives = dict[Hashable, Drive]()
        self._approaches = dict[Hashable, Approach]()

    def entering(self, stock: Stock, end: str, platforms: frozenset[int]) -> list[Movement]:
        place = TrackPlace(self.plan.ends[end], ())
        return [self._movement(stock, place, (), route, platforms) for route in self._routes_from(end, place.direction)]

    def appearing(self, stock: Stock, platform: int) -> list[Movement]:
        movements = []
        for direction in (EAST, WEST):
            tracks = self.plan.platforms[platform].tracks[:: 1 if direction == EAST else -1]
            place = TrackPlace(direction, self._last(tracks, stock.metres))
            held = self._sections(place.behind)
            movements.append(Movement(place, place, held, held, platform, held[-1], (), direction))
        return movements

    def onward(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> list[Movement]:
        assert isinstance(place, TrackPlace)
        key = stock, place, platforms
        if key not in self._movements:
            self._movements[key] = self._onward(stock, place, self._held_at(place), platforms)
        return self._movements[key]

    def after_turnaround(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> list[Movement]:
        assert isinstance(place, TrackPlace)
        under = self._last(place.behind, stock.metres)
        short = max(0.0, sum(self.plan.tracks[track].metres for track in under) - stock.metres)
        starts = place._replace(behind=under), TrackPlace(opposite(place.direction), under[::-1], (), short)
        return [each for start in starts for each in self._onward(stock, start, self._held_at(place), platforms)]

    def exit_of(self, movement: Movement) -> str:
        return self.plan.tracks[tracks_run(movement)[-1]].far_node(movement.direction)

    def drive(self, stock: Stock, movement: Movement, approach: Hashable) -> Drive:
        key = stock, movement, approach
        if key not in self._drives:
            self._drives[key] = self._drive(stock, movement, approach)
        return self._drives[key]

    def run(self, stock: Stock, movement: Movement, approach: Hashable) -> MovementRun:
        """Drive a movement as fast as the train can, to a stand at its end or off the railway."""
        place = movement.start
        assert isinstance(place, TrackPlace)
        way = tracks_run(movement)
        if not place.behind:
            approach = Approach(min(stock.speed, self.plan.tracks[way[0]].speed), ())
        speed, before = approach if isinstance(approach, Approach) else (0.0, place.behind)
        tracks = *before, *way
        sign = 1 if place.direction == EAST else -1
        rows = [self.plan.tracks[track] for track in tracks]
        ends = list(accumulate(row.metres for row in rows))
        signal = ends[len(before) - 1] if before else 0.0
        start = signal - place.short - speed**2 / (2 * stock.braking)
        stretches = [Stretch(row.metres, row.speed, sign * row.gradient) for row in rows]
        try:
            return MovementRun(fastest_run(stock, stretches, start, speed, movement.end is not None), tracks, ends)
        except StallError as stall:
            row = rows[min(len(rows) - 1, int(np.searchsorted(ends, stall.position + ROUNDING)))]
            rise = f"{1000 * sign * row.gradient:g} per mille on track {row.name}"
            cause = "from a stand at the signal or the platform before it" if not speed else "even at speed"
            raise InputError(f"{stock.name} is too weak for the gradient of {rise} ({row.source}), {cause}") from None

    def _drive(self, stock: Stock, movement: Movement, approach: Hashable) -> Drive:
        """A section that the tail leaves after the point of braking is cleared as if the train did brake."""
        profile, tracks, ends = self.run(stock, movement, approach)
        assert isinstance(movement.start, TrackPlace)
        is_entering = not movement.start.behind
        tail_leaves = {
            self.plan.tracks[track].section: end + stock.metres for track, end in zip(tracks, ends, strict=True)
        }
        positions = [
            -math.inf if each in movement.kept else tail_leaves.get(each, -math.inf) for each in movement.sections
        ]
        wanted = np.array([*positions, ends[-1]])
        times = profile.at(wanted)[0]
        speed, brakes = profile.points[[SPEED, TIME], profile.brakes_at].tolist()
        ends_at_a_signal = movement.end is not None and movement.platform == NONE
        if ends_at_a_signal:
            is_braking = wanted >= profile.points[POSITION, profile.brakes_at] - ROUNDING
            times[is_braking] += whole_seconds(brakes) - brakes  # since it begins to brake at a whole second
        *cleared, head_arrives = map(whole_seconds, times.tolist())
        lead = int(profile.points[SPEED, 0] / (2 * stock.braking) + ROUNDING) if is_entering else 0
        drive = Drive(head_arrives, 0, tuple(cleared), profile.work_between(0, ends[-1]), lead=lead)
        if not ends_at_a_signal:
            return drive
        behind = self._last(tracks, speed**2 / (2 * stock.braking) + stock.metres)
        onward = self._approaches.setdefault((stock, behind, round(speed / SAME_SPEED)), Approach(speed, behind))
        braking = whole_seconds(speed / stock.braking)
        return drive._replace(seconds=whole_seconds(brakes), braking=braking, approach=onward)

    def _onward(self, stock: Stock, place: TrackPlace, held: Tracks, platforms: frozenset[int]) -> list[Movement]:
        node = self.plan.tracks[place.behind[-1]].far_node(place.direction)
        routes = [place.ahead] if place.ahead else self._routes_from(node, place.direction)
        return [self._movement(stock, place, held, route, platforms) for route in routes]

    def _movement(
        self, stock: Stock, place: TrackPlace, held: Tracks, route: Tracks, platforms: frozenset[int]
    ) -> Movement:
        """Follow a route to its end, or to the first of the platforms on it. The train holds the sections `held`."""
        direction = place.direction
        sections = tuple(dict.fromkeys([*held, *self._sections(route)]))
        passed = (self.plan.platform_at.get((track, direction), NONE) for track in route)
        count, platform = next(((k, each) for k, each in enumerate(passed, 1) if each in platforms), (len(route), NONE))
        way = route[:count]
        head = self.plan.tracks[way[-1]]
        if platform == NONE and head.far_node(direction) in self.plan.ends:
            return Movement(place, None, sections, (), NONE, head.section, way, direction)
        end = TrackPlace(direction, self._last((*place.behind, *way), stock.metres), route[count:])
        return Movement(place, end, sections, self._held_at(end), platform, head.section, way, direction)

    def _routes_from(self, node: str, direction: int) -> list[Tracks]:
        """List the ways to the next signal or end. Of equal ones, each direction prefers its own side."""
        if (node, direction) not in self._routes:
            routes = []
            for route in self._ways_to_a_signal(node, direction):
                routes.append(route)
                require(len(routes) <= MAX_ROUTES, f"more than {MAX_ROUTES} routes begin at {node}; add signals")
            self._routes[node, direction] = routes[:: -1 if direction == EAST else 1]
        return self._routes[node, direction]

    def _ways_to_a_signal(self, node: str, direction: int) -> Iterator[Tracks]:
        plan = self.plan
        begun: list[Tracks] = [(track,) for track in plan.leaving.get((node, direction), ())]
        while begun:
            way = begun.pop()
            reached = plan.tracks[way[-1]].far_node(direction)
            if (reached, direction) in plan.signals or reached in plan.ends:
                yield way
            else:
                begun += [(*way, track) for track in plan.leaving[reached, direction]]

    def _held_at(self, place: TrackPlace) -> tuple[int, ...]:
        return self._sections((*place.behind, *place.ahead))

    def _sections(self, tracks: Iterable[int]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self.plan.tracks[track].section for track in tracks))

    def _last(self, tracks: Sequence[int], metres: float) -> Tracks:
        """Return the last of the tracks, as many as cover so many metres."""
        count = 0
        while count < len(tracks) and (metres > ROUNDING or not count):
            count += 1
            metres -= self.plan.tracks[tracks[-count]].metres
        return tuple(tracks[len(tracks) - count :])


def tracks_run(movement: Movement) -> Tracks:
    """Return the tracks that the head runs over in a movement on a track plan."""
    assert isinstance(movement.way, tuple)
    return movement.way
