"""The network that a timetable implies: its sections, the stations that expresses pass, and its tracks."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from statistics import median
from typing import NamedTuple

import networkx as nx

from marl_rail.assumptions import assume
from marl_rail.errors import require
from marl_rail.kinds.lines.inference.positions import Positions, kilometres
from marl_rail.railway.line import MAX_STATIONS, Stop

MAX_DETOUR = 1.5  # of a way round, against the hop that it stands in for
MAX_DETOUR_IN_TIME = 2.5  # the same, where running times stand in for lengths
IN_LINE = 1.03  # a way through a station that is no longer than this lies on the same track
SAME_LENGTH = 0.1  # the share by which two stated lengths of one way may differ
SHORTEST_SECTION = 0.001  # kilometres

Lengths = Mapping[tuple[str, str], float]  # of hops, whose two stations are sorted
Minutes = Mapping[tuple[str, str], list[int]]  # that each train takes for such a hop


class TrainRun(NamedTuple):
    """A run is one train of a timetable, with its stops."""

    name: str
    priority: int
    stops: list[Stop]


def infer_network(
    source: object, runs: Sequence[TrainRun], positions: Positions | None = None, stated: Lengths | None = None
) -> tuple[nx.Graph[str], list[TrainRun]]:
    """Return the graph, and the runs with a call at every station that they pass. `stated` lengths follow the track."""
    graph = _sections(runs, positions or {}, stated or {})
    ways: dict[tuple[str, str], list[str]] = {}
    runs = [run._replace(stops=_with_passes(graph, run.stops, ways)) for run in runs]
    _count_tracks(graph, runs)
    _record_assumptions(source, graph, ways)
    return graph, runs


def overlaid(graphs: Sequence[nx.Graph[str]]) -> nx.Graph[str]:
    """Join networks that share no track. A station or a section that several have gets the tracks of all."""
    whole: nx.Graph[str] = nx.compose_all(graphs)
    for station, figures in whole.nodes(data=True):
        figures["tracks"] = sum(graph.nodes[station]["tracks"] for graph in graphs if station in graph)
    for one, other, figures in whole.edges(data=True):
        figures["tracks"] = sum(graph[one][other]["tracks"] for graph in graphs if graph.has_edge(one, other))
    return whole


def _record_assumptions(source: object, graph: nx.Graph[str], ways: Mapping[tuple[str, str], list[str]]) -> None:
    """Name each hop that has not become a section, and each section that is no train's hop or closes a ring."""
    remedy = "The tables stations.csv and sections.csv state the track."
    hops = {frozenset(hop): way for hop, way in ways.items()}
    passes = [
        f"trains between {way[0]} and {way[-1]} pass {', '.join(way[1:-1])}" for way in hops.values() if len(way) > 2
    ]
    assume(source, passes, "The distances or the running times fit that way.", remedy)
    unlisted = [
        f"a section joins {one} and {other}" for one, other in graph.edges if frozenset((one, other)) not in hops
    ]
    assume(source, unlisted, "No train calls at both in a row, but they lie in line.", remedy, doubtful=True)
    shortest = nx.minimum_spanning_tree(graph, weight="length")
    own = [
        f"{one} and {other} have a section of their own"
        for one, other in graph.edges
        if not shortest.has_edge(one, other)
    ]
    assume(source, own, "Another way joins them, but it does not fit, or a train would have to reverse.", remedy)


