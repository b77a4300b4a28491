"""Compile a freight operation to the one model.

A station becomes a resource for each neighbour that trains come from, and double track a resource for each direction.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import networkx as nx

from marl_rail.kinds.circuits.freight_plan import Circuit, CircuitStep, Duty, FreightPlan, Position, Posting
from marl_rail.railway.line import Line
from marl_rail.railway.model import EAST, NONE, Layout, Leg, Place, Point, Railway, Resource, Rules, Train

OUTSIDE = ""

Siding = tuple[str, str]  # the station that trains come from, or OUTSIDE; and the one that they are in


def sidings_of(circuit: Circuit) -> list[Siding]:
    """Return the sidings in which a circuit's trains stand, in running order."""
    entry = [(OUTSIDE, circuit.steps[0].origin)] if circuit.frequency else []
    return entry + [(step.origin, step.destination) for step in circuit.steps]


def berths(operations: FreightPlan) -> dict[Siding, int]:
    """Return the sidings in which trains book a track ahead, with their numbers of tracks.

    The safety mask looks one move ahead. That is enough unless a berth of one track has several ways in and several out
    (Lawley and Reveliotis, 2001). With trains enough to fill some loop, such sidings are only passed through.
    """
    sidings = (siding for circuit in operations.circuits for siding in sidings_of(circuit))
    tracks = {siding: operations.stations[siding[1]].tracks for siding in sidings}
    trains = sum(circuit.trains for circuit in operations.circuits)
    if trains < _smallest_loop(_succession(operations, tracks), tracks):
        return tracks
    while True:
        graph = _succession(operations, tracks)
        crossings = [
            siding
            for siding in graph
            if tracks[siding] == 1 and graph.in_degree(siding) > 1 and graph.out_degree(siding) > 1
        ]
        if not crossings:
            return tracks
        del tracks[crossings[0]]


def _succession(operations: FreightPlan, kept: Mapping[Siding, int]) -> nx.DiGraph[Siding]:
    """Return a graph with an edge from each of the `kept` sidings to the next one on any circuit."""
    graph: nx.DiGraph[Siding] = nx.DiGraph()
    for circuit in operations.circuits:
        route = [siding for siding in sidings_of(circuit) if siding in kept]
        if not circuit.frequency:
            route += route[:1]
        graph.add_edges_from((siding, following) for siding, following in pairwise(route) if siding != following)
    return graph


def _smallest_loop(graph: nx.DiGraph[Siding], tracks: Mapping[Siding, int]) -> float:
    """Return the fewest trains that could fill all tracks of some loop of sidings."""
    smallest = float("inf")
    for siding in graph:
        lengths = nx.single_source_dijkstra_path_length(graph, siding, smallest, lambda _, to, __: tracks[to])
        smallest = min(
            [smallest, *(lengths[last] + tracks[siding] for last in graph.predecessors(siding) if last in lengths)]
        )
    return smallest


def overfull(operations: FreightPlan) -> dict[str, int]:
    """Return the closed circuits that have more trains than fit, each with how many do. One track must stay free."""
    tracks = berths(operations)
    taken = list[tuple[set[Siding], int]]()
    problems = {}
    for circuit in operations.circuits:
        if not circuit.frequency and circuit.trains:
            its_berths = set(sidings_of(circuit)) & set(tracks)
            room = sum(tracks[siding] for siding in its_berths) - 1 if len(its_berths) > 1 else 0
            # A circuit that shares these tracks needs one more, or its trains could never join.
            if any(its_berths & set(sidings_of(other)) for other in operations.circuits if other is not circuit):
                room -= 1
            sharing = [(sidings, trains) for sidings, trains in taken if sidings & its_berths]
            together = its_berths.union(*(sidings for sidings, _ in sharing))
            room = min(room, sum(tracks[siding] for siding in together) - 1 - sum(trains for _, trains in sharing))
            if circuit.trains > room:
                problems[circuit.name] = max(0, room)
            taken.append((its_berths, min(room, circuit.trains)))
    return problems


