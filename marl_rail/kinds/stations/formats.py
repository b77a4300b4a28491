"""Track as files: an origin-destination matrix, an ASCII grid, or a grid of transitions."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

import networkx as nx

from marl_rail.errors import InputError, naming, raise_problems, require
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.text import read_text
from marl_rail.formats.tables.cells import Cells
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, Location, is_workbook, mention_hidden, row_sources
from marl_rail.formats.tables.table import HEADER_WITHIN, parse_number
from marl_rail.kinds.stations.railway.grid import grid_layout
from marl_rail.kinds.stations.railway.signals import signal_layout
from marl_rail.kinds.stations.railway.transitions import transition_layout
from marl_rail.railway.model import Layout

MAX_GRID_FILE_BYTES = 20_000_000
MAX_SIGNALS = 2000
KNOWN_FILES = ".yaml (environment), .csv or .xlsx (tables), .json or .json.gz (level or problem) or .txt (grid)"

NumberedRows = list[tuple[int, Cells]]
Entries = dict[tuple[str, str], tuple[float, int]]  # by origin and destination: the seconds, and their row in the file


def read_track(request: Request) -> Layout:
    """Read the track that `env=` names: a graph, the tables of a line, transitions, a matrix or a grid."""
    in_seconds = request.spec.timing == "seconds"
    if request.line:
        return request.line.layout
    if isinstance(request.graph, nx.DiGraph):
        return signal_layout(request.graph, in_seconds)
    path = request.path
    if path is None:
        with naming(request.name):
            return read_transitions(request.spec.transitions or [])
    suffix = path.suffix.lower()
    if is_workbook(path) or suffix in TEXT_SUFFIXES:
        return read_matrix(path, in_seconds)
    advice = "; `convert` reads a GTFS feed" if suffix == ".zip" else ""
    require(suffix == ".txt", f"{path}: expected {KNOWN_FILES}{advice}")
    request.refuse("a grid")
    return read_grid(path)


def read_grid(path: Path) -> Layout:
    """Read a grid that is drawn as text, without its comments and its empty margins."""
    lines = ["" if line.startswith("#") else line.rstrip() for line in read_text(path, MAX_GRID_FILE_BYTES).split("\n")]
    with naming(path):
        grid_layout(lines)  # so that a problem names the row in the file
        margin = min(len(line) - len(line.lstrip(" .")) for line in lines if line.strip(" ."))
        first = next(k for k, line in enumerate(lines) if line.strip(" ."))
        return grid_layout([line[margin:] for line in lines[first:]])


def read_transitions(lines: list[object]) -> Layout:
    """Read a grid of transitions. Each line is a row of cells: four hexadecimal digits each, or a dot for no track."""
    rows = []
    for number, line in enumerate(lines, 1):
        fits = isinstance(line, str) and all(re.fullmatch(r"[0-9a-fA-F]{4}|\.", cell) for cell in set(line.split()))
        require(fits, f"transitions, row {number}: give each cell as four hexadecimal digits or a dot, all in quotes")
        rows.append([0 if cell == "." else int(cell, 16) for cell in str(line).split()])
    return transition_layout(rows)


def read_matrix(path: Path, seconds: bool = False) -> Layout:
    """Read an origin-destination matrix as a graph of signals.

    A positive entry is a track running east, in seconds. Its negative mirror entry may be left out.
    """
    rows = _matrix_rows(path)
    header_index = _header_index(path, rows)
    header_line, header = rows[header_index]
    header, body = _without_notes_and_margin(header, rows[header_index + 1 :])
    columns = _column_signals(path, header_line, header, body)
    require(sum(map(bool, columns)) <= MAX_SIGNALS, f"{path}: a matrix is limited to {MAX_SIGNALS:,} signals")
    problems: list[str] = []
    entries = _read_entries(path, columns, body, problems)
    graph = _signal_graph(path, [signal for signal in columns if signal], entries, problems)
    raise_problems(problems)
    with naming(path):
        return signal_layout(graph, seconds)


def _matrix_rows(path: Path) -> NumberedRows:
    """Return the rows of the sheet, or under the delimiter, that gives most cells."""
    max_rows = MAX_SIGNALS + 2 * HEADER_WITHIN
    options = [(reading.where, list(islice(reading.rows(), max_rows))) for reading in row_sources(Location(path))]
    chosen, rows = max(options, key=lambda option: sum(len(cells) for _, cells in option[1]))
    mention_hidden(chosen, Location(path))
    require(len(rows) < max_rows, f"{path}: a matrix is limited to {MAX_SIGNALS:,} signals")
    return rows


def _header_index(path: Path, rows: NumberedRows) -> int:
    """Find the header. It holds the first cells of the other rows, which a title does not."""
    first_cells = {cells[_first_filled(cells)].casefold() for _, cells in rows}
    counts = [
        sum(cell.casefold() in first_cells and cell != "0" for cell in cells[1:]) for _, cells in rows[:HEADER_WITHIN]
    ]
    for index, count in enumerate(counts):
        if count > 1 and 2 * count >= max(counts):
            return index
    for index, (_, cells) in enumerate(rows):
        if sum(map(bool, cells[1:])) > 1:
            return index
    raise InputError(f"{path}: a matrix needs a header row and a first column that name the signals")


def _first_filled(cells: Cells) -> int:
    return next(position for position, cell in enumerate(cells) if cell)


def _without_notes_and_margin(header: Cells, body: NumberedRows) -> tuple[Cells, NumberedRows]:
    """Drop each row whose only cell names no signal, and the empty columns on the left."""
    named = {cell.casefold() for cell in header if cell}
    body = [(line, cells) for line, cells in body if sum(map(bool, cells)) > 1 or "".join(cells).casefold() in named]
    margin = min((_first_filled(cells) for _, cells in body), default=0)
    return header[margin:], [(line, cells[margin:]) for line, cells in body]


def _column_signals(path: Path, header_line: int, header: Cells, body: NumberedRows) -> list[str]:
    """Return the signal of each column after the first, as the first column spells it, or "" if it has none."""
    origins = [str(cells[0]) for _, cells in body]
    spellings = {origin.casefold(): origin for origin in origins}
    exact = set(origins)
    columns = [str(cell) if cell in exact else spellings.get(cell.casefold(), "") for cell in header[1:]]
    signals = [signal for signal in columns if signal]
    require(len(set(signals)) == len(signals), f"{path}, row {header_line}: a signal is named twice")
    # A column of notes may be left over, but not one of times.
    strays = [position for position, signal in enumerate(columns, 1) if header[position] and not signal]
    stray_cells = (cells[position] for position in strays for _, cells in body if position < len(cells))
    has_stray_times = any(re.fullmatch(r"-?[\d.,]+", cell) for cell in stray_cells)
    require(
        sorted(origins) == sorted(signals) and not has_stray_times,
        f"{path}: the first column must name the same signals as the header in row {header_line}, once each",
    )
    return columns


def _read_entries(path: Path, columns: list[str], body: NumberedRows, problems: list[str]) -> Entries:
    """Return the entries that are neither empty nor 0. Add what cannot be read to `problems`."""
    entries: Entries = {}
    for line, (origin, *cells) in body:
        if any(cells[len(columns) :]) and not is_workbook(path):
            problems.append(f"{path}, row {line}: more cells than the header has")
        for destination, cell in zip(columns, cells, strict=False):
            if not (cell and destination):
                continue
            try:
                seconds = parse_number(cell)
            except InputError as error:
                problems.append(f"{path}, row {line}, column {destination}: {error}")
                continue
            if seconds:
                entries[str(origin), destination] = seconds, line
    return entries


def _signal_graph(path: Path, signals: list[str], entries: Entries, problems: list[str]) -> nx.DiGraph[str]:
    """Make an edge of each positive entry. One whose mirror entry has the same sign is added to `problems`."""
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(signals)
    for (origin, destination), (seconds, line) in entries.items():
        back, _ = entries.get((destination, origin), (-abs(seconds), line))
        if seconds * back > 0:
            sign = "negative or empty" if seconds > 0 else "positive"
            where = f"{path}, row {line}, column {destination}"
            problems.append(f"{where}: {seconds:g} needs the entry from {destination} to {origin} to be {sign}")
        elif seconds > 0:
            graph.add_edge(origin, destination, seconds=seconds, seconds_back=-back)
    return graph
