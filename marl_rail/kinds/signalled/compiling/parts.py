"""A signalled problem in the one model: each operation is a place, and each section a resource and a point."""

from marl_rail.kinds.signalled.compiling.problem import SignalledProblem
from marl_rail.kinds.signalled.model import RouteTable, TrackLayout
from marl_rail.railway.drawing import Link, draw
from marl_rail.railway.model import Cell, Layout, Parts, Place, Point, Resource, Train

DEFAULT_ROUTES = 8  # there is an action for so many on any signalled railway, so that one policy serves all
TABLED_COLUMNS = 24  # of the image of a table of routes, which has no map


def track_graph(plan: TrackLayout) -> tuple[dict[str, int], list[Link]]:
    """Return the nodes' numbers, and a link from each track's western node to it and on to its eastern one.

    Tracks are numbered first. Each is a node of its own, so that parallel ones are drawn apart.
    """
    names = dict.fromkeys(node for track in plan.tracks for node in (track.west, track.east))
    nodes = {name: number for number, name in enumerate(names, len(plan.tracks))}
    links = []
    for number, track in enumerate(plan.tracks):
        links += [(nodes[track.west], number), (number, nodes[track.east])]
    return nodes, links


def _cells(infrastructure: TrackLayout | RouteTable) -> tuple[list[Cell], frozenset[Cell]]:
    """Return the cell of each section in an image, and all cells with track."""
    if isinstance(infrastructure, RouteTable):
        cells = [divmod(section, TABLED_COLUMNS) for section in range(len(infrastructure.sections))]
        return cells, frozenset(cells)
    nodes, links = track_graph(infrastructure)
    of_tracks, track_cells = draw([1] * (len(infrastructure.tracks) + len(nodes)), links)
    of_sections = dict[int, Cell]()
    for track, cell in zip(infrastructure.tracks, of_tracks, strict=False):
        of_sections.setdefault(track.section, cell)
    return [of_sections[section] for section in range(len(infrastructure.sections))], track_cells


def signalled_parts(problem: SignalledProblem) -> Parts:
    """Turn a problem into a layout and trains. The last resource stands for none."""
    infrastructure = problem.railway.infrastructure
    outside = len(problem.resources)
    places = list[Place]()
    trains = []
    for working, operations in zip(problem.workings, problem.trains, strict=True):
        first = len(places)
        for stage, operation in zip(working.journey.stages, operations, strict=True):
            head = stage.movement.head
            direction = stage.movement.direction
            successors = tuple([first + way for way in operation.successors])
            places.append(
                Place(head if stage.uses else outside, head, direction, direction, successors, operation.duration)
            )
        trains.append(Train(working.name, start=operations[0].earliest, origin=first, destination=places[-1].point))
    cells, track_cells = _cells(infrastructure)
    layout = Layout(
        resources=tuple(map(Resource, (*problem.resources, "outside"))),
        points=tuple(map(Point, infrastructure.sections, cells)),
        places=tuple(places),
        ends=(),
        track_cells=track_cells,
        can_be_drawn=isinstance(infrastructure, TrackLayout),
        min_ways=DEFAULT_ROUTES,
    )
    return Parts(layout, tuple(trains), problem=problem, epoch=problem.railway.epoch)
