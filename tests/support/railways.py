"""Small railways for tests: made by hand, or drawn by Hypothesis."""

from dataclasses import replace
from datetime import datetime

import networkx as nx
from hypothesis import strategies as st

from marl_rail import Simulation, load_railway
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Railway, Rules, Train


def make_line(stations, sections=None):
    """Stations A, B, ... with these numbers of tracks, joined by single track unless `sections` says otherwise."""
    graph = nx.Graph()
    names = [chr(ord("A") + k) for k in range(len(stations))]
    graph.add_nodes_from((name, {"tracks": tracks}) for name, tracks in zip(names, stations, strict=True))
    for k, tracks in enumerate(sections or [1] * (len(stations) - 1)):
        graph.add_edge(names[k], names[k + 1], tracks=tracks)
    return Line(graph)


def call_at(line, name, stations, start=0, halt=0, run=10, priority=1):
    times = [start + k * (halt + run) for k in range(len(stations))]
    stops = [Stop(station, time, time + halt, halt, run) for station, time in zip(stations, times, strict=True)]
    return line.train(name, priority, stops)


def timetabled(line, *trains, **rules):
    return Railway(line.layout, trains, Rules(**{"reward": "delay", **rules}), epoch=datetime(2024, 1, 1))


def run_greedy(simulation, until=None):
    while not simulation.done and (until is None or simulation.now < until):
        simulation.act(
            int(simulation.mask.argmax() if not simulation.mask[1:].any() else 1 + simulation.mask[1:].argmax())
        )
    return simulation


def visits(simulation, train):
    """(entered, left, track) for each leg."""
    service = simulation.rulebook.services[train]
    return simulation.state.journal[service["first_leg"] : service["last_leg"] + 1].tolist()


def station_with(env, *journeys, **rules):
    """Each journey is (origin, destination) or (origin, destination, start)."""
    from marl_rail.kinds.stations.railway.routes import routed_train

    railway = load_railway(env, rules=rules)
    return replace(
        railway, trains=tuple(routed_train(railway.layout, str(k), *each) for k, each in enumerate(journeys))
    )


def played(railway, seed=0, safety=False):
    return run_greedy(Simulation(railway, seed, safety))


@st.composite
def networks(draw, min_tracks=1, max_trains=6, rules=None):
    """Lines, branching networks and rings, with trains that may turn back."""
    size = draw(st.integers(2, 5))
    graph = nx.Graph()
    for k in range(size):
        graph.add_node(f"S{k}", tracks=draw(st.integers(min_tracks, 2 + (size > 3))))
        if k:
            graph.add_edge(f"S{draw(st.integers(max(0, k - 2), k - 1))}", f"S{k}")
    if size > 2 and draw(st.booleans()):
        graph.add_edge("S0", f"S{size - 1}")
    for edge in graph.edges.values():
        edge["tracks"] = draw(st.sampled_from([min_tracks, min_tracks, 2]))
    line, trains = Line(graph), []
    for k in range(draw(st.integers(2, max_trains))):
        time, station, stops = draw(st.integers(0, 6)), draw(st.sampled_from(sorted(graph))), []
        for _ in range(draw(st.integers(1, 4))):
            halt, run = draw(st.integers(0, 3)), draw(st.integers(1, 4))
            stops.append(Stop(station, time, time + halt, draw(st.integers(0, 3)), draw(st.integers(0, 4))))
            time, station = time + halt + run, draw(st.sampled_from(sorted(graph[station])))
        trains.append(line.train(f"T{k}", draw(st.integers(1, 3)), stops))
    return timetabled(line, *trains, **(draw(st.fixed_dictionaries(rules)) if rules else {}))


@st.composite
def yards(draw, rules=None):
    """Signal graphs with switches, and trains that are placed at random or enter at the ends."""
    from marl_rail.kinds.stations.railway.routes import distances
    from marl_rail.kinds.stations.railway.signals import signal_layout

    size = draw(st.integers(5, 10))
    graph = nx.DiGraph()
    for k in range(1, size):
        for earlier in draw(st.sets(st.integers(max(0, k - 3), k - 1), min_size=1, max_size=1 + (k % 3 == 0))):
            graph.add_edge(earlier, k, seconds=draw(st.integers(1, 3)))
    for signal in [k for k in graph if not graph.out_degree(k) or not graph.in_degree(k)]:
        end = (signal, f"end{signal}") if graph.in_degree(signal) else (f"end{signal}", signal)
        graph.add_edge(*end, seconds=1)
    layout = signal_layout(graph, seconds=True)
    own_rules = Rules(**(draw(st.fixed_dictionaries(rules)) if rules else {}))
    if draw(st.booleans()):
        return Railway(layout, tuple(Train(str(k)) for k in range(min(3, len(layout.resources) - 1))), own_rules)
    entered = {successor for place in layout.places for successor in place.successors}
    journeys = [
        (origin, end)
        for end, reaching in zip(layout.ends, distances(layout, list(layout.ends)), strict=True)
        for origin in reaching
        if origin not in entered
    ]
    chosen = draw(st.lists(st.sampled_from(journeys), min_size=2, max_size=4))
    trains = [
        Train(str(k), draw(st.integers(1, 2)), draw(st.integers(0, 3)), origin=origin, destination=end)
        for k, (origin, end) in enumerate(chosen)
    ]
    return Railway(layout, tuple(trains), own_rules)


def meet(express_start=0):
    """At tick 2 the goods train could leave A for 30 minutes. The express reaches B at 10, and wants A-B until 20."""
    line = make_line([2, 2, 2])
    goods = call_at(line, "goods", "AB", halt=2, run=30, priority=2)
    return timetabled(line, goods, call_at(line, "express", "CBA", start=express_start))
