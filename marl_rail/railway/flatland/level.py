"""A Flatland level as plain data. docs/railways/flatland.md describes its fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

FORMAT = "flatland-level"
VERSION = 1
LATEST = 10**9  # of any step number


class LevelTrain(NamedTuple):
    """This is a train as a level describes it. A cell is a row and a column."""

    start: tuple[int, int]
    heading: int
    target: tuple[int, int]
    steps_per_cell: int
    earliest_departure: int
    latest_arrival: int


@dataclass(frozen=True, eq=False)
class Level:
    """A level has a grid of Flatland's transitions, its trains and their breakdowns."""

    name: str
    grid: Sequence[Sequence[int]]
    max_steps: int
    trains: tuple[LevelTrain, ...]
    breakdown_rate: float = 0.0
    breakdown_steps: tuple[int, int] = (0, 0)  # a breakdown lasts one step more than these
    breakdowns: Sequence[Sequence[int]] = ()  # step, train, duration; in order

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grid), len(self.grid[0])

    @cached_property
    def points(self) -> int:
        """Return the number of cells with track."""
        return sum(len(row) - row.count(0) for row in self.grid)
