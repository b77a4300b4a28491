"""Track as an edge list: a CSV file with a row for each pair of neighbouring signals or stations."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

import networkx as nx

from marl_rail.assumptions import assume
from marl_rail.errors import require
from marl_rail.formats.line_tables import ENDS, TRACKS, tracks_in
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, Location, row_sources
from marl_rail.formats.tables.table import HEADER_WITHIN, has_columns, name_key, read_table
from marl_rail.railway.line import MAX_STATIONS

NODES = {
    "from": (*ENDS["from"], "source", "from node", "from signal", "origin", "node1", "u"),
    "to": (*ENDS["to"], "target", "to node", "to signal", "destination", "node2", "v"),
}
SECONDS = {"seconds": ("weight",), "seconds_back": ()}
_OF_TRAINS = re.compile(r"(train|trip|service)(id|nos?|nr|num|number|name|code)?|headcode|.*(arrival|departure).*")


def is_edge_list(path: Path) -> bool:
    """Tell whether a file has columns for two nodes, and is neither about trains nor a matrix with such signals."""
    if path.suffix.lower() not in TEXT_SUFFIXES or path.is_dir() or not has_columns(Location(path), NODES):
        return False
    rows = [cells for source in row_sources(Location(path)) for _, cells in islice(source.rows(), HEADER_WITHIN)]
    to_keys = set(map(name_key, ("to", *NODES["to"])))
    headers = [cells for cells in rows if to_keys & set(map(name_key, cells))] or [[]]
    is_matrix = len(set(filter(None, headers[0][1:])) & {cells[0] for cells in rows}) > 1
    return not is_matrix and not any(_OF_TRAINS.fullmatch(name_key(cell)) for cells in headers for cell in cells)


def read_edge_list(path: Path, in_seconds: bool, has_timetable: bool) -> nx.Graph[str]:
    """Return a directed graph of signals, or an undirected one of stations if the table or a timetable asks for it."""
    table = read_table(path, NODES, TRACKS | SECONDS)
    require(len(table.rows) <= MAX_STATIONS, f"{path}: more than {MAX_STATIONS:,} rows")
    table.tidy_names("from", "to")
    pairs = {(row.cells.get("from"), row.cells.get("to")) for row in table.rows}
    of_stations = has_timetable or "tracks" in table.headers or all(pair[::-1] in pairs for pair in pairs)
    if of_stations or not in_seconds:
        table.ignore(*SECONDS)
    else:
        require("seconds" in table.headers, f"{path}: timing=seconds needs a column seconds")
    graph: nx.Graph[str] = nx.Graph() if of_stations else nx.DiGraph()
    first_lines = dict[tuple[str, str], int]()
    for row in table.rows:
        with table.checking(row):
            one, other = row.text("from"), row.text("to")
            require(one != other, f"the track joins {one} to itself")
            earlier = first_lines.setdefault((one, other), row.line)
            require(earlier == row.line, f"the track {one}-{other} is in row {earlier} already")
            figures: dict[str, float] = {"tracks": tracks_in(row)} if "tracks" in table.headers else {}
            if back := first_lines.get((other, one)):
                require(of_stations, f"row {back} has this track the other way; give each track once, pointing east")
                require(graph.get_edge_data(one, other, figures) == figures, f"row {back} gives it other tracks")
            if "seconds" in table.headers:
                figures["seconds"] = row.number("seconds", minimum=0.001)
                figures["seconds_back"] = row.number("seconds_back", 0.001, default=figures["seconds"])
            graph.add_edge(one, other, **figures)
    table.finish()
    if of_stations:
        taken = "it is read as sections between stations, and each station has one track"
        assume(path, taken, "An edge list says nothing of stations.", "A folder with stations.csv gives their tracks.")
    else:
        taken = "it is read as tracks between signals, each pointing east" + ", of one tick each" * (not in_seconds)
        remedy = "A column tracks makes them sections between stations. With timing: seconds, their seconds count."
        assume(path, taken, "It has no column tracks.", remedy)
    return graph
