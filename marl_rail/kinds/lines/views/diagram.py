"""The time-distance diagram of a line: the timetable, the schedule, and the timetable's conflicts."""

from __future__ import annotations

from collections import defaultdict
from datetime import timedelta
from functools import cache
from itertools import groupby, pairwise

import networkx as nx
import numpy as np

from marl_rail.kinds.lines.views.changes import conflicts
from marl_rail.railway.model import Railway
from marl_rail.render.style import colour_of
from marl_rail.report.charts import GREY, PALE, RED, Axis, Chart, Series
from marl_rail.report.views.stays import CLOSE_UP, busiest_period
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

BRANCH_GAP = 1.6  # in median sections
STATION_BAND = 0.36  # over which a station's tracks are spread
PIXELS_A_SECTION = 19
MIN_PIXELS = 500
MAX_PIXELS = 1400
LAST_PRIORITY = 4  # lower ones share its colour
NOTE = (
    "Drag to zoom, double-click to see all, point at a stop for its times, and click it to choose its train."
    " Each track of a station has its own level."
)
BRANCH_NOTE = " Branches are drawn below the line, with their junctions repeated."


class Heights:
    """Heights say where stations lie on the vertical axis. A section's length grows with its running time."""

    def __init__(self, railway: Railway) -> None:
        layout = railway.layout
        runs = defaultdict(list)
        graph: nx.Graph[int] = nx.Graph()
        for train in railway.trains:
            route = [layout.places[leg.place].resource for leg in train.itinerary]
            graph.add_nodes_from(route[::2] if train.closes is None else ())
            for k in range(1, len(route), 2):
                graph.add_edge(route[k - 1], route[k + 1], section=route[k])
                runs[route[k]].append(max(1, train.itinerary[k].duration))
        minutes = {section: float(np.median(times)) for section, times in runs.items()}
        median = float(np.median([*minutes.values()] or [1]))
        self.ends: dict[int, dict[int, float]] = {}  # section -> station -> height
        self.stations: dict[float, int] = {}
        height = 0.0
        for branch in _branches(graph):
            self.stations[height] = branch[0]
            for one, other in pairwise(branch):
                section = graph[one][other]["section"]
                below = height + float(np.clip(minutes[section] / median, 0.75, 2))
                self.ends[section] = {one: height, other: below}
                self.stations[below] = other
                height = below
            height += BRANCH_GAP
        self.total = height - BRANCH_GAP
        self.tracks = [resource.tracks for resource in layout.resources]
        self.first = {station: height for height, station in reversed(self.stations.items())}

    def of(self, station: int, section: int | None, track: int | None) -> float:
        """Return the height of a station's track. A junction has one for each branch, which `section` chooses."""
        middle = self.first[station] if section is None else self.ends[section][station]
        return middle if track is None else middle + STATION_BAND * ((track + 0.5) / self.tracks[station] - 0.5)

    def middle(self, resource: int) -> float:
        """Return the height of the middle of a section or a station."""
        return sum(self.ends[resource].values()) / 2 if resource in self.ends else self.first[resource]


def _branches(graph: nx.Graph[int]) -> list[list[int]]:
    """Return paths that together hold every section once, the longest first."""
    rest = graph.copy()
    branches = []
    while rest.number_of_edges():
        path = [min(sorted(nx.connected_components(rest), key=len)[-1])]
        for _ in range(2):  # the station farthest from any is one end of a longest path
            path = nx.shortest_path(rest, path[-1], list(nx.bfs_tree(rest, path[-1]))[-1])
        branches.append(min(path, path[::-1]))
        rest.remove_edges_from(pairwise(path))
    return branches + [[station] for station in nx.isolates(graph)]


class _TrainLines:
    """The lines of many trains as one series, which keeps hundreds of them quick to draw."""

    def __init__(self, heights: Heights) -> None:
        self.heights = heights
        self.points = list[tuple[float, float, str]]()
        self.trains = list[str]()  # of each point

    def add(self, train: str, route: list[int], calls: list[tuple[int, int, int | None, str]]) -> None:
        """Add a train's line. A call is the arrival, the departure, the track and what to say about it."""
        for k, (arrival, departure, track, about) in enumerate(calls):
            sections = [route[n] for n in (2 * k - 1, 2 * k + 1) if 0 < n < len(route)] or [None]  # type: ignore[list-item]
            come, go = (self.heights.of(route[2 * k], sections[n], track) for n in (0, -1))
            self.points.append((arrival, come, about))
            if come != go:
                self.points += [(np.nan, np.nan, ""), (arrival, go, about)]
            if departure > arrival:
                self.points.append((departure, go, about))
        self.points.append((np.nan, np.nan, ""))
        self.trains += [train] * (len(self.points) - len(self.trains))

    def series(self, name: str, colour: str, kind: str, width: float) -> Series:
        x, y, hover = zip(*self.points, strict=True)
        if kind != "line":
            return Series(name, x, y, colour, kind, width)
        return Series(name, x, y, colour, kind, width, hover, trains=self.trains)


