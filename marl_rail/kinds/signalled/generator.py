"""`env=signalled`: a new row of stations in each episode, with express, stopping and freight trains."""

import random
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from marl_rail.errors import require_whole
from marl_rail.formats.tables.times import HOUR, UNDATED
from marl_rail.kinds.signalled.compiling.parts import signalled_parts
from marl_rail.kinds.signalled.compiling.problem import compile_problem
from marl_rail.kinds.signalled.compiling.workings import WorkingFactory
from marl_rail.kinds.signalled.formats.track import TrackRow, track_plan
from marl_rail.kinds.signalled.model import (
    KMH,
    LEAD_TIME,
    Service,
    SignalledRailway,
    Stock,
    TimetabledStop,
    TrackLayout,
)
from marl_rail.railway.model import EAST, WEST, Cell, Parts
from marl_rail.railway.splits import ANY_START, HELD_OUT_LAYOUTS, TEST_START, split_of

MIN_SIZE = 3
MAX_SIZE = 50
MIN_TRAINS = 6
MAX_TRAINS = 5000
MAX_LOOPS = 2  # of a station, beside its main tracks
MAX_BLOCKS = 3  # between two stations
DOUBLE_TRACK_SHARE = 0.3
LOOP_METRES = 350, 350, 750, 750, 750  # a freight train does not fit into the short ones
SWITCH_METRES = 60
SINGLE_TRACK_HEADWAYS = 380, 620  # the mean seconds from one train to the next, in both directions together
DOUBLE_TRACK_HEADWAYS = 130, 200


class TrainType(NamedTuple):
    stock: Stock
    priority: int
    stopping: float  # the probability of a stop at a station


TRAIN_TYPES = (
    TrainType(Stock("express", 250, 160 * KMH, 0.6, 450e3, 0.5), 1, 0.15),
    TrainType(Stock("regional", 110, 120 * KMH, 0.8, 180e3, 0.9), 2, 0.85),
    TrainType(Stock("freight", 600, 90 * KMH, 0.3, 1600e3, 0.2), 4, 0.0),
)


class Pattern(NamedTuple):
    """The shape of a railway's track, by which it belongs to a split."""

    is_double: bool
    loops: tuple[tuple[int, int], ...]  # of each station: how many, and their length
    blocks: tuple[int, ...]  # before each station, and after the last


class SignalledSpec(NamedTuple):
    seed: int
    split: int
    size: int
    trains: int


@dataclass(frozen=True)
class RandomSignalled:
    """Each episode has `size` stations and `trains` trains. A railway is held out by the shape of its track."""

    size: int = 5
    trains: int = 20

    count = None

    def __post_init__(self) -> None:
        require_whole(MIN_SIZE, MAX_SIZE, size=self.size)
        require_whole(1, MAX_TRAINS, trains=self.trains)

    @property
    def shape(self) -> Cell:
        return 4 * (1 + MAX_LOOPS), 4 * (3 + MAX_BLOCKS) * (self.size + 1)

    @property
    def points(self) -> int:
        return 2 * (3 + MAX_LOOPS + MAX_BLOCKS) * (self.size + 1)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        def grown(minimum: int, maximum: int) -> int:
            return min(maximum, minimum + round(difficulty * (maximum - minimum)))

        return SignalledSpec(seed, split, grown(MIN_SIZE, self.size), grown(MIN_TRAINS, self.trains))

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, SignalledSpec)
        rng = random.Random(zlib.crc32(repr(picked[:2]).encode()) << 64 | picked.seed)
        pattern = _draw_pattern(rng, picked.size)
        while not _is_in_split(pattern, picked.split):
            pattern = _draw_pattern(rng, picked.size)
        plan = _draw_plan(rng, pattern)
        factory = WorkingFactory(plan)
        services = _draw_services(rng, plan, pattern, factory, picked.trains)
        railway = SignalledRailway(plan, services, UNDATED + 5 * HOUR)
        return signalled_parts(compile_problem(railway, "signalled", factory))


def _draw_pattern(rng: random.Random, size: int) -> Pattern:
    is_double = rng.random() < DOUBLE_TRACK_SHARE
    counts = (0, 1, 1) if is_double else (1, 1, 1, MAX_LOOPS)
    loops = tuple((rng.choice(counts), rng.choice(LOOP_METRES)) for _ in range(size))
    return Pattern(is_double, loops, tuple(rng.randint(1 + is_double, MAX_BLOCKS) for _ in range(size + 1)))


