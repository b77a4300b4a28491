"""A station as a graph of signals. Trains stand at a signal and hold the track circuit behind it."""

from __future__ import annotations

from collections import defaultdict
from numbers import Real
from typing import Any

import networkx as nx

from marl_rail.errors import InputError, require
from marl_rail.railway.drawing import Link, draw
from marl_rail.railway.model import EAST, WEST, Cell, Layout, Place, Point, Resource


def signal_layout(
    graph: nx.DiGraph[Any], seconds: bool = False, drawing: tuple[list[Cell], frozenset[Cell]] | None = None
) -> Layout:
    """Build the layout of a graph of signals.

    Edges point east, and trains run along them either way. A switch's first edge is its main line. With `seconds`, an
    edge takes its `seconds` attribute (westwards `seconds_back`, if given); otherwise one step.
    """
    require(graph.number_of_edges(), "the graph has no track")
    if not nx.is_directed_acyclic_graph(graph):
        cycle = " -> ".join(str(edge[0]) for edge in nx.find_cycle(graph))
        raise InputError(f"signals {cycle} form a loop; give each track once, pointing east")
    names = list(graph)
    index = {name: k for k, name in enumerate(names)}
    links = [(index[west], index[east]) for west, east in graph.edges()]
    circuits = _track_circuits(links)
    circuit_of = {link: k for k, circuit in enumerate(circuits) for link in circuit}

    runs = [(link, direction) for link in links for direction in (EAST, WEST)]
    leaving = defaultdict(list)
    for place, ((west, east), direction) in enumerate(runs):
        leaving[west if direction == EAST else east, direction].append(place)
    places = []
    for (west, east), direction in runs:
        signal = east if direction == EAST else west
        duration = _seconds(graph, names[west], names[east], direction) if seconds else 1
        successors = tuple(leaving[signal, direction])
        places.append(Place(circuit_of[west, east], signal, direction, direction, successors, duration))

    cells, track_cells = drawing or draw([1] * len(names), links)
    signals_of = [sorted({signal for link in circuit for signal in link}) for circuit in circuits]
    return Layout(
        resources=tuple(Resource("-".join(str(names[signal]) for signal in signals)) for signals in signals_of),
        points=tuple(Point(str(name), cell) for name, cell in zip(names, cells, strict=True)),
        places=tuple(places),
        ends=tuple(sorted({place.point for place in places if not place.successors})),
        track_cells=track_cells,
    )


def _track_circuits(links: list[Link]) -> list[list[Link]]:
    """Group the links into circuits.

    Those that meet on the same side of a signal are one switch, and so one circuit.
    """
    sides: Any = nx.utils.UnionFind()
    for west, east in links:
        sides.union((west, EAST), (east, WEST))
    circuits = defaultdict(list)
    for link in links:
        circuits[sides[link[0], EAST]].append(link)
    return list(circuits.values())


def _seconds(graph: nx.DiGraph[Any], west: Any, east: Any, direction: int) -> int:
    edge = graph[west][east]
    value = edge.get("seconds", edge.get("weight"))
    if direction == WEST:
        value = edge.get("seconds_back", value)
    if not isinstance(value, Real) or not 0 < float(value) < 1e9:
        raise InputError(f"track {west}-{east} needs a positive `seconds`, not {value}")
    return max(1, round(float(value)))
