"""Seeded timetables for a line, and random lines that are varied enough for what is learned on them to carry over."""

from __future__ import annotations

import random
from dataclasses import dataclass
from datetime import datetime

import networkx as nx

from marl_rail.errors import require, require_at_least, require_share
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Railway, Rules, Train


@dataclass(frozen=True)
class Traffic:
    """Generated trains run from terminus to terminus. Each is planned as if alone, so the timetable has conflicts."""

    trains: int = 60
    hours: float = 48  # starts are spread evenly at random over this period
    express_share: float = 0.25  # these have priority 1; the others 2, and take half as long again
    run: int = 12  # an express's planned minutes in a section
    slack: float = 0.15  # the share of that which a late train can make up
    halt: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        require_at_least(1, trains=self.trains, run=self.run)
        require_at_least(0, hours=self.hours, halt=self.halt)
        require_share(express_share=self.express_share, slack=self.slack)


def generate_trains(line: Line, traffic: Traffic) -> tuple[Train, ...]:
    """Draw a timetable for the line, whose trains take the journeys between its termini in turn."""
    graph: nx.Graph[str] = nx.Graph(list(line.sections))
    termini = [station for station in graph if len(graph[station]) == 1]
    journeys = [(one, other) for one in termini for other in termini if one != other and nx.has_path(graph, one, other)]
    require(journeys, "generated traffic needs a line with two connected termini")
    # Of all generators, only random.random() is promised to stay the same across versions.
    uniform = random.Random(traffic.seed).random
    trains = []
    for number in range(traffic.trains):
        express = number < round(traffic.express_share * traffic.trains)
        run = traffic.run if express else round(1.5 * traffic.run)
        route = nx.shortest_path(graph, *journeys[number % len(journeys)])
        time = int(uniform() * 60 * traffic.hours)
        stops = []
        for station in route:
            stops.append(Stop(station, time, time + traffic.halt, traffic.halt, run - round(traffic.slack * run)))
            time += traffic.halt + run
        trains.append(line.train(f"{'E' if express else 'L'}{number + 1:03}", 1 if express else 2, stops))
    return tuple(trains)


MINUTES = 24 * 60


def random_line(seed: int) -> Railway:
    """Draw a line of 8 to 40 stations on single, mixed or double track, with three classes of train."""
    rng = random.Random(seed)
    names = [f"S{k}" for k in range(rng.randint(8, 40))]
    double_share = rng.choice([0, 0, 0, 0.2, 1])
    loops = rng.choice([(2, 2, 3, 3, 4), (3,), (3, 3, 3, 4, 6)])
    graph: nx.Graph[str] = nx.Graph()
    extra_tracks = 1 if double_share == 1 else 0
    graph.add_nodes_from((name, {"tracks": rng.choice(loops) + extra_tracks}) for name in names)
    nx.add_path(graph, names)
    for edge in graph.edges.values():
        edge["tracks"] = 2 if rng.random() < double_share else 1

    typical_run = rng.uniform(5, 15)
    spread = rng.uniform(0, 0.5)
    runs = [typical_run * rng.uniform(1 - spread, 1 + spread) for _ in names]
    slowness = {1: 1.0, 2: rng.uniform(1, 1.5), 3: rng.uniform(1.2, 2)}
    shares = [rng.uniform(0.05, 0.4), rng.uniform(0.3, 0.8), rng.choice([0, rng.random()])]
    mean_slowness = sum(share * slowness[k + 1] for k, share in enumerate(shares)) / sum(shares)
    load = rng.uniform(0.25, 0.65) * (2 if double_share == 1 else 1)  # of the longest section
    count = round(load * MINUTES / (max(runs) * mean_slowness + 1))
    line = Line(graph)
    slack = rng.uniform(-0.05, 0.25)
    stopping = rng.choice([0.1, 0.3, 1])

    def train(number: int) -> Train:
        priority = rng.choices([1, 2, 3], shares)[0]
        route = list(range(len(names)))
        if rng.random() < 0.3:
            first = rng.randrange(len(route) - 3)
            route = route[first : rng.randint(first + 3, len(route))]
        route = route[:: rng.choice([1, -1])]
        time = rng.randrange(MINUTES)
        stops = []
        for station, following in zip(route, [*route[1:], route[-1]], strict=True):
            halt = rng.randint(1, 5) if rng.random() < stopping else 0
            run = max(1, round(runs[min(station, following)] * slowness[priority] * rng.uniform(0.9, 1.1)))
            stops.append(Stop(names[station], time, time + halt, halt, run))
            time += halt + max(1, round(run * (1 + slack * rng.uniform(0, 2))))
        return line.train(f"T{number}", priority, stops)

    trains = tuple(train(number) for number in range(count))
    return Railway(line.layout, trains, Rules(shift=30, reward="delay"), f"random line {seed}", datetime(2024, 1, 1))
