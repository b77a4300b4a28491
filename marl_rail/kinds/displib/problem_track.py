"""A DISPLIB problem in the one model: each operation is a place."""

from marl_rail.kinds.displib.problem import DispatchingProblem
from marl_rail.railway.model import EAST, Layout, Parts, Place, Point, Resource, Train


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
