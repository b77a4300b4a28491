"""Seeded timetables for a line."""

from __future__ import annotations

import random
from dataclasses import dataclass

import networkx as nx

from marl_rail.errors import require, require_at_least, require_share
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Train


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
