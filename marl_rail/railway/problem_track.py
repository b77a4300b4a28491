"""A DISPLIB problem in the one model: each operation is a place."""

from collections.abc import Hashable
from dataclasses import dataclass

from marl_rail.errors import require
from marl_rail.railway.model import EAST, Cell, Layout, Place, Point, Resource, Train
from marl_rail.railway.problem import DispatchingProblem

Parts = tuple[Layout, tuple[Train, ...], None, DispatchingProblem]


def problem_parts(problem: DispatchingProblem) -> Parts:
    """A place has the first resource of its operation. The last resource stands for none."""
    names, places, trains = (*problem.resources, "no resource"), list[Place](), []
    for number, operations in enumerate(problem.trains):
        first = len(places)
        for operation in operations:
            resource = operation.uses[0].resource if operation.uses else len(problem.resources)
            successors = tuple(first + k for k in operation.successors)
            places.append(Place(resource, resource, EAST, EAST, successors, operation.duration))
        trains.append(Train(str(number), start=operations[0].earliest, origin=first, destination=places[-1].point))
    points = tuple(Point(name, divmod(k, problem.shape[1])) for k, name in enumerate(names))
    layout = Layout(tuple(map(Resource, names)), points, tuple(places), (), frozenset(each.cell for each in points))
    return layout, tuple(trains), None, problem


@dataclass(frozen=True, eq=False)
class ProblemFolder:
    """Seeds that follow each other take its problems in turn."""

    problems: tuple[DispatchingProblem, ...]

    def __post_init__(self) -> None:
        names = [problem.name for problem in self.problems]
        twice = next((name for name in names if names.count(name) > 1), None)
        require(twice is None, f"two problem files are called {twice}; keep one")
        widest = max(self.problems, key=lambda problem: problem.actions)
        alike = all(problem.actions == widest.actions for problem in self.problems)
        require(alike, f"{widest.name} needs {widest.actions} actions, and others fewer; give it a folder of its own")

    @property
    def count(self) -> int:
        return len(self.problems)

    @property
    def largest(self) -> int:
        return max(range(self.count), key=lambda k: len(self.problems[k].trains))

    @property
    def shape(self) -> Cell:
        return max(each.shape[0] for each in self.problems), max(each.shape[1] for each in self.problems)

    @property
    def points(self) -> int:
        return 1 + max(len(problem.resources) for problem in self.problems)

    def pick(self, seed: int, split: int, level: float) -> Hashable:
        return seed % self.count

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, int)
        return problem_parts(self.problems[picked])
