"""`env=lines`: a new line with its timetable in each episode, from quiet to saturated, and some with branches."""

from __future__ import annotations

import random
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from marl_rail.errors import require_whole
from marl_rail.formats.tables.times import UNDATED
from marl_rail.kinds.lines.rules import leaving_early
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Cell, Parts, Train
from marl_rail.railway.splits import ANY_START, HELD_OUT_LAYOUTS, TEST_START, colour_hash, split_of

MIN_SIZE = 5
MAX_SIZE = 200
MIN_TRAINS = 8
MAX_TRACKS = 8  # of a station
MAX_BRANCHES = 2
BRANCHED_SHARE = 0.2
SATURATED_SHARE = 0.15
MEAN_STAND = 15  # minutes
LOADS = 0.3, 0.8  # the share of the time for which the timetable claims the busiest section
SATURATED_LOADS = 0.8, 1.6


class LineSpec(NamedTuple):
    seed: int
    split: int
    size: int
    trains: int


class TrainClass(NamedTuple):
    """Trains of one class have the same priority and about the same speed."""

    priority: int
    share: float
    slowness: float  # multiplies each section's running time
    stopping: float  # the probability of a halt at a station


@dataclass(frozen=True)
class RandomLines:
    """Each episode has up to `size` stations, and `trains` trains. A line is held out by its track alone."""

    size: int = 30
    trains: int = 48
    early_departures: bool = False  # as the rule of that name says

    count = None

    def __post_init__(self) -> None:
        require_whole(MIN_SIZE, MAX_SIZE, size=self.size)
        require_whole(1, 10_000, trains=self.trains)

    @property
    def shape(self) -> Cell:
        return (1 + MAX_BRANCHES) * (MAX_TRACKS + 1), 4 * self.size

    @property
    def points(self) -> int:
        return 2 * self.size

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        def grown(minimum: int, maximum: int) -> int:
            return min(maximum, minimum + round(difficulty * (maximum - minimum)))

        return LineSpec(seed, split, grown(MIN_SIZE, self.size), grown(MIN_TRAINS, self.trains))

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, LineSpec)
        rng = random.Random(zlib.crc32(repr(picked[:2]).encode()) << 64 | picked.seed)
        graph = _draw_track(rng, picked.size)
        while not _is_in_split(graph, picked.split):
            graph = _draw_track(rng, picked.size)
        line = Line(graph)
        trains = _draw_trains(rng, line, graph, picked.trains)
        return Parts(line.layout, leaving_early(trains) if self.early_departures else trains, epoch=UNDATED)


def _is_in_split(graph: nx.Graph[str], split: int) -> bool:
    """Tell whether a line may serve. That depends on its stations and sections, whatever their order or names."""
    with_sections: nx.Graph[Hashable] = nx.Graph((edge, end) for edge in graph.edges for end in edge)
    colours: dict[Hashable, int] = {node: graph.nodes[node]["tracks"] for node in graph}
    colours |= {edge: -graph.edges[edge]["tracks"] for edge in graph.edges}
    own = split_of(colour_hash(with_sections.adj, colours), HELD_OUT_LAYOUTS)
    return own != TEST_START if split == ANY_START else own == split


