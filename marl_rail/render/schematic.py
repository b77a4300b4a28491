"""Where the track runs on a railway that has no map: the cells of each point, and of each link between two."""

import heapq
from collections import defaultdict
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import networkx as nx

from marl_rail.errors import require
from marl_rail.railway.drawing import Link, connector
from marl_rail.railway.model import NONE, Cell, Layout, Railway
from marl_rail.sim.registry import rulebook_class


class Schematic(NamedTuple):
    """A schematic gives cells to the points of a railway without a map, and to the links between them."""

    cells: list[Cell]  # of each point's first track
    ways: dict[Link, list[Cell]]  # from the western point to the eastern one


def require_map(railway: Railway) -> None:
    """Raise InputError if the railway's track cannot be drawn."""
    description = rulebook_class(railway).description
    require(railway.layout.can_be_drawn, f"{railway.name} is {description}, which has no map to draw")


def has_stations(layout: Layout) -> bool:
    """Tell whether the layout is a line or a freight railway, whose resources are stations and sections."""
    return any(resource.is_station for resource in layout.resources)


@lru_cache(maxsize=16)
def schematic_of(railway: Railway) -> Schematic:
    """Lay out a line, a freight railway or a graph of signals for drawing."""
    layout = railway.layout
    cells = [point.cell for point in railway.layout.points]
    moves = {(place.point, layout.places[to].point) for place in layout.places for to in place.successors if to != NONE}
    links = sorted({(a, b) if cells[a][1] < cells[b][1] else (b, a) for a, b in moves if cells[a][1] != cells[b][1]})
    if has_stations(layout):
        return _branches_apart(layout, links)
    links = sorted({*links, *((a, b) if cells[a][1] < cells[b][1] else (b, a) for a, b in signals_of(layout))})
    return Schematic(cells, {(a, b): _along_track(layout, set(cells), cells[a], cells[b]) for a, b in links})


def signals_of(layout: Layout) -> list[Link]:
    """Return the points between which each place of a graph of signals runs. Its reverse is beside it in the list."""
    return [(layout.places[k ^ 1].point, place.point) for k, place in enumerate(layout.places)]


def _along_track(layout: Layout, points: set[Cell], west: Cell, east: Cell) -> list[Cell]:
    """Return the cells from one signal to the next, with the fewest bends and past no other signal."""
    heap = [(0, [west])]
    seen = set()
    while heap:
        cost, way = heapq.heappop(heap)
        cell = way[-1]
        if cell == east:
            return way
        last_step = tuple(way[-2:])
        if last_step in seen:
            continue
        seen.add(last_step)
        steps = [(0, 1)] if cell == west else [(0, 1), (1, 0), (-1, 0)]
        for down, right in steps:
            onward = cell[0] + down, cell[1] + right
            is_plain_track = onward in layout.track_cells and onward not in points and onward[1] < east[1]
            if (onward == east and right) or is_plain_track:
                bends = len(way) > 1 and (cell[0] - way[-2][0]) != down
                heapq.heappush(heap, (cost + (5 if bends else 1), [*way, onward]))
    return connector(west, east, min(west[1] + 1, east[1]))


def _branches_apart(layout: Layout, links: list[Link]) -> Schematic:
    """Lay out a line with room for each branch. The image observation packs them so closely that they seem to join."""
    blocks, heights = _blocks(layout)
    graph: nx.DiGraph[Cell] = nx.DiGraph([(blocks[a], blocks[b]) for a, b in links])
    graph.add_nodes_from(heights)
    layers = {column: k for k, column in enumerate(sorted({column for _, column in heights}))}
    lanes = _lanes(graph, {block: layers[block[1]] for block in heights})
    rows = {}
    row = 0
    for lane in sorted(set(lanes.values())):
        rows[lane] = row
        row += 2 + max(heights[block] for block in heights if lanes[block] == lane)
    forks = defaultdict[int, list[Cell]](list)  # before each layer: the blocks from which a link changes its lane there
    for west, east in sorted(graph.edges):
        if lanes[west] != lanes[east] and west not in forks[layers[east[1]]]:
            forks[layers[east[1]]].append(west)
    columns = []
    column = -1
    for layer in range(len(layers)):
        column += 1 + len(forks[layer])
        columns.append(column)
    tops = {block: (rows[lanes[block]], columns[layers[block[1]]]) for block in heights}
    cells = [
        (tops[block][0] + point.cell[0] - block[0], tops[block][1])
        for point, block in zip(layout.points, blocks, strict=True)
    ]

    def way(west: Cell, east: Cell) -> list[Cell]:
        forking = forks[layers[east[1]]]
        columns_early = len(forking) - forking.index(west) if west in forking else 0
        return connector(tops[west], tops[east], tops[east][1] - columns_early)

    return Schematic(cells, {(a, b): way(blocks[a], blocks[b]) for a, b in links})


def _blocks(layout: Layout) -> tuple[list[Cell], dict[Cell, int]]:
    """Return the top cell of each point's block, and the heights of the blocks.

    Points that lie beside each other are one block: a station or a section.
    """
    tracks = {place.point: layout.resources[place.resource].tracks for place in layout.places}
    blocks = [(0, 0)] * len(layout.points)
    heights = dict[Cell, int]()
    top = (0, NONE)
    for point in sorted(range(len(blocks)), key=lambda point: layout.points[point].cell[::-1]):
        row, column = layout.points[point].cell
        if column != top[1] or row > top[0] + heights[top]:
            top = row, column
        blocks[point] = top
        heights[top] = max(heights.get(top, 0), row - top[0] + tracks.get(point, 1))
    return blocks, heights


def _lanes(graph: "nx.DiGraph[Cell]", layers: dict[Cell, int]) -> dict[Cell, int]:
    """Give each block a lane. The longest way on keeps its lane, and any other takes the nearest that is long empty."""
    length: dict[Cell, int] = {}
    for block in sorted(graph, key=layers.__getitem__, reverse=True):
        length[block] = 1 + max((length[east] for east in graph[block]), default=0)
    lanes = dict[Cell, int]()
    taken_until = defaultdict[int, int](lambda: -9)
    for block in sorted(graph, key=lambda node: (layers[node], -length[node], node)):
        behind = [lanes[west] for west in graph.predecessors(block)]
        kept = [
            lanes[west]
            for west in graph.predecessors(block)
            if not any(lanes.get(sibling) == lanes[west] for sibling in graph[west])
        ]
        free = [lane for lane in kept if taken_until[lane] < layers[block]]
        nearby = (min(behind, default=0) + side * far for far in count() for side in (1, -1))
        long_empty = (lane for lane in nearby if taken_until[lane] < layers[block] - 2)
        lane = min(free, key=abs) if free else next(long_empty)
        lanes[block] = lane
        taken_until[lane] = max([layers[block], *(layers[east] - 1 for east in graph[block])])
    return lanes
