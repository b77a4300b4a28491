"""Draw lines with stops, their timetable and their events on any Flatland map with stations.

The speeds, the weights and the rates of events are those of the ECML 2026 challenge.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from marl_rail.errors import InputError, naming, require, require_whole
from marl_rail.kinds.flatland.formats.levels import require_within_limits
from marl_rail.kinds.flatland.railway.breakdowns import with_drawn_breakdowns, with_drawn_delays
from marl_rail.kinds.flatland.railway.level import ECML_WEIGHTS, Level, LevelStop, LevelTrain, Position
from marl_rail.kinds.flatland.railway.moves_to_go import BackwardSearch
from marl_rail.kinds.flatland.railway.transitions import level_parts
from marl_rail.railway.model import NONE, Cell, Parts
from marl_rail.railway.splits import ANY_START, TEST_START

NO_ROUTE = 1 << 30
CATEGORIES = (
    (Fraction(1), 0.5),
    (Fraction(4, 5), 0.7),
    (Fraction(3, 5), 1.0),
    (Fraction(1, 2), 0.3),
)  # speed, and the probability of stopping
CATEGORY_SHARES = 0.35, 0.3, 0.25, 0.1
MAX_STOPS = 6
MAX_LINES = 28
DWELL = 2  # steps from a stop's latest arrival to its earliest departure
MAX_ATTEMPTS = 200
TRAINS_AT_ONCE = 0.01, 0.035  # for each cell of track, the minimum and the maximum that a timetable has under way
BREAKDOWNS = {"breakdown_rate": 1 / 540, "breakdown_steps": (20, 50)}
DISTURBANCES: tuple[dict[str, Any], ...] = (
    {},
    BREAKDOWNS,
    BREAKDOWNS | {"delay_rate": 1 / 10, "delay_steps": (2, 5)},
    {"breakdown_rate": 1 / 360, "breakdown_steps": (30, 60), "delay_rate": 1 / 5, "delay_steps": (3, 8)},
)


class ServiceLine(NamedTuple):
    """All trains of a line have the same start, stops, targets and speed."""

    start: Position
    calls: list[tuple[Position, ...]]  # the platforms of each stop, and last the targets
    moves: list[int]  # from the start to each of those
    speed: Fraction


class Network:
    """A network is a level's track and stations, on which services can be drawn."""

    def __init__(self, level: Level) -> None:
        self.level = level
        layout = level_parts(replace(level, trains=())).layout
        self.positions = [(*layout.points[place.point].cell, place.heading) for place in layout.places]
        self.successors = np.array([place.successors for place in layout.places])
        self.search = BackwardSearch(self.successors, NO_ROUTE)
        station_at = {cell: number for number, station in enumerate(level.stations) for cell in station}
        self.station_of = np.array([station_at.get(position[:2], NONE) for position in self.positions])
        self.platforms = np.flatnonzero(self.station_of != NONE)
        require(len(set(self.station_of[self.platforms])) > 1, "lines need a map with two stations or more")

    def with_services(self, random: np.random.Generator, count: int, name: str) -> Level:
        """Return the map with so many new trains on periodic lines, and with new events."""
        lines = [self._line(random) for _ in range(min(MAX_LINES, 1 + count // 2))]
        journey = float(np.mean([float(line.moves[-1] / line.speed) for line in lines]))
        period = max(1.0, journey * len(lines) / (self.level.points * random.uniform(*TRAINS_AT_ONCE)))
        firsts = random.uniform(0, period, len(lines))
        allowance = random.uniform(1.1, 1.4)
        trains = []
        for number in range(count):
            turn, line = divmod(number, len(lines))
            trains.append(_timetabled(lines[line], int(firsts[line] + turn * period), allowance))
        level = Level(
            name,
            self.level.grid,
            max_steps=2 * max(train.latest_arrival for train in trains),
            trains=tuple(trains),
            version=2,
            level_free=self.level.level_free,
            acceleration=self.level.acceleration,
            braking=self.level.braking,
            weights=self.level.weights if self.level.version > 1 else ECML_WEIGHTS,
            known_stations=self.level.stations,
            **DISTURBANCES[random.integers(len(DISTURBANCES))],
        )
        with naming(f"trains={count} is too many for {name}, which would have {level.max_steps:,} steps"):
            require_within_limits(level)
        return with_drawn_delays(with_drawn_breakdowns(level, random), random)

    def _line(self, random: np.random.Generator) -> ServiceLine:
        """Draw a shortest route between two stations. Some of the stations that it passes become stops."""
        speed, stop_probability = CATEGORIES[random.choice(len(CATEGORIES), p=CATEGORY_SHARES)]
        for _ in range(MAX_ATTEMPTS):
            start, end = random.choice(self.platforms, 2).tolist()
            targets = [place for place in self.platforms if self.positions[place][:2] == self.positions[end][:2]]
            to_go = self.search.to(targets)
            if self.station_of[start] != self.station_of[end] and to_go[start] < NO_ROUTE:
                break
        else:
            raise InputError("found no route from one station of the map to another")
        line = ServiceLine(self.positions[start], [], [], speed)
        passed = {NONE, self.station_of[start], self.station_of[end]}
        place = start
        while to_go[place]:
            place = min((onward for onward in self.successors[place] if onward != NONE), key=to_go.__getitem__)
            station = self.station_of[place]
            if station not in passed and random.random() < stop_probability and len(line.calls) < MAX_STOPS:
                beside = [self.positions[other] for other in self.platforms if self.station_of[other] == station]
                line.calls.append(tuple(each for each in beside if each[2] == self.positions[place][2]))
                line.moves.append(int(to_go[start] - to_go[place]))
            passed.add(station)
        line.calls.append(tuple(self.positions[target] for target in targets))
        line.moves.append(int(to_go[start]))
        return line


def _timetabled(line: ServiceLine, departure: int, allowance: float) -> LevelTrain:
    """Return a train of the line, whose running times are `allowance` times the minimum."""
    arrivals = [
        departure + DWELL * (1 + number) + math.ceil(allowance * moves / line.speed)
        for number, moves in enumerate(line.moves)
    ]
    stops = tuple(
        LevelStop(platforms, arrival, arrival + DWELL)
        for platforms, arrival in zip(line.calls[:-1], arrivals, strict=False)
    )
    return LevelTrain(line.start[:2], line.start[2], line.calls[-1], line.speed, departure, arrivals[-1], stops)


@dataclass(frozen=True, eq=False)
class RandomServices:
    """Each episode has the same map, and new services of so many trains."""

    level: Level
    trains: int

    count = None
    largest = 0, TEST_START, 1.0

    def __post_init__(self) -> None:
        require_whole(1, 2000, trains=self.trains)

    @property
    def shape(self) -> Cell:
        return self.level.shape

    @property
    def points(self) -> int:
        return self.level.points

    @cached_property
    def network(self) -> Network:
        return Network(self.level)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        return seed, TEST_START if split == ANY_START else split, difficulty

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, tuple)
        seed, split, difficulty = picked
        count = max(min(2, self.trains), round(difficulty * self.trains))
        name = f"{self.level.name}_trains_{count}_seed_{seed}"
        return level_parts(self.network.with_services(np.random.default_rng([seed, split]), count, name))