def _draw_track(rng: random.Random, size: int) -> nx.Graph[str]:
    """Draw a main line on single, mixed or double track, and perhaps branches. Each section has its fastest `run`."""
    names = [f"S{k}" for k in range(rng.randint(max(MIN_SIZE, size // 4), size))]
    branches = rng.randint(1, MAX_BRANCHES) if rng.random() < BRANCHED_SHARE and len(names) >= 2 * MIN_SIZE else 0
    branch_length = len(names) // 5
    main_line = names[: len(names) - branches * branch_length]
    graph: nx.Graph[str] = nx.path_graph(main_line)
    for number, junction in enumerate(rng.sample(main_line[1:-1], branches)):
        first = len(main_line) + number * branch_length
        nx.add_path(graph, [junction, *names[first : first + branch_length]])

    double_share = rng.choice([0, 0, 0, 0, 0.2, 0.6, 1, 1, 1])
    widths = rng.choice([(2,), (2,), (2, 2, 3), (2, 3, 4)])  # of the sections that are not single
    loops = rng.choice([(2, 2, 2, 3), (2, 2, 3, 3, 4), (3,), (3, 3, 3, 4, 6)])
    for station in graph.nodes.values():
        station["tracks"] = rng.choice(loops) + (rng.choice([0, 1, 2]) if double_share == 1 else 0)
    typical_run = rng.uniform(3, 20)
    spread = rng.choice([0, 0.2, 0.4, 0.6])
    for section in graph.edges.values():
        section["tracks"] = rng.choice(widths) if rng.random() < double_share else 1
        section["run"] = typical_run * rng.uniform(1 - spread, 1 + spread)
    return graph


def _draw_classes(rng: random.Random) -> list[TrainClass]:
    everywhere = rng.random() < 0.4
    classes = [
        TrainClass(1, rng.uniform(0.05, 0.5), 1.0, 0.15),
        TrainClass(2, rng.uniform(0.3, 0.8), rng.uniform(1, 1.7), rng.uniform(0.1, 1)),
        TrainClass(3, rng.choice([0, rng.random()]), rng.uniform(1.1, 2.2), rng.uniform(0, 1)),
        TrainClass(rng.randint(4, 6), rng.choice([0, 0, rng.random()]), rng.uniform(1.1, 2.2), rng.uniform(0, 1)),
    ]
    return [each._replace(stopping=1) if everywhere else each for each in classes]


def _draw_route(rng: random.Random, graph: nx.Graph[str], partial_share: float) -> list[str]:
    """Draw a journey from one terminus to another, or a part of one."""
    termini = [station for station in graph if len(graph[station]) == 1]
    route: list[str] = nx.shortest_path(graph, *rng.sample(termini, 2))
    if rng.random() >= partial_share:
        return route
    first = rng.randrange(len(route) - 1)
    return route[first : rng.randint(first + 2, len(route))]


def _draw_trains(rng: random.Random, line: Line, graph: nx.Graph[str], count: int) -> tuple[Train, ...]:
    """Draw a timetable in which each train is planned as if it were alone."""
    classes = _draw_classes(rng)
    partial_share = rng.choice([0, 0.3, 0.6])
    services = [
        (rng.choices(classes, [each.share for each in classes])[0], _draw_route(rng, graph, partial_share))
        for _ in range(count)
    ]
    claimed = dict.fromkeys(map(frozenset, graph.edges), 0.0)
    for train_class, route in services:
        for ends in pairwise(route):
            section = graph.edges[ends]
            claimed[frozenset(ends)] += (section["run"] * train_class.slowness + 1) / section["tracks"]
    load = rng.uniform(*(SATURATED_LOADS if rng.random() < SATURATED_SHARE else LOADS))
    period = max(claimed.values()) / load

    recovery = rng.choice([-0.1, 0, 0.1, 0.2, 0.4]) * rng.random()  # the share of a run that a late train can make up
    longest_halt = rng.choice([2, 5, 10])
    stand_rate = rng.choice([0, 0, 0.03, 0.1])  # of a planned stand, which a late train may cut short
    trains = []
    for number, (train_class, route) in enumerate(services):
        time = int(rng.random() * period)
        stops = []
        for station, following in zip(route, [*route[1:], route[-2]], strict=True):
            halt = rng.randint(1, longest_halt) if rng.random() < train_class.stopping else 0
            run = max(1, round(graph.edges[station, following]["run"] * train_class.slowness * rng.uniform(0.9, 1.1)))
            stand = round(rng.expovariate(1 / MEAN_STAND)) if rng.random() < stand_rate else 0
            stops.append(Stop(station, time, time + halt + stand, halt, run))
            time += halt + stand + round(run * (1 + recovery * rng.uniform(0, 2)))
        trains.append(line.train(f"T{number + 1:02}", train_class.priority, stops))
    return tuple(trains)
