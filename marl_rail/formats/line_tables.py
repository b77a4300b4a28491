"""The track of a line, from a folder or a workbook: stations and sections, or their connections."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import networkx as nx

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, naming, raise_problems, require
from marl_rail.formats.tables.sheets import Location, is_workbook, tables_in
from marl_rail.formats.tables.table import Row, read_table
from marl_rail.railway.line import MAX_STATIONS, Line

MAX_TRACKS = 1000
LINE_TABLES = "stations", "sections", "connections"
STATION = {
    "station": (
        *("station name", "stop", "stop name", "station code", "station id", "stop id"),
        *("location", "location name", "timing point"),
    )
}

_NAMES = {
    "stations": r"stations?([-_ ]data)?",
    "sections": r"sections?([-_ ]data)?",
    "connections": r"(infra)?connections",
    "timetable": r"time ?table|originaltt",
}
TRACKS = {"tracks": ("Capc", "capacity", "number of tracks")}
ENDS = {
    end: (other, *(f"{end} {word}" for word in (*STATION, *STATION["station"], "name", "code", "id")))
    for end, other in (("from", "Station1"), ("to", "Station2"))
}


def find_table(source: Path, kind: str, has_content: Callable[[Location], bool] | None = None) -> Location | None:
    """Find the file or sheet whose name ends in the table's, such as `stations.csv` or `Konkan-Station-Data.csv`.

    A workbook without such a sheet counts as the table if `has_content` says so.
    """
    pattern = re.compile(rf"(.*[-_ ])?({_NAMES.get(kind, f'{kind}s?')})", re.IGNORECASE)
    found = [where for where in tables_in(source) if pattern.fullmatch(where.name.strip())]
    visible = [where for where in found if not where.is_hidden]
    if has_content and not visible and not source.is_dir() and has_content(Location(source)):
        visible = [Location(source)]
    if visible and visible[0].sheet:
        for where in found:
            if where not in visible:
                taken = f"it is left out for sheet {visible[0].sheet}"
                assume(where, taken, "It is hidden.", "Show it, and hide the other.", doubtful=True)
    found = visible or found
    if text := [where for where in found if where.path.suffix.lower() == ".csv"]:
        for where in set(found) - set(text):
            assume(where, "it is ignored", f"There is {text[0].path.name}.", "Keep only one of them.", doubtful=True)
        found = text
    names = ", ".join(where.sheet or where.path.name for where in found)
    require(len(found) < 2, f"{source}: more than one {kind} table: {names}")
    return found[0] if found else None


def holds_line_tables(source: Path) -> bool:
    """Tell whether `read_line` is meant for this path: it is a folder, or a workbook with a table of a line."""
    return source.is_dir() or (is_workbook(source) and any(find_table(source, table) for table in LINE_TABLES))


def read_line(source: Path) -> Line | None:
    """Read a line's track from a folder or a workbook. Return None if that holds only a timetable."""
    stations = find_table(source, "stations")
    sections = find_table(source, "sections")
    if stations and sections:
        return _line(source, _read_network(stations, sections))
    if connections := find_table(source, "connections"):
        return _line(source, _read_connections(connections))
    if stations or sections or not find_table(source, "timetable"):
        raise InputError(f"{source}: a line needs stations.csv and sections.csv, or connections.csv, or such sheets")
    return None


def tracks_in(row: Row) -> int:
    """Return the number of tracks that a row gives."""
    tracks = row.whole("tracks", minimum=1)
    row.require("tracks", tracks <= MAX_TRACKS, f"{tracks} tracks are more than the limit of {MAX_TRACKS}")
    return tracks


def _line(source: Path, graph: nx.Graph[str]) -> Line:
    with naming(source):
        return Line(graph)


def _read_network(stations_at: Location, sections_at: Location) -> nx.Graph[str]:
    stations = read_table(stations_at, {"station": (*STATION["station"], "name", "code", "id"), **TRACKS})
    require(len(stations.rows) <= MAX_STATIONS, f"{stations.where}: more than {MAX_STATIONS:,} stations")
    sections = read_table(sections_at, ENDS | TRACKS)
    for end in ENDS:
        sections.choose_by_names(end, stations.names_in("station"))
    stations.choose_by_names("station", {row.cells.get(end, "") for row in sections.rows for end in ENDS})
    if sections.total and sections.total.cells.get("to") in {row.cells.get("station") for row in stations.rows}:
        sections.rows.append(sections.total)
    joined = {row.cells.get(end) for row in sections.rows for end in ENDS}
    if stations.total and stations.total.cells.get("station") in joined:
        stations.rows.append(stations.total)
    graph: nx.Graph[str] = nx.Graph()
    for row in stations.rows:
        with stations.checking(row):
            station = row.text("station")
            row.require("station", station not in graph, f"station {station} is listed twice")
            graph.add_node(station)  # first, so that wrong tracks do not make it unknown as well
            graph.nodes[station]["tracks"] = tracks_in(row)
    for row in sections.rows:
        with sections.checking(row):
            one = row.known("from", graph)
            other = row.known("to", graph)
            require(one != other, f"the section joins {one} to itself")
            require(not graph.has_edge(one, other), f"section {one}-{other} is listed twice")
            graph.add_edge(one, other, tracks=tracks_in(row))
    raise_problems(stations.close() + sections.close())
    return graph


def _read_connections(where: Location) -> nx.Graph[str]:
    """Read a table that has one row for each pair of a station track and a section track."""
    table = read_table(where, {**STATION, "loop": (), "section": ("Secn",)})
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