def _is_in_split(pattern: Pattern, split: int) -> bool:
    mirrored = Pattern(pattern.is_double, pattern.loops[::-1], pattern.blocks[::-1])
    own = split_of(zlib.crc32(repr(min(pattern, mirrored)).encode()), HELD_OUT_LAYOUTS)
    return own != TEST_START if split == ANY_START else own == split


def _draw_plan(rng: random.Random, pattern: Pattern) -> TrackLayout:
    """Lay one line for both directions, or one for each. A node is named after its station, its side and its track."""
    kmh = rng.choice([100, 120, 140, 160])
    switch_kmh = rng.choice([40, 60, 80])
    distances = [rng.uniform(2500, 7000) for _ in pattern.blocks]
    lines = {"A": (EAST,), "B": (WEST,)} if pattern.is_double else {"": (EAST, WEST)}
    rows = []
    signals = set[tuple[str, int]]()
    for line, directions in lines.items():
        node = f"West{line}"
        for number, (blocks, metres) in enumerate(zip(pattern.blocks, distances, strict=True), 1):
            station = f"S{number}"
            home = f"{station}w{line}" if number <= len(pattern.loops) else f"East{line}"
            nodes = [node, *(f"B{number}{line}.{block}" for block in range(1, blocks)), home]
            rows += [TrackRow(west, east, round(metres / blocks), kmh) for west, east in pairwise(nodes)]
            signals |= {(each, EAST) for each in nodes[1:] if EAST in directions}
            signals |= {(each, WEST) for each in nodes[:-1] if WEST in directions}
            if number > len(pattern.loops):
                break
            loops, loop_metres = pattern.loops[number - 1]
            node = f"{station}e{line}"
            for track in (f"{1 + loop}{line}" for loop in range(1 + loops)):
                limit = kmh if track.startswith("1") else switch_kmh
                west, east = f"{station}w.{track}", f"{station}e.{track}"
                rows.append(TrackRow(home, west, SWITCH_METRES, limit))
                rows.append(TrackRow(west, east, loop_metres, limit, 0, f"{station} track {track}", track, station))
                rows.append(TrackRow(east, node, SWITCH_METRES, limit))
                signals |= {(east if direction == EAST else west, direction) for direction in directions}
    return track_plan(rows, frozenset(signals))


def _draw_services(
    rng: random.Random, plan: TrackLayout, pattern: Pattern, factory: WorkingFactory, count: int
) -> tuple[Service, ...]:
    """Draw a timetable in which each train is planned as if it were alone, with a little recovery time."""
    stations = list(dict.fromkeys(platform.station for platform in plan.platforms))
    platforms = {
        name: frozenset(k for k, each in enumerate(plan.platforms) if each.station == name) for name in stations
    }
    served = [[name for name in stations if rng.random() < each.stopping] for each in TRAIN_TYPES]
    shares = rng.uniform(0.2, 0.5), rng.uniform(0.3, 0.6), rng.uniform(0.15, 0.5)
    period = count * rng.uniform(*(DOUBLE_TRACK_HEADWAYS if pattern.is_double else SINGLE_TRACK_HEADWAYS))
    recovery = 1 + rng.uniform(0, 0.08)
    min_halt = rng.choice([30, 45, 60])
    services = []
    for number, enters in enumerate(sorted(LEAD_TIME + int(rng.random() * period) for _ in range(count)), 1):
        kind = rng.choices(range(len(TRAIN_TYPES)), shares)[0]
        stock, priority, _ = TRAIN_TYPES[kind]
        step = rng.choice([1, -1])
        line = {1: "A", -1: "B"}[step] if pattern.is_double else ""
        entry, exit_end = (f"West{line}", f"East{line}")[::step]
        stops = tuple(TimetabledStop(name, platforms[name], min_halt) for name in served[kind][::step])
        service = Service(f"{stock.name[0].upper()}{number}", stock, entry, exit_end, enters, stops, priority=priority)
        *arrivals, due = (
            enters + round(recovery * (time - enters)) for time in factory.working((service,)).times_alone()
        )
        departures = [arrival + min_halt for arrival in arrivals]
        stops = tuple(stop._replace(earliest=time, due=time) for stop, time in zip(stops, departures, strict=True))
        services.append(replace(service, stops=stops, due=due))
    return tuple(services)
