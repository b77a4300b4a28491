"""Draw a graph on a grid: layers from west to east, one lane for each parallel track group."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import networkx as nx

from marl_rail.railway.model import EAST, WEST, Cell, Layout, opposite

Link = tuple[int, int]


def draw(heights: Sequence[int], links: Sequence[Link]) -> tuple[list[Cell], frozenset[Cell]]:
    """Return each node's top cell, and every cell with track. Links run west to east and form no cycle."""
    layers, lanes, ways = lanes_of(len(heights), links)
    short_links = [link for way in ways for link in pairwise(way)]
    tall = [*heights, *[1] * (len(layers) - len(heights))]

    lane_heights = [1] * (max(lanes) + 1)
    for lane, height in zip(lanes, tall, strict=True):
        lane_heights[lane] = max(lane_heights[lane], height)
    # An empty row keeps neighbouring lanes from looking connected.
    lane_rows = [0, *accumulate(height + 1 for height in lane_heights)]
    ladders = _ladders(layers, lanes, short_links)
    columns = [0, *accumulate(1 + len(ladders[layer]) for layer in range(max(layers)))]
    cells = [(lane_rows[lane], columns[layer]) for lane, layer in zip(lanes, layers, strict=True)]

    track = {(row + k, column) for (row, column), height in zip(cells, tall, strict=True) for k in range(height)}
    for west, east in short_links:
        offsets = (k for k, ladder in enumerate(ladders[layers[west]]) if (west, east) in ladder)
        track.update(connector(cells[west], cells[east], bend=cells[west][1] + 1 + next(offsets, 0)))
    return cells[: len(heights)], frozenset(track)


def lanes_of(nodes: int, links: Sequence[Link]) -> tuple[list[int], list[int], list[list[int]]]:
    """Return each node's layer and lane, and the nodes along each link. One is added for each layer that it passes."""
    layers = _layers(nodes, links)
    ways = []
    for west, east in links:
        passed = range(layers[west] + 1, layers[east])
        ways.append([west, *range(len(layers), len(layers) + len(passed)), east])
        layers += passed
    return layers, _lanes(layers, [link for way in ways for link in pairwise(way)]), ways


def _layers(nodes: int, links: Sequence[Link]) -> list[int]:
    """Return each node's layer, counted from the west. A node where track begins lies just before its successors."""
    graph: nx.DiGraph[int] = nx.DiGraph(list(links))
    graph.add_nodes_from(range(nodes))
    layers = [0] * nodes
    for layer, generation in enumerate(nx.topological_generations(graph)):
        for node in generation:
            layers[node] = layer
    for node in graph:
        if graph.out_degree(node) and not graph.in_degree(node):
            layers[node] = min(layers[east] for east in graph[node]) - 1
    return layers


def _lanes(layers: list[int], links: Sequence[Link]) -> list[int]:
    """Keep each node in the lane that it comes from, or in the next free one below."""
    behind = defaultdict(list)
    members = defaultdict(list)
    for west, east in links:
        behind[east].append(west)
    for node, layer in enumerate(layers):
        members[layer].append(node)
    lanes = [0] * len(layers)
    for layer in sorted(members):
        wanted = {node: min((lanes[west] for west in behind[node]), default=0) for node in members[layer]}
        lane = -1
        for node in sorted(wanted, key=lambda node: (not behind[node], wanted[node])):
            lane = max(lane + 1, wanted[node])
            lanes[node] = lane
    return lanes


def _ladders(layers: list[int], lanes: list[int], links: Sequence[Link]) -> dict[int, list[list[Link]]]:
    """Group each layer's lane changes; those of one switch share a column."""
    ladders: dict[int, list[list[Link]]] = defaultdict(list)
    for west, east in links:
        if lanes[west] != lanes[east]:
            groups = ladders[layers[west]]
            shared = [group for group in groups if group[0][0] == west or group[0][1] == east]
            if shared:
                shared[0].append((west, east))
            else:
                groups.append([(west, east)])
    return ladders


def connector(west: Cell, east: Cell, bend: int) -> list[Cell]:
    """Return the cells of track from `west` to `east`, in order and with both ends.

    It changes rows in the column `bend`.
    """
    down = 1 if east[0] >= west[0] else -1
    return [
        *((west[0], column) for column in range(west[1], bend)),
        *((row, bend) for row in range(west[0], east[0] + down, down)),
        *((east[0], column) for column in range(bend + 1, east[1] + 1)),
    ]


def mirrored(layout: Layout) -> Layout:
    """Return the same layout with east and west exchanged."""
    last = layout.shape[1] - 1

    def turned(heading: int) -> int:
        return opposite(heading) if heading in (EAST, WEST) else heading

    places = tuple(
        replace(
            place,
            direction=turned(place.direction),
            heading=turned(place.heading),
            successors=tuple(place.successors[turned(k)] for k in range(4)) if layout.compass else place.successors,
        )
        for place in layout.places
    )
    points = tuple(replace(point, cell=(point.cell[0], last - point.cell[1])) for point in layout.points)
    track_cells = frozenset((row, last - column) for row, column in layout.track_cells)
    return replace(layout, places=places, points=points, track_cells=track_cells)