def _sections(runs: Sequence[TrainRun], positions: Positions, stated: Lengths) -> nx.Graph[str]:
    """Take the hops between stops from the shortest up. One that shorter ones already span skips stations."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(stop.station for run in runs for stop in run.stops)
    require(len(graph) <= MAX_STATIONS, f"more than {MAX_STATIONS:,} stations")
    minutes = defaultdict(list)
    for run in runs:
        for stop, following in pairwise(run.stops):
            one, other = sorted((stop.station, following.station))
            minutes[one, other].append(following.arrival - stop.departure)
    # A station without a position affects only its own hops, whose times become lengths at the usual speed.
    mapped = {hop: _distance(positions, *hop) for hop in minutes if hop[0] in positions and hop[1] in positions}
    mean_minutes = {hop: max(0.5, sum(times) / len(times)) for hop, times in minutes.items()}
    speed = median([length / mean_minutes[hop] for hop, length in mapped.items()] or [1])
    lengths = {hop: mapped.get(hop, speed * mean_minutes[hop]) for hop in minutes}
    as_stated = _as_long_as_a_way_round({hop: stated[hop] for hop in lengths if hop in stated})
    # Running times differ too much between trains to go by alone.
    slow = _slow_for_their_length(runs, lengths, minutes, stated) & mapped.keys() if mapped else set()
    skipping = slow | as_stated | _spanned(runs, lengths.keys() - mapped.keys())
    for hop in sorted(lengths, key=lambda hop: (hop in skipping, lengths[hop])):
        one, other = hop
        longest_detour = MAX_DETOUR if hop in mapped else MAX_DETOUR_IN_TIME
        longest = math.inf if hop in skipping else lengths[hop] * longest_detour
        way = nx.single_source_dijkstra_path(graph, one, longest, weight="length").get(other)
        if way is None and hop in mapped:
            way = _past_neighbours(graph, one, other, positions)
        if way is None or (hop not in skipping and _is_ruled_out(way, minutes, stated)):
            way = [one, other]
        for ends in pairwise(way):
            if not graph.has_edge(*ends):
                graph.add_edge(*ends, length=_distance(positions, *ends) if hop in mapped else lengths[hop])
    _undo_reversals(graph, runs, lengths, mapped, as_stated)
    return graph


def _distance(positions: Positions, one: str, other: str) -> float:
    return max(SHORTEST_SECTION, kilometres(positions[one], positions[other]))


def _is_ruled_out(way: list[str], minutes: Minutes, stated: Lengths) -> bool:
    """Tell whether the sections of a way are too long, or too slow, for the trains between its ends to use them."""
    hop = way[0], way[-1]
    sections = [(min(ends), max(ends)) for ends in pairwise(way)]
    listed = [section for section in sections if section in minutes]
    if hop in stated and sum(stated.get(section, 0) for section in listed) > (1 + SAME_LENGTH) * stated[hop]:
        return True
    # Each time may have lost a minute to rounding.
    quickest = sum(min(minutes[section]) - 1 for section in listed)
    margin = MAX_DETOUR_IN_TIME if listed == sections else 1  # a part of the way must fit into the whole time
    return quickest > margin * (max(minutes[hop]) + 1)


def _past_neighbours(graph: nx.Graph[str], one: str, other: str, positions: Positions) -> list[str]:
    """Return a hop's way over the sections that lie along it, so that trains that skip different stops share a line."""
    direct = kilometres(positions[one], positions[other])
    for near, far in ((one, other), (other, one)):
        for between in filter(positions.__contains__, graph[near]):
            rest = kilometres(positions[between], positions[far])
            if 0 < rest < direct and graph[near][between]["length"] + rest <= IN_LINE * direct:
                way = [near, *_past_neighbours(graph, between, far, positions)]
                return way if near == one else way[::-1]
    return [one, other]


def _spanned(runs: Sequence[TrainRun], hops: set[tuple[str, str]]) -> set[tuple[str, str]]:
    """Return the hops between whose ends some other train calls at further stations."""
    spanned = set()
    for route in {tuple(stop.station for stop in run.stops) for run in runs}:
        stations = set(route)
        hops_of_route = {frozenset(hop) for hop in pairwise(route)}
        spanned |= {hop for hop in hops if stations.issuperset(hop) and frozenset(hop) not in hops_of_route}
    return spanned


def _as_long_as_a_way_round(stated: Lengths) -> set[tuple[str, str]]:
    """Return the hops whose length along the track is that of several shorter ones, however far round those go."""
    graph: nx.Graph[str] = nx.Graph()
    found = set()
    for (one, other), length in sorted(stated.items(), key=lambda item: item[1]):
        reach = nx.single_source_dijkstra_path_length(graph, one, (1 + SAME_LENGTH) * length) if one in graph else {}
        if reach.get(other, 0) >= (1 - SAME_LENGTH) * length:
            found.add((one, other))
        else:
            graph.add_edge(one, other, weight=length)
    return found


