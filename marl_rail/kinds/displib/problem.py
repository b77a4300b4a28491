"""A DISPLIB problem as plain data. docs/railways/displib.md describes its fields. A tick is a second."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

MAX_SUCCESSORS = 62  # the simulator has a bit for each
DEFAULT_SUCCESSORS = 24  # there is an action for so many in any problem, so that one policy serves all


class Charge(NamedTuple):
    """Starting at `threshold` or later costs `increment`, and `coeff` for each second after it."""

    threshold: int
    coeff: int
    increment: int


class ResourceUse(NamedTuple):
    """An operation holds a resource, and releases it some time after its end."""

    resource: int
    release: int  # seconds after the operation's end from which another train may take it


class Operation(NamedTuple):
    """An operation is one step of a train's journey. It must start between `earliest` and `latest`."""

    successors: tuple[int, ...]
    duration: int
    earliest: int
    latest: int | None
    uses: tuple[ResourceUse, ...]
    charges: tuple[Charge, ...] = ()


@dataclass(frozen=True, eq=False)
class DispatchingProblem:
    """A problem has named resources, and a list of operations for each train."""

    name: str
    resources: tuple[str, ...]
    trains: tuple[tuple[Operation, ...], ...]

    @cached_property
    def actions(self) -> int:
        """Return the number of actions: one to wait, and one for each successor that an operation may have."""
        return 1 + max(DEFAULT_SUCCESSORS, *(len(operation.successors) for train in self.trains for operation in train))

    @property
    def shape(self) -> tuple[int, int]:
        """Return the rows and columns of the problem's image.

        A problem has no map, so images show its resources row by row, and then a cell for trains that hold none.
        """
        columns = math.isqrt(len(self.resources)) + 1
        return len(self.resources) // columns + 1, columns

    @property
    def points(self) -> int:
        """Return the number of cells in use: one for each resource, and one for trains that hold none."""
        return len(self.resources) + 1
