"""Generated Flatland levels. Their sizes and timetables follow round 2 of the Flatland 3 challenge."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from marl_rail.errors import require_whole
from marl_rail.kinds.flatland.generators.level_track import City, lay_track
from marl_rail.kinds.flatland.generators.random_services import NO_ROUTE, Network
from marl_rail.kinds.flatland.railway.breakdowns import BREAKDOWN_STEPS, with_drawn_breakdowns
from marl_rail.kinds.flatland.railway.level import Level, LevelTrain, every_heading
from marl_rail.kinds.flatland.railway.moves_to_go import BackwardSearch
from marl_rail.kinds.flatland.railway.transitions import level_parts
from marl_rail.railway.model import Cell, Parts, opposite
from marl_rail.railway.splits import ANY_START, TEST_START


class Size(NamedTuple):
    trains: int
    columns: int
    rows: int
    cities: int
    steps_between_breakdowns: int


SIZES = (
    Size(7, 30, 30, 2, 540),
    Size(10, 30, 30, 2, 900),
    Size(20, 30, 30, 3, 1800),
    Size(50, 30, 35, 3, 4500),
    Size(80, 35, 30, 5, 7200),
    Size(80, 45, 35, 7, 7200),
    Size(80, 40, 60, 9, 7200),
    Size(80, 60, 40, 13, 7200),
    Size(80, 60, 60, 17, 7200),
    Size(100, 80, 120, 21, 9000),
    Size(100, 100, 80, 25, 9000),
    Size(200, 100, 100, 29, 18000),
    Size(200, 150, 150, 33, 18000),
    Size(400, 150, 150, 37, 36000),
    Size(425, 158, 158, 41, 36000),
)
MAX_MIXED_SIZE = 11
MAX_PACE = 4
CELLS_PER_CITY = 130  # of track; more than any level has had


class LevelSpec(NamedTuple):
    seed: int
    split: int
    size: int


@dataclass(frozen=True)
class RandomLevels:
    """Without a `size`, each episode draws one from 0 to MAX_MIXED_SIZE."""

    size: int | None = None
    trains: int | None = None  # in place of the size's number
    stops: bool = False  # lines call at the cities on their way, at the speeds of the ECML 2026 challenge

    count = None

    def __post_init__(self) -> None:
        require_whole(0, len(SIZES) - 1, size=self.size)
        require_whole(1, 5000, trains=self.trains)

    @property
    def largest(self) -> LevelSpec:
        return LevelSpec(0, TEST_START, MAX_MIXED_SIZE if self.size is None else self.size)

    @property
    def shape(self) -> Cell:
        sizes = SIZES[self.size or 0 : self.largest.size + 1]
        return max(size.rows for size in sizes), max(size.columns for size in sizes)

    @property
    def points(self) -> int:
        return CELLS_PER_CITY * (SIZES[self.largest.size].cities + 1)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        max_size = round(difficulty * self.largest.size)
        size = seed % (max_size + 1) if self.size is None else max_size
        return LevelSpec(seed, TEST_START if split == ANY_START else split, size)

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, LevelSpec)
        size = SIZES[picked.size]
        random = np.random.default_rng(picked)
        name = f"size_{picked.size}_seed_{picked.seed}"
        rate = 1 / size.steps_between_breakdowns
        while True:
            grid, cities = lay_track(random, (size.rows, size.columns), size.cities)
            platforms = [city.cell(0, track) for city in cities for track in range(city.tracks)]
            if np.count_nonzero(grid) > self.points or not all(grid[cell] for cell in platforms):
                continue
            count = self.trains or size.trains
            if self.stops:
                stations = tuple(tuple(city.cell(0, track) for track in range(city.tracks)) for city in cities)
                network = Network(Level(name, grid.tolist(), 0, (), known_stations=stations))
                return level_parts(network.with_services(random, count, name))
            draft = Level(name, grid.tolist(), 0, _journeys(random, cities, count), rate, BREAKDOWN_STEPS)
            if parts := _timetabled(random, draft, len(cities)):
                return parts


def _journeys(random: np.random.Generator, cities: list[City], count: int) -> tuple[LevelTrain, ...]:
    """Draw trains from even tracks to odd ones. Every second one runs back the way of the one before."""
    trains: list[LevelTrain] = []
    while len(trains) < count:
        one, other = (cities[k] for k in random.choice(len(cities), 2, replace=False))
        for origin, goal in ((one, other), (other, one)):
            start = origin.cell(0, 2 * int(random.integers(origin.tracks // 2)))
            target = goal.cell(0, 1 + 2 * int(random.integers(goal.tracks // 2)))
            heading = opposite(origin.heading) if random.integers(2) else origin.heading
            speed = Fraction(1, int(random.integers(1, MAX_PACE + 1)))
            trains.append(LevelTrain(start, heading, every_heading(target), speed, 0, 0))
    return tuple(trains[:count])


def _timetabled(random: np.random.Generator, draft: Level, cities: int) -> Parts | None:
    """Give the trains their times, and the level its breakdowns. Return None if a train has no route."""
    layout, trains, *_ = level_parts(draft)
    search = BackwardSearch(np.array([place.successors for place in layout.places]), NO_ROUTE)
    points = np.array([place.point for place in layout.places])
    to_go = {end: search.to(np.flatnonzero(points == end)) for end in {train.destination for train in trains}}
    moves = np.array([to_go[train.destination][train.origin] for train in trains])
    if moves.max() == NO_ROUTE:
        return None
    travel = (moves + 1) * [train.pace for train in trains]

    allowance = 0.2 * travel.mean()
    longest = 3 * int(8 * (sum(draft.shape) + len(trains) / cities))
    max_steps = max(1, min(int(math.ceil(1.5 * travel.max()) + allowance), longest))
    windows = np.ceil(1.3 * travel + allowance).astype(int)
    departures = random.integers(np.maximum(1, max_steps - int(0.05 * max_steps) - windows)).tolist()
    timed = tuple(
        train._replace(earliest_departure=departure, latest_arrival=departure + window)
        for train, departure, window in zip(draft.trains, departures, windows.tolist(), strict=True)
    )
    trains = tuple(replace(train, start=start) for train, start in zip(trains, departures, strict=True))
    return Parts(layout, trains, with_drawn_breakdowns(replace(draft, max_steps=max_steps, trains=timed), random))