class _CircuitTrack:
    """Numbers the resources and places of a plan, in the drawing of a line with the same stations."""

    def __init__(self, operations: FreightPlan) -> None:
        self.operations = operations
        booked = berths(operations)
        sidings = list(dict.fromkeys(used for circuit in operations.circuits for used in sidings_of(circuit)))
        graph: nx.Graph[str] = nx.Graph()
        for station in operations.stations.values():
            if count := sum(siding[1] == station.name for siding in sidings):
                graph.add_node(station.name, tracks=count * station.tracks)
        for circuit in operations.circuits:
            for step in circuit.steps:
                graph.add_edge(step.origin, step.destination, tracks=2 if step.double else 1)
        self.line = Line(graph)
        self.resources = list[Resource]()
        self.points = list[Point]()
        self.stands: dict[tuple[str, ...], tuple[int, int]] = {}  # -> resource, direction
        self.terminals: dict[str, int] = {}
        rows: dict[str, int] = defaultdict(int)
        for origin, name in sidings:
            tracks = operations.stations[name].tracks
            drawn = self.line.stations[name]
            resource = Resource(f"{name} from {origin or 'outside'}", tracks, True, (origin, name) in booked, name)
            self.stands["in", origin, name] = self._add(resource, drawn, rows[name]), self._direction(origin, name)
            self.terminals.setdefault(name, len(self.resources) - 1)
            rows[name] += tracks
        for step in (step for circuit in operations.circuits for step in circuit.steps):
            self._add_segment(step)
        self.places = {key: k for k, key in enumerate(self.stands)}

    def _direction(self, origin: str, destination: str) -> int:
        return self.line.layout.places[self.line.sections[origin, destination]].direction if origin else EAST

    def _add(self, resource: Resource, drawn: int, down: int) -> int:
        """Add a resource that lies `down` rows below the line's point `drawn`, and return its number."""
        row, column = self.line.layout.points[drawn].cell
        self.resources.append(resource)
        self.points.append(Point(resource.name, (row + down, column)))
        return len(self.resources) - 1

    def _add_segment(self, step: CircuitStep) -> None:
        key = ("on", step.origin, step.destination)
        back = self.stands.get(("on", step.destination, step.origin))
        if key not in self.stands:
            drawn = self.line.layout.places[self.line.sections[step[:2]]].resource
            direction = self._direction(*step[:2])
            name = f"{step.origin} to {step.destination}" if step.double else self.line.layout.resources[drawn].name
            if back and not step.double:  # both directions share a single track
                resource = back[0]
            else:
                down = 1 if step.double and direction != EAST else 0
                resource = self._add(Resource(name), drawn, down)
            self.stands[key] = resource, direction

    def itinerary(self, circuit: Circuit) -> tuple[Leg, ...]:
        """Return the legs of a circuit: for each step, one on its segment and one in its destination."""
        entry = ("in", OUTSIDE, circuit.steps[0].origin)
        legs = [Leg(self.places[entry], 0, own=Duty())] if circuit.frequency else []
        for step in circuit.steps:
            station = self.operations.stations[step.destination]
            terminal = self.terminals[station.name] if step.process else NONE
            switches = (0, 0) if step.double else (station.switch_waiting, station.switch_priority)
            on_segment = Duty(step.travel_spread, step.favoured, not step.double)
            in_station = Duty(step.process_spread, False, False, terminal, step.block, *switches)
            legs.append(Leg(self.places["on", *step[:2]], step.travel, own=on_segment))
            legs.append(Leg(self.places["in", *step[:2]], step.process, own=in_station))
        return tuple(legs)

    def layout(self, trains: list[Train]) -> Layout:
        onward: dict[int, dict[int, None]] = defaultdict(dict)
        for train in trains:
            legs = train.itinerary + train.itinerary[:1] if train.repeats else train.itinerary
            for leg, following in pairwise(legs):
                onward[leg.place][following.place] = None
        stands = enumerate(self.stands.values())
        places = tuple(Place(resource, resource, way, way, tuple(onward[k])) for k, (resource, way) in stands)
        return Layout(tuple(self.resources), tuple(self.points), places, (), self.line.layout.track_cells)


def circuit_railway(operations: FreightPlan, rules: Rules, name: str) -> Railway:
    """Build the railway of a freight plan.

    An open circuit has a train for each that may run at once. It leaves, and comes back for a later departure.
    """
    track = _CircuitTrack(operations)
    trains = []
    for number, circuit in enumerate(operations.circuits):
        legs = track.itinerary(circuit)
        for index in range(circuit.trains):
            train = Train(
                f"{circuit.name} {index + 1}", itinerary=legs, repeats=not circuit.frequency, own=Posting(number)
            )
            if index < len(circuit.positions):
                position = circuit.positions[index]
                posting = Posting(number, _leg_at(circuit, position) % len(legs))
                train = replace(train, own=posting, start=position.minutes)
            trains.append(train)
    return Railway(track.layout(trains), tuple(trains), rules, name, operations=operations, kind="circuits")


def _leg_at(circuit: Circuit, position: Position) -> int:
    """Return the leg in which a train starts. The origin of a closed circuit is -1, its last leg."""
    segment = 2 * position.step
    if circuit.frequency:  # an open circuit begins with a leg in its first station
        segment += 1
    return segment if position.under_way else segment - 1
