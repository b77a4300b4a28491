"""Lines and branching networks: stations joined by sections, and trains that call at them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import networkx as nx

from marl_rail.errors import require
from marl_rail.railway.drawing import draw
from marl_rail.railway.model import EAST, WEST, Layout, Leg, Place, Point, Resource, Train

MAX_STATIONS = 20_000
MAX_TRACKS_IN_ALL = 500_000


class Stop(NamedTuple):
    """A stop is one row of a timetable."""

    station: str
    arrival: int
    departure: int
    min_halt: int
    min_run: int  # in the section after the station


class Line:
    """A line is built from an undirected graph of stations and sections. Each may have `tracks`, by default 1."""

    def __init__(self, graph: nx.Graph[Any]) -> None:
        require(graph.number_of_nodes(), "the line has no stations")
        require(not nx.number_of_selfloops(graph), "a section must join two different stations")
        require(len(graph) <= MAX_STATIONS, f"more than {MAX_STATIONS:,} stations")
        order = _west_to_east(graph)
        self.stations = {str(name): k for k, name in enumerate(order)}
        resources = [Resource(str(name), _tracks(graph.nodes[name], name), is_station=True) for name in order]
        self.sections: dict[tuple[str, str], int] = {}  # (from, to) -> place
        links = []
        for one, other, attributes in graph.edges(data=True):
            west, east = sorted((str(one), str(other)), key=self.stations.__getitem__)
            section = len(resources)
            resources.append(Resource(f"{west}-{east}", _tracks(attributes, f"{west}-{east}")))
            self.sections[west, east] = _place(section, EAST)
            self.sections[east, west] = _place(section, WEST)
            links += [(self.stations[west], section), (section, self.stations[east])]
        tracks = sum(resource.tracks for resource in resources)
        require(
            tracks <= MAX_TRACKS_IN_ALL, f"{tracks:,} tracks in all are more than the limit of {MAX_TRACKS_IN_ALL:,}"
        )

        onward = defaultdict(list)
        for left, right in links:
            onward[left, EAST].append(_place(right, EAST))
            onward[right, WEST].append(_place(left, WEST))
        places = tuple(
            Place(k, k, way, way, tuple(onward[k, way])) for k in range(len(resources)) for way in (EAST, WEST)
        )
        cells, track_cells = draw([resource.tracks for resource in resources], links)
        self.layout = Layout(
            resources=tuple(resources),
            points=tuple(Point(resource.name, cell) for resource, cell in zip(resources, cells, strict=True)),
            places=places,
            ends=tuple(sorted({place.point for place in places if not place.successors})),
            track_cells=track_cells,
        )

    @cached_property
    def _graph(self) -> nx.Graph[str]:
        return nx.Graph(list(self.sections))

    def way(self, station: str, other: str) -> list[str]:
        """Return the way with the fewest stations from one to the other, with both. It is empty if there is none."""
        try:
            return list(nx.shortest_path(self._graph, station, other))
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return []

    def train(self, name: str, priority: int, stops: Sequence[Stop]) -> Train:
        """Return a train that calls at `stops`. In a station it faces the way that it will leave."""
        legs = []
        direction = EAST
        for stop, following in zip(stops, [*stops[1:], None], strict=True):
            section = self.sections[stop.station, following.station] if following else None
            if section is not None:
                direction = self.layout.places[section].direction
            station = _place(self.stations[stop.station], direction)
            legs.append(Leg(station, stop.min_halt, stop.departure, stop.departure, stop.arrival))
            if section is not None:
                legs.append(Leg(section, stop.min_run))
        return Train(name, priority, start=stops[0].arrival, itinerary=tuple(legs))


def _place(resource: int, direction: int) -> int:
    return 2 * resource + (1 if direction == WEST else 0)


def _tracks(attributes: dict[str, Any], name: object) -> int:
    tracks = attributes.get("tracks", 1)
    is_whole = isinstance(tracks, Real) and tracks % 1 == 0  # pandas makes 2.0 of 2
    require(is_whole and tracks >= 1, f"{name} needs a whole number of 1 or more tracks, not {tracks!r}")
    return int(tracks)


def _west_to_east(graph: nx.Graph[Any]) -> list[Any]:
    """Return the stations in order of their distance from the first terminus of their network."""
    order: dict[Any, None] = {}
    for station in sorted(graph, key=lambda station: len(graph[station]) > 1):
        if station not in order:
            order |= dict.fromkeys(nx.bfs_tree(graph, station))
    return list(order)
