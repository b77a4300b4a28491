"""Shortest routes through a layout."""

from __future__ import annotations

import networkx as nx

from marl_rail.errors import InputError, require, require_one_of
from marl_rail.railway.model import HEADINGS, NONE, Layout, Train


def place_graph(layout: Layout) -> nx.DiGraph[int]:
    """Return the places and the moves between them, weighted by the `duration` of the place entered."""
    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_nodes_from(range(len(layout.places)))
    for k, place in enumerate(layout.places):
        for successor in place.successors:
            if successor != NONE:
                graph.add_edge(k, successor, duration=layout.places[successor].duration)
    return graph


def distances(layout: Layout, destinations: list[int]) -> list[dict[int, int]]:
    """Return for each destination the ticks from leaving a place to leaving the railway, where it has a route."""
    backwards = place_graph(layout).reverse(copy=False)
    tables = []
    for point in destinations:
        there = [k for k, place in enumerate(layout.places) if place.point == point]
        # At an end, a train that faces inwards has not arrived.
        arrived = [k for k in there if not backwards.in_degree(k)] or there
        lengths = nx.multi_source_dijkstra_path_length(backwards, arrived, weight="duration") if arrived else {}
        tables.append({place: int(length) for place, length in lengths.items()})
    return tables


def routed_train(
    layout: Layout,
    name: str,
    origin: str,
    destination: str,
    start: int = 0,
    priority: int = 1,
    heading: str | None = None,
) -> Train:
    """Return a train that enters at the end `origin` and chooses its own route to the end `destination`.

    With a `heading`, both may be any cell of a grid.
    """
    if heading is not None:
        place, point = _between_cells(layout, name, origin, destination, heading)
        return Train(name, priority, start, origin=place, destination=point)
    ends = {layout.points[point].name: point for point in layout.ends}
    for end in (origin, destination):
        require(end in ends, f"train {name}: {end} is not an end of the layout; the ends are {', '.join(ends)}")
    graph = place_graph(layout)
    (distance,) = distances(layout, [ends[destination]])
    # The way in uses the same resource as the way out.
    gates = {place.resource for place in layout.places if place.point == ends[origin]}
    entries = [k for k in distance if not graph.in_degree(k) and layout.places[k].resource in gates]
    if origin == destination or not entries:
        raise InputError(f"train {name}: no route leads from {origin} to {destination}")
    return Train(name, priority, start, origin=min(entries, key=distance.__getitem__), destination=ends[destination])


def _between_cells(layout: Layout, name: str, origin: str, destination: str, heading: str) -> tuple[int, int]:
    require(layout.compass, f"train {name}: a heading is for a grid")
    require_one_of(f"train {name}: heading", heading, HEADINGS)
    points = {point.name: k for k, point in enumerate(layout.points)}
    for cell in (origin, destination):
        require(cell in points, f"train {name}: there is no track at {cell}")
    stand = points[origin], HEADINGS.index(heading)
    places = [k for k, place in enumerate(layout.places) if (place.point, place.heading) == stand]
    require(places, f"train {name}: no train can stand at {origin} heading {heading}")
    return places[0], points[destination]
