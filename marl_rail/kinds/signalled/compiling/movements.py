"""A movement takes a train from one place where it may have to stand to the next: a signal, a platform or an end.

An interlocking says which movements lead on from a place, and how long they take. There is one for a track plan, and
one for a table of routes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol

from marl_rail.kinds.signalled.model import Platform, RouteTable, Stock, TabledRoute
from marl_rail.railway.model import EAST, NONE


class Movement(NamedTuple):
    """Its `sections` are locked when it begins. Those that are not `kept` are released on the way."""

    start: Hashable  # a place, as its interlocking knows it; None outside
    end: Hashable  # None if the train leaves the railway
    sections: tuple[int, ...]  # from the train's tail onwards
    kept: tuple[int, ...]  # those that a train holds while it stands at the end
    platform: int  # at which it ends with a planned stop, or NONE
    head: int  # the section in which it ends
    way: Hashable  # the tracks that the head runs over, or the tabled route
    direction: int = EAST


class Drive(NamedTuple):
    """How a train gets through a movement. Times are whole seconds from the moment at which its route is set."""

    seconds: int  # until it must begin braking for the signal, stands at its platform, or leaves with its head
    braking: int  # further seconds until it stands at the signal
    cleared: tuple[int, ...]  # for each of the sections, when the tail has left it; 0 if it is kept
    joules: float = 0.0
    approach: Hashable = None  # how it comes up to the next movement, if that is not held back; None from a stand
    lead: int = 0  # until the head of a train from outside is on the railway


class Interlocking(Protocol):
    """`platforms` are those at which the train is to make its next stop."""

    def entering(self, stock: Stock, end: str, platforms: frozenset[int]) -> Sequence[Movement]:
        """Return the movements of a train that enters at this end."""

    def appearing(self, stock: Stock, platform: int) -> Sequence[Movement]:
        """Return the movements that put a train at the platform where it begins."""

    def onward(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> Sequence[Movement]:
        """Return the movements from a place."""

    def after_turnaround(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> Sequence[Movement]:
        """Return the movements of a train that is formed at this place, in either direction."""

    def exit_of(self, movement: Movement) -> str:
        """Return the end by which a movement leaves the railway."""

    def drive(self, stock: Stock, movement: Movement, approach: Hashable) -> Drive:
        """Return the times of a movement, after the `approach` of the previous one's drive."""


class TabledPlace(NamedTuple):
    node: str
    held: tuple[int, ...]


class TabledInterlocking:
    """Takes all movements and times from a table of routes. A train that is held loses only the time that it waits."""

    def __init__(self, table: RouteTable) -> None:
        self.table = table
        self._platform_at = {platform.name: number for number, platform in enumerate(table.platforms)}
        self._routes = dict[tuple[str, str], list[TabledRoute]]()
        for route in table.routes:
            self._routes.setdefault((route.start, route.stock), []).append(route)

    def entering(self, stock: Stock, end: str, platforms: frozenset[int]) -> list[Movement]:
        return [self._movement(None, route, platforms) for route in self._routes_from(end, stock)]

    def appearing(self, stock: Stock, platform: int) -> list[Movement]:
        there: Platform = self.table.platforms[platform]
        routes = (route for route in self._routes_from("", stock) if route.end == there.name)
        return [self._movement(None, route, frozenset([platform])) for route in routes]

    def onward(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> list[Movement]:
        assert isinstance(place, TabledPlace)
        return [self._movement(place, route, platforms) for route in self._routes_from(place.node, stock)]

    def after_turnaround(self, stock: Stock, place: Hashable, platforms: frozenset[int]) -> list[Movement]:
        return self.onward(stock, place, platforms)

    def exit_of(self, movement: Movement) -> str:
        assert isinstance(movement.way, TabledRoute)
        return movement.way.end

    def drive(self, stock: Stock, movement: Movement, approach: Hashable) -> Drive:
        route = movement.way
        assert isinstance(route, TabledRoute)
        at_the_latest = route.seconds if movement.end is None else 0
        releases = {section: at_the_latest if seconds is None else seconds for section, seconds in route.releases}
        return Drive(route.seconds, 0, tuple(releases.get(section, 0) for section in movement.sections))

    def _routes_from(self, node: str, stock: Stock) -> Iterator[TabledRoute]:
        for name in dict.fromkeys(("", stock.name)):
            yield from self._routes.get((node, name), ())

    def _movement(self, place: TabledPlace | None, route: TabledRoute, platforms: frozenset[int]) -> Movement:
        listed = [section for section, _ in route.releases]
        sections = tuple(dict.fromkeys([*(place.held if place else ()), *listed]))
        if route.end in self.table.ends:
            return Movement(place, None, sections, (), NONE, listed[-1], route)
        kept = tuple(section for section, seconds in route.releases if seconds is None)
        platform = self._platform_at.get(route.end, NONE)
        stops_at = platform if platform in platforms else NONE
        return Movement(place, TabledPlace(route.end, kept), sections, kept, stops_at, (kept or listed)[-1], route)
