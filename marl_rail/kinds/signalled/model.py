"""A signalled railway as plain data, in metres, seconds and kilograms. Times are whole seconds from `epoch`."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from marl_rail.railway.model import EAST, WEST

KMH = 1 / 3.6  # in metres a second
GRAVITY = 9.80665
JOULES_IN_A_KWH = 3.6e6
LOWEST_PRIORITY = 10
LEAD_TIME = 3600  # seconds from `epoch` to the first train at least, in which that approaches the railway


class Track(NamedTuple):
    """A track joins two nodes, and belongs to one section."""

    west: str
    east: str
    metres: float
    speed: float  # its limit
    gradient: float  # the rise for each metre eastwards
    section: int
    source: str = ""  # its row, for messages

    @property
    def name(self) -> str:
        return f"{self.west}-{self.east}"

    def far_node(self, direction: int) -> str:
        """Return the node at which a train that runs in this direction leaves the track."""
        return self.east if direction == EAST else self.west


class Stretch(NamedTuple):
    """A piece of track as a train meets it."""

    metres: float
    speed: float
    gradient: float


class Platform(NamedTuple):
    """A platform lies along tracks that follow each other, from west to east. A train stops at its far end."""

    station: str
    name: str
    tracks: tuple[int, ...]
    metres: float


@dataclass(frozen=True, eq=False)
class TrackLayout:
    """The track and its signals, from which routes and running times are derived."""

    sections: tuple[str, ...]
    platforms: tuple[Platform, ...]
    tracks: tuple[Track, ...]
    signals: frozenset[tuple[str, int]]  # each a node and a direction

    @cached_property
    def leaving(self) -> dict[tuple[str, int], list[int]]:
        """Return the tracks that lead on from each node in each direction."""
        leaving = defaultdict(list)
        for number, track in enumerate(self.tracks):
            leaving[track.west, EAST].append(number)
            leaving[track.east, WEST].append(number)
        return dict(leaving)

    @cached_property
    def ends(self) -> dict[str, int]:
        """Return the nodes that have track on one side only, each with the direction in which trains enter there."""
        return {
            node: direction
            for node, direction in self.leaving
            if (node, EAST) not in self.leaving or (node, WEST) not in self.leaving
        }

    @cached_property
    def platform_at(self) -> dict[tuple[int, int], int]:
        """Return the platform that ends with each track, for a train in each direction."""
        eastern = {(platform.tracks[-1], EAST): number for number, platform in enumerate(self.platforms)}
        return eastern | {(platform.tracks[0], WEST): number for number, platform in enumerate(self.platforms)}


class TabledRoute(NamedTuple):
    """A route whose times are stated. They count from the second at which it is set."""

    name: str
    stock: str  # for which it holds, or "" for all
    start: str  # a node; "" places a train that begins at the platform `end`
    end: str
    seconds: int  # until the train may have its next route, or stands at the platform
    releases: tuple[tuple[int, int | None], ...]  # each section, and when it is released; None while the train is on it


@dataclass(frozen=True, eq=False)
class RouteTable:
    """Routes with their blocking times, in place of track, signals and physics. A platform is named after its node."""

    sections: tuple[str, ...]
    platforms: tuple[Platform, ...]
    routes: tuple[TabledRoute, ...]
    ends: frozenset[str] = frozenset()  # the nodes at which trains enter or leave


@dataclass(frozen=True, eq=False)
class Stock:
    """A type of train. It has a constant `acceleration`, or else a tractive effort and a resistance."""

    name: str
    metres: float = 0.0
    speed: float = 0.0
    braking: float = 0.0
    kilograms: float = 0.0
    acceleration: float = 0.0
    rotating_mass_factor: float = 1.0
    effort: tuple[tuple[float, float], ...] = ()  # newtons against speed
    resistance: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the newtons are a + b * speed + c * speed ** 2


class TimetabledStop(NamedTuple):
    """A train stops at one of these platforms."""

    station: str
    platforms: frozenset[int]
    min_halt: int = 0
    earliest: int = 0  # it does not leave before this
    due: int | None = None  # leaving after this counts as delay
    source: str = ""


@dataclass(frozen=True)
class Service:
    """One train. Without an `entry` it begins at its first stop, and without an `exit` it ends at its last."""

    name: str
    stock: Stock
    entry: str | None
    exit: str | None
    enters: int
    stops: tuple[TimetabledStop, ...] = ()
    due: int | None = None  # at its exit or its last stop; by default when it would be there alone
    priority: int = 1
    forms: str | None = None
    turnaround: int = 0
    follows: str | None = None  # it does not enter before that train
    is_in_place: bool = False  # it stands at its platform from the beginning
    source: str = ""


class Connection(NamedTuple):
    """A train does not leave a stop until so many seconds after its feeder has arrived at the same station."""

    feeder: str
    feeder_stop: int  # the index among that train's stops
    train: str
    stop: int
    seconds: int


@dataclass(frozen=True, eq=False)
class SignalledRailway:
    """The infrastructure with its timetable."""

    infrastructure: TrackLayout | RouteTable
    services: tuple[Service, ...]
    epoch: datetime
    connections: tuple[Connection, ...] = ()

    @cached_property
    def diagrams(self) -> list[tuple[Service, ...]]:
        """Return the diagram of each set of vehicles: a train, and those that it forms one after the other."""
        by_name = {service.name: service for service in self.services}
        formed = {service.forms for service in self.services}
        diagrams = []
        for first in self.services:
            if first.name not in formed:
                diagram = [first]
                while diagram[-1].forms:
                    diagram.append(by_name[diagram[-1].forms])
                diagrams.append(tuple(diagram))
        return diagrams
