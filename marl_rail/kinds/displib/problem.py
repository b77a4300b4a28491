"""A DISPLIB problem as plain data, and in the one model, where each operation is a place.

docs/railways/displib.md describes its fields.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from marl_rail.railway.model import EAST, Layout, Parts, Place, Point, Resource, Train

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


def problem_parts(problem: DispatchingProblem) -> Parts:
    """Turn a problem into a layout and trains.

    A place has the first resource of its operation. The last resource stands for none.
    """
    names = (*problem.resources, "no resource")
    places = list[Place]()
    trains = []
    for number, operations in enumerate(problem.trains):
        first = len(places)
        for operation in operations:
            resource = operation.uses[0].resource if operation.uses else len(problem.resources)
            successors = tuple(first + k for k in operation.successors)
            places.append(Place(resource, resource, EAST, EAST, successors, operation.duration))
        trains.append(Train(str(number), start=operations[0].earliest, origin=first, destination=places[-1].point))
    points = tuple(Point(name, divmod(k, problem.shape[1])) for k, name in enumerate(names))
    layout = Layout(
        resources=tuple(map(Resource, names)),
        points=points,
        places=tuple(places),
        ends=(),
        track_cells=frozenset(point.cell for point in points),
        can_be_drawn=False,
        min_ways=problem.actions - 1,
    )
    return Parts(layout, tuple(trains), problem=problem)
