"""Track as files: an origin-destination matrix, an ASCII grid, or a grid of transitions."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

import networkx as nx

from marl_rail.errors import InputError, naming, raise_problems, require
from marl_rail.formats.files.text import read_text
from marl_rail.formats.tables.sheets import Location, is_workbook, mention_hidden, readings
from marl_rail.formats.tables.table import HEADER_WITHIN, parse_number
from marl_rail.railway.flatland.transitions import transition_layout
from marl_rail.railway.grid import grid_layout
from marl_rail.railway.model import Layout
from marl_rail.railway.signals import signal_layout

LARGEST_GRID_FILE = 20_000_000
MOST_SIGNALS = 2000


def read_grid(path: Path) -> Layout:
    lines = ["" if line.startswith("#") else line.rstrip() for line in read_text(path, LARGEST_GRID_FILE).split("\n")]
    with naming(path):
        grid_layout(lines)  # so that a problem names the row in the file
        margin = min(len(line) - len(line.lstrip(" .")) for line in lines if line.strip(" ."))
        first = next(k for k, line in enumerate(lines) if line.strip(" ."))
        return grid_layout([line[margin:] for line in lines[first:]])


def read_transitions(lines: list[object]) -> Layout:
    """Each line is a row of cells: four hexadecimal digits each, or a dot where there is no track."""
    rows = []
    for number, line in enumerate(lines, 1):
        fits = isinstance(line, str) and all(re.fullmatch(r"[0-9a-fA-F]{4}|\.", cell) for cell in set(line.split()))
        require(fits, f"transitions, row {number}: give each cell as four hexadecimal digits or a dot, all in quotes")
        rows.append([0 if cell == "." else int(cell, 16) for cell in str(line).split()])
    return transition_layout(rows)


def read_matrix(path: Path, seconds: bool = False) -> Layout:
    """A positive entry is a track running east, in seconds. Its negative mirror entry may be left out."""
    options = [
        (each.where, list(islice(each.rows(), MOST_SIGNALS + 2 * HEADER_WITHIN))) for each in readings(Location(path))
    ]
    chosen, rows = max(options, key=lambda option: sum(len(cells) for _, cells in option[1]))
    mention_hidden(chosen, Location(path))
    require(len(rows) < MOST_SIGNALS + 2 * HEADER_WITHIN, f"{path}: a matrix is limited to {MOST_SIGNALS:,} signals")
    # The header is the row that holds the others' first cells, which a title does not.
    firsts = {next(cell for cell in cells if cell).casefold() for _, cells in rows}
    shared = [sum(cell.casefold() in firsts and cell != "0" for cell in cells[1:]) for _, cells in rows[:HEADER_WITHIN]]
    filled = (k for k, (_, cells) in enumerate(rows) if sum(map(bool, cells[1:])) > 1)
    header = next((k for k, count in enumerate(shared) if count > 1 and 2 * count >= max(shared)), next(filled, None))
    if header is None:
        raise InputError(f"{path}: a matrix needs a header row and a first column that name the signals")
    line, headers = rows[header]
    body = rows[header + 1 :]
    named = {cell.casefold() for cell in headers if cell}
    body = [(n, cells) for n, cells in body if sum(map(bool, cells)) > 1 or "".join(cells).casefold() in named]
    margin = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in body), default=0)
    body = [(number, cells[margin:]) for number, cells in body]
    spelled = {cells[0].casefold(): str(cells[0]) for _, cells in body}
    exact = {str(cells[0]) for _, cells in body}
    names = [str(cell) if cell in exact else spelled.get(cell.casefold(), "") for cell in headers[margin:]]
    signals = [name for name in names[1:] if name]
    require(len(set(signals)) == len(signals), f"{path}, row {line}: a signal is named twice")
    # A column of notes may be left over, but not one of times.
    strays = [k for k, cell in enumerate(headers[margin:]) if k and cell and not names[k]]
    timed = any(re.fullmatch(r"-?[\d.,]+", "".join(cells[k : k + 1])) for k in strays for _, cells in body)
    require(
        sorted(cells[0] for _, cells in body) == sorted(signals) and not timed,
        f"{path}: the first column must name the same signals as the header in row {line}, once each",
    )
    entries = {}
    problems = []
    for line, (origin, *cells) in body:
        if any(cells[len(names) - 1 :]) and not is_workbook(path):
            problems.append(f"{path}, row {line}: more cells than the header has")
        for destination, cell in zip(names[1:], cells, strict=False):
            try:
                if cell and destination and (value := parse_number(cell)):
                    entries[str(origin), destination] = value, line
            except InputError as error:
                problems.append(f"{path}, row {line}, column {destination}: {error}")

    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(signals)
    for (origin, destination), (value, line) in entries.items():
        back = entries.get((destination, origin), (-abs(value), line))[0]
        if value * back > 0:
            sign = "negative or empty" if value > 0 else "positive"
            where = f"{path}, row {line}, column {destination}"
            problems.append(f"{where}: {value:g} needs the entry from {destination} to {origin} to be {sign}")
        elif value > 0:
            graph.add_edge(origin, destination, seconds=value, seconds_back=-back)
    raise_problems(problems)
    with naming(path):
        return signal_layout(graph, seconds)
