"""A folder of line tables: stations and sections (or their connections), and a timetable."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import networkx as nx

from marl_rail.errors import InputError, require, require_one_of
from marl_rail.formats.table import Row, Table
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Train

MINUTE = timedelta(minutes=1)
LONGEST_TIMETABLE = timedelta(days=400)
MOST_TRACKS = 1000
PRIORITY_SOURCES = ("auto", "table", "train_id")

_FILE_NAMES = {
    "stations": r"stations?([-_ ]data)?",
    "sections": r"sections?([-_ ]data)?",
    "connections": r"(infra)?connections",
    "timetable": r"timetable|originaltt",
}
_TRACKS = {"tracks": ("Capc", "capacity")}


def find_table(folder: Path, kind: str) -> Path | None:
    """The file whose name ends in the table's, such as `stations.csv` or `Konkan-Station-Data.csv`."""
    pattern = re.compile(rf"([^.].*[-_ ])?({_FILE_NAMES[kind]})\.csv", re.IGNORECASE)
    paths = sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name))
    require(len(paths) < 2, f"{folder}: more than one {kind} table: {', '.join(path.name for path in paths)}")
    return paths[0] if paths else None


def read_line(folder: Path) -> Line:
    stations, sections = find_table(folder, "stations"), find_table(folder, "sections")
    if stations and sections:
        return Line(_read_sections(sections, _read_stations(stations)))
    if connections := find_table(folder, "connections"):
        return Line(_read_connections(connections))
    raise InputError(f"{folder}: a line needs stations.csv and sections.csv, or connections.csv")


def _tracks(row: Row) -> int:
    tracks = row.whole("tracks", least=1)
    require(tracks <= MOST_TRACKS, f"{tracks} tracks are more than the limit of {MOST_TRACKS}")
    return tracks


def _read_stations(path: Path) -> nx.Graph[str]:
    table = Table(path, {"station": (), **_TRACKS})
    graph: nx.Graph[str] = nx.Graph()
    for row in table.rows:
        with table.checking(row):
            require(row.text("station") not in graph, f"station {row.text('station')} is listed twice")
            graph.add_node(row.text("station"), tracks=_tracks(row))
    table.finish()
    return graph


def _read_sections(path: Path, graph: nx.Graph[str]) -> nx.Graph[str]:
    table = Table(path, {"from": ("Station1",), "to": ("Station2",), **_TRACKS})
    for row in table.rows:
        with table.checking(row):
            one, other = row.text("from"), row.text("to")
            for station in (one, other):
                require(station in graph, f"unknown station {station}")
            require(one != other, f"the section joins {one} to itself")
            require(not graph.has_edge(one, other), f"section {one}-{other} is listed twice")
            graph.add_edge(one, other, tracks=_tracks(row))
    table.finish()
    return graph


def _read_connections(path: Path) -> nx.Graph[str]:
    """One row for each pair of a station track and a section track."""
    table = Table(path, {"station": (), "loop": (), "section": ("Secn",)})
    loops: dict[str, set[str]] = defaultdict(set)
    ends: dict[str, dict[str, Row]] = defaultdict(dict)
    for row in table.rows:
        with table.checking(row):
            loops[row.text("station")].add(row.text("loop"))
            ends[row.text("section")].setdefault(row.text("station"), row)
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from((station, {"tracks": len(names)}) for station, names in loops.items())
    for section, rows in ends.items():
        with table.checking(list(rows.values())[-1]):
            require(len(rows) == 2, f"section {section} must join two stations, not {', '.join(rows)}")
            one, other = rows
            graph.add_edge(one, other, tracks=1 + graph.get_edge_data(one, other, {"tracks": 0})["tracks"])
    table.finish()
    return graph


def read_timetable(path: Path, line: Line, priorities: str = "table") -> tuple[tuple[Train, ...], datetime]:
    """Return the trains, and the time of tick 0."""
    require_one_of("priorities", priorities, PRIORITY_SOURCES)
    table = Table(
        path,
        {"train": ("TrainID",), "station": (), "arrival": ("TTArrTime",), "departure": ("TTDepTime",)},
        {"min_halt": ("MinHaltTime",), "min_run": ("MinRunTime",), "priority": (), "SubNetwork": ()},
    )
    calls: dict[str, list[tuple[Row, datetime, datetime]]] = defaultdict(list)
    for row in table.rows:
        with table.checking(row):
            require(row.text("station") in line.stations, f"unknown station {row.text('station')}")
            calls[row.text("train")].append((row, row.time("arrival"), row.time("departure")))
    table.finish()

    first_row, epoch, _ = min((call for rows in calls.values() for call in rows), key=lambda call: call[1])
    last_row, _, end = max((call for rows in calls.values() for call in rows), key=lambda call: call[2])
    require(
        end - epoch <= LONGEST_TIMETABLE,
        f"{path}: rows {first_row.line} and {last_row.line} lie more than {LONGEST_TIMETABLE.days} days apart",
    )
    journeys = {name: _journey(table, line, rows, epoch) for name, rows in calls.items()}
    table.finish()
    trains = tuple(line.train(name, priority, stops) for name, (priority, stops) in journeys.items())
    if priorities == "train_id" or (priorities == "auto" and _lost_its_priorities(table, trains)):
        trains = _with_id_priorities(path, trains)
    return trains, epoch


def _journey(
    table: Table, line: Line, calls: list[tuple[Row, datetime, datetime]], epoch: datetime
) -> tuple[int, list[Stop]]:
    """A train's priority and stops. Minimum times that are not given are the timetabled ones."""
    stops, priority = [], 0
    for (row, arrival, departure), following in zip(calls, [*calls[1:], None], strict=True):
        with table.checking(row):
            station, train = row.text("station"), row.text("train")
            require(departure >= arrival, f"train {train} leaves {station} before it arrives")
            stated = row.whole("priority", least=1, default=priority or 1)
            require(priority in (0, stated), f"train {train} changes its priority from {priority} to {stated}")
            priority, run = stated, 0
            if following:
                onward = following[0].text("station")
                require(onward != station, f"train {train} has two rows in a row for {station}")
                require((station, onward) in line.sections, f"train {train}: no section joins {station} and {onward}")
                require(following[1] >= departure, f"train {train} reaches {onward} before it leaves {station}")
                run = row.whole("min_run", default=(following[1] - departure) // MINUTE)
            halt = row.whole("min_halt", default=(departure - arrival) // MINUTE)
            stops.append(Stop(station, (arrival - epoch) // MINUTE, (departure - epoch) // MINUTE, halt, run))
    return priority, stops


def _lost_its_priorities(table: Table, trains: tuple[Train, ...]) -> bool:
    """The reference timetables of Doshi et al. say 1 throughout, and keep the priority in the train's number."""
    numbered = all(re.fullmatch(r"[123]\d{4}", train.name) for train in trains)
    mixed = any(train.name[0] != "1" for train in trains)
    return "SubNetwork" in table.headers and numbered and mixed and all(train.priority == 1 for train in trains)


def _with_id_priorities(path: Path, trains: tuple[Train, ...]) -> tuple[Train, ...]:
    for train in trains:
        require(train.name[0] in "123456789", f"{path}: train {train.name} does not start with its priority")
    logging.getLogger("marl_rail").info(
        "%s: taking each priority from the first digit of the train's number (priorities=table keeps the column).",
        path.name,
    )
    return tuple(replace(train, priority=int(train.name[0])) for train in trains)