def time_distance(simulation: Simulation, stays: Array, period: tuple[int, int]) -> Chart:
    """Draw the timetable and the schedule as lines of distance against time, with closures and conflicts."""
    railway = simulation.railway
    heights = Heights(simulation.railway)
    resources = railway.layout.resources
    planned = _TrainLines(heights)
    scheduled = defaultdict[int, _TrainLines](lambda: _TrainLines(heights))
    clock = cache(lambda tick: f"{railway.epoch + timedelta(minutes=tick):%H:%M}" if railway.epoch else str(tick))
    rows = stays[["train", "resource", "entered", "left", "track"]].tolist()
    happened = {train: list(group) for train, group in groupby(rows, key=lambda row: row[0])}
    shifts = simulation.state.trains["shift"].tolist()
    closures = list[tuple[float, float]]()
    for number, train in enumerate(railway.trains):
        route = [railway.layout.places[leg.place].resource for leg in train.itinerary]
        if train.closes is not None:
            closures += _closure_line(heights, happened.get(number, []))
            continue
        times = [((leg.arrival or 0) + shifts[number], (leg.due or 0) + shifts[number]) for leg in train.itinerary[::2]]
        planned.add(train.name, route, [(arrival, due, None, "") for arrival, due in times])
        calls: list[tuple[int, int, int | None, str]] = []
        for (_, station, entered, left, track), (_, due) in zip(happened.get(number, [])[::2], times, strict=False):
            where = f"{train.name}\n{resources[station].name}, track {track + 1}"
            calls.append(
                (entered, left, track, f"{where}\n{clock(entered)} to {clock(left)}, {max(0, left - due)} min late")
            )
        scheduled[min(train.priority, LAST_PRIORITY)].add(train.name, route, calls)

    series = [planned.series("Timetable", GREY, "dashes", 1.0)]
    for priority, lines in sorted(scheduled.items()):
        name = "Schedule" if len(scheduled) == 1 else _priority_name(priority)
        series.append(lines.series(name, colour_of(priority - 1), "line", 1.4))
    if closures:
        times_closed, levels = zip(*closures, strict=True)
        series.insert(0, Series("Closed track", times_closed, levels, PALE, width=10))
    series += _conflict_marks(railway, heights, shifts)
    height = int(np.clip(110 + PIXELS_A_SECTION * heights.total, MIN_PIXELS, MAX_PIXELS))
    branched = len(heights.stations) > len(heights.first)
    every = 1 + int(13 * len(heights.stations) / height)
    ticks = {level: resources[station].name for level, station in list(heights.stations.items())[::every]}
    x = Axis("Time", view=busiest_period(stays, period, CLOSE_UP), epoch=railway.epoch, ticks_in_a_unit=1)
    y = Axis(ticks=ticks, view=(heights.total + 0.5, -0.5))
    note = NOTE + BRANCH_NOTE if branched else NOTE
    return Chart("time_distance", "Time-distance diagram", x, y, series, height, wide=True, note=note)


def _priority_name(priority: int) -> str:
    return f"Priority {priority} or lower" if priority == LAST_PRIORITY else f"Priority {priority}"


def _closure_line(heights: Heights, stays: list[tuple[int, ...]]) -> list[tuple[float, float]]:
    """Return the points of a level stroke for each stay of a train that stands in for a closed track."""
    points = list[tuple[float, float]]()
    for _, resource, entered, left, _ in stays:
        if resource in heights.ends or resource in heights.first:
            height = heights.middle(resource)
            points += [(entered, height), (left, height), (np.nan, np.nan)]
    return points


def _conflict_marks(railway: Railway, heights: Heights, shifts: list[int]) -> list[Series]:
    marks = [
        (
            conflict.time,
            heights.middle(conflict.number),
            f"{conflict.train} needs {conflict.resource},\nheld by {', '.join(conflict.others[:4])}",
        )
        for conflict in conflicts(railway, shifts)
    ]
    if not marks:
        return []
    x, y, hover = zip(*marks, strict=True)
    return [Series("Conflict in the timetable", x, y, RED, "crosses", 1, hover)]