def _slow_for_their_length(
    runs: Sequence[TrainRun], lengths: Lengths, minutes: Minutes, stated: Lengths
) -> set[tuple[str, str]]:
    """Return the hops that take so long that their trains must go the way round of some other train."""
    found = set()
    through = defaultdict(list)
    for route in {tuple(stop.station for stop in run.stops) for run in runs}:
        for position, station in enumerate(route):
            through[station].append((route, position))
    for hop in lengths.keys() - stated.keys():
        for route, position in through[hop[0]]:
            if hop[1] in route:
                first, last = sorted((position, route.index(hop[1])))
                way = [(min(pair), max(pair)) for pair in pairwise(route[first : last + 1])]
                far = sum(lengths[part] for part in way)
                long = sum(min(minutes[part]) for part in way)
                # Its time is nearer to that of the way round than to that of a direct line at the same speed.
                if far > MAX_DETOUR * lengths[hop] and long * math.sqrt(lengths[hop] / far) < min(minutes[hop]):
                    found.add(hop)
    return found


def _undo_reversals(
    graph: nx.Graph[str], runs: Sequence[TrainRun], lengths: Lengths, mapped: Lengths, as_stated: set[tuple[str, str]]
) -> None:
    """Make a hop a section after all where the way round would make a train turn back, as on a ring.

    A train does turn back at the end of a hop whose stated length, or a straight line on the map, leads that way.
    """
    for route in dict.fromkeys(tuple(stop.station for stop in run.stops) for run in runs):
        for before, station, after in zip(route, route[1:], route[2:], strict=False):
            shorter, longer = sorted((_way(graph, station, other) for other in (before, after)), key=len)
            if before != after and shorter[1] == longer[1]:
                one, other = sorted((station, longer[-1]))
                is_straight = nx.path_weight(graph, longer, "length") <= IN_LINE * mapped.get((one, other), 0)
                if len(shorter) > 2 or not (is_straight or (one, other) in as_stated):
                    graph.add_edge(one, other, length=lengths[one, other])


def _way(graph: nx.Graph[str], one: str, other: str) -> list[str]:
    return [one, other] if graph.has_edge(one, other) else nx.shortest_path(graph, one, other, weight="length")


def _with_passes(graph: nx.Graph[str], stops: list[Stop], ways: dict[tuple[str, str], list[str]]) -> list[Stop]:
    """Add a call at each station that the train passes. Times and minimum running times are shared out by length."""
    calls = []
    for stop, following in pairwise(stops):
        hop = stop.station, following.station
        if hop not in ways:
            ways[hop] = _way(graph, *hop)
        way = ways[hop]
        covered = [0.0, *accumulate(graph.edges[section]["length"] for section in pairwise(way))]
        running_time = following.arrival - stop.departure
        times = [stop.departure + round(running_time * length / covered[-1]) for length in covered]
        runs = [round(stop.min_run * length / covered[-1]) for length in covered]
        calls.append(stop._replace(min_run=runs[1]))
        for k in range(1, len(way) - 1):
            calls.append(Stop(way[k], times[k], times[k], 0, runs[k + 1] - runs[k]))
    return [*calls, stops[-1]]


def _count_tracks(graph: nx.Graph[str], runs: Sequence[TrainRun], headway: int = 1) -> None:
    """Give each station and section as many tracks as the trains use at once."""
    changes: dict[tuple[str, ...], Counter[int]] = defaultdict(Counter)

    def use(resource: tuple[str, ...], entered: int, left: int) -> None:
        changes[resource][entered] += 1
        changes[resource][left + headway] -= 1

    for run in runs:
        for stop in run.stops:
            use((stop.station,), stop.arrival, stop.departure)
        for stop, following in pairwise(run.stops):
            use(tuple(sorted((stop.station, following.station))), stop.departure, following.arrival)
    nx.set_edge_attributes(graph, 1, "tracks")
    for resource, counter in changes.items():
        tracks = max(accumulate(counter[time] for time in sorted(counter)))
        if len(resource) == 1:
            graph.nodes[resource[0]]["tracks"] = tracks
        else:
            graph[resource[0]][resource[1]]["tracks"] = tracks
