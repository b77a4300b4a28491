"""A Flatland level as plain data. docs/railways/flatland.md describes its fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

FORMAT = "flatland-level"
VERSIONS = 1, 2
LATEST = 10**9  # of any step number
SPEED_TOLERANCE = 0.01  # as in flatland-rl

Position = tuple[int, int, int]  # a row, a column and a heading
Station = tuple[tuple[int, int], ...]  # the cells of its platforms


class LevelStop(NamedTuple):
    """A halt at any of the platforms serves the stop."""

    platforms: tuple[Position, ...]
    latest_arrival: int
    earliest_departure: int


class LevelTrain(NamedTuple):
    """A train as a level describes it. Reaching any of its targets ends its journey."""

    start: tuple[int, int]
    heading: int
    targets: tuple[Position, ...]
    speed: Fraction  # its highest, in cells a step
    earliest_departure: int
    latest_arrival: int
    stops: tuple[LevelStop, ...] = ()


class Weights(NamedTuple):
    """The weights of the penalties. The defaults are those of flatland-rl, which a level of version 1 always has."""

    cancellation: float = 1.0
    cancellation_buffer: float = 0.0
    not_reached: float = 0.0
    stop_not_served: float = 1.0
    stop_late: float = 0.2
    stop_early: float = 0.5
    collision: float = 0.0


DEFAULT_WEIGHTS = Weights()
ECML_WEIGHTS = Weights(5.0, 0.0, 100.0, 50.0, 0.5, 0.5, 250.0)


@dataclass(frozen=True, eq=False)
class Level:
    """A level has a grid of Flatland's transitions, its trains and what befalls them."""

    name: str
    grid: Sequence[Sequence[int]]
    max_steps: int
    trains: tuple[LevelTrain, ...]
    breakdown_rate: float = 0.0
    breakdown_steps: tuple[int, int] = (0, 0)  # a breakdown lasts one step more than these
    breakdowns: Any = ()  # rows of step, train and duration, in order
    version: int = 1  # which has none of the fields below, no stops, and speeds of 1 over a whole number
    level_free: tuple[tuple[int, int], ...] = ()  # the cells in which one track passes over another
    acceleration: Fraction = Fraction(1)
    braking: Fraction = Fraction(-1)
    weights: Weights = DEFAULT_WEIGHTS
    delay_rate: float = 0.0
    delay_steps: tuple[int, int] = (0, 0)
    delays: Any = ()  # as breakdowns, but each holds only for a train that stands at one of its platforms
    known_stations: tuple[Station, ...] = ()  # a drawing lists them, but a level's file does not

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grid), len(self.grid[0])

    @cached_property
    def points(self) -> int:
        """Return the number of cells with track."""
        return sum(len(row) - row.count(0) for row in self.grid)

    @cached_property
    def stations(self) -> tuple[Station, ...]:
        """Return the known stations, and the groups of cells that trains use for one stop, start or target."""
        groups = {stop.platforms for train in self.trains for stop in train.stops}
        groups |= {train.targets for train in self.trains}
        groups |= {((*train.start, train.heading),) for train in self.trains}
        station_of: dict[tuple[int, int], frozenset[tuple[int, int]]] = {}
        for group in (*self.known_stations, *groups):
            cells = frozenset((row, column) for row, column, *_ in group if self.grid[row][column])
            cells = cells.union(*(station_of.get(cell, ()) for cell in cells))
            station_of |= dict.fromkeys(cells, cells)
        return tuple(sorted({tuple(sorted(cells)) for cells in station_of.values()}))


def every_heading(cell: tuple[int, int]) -> tuple[Position, ...]:
    """Return the targets of a train that may reach the cell from any side."""
    return tuple((*cell, heading) for heading in range(4))


def speed_from(number: float) -> Fraction:
    """Return the speed that a decimal stands for: 1 over a whole number if it is near that, or else its digits."""
    nearest = Fraction(1, max(1, round(1 / number)))
    return nearest if abs(number - nearest) <= SPEED_TOLERANCE else Fraction(str(number))
