"""Track as files: an origin-destination matrix, a graph, an ASCII grid, or a grid of transitions."""

from __future__ import annotations

import difflib
import re
from itertools import compress, islice
from pathlib import Path

import networkx as nx

from marl_rail.assumptions import name_unused
from marl_rail.errors import InputError, naming, raise_problems, require
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.text import read_text
from marl_rail.formats.tables.cells import Cells, column_letters
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, Location, is_workbook, mention_hidden, row_sources
from marl_rail.formats.tables.table import HEADER_WITHIN, parse_number
from marl_rail.kinds.stations.railway.grid import grid_layout
from marl_rail.kinds.stations.railway.signals import signal_layout
from marl_rail.kinds.stations.railway.transitions import transition_layout
from marl_rail.railway.model import Layout

MAX_GRID_FILE_BYTES = 20_000_000
MAX_SIGNALS = 2000
KNOWN_FILES = ".yaml, .csv or .xlsx (tables), .json or .json.gz (level or problem), .graphml or .txt (grid)"
ONE_SWITCH = "an entry is a track between neighbouring signals, and these entries join everything into one switch"
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]+([eE][-+]?\d+)?")

NumberedRows = list[tuple[int, Cells]]
Entries = dict[tuple[str, str], tuple[float, int]]  # by origin and destination: the seconds, and their row in the file


def read_track(request: Request) -> Layout:
    """Read the track that `env=` names: a graph, the tables of a line, transitions, a matrix or a grid."""
    in_seconds = request.spec.timing == "seconds"
    if request.line:
        return request.line.layout
    if isinstance(request.track_graph, nx.DiGraph):
        with naming(request.name):
            return signal_layout(request.track_graph, in_seconds)
    path = request.path
    if path is None:
        with naming(request.name):
            return read_transitions(request.spec.transitions or [])
    suffix = path.suffix.lower()
    if is_workbook(path) or suffix in TEXT_SUFFIXES:
        if layout := read_matrix(path, in_seconds):
            return layout
        tried = [f"{path}: it was tried as {needs}." for needs in request.table_needs(Location(path))]
        raise InputError("\n".join([f"{path}: no reader fits this table.", *tried]))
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


def read_matrix(path: Path, seconds: bool = False) -> Layout | None:
    """Read an origin-destination matrix as a graph of signals. Return None if the table is no matrix.

    A positive entry is a track running east, in seconds. Its negative mirror entry may be left out.
    """
    rows = _matrix_rows(path)
    header_index = _header_index(rows)
    if header_index is None:
        return None
    header_line, header = rows[header_index]
    header, body = _without_notes_and_margin(header, rows[header_index + 1 :])
    columns = _column_signals(header, body)
    signals = [signal for signal in columns if signal]
    if not _is_matrix(columns, body):
        return None
    require(max(len(signals), len(body)) <= MAX_SIGNALS, f"{path}: a matrix is limited to {MAX_SIGNALS:,} signals")
    _check_signals(path, header_line, header, columns, body)
    problems: list[str] = []
    entries = _read_entries(path, columns, body, problems)
    graph = _signal_graph(path, signals, entries, problems)
    if problems and len(entries) == len(signals) * (len(signals) - 1) > 2:
        problems.insert(0, f"{path}: every pair of signals has an entry, but {ONE_SWITCH}")
    raise_problems(problems)
    with naming(path):
        layout = signal_layout(graph, seconds)
        has_through_track = any(graph.in_degree(signal) and graph.out_degree(signal) for signal in graph)
        require(len(layout.resources) > 1 or not has_through_track, f"{ONE_SWITCH}; leave the other entries empty")
    return layout


def _matrix_rows(path: Path) -> NumberedRows:
    """Return the rows of the sheet, or under the delimiter, that gives most cells."""
    max_rows = MAX_SIGNALS + 2 * HEADER_WITHIN
    options = [(reading.where, list(islice(reading.rows(), max_rows))) for reading in row_sources(Location(path))]
    chosen, rows = max(options, key=lambda option: sum(len(cells) for _, cells in option[1]))
    mention_hidden(chosen, Location(path))
    return rows


def _header_index(rows: NumberedRows) -> int | None:
    """Find the header. It holds the first cells of the other rows, which a title does not."""
    first_cells = {cells[_first_filled(cells)].casefold() for _, cells in rows}
    counts = [
        sum(cell.casefold() in first_cells and cell != "0" for cell in cells[1:]) for _, cells in rows[:HEADER_WITHIN]
    ]
    for index, count in enumerate(counts):
        if count > 1 and 2 * count >= max(counts):
            return index
    return next((index for index, (_, cells) in enumerate(rows) if sum(map(bool, cells[1:])) > 1), None)


def _first_filled(cells: Cells) -> int:
    return next(position for position, cell in enumerate(cells) if cell)


def _without_notes_and_margin(header: Cells, body: NumberedRows) -> tuple[Cells, NumberedRows]:
    """Drop each row whose only cell names no signal, and the empty columns on the left."""
    named = {cell.casefold() for cell in header if cell}
    body = [(line, cells) for line, cells in body if sum(map(bool, cells)) > 1 or "".join(cells).casefold() in named]
    margin = min((_first_filled(cells) for _, cells in body), default=0)
    return header[margin:], [(line, cells[margin:]) for line, cells in body]


def _column_signals(header: Cells, body: NumberedRows) -> list[str]:
    """Return the signal of each column after the first, as the first column spells it, or "" if it has none."""
    origins = [str(cells[0]) for _, cells in body]
    spellings = {origin.casefold(): origin for origin in origins}
    exact = set(origins)
    return [str(cell) if cell in exact else spellings.get(cell.casefold(), "") for cell in header[1:]]


def _is_matrix(columns: list[str], body: NumberedRows) -> bool:
    """Tell whether half of the rows have a column of their name, and half of the entries there are numbers."""
    entries = [cell for _, cells in body[:HEADER_WITHIN] for cell in compress(cells[1:], columns) if cell]
    are_numbers = 2 * sum(bool(_NUMERIC.fullmatch(cell)) for cell in entries) >= len(entries)
    return are_numbers and 2 * sum(map(bool, columns)) >= len(body) > 0


def _check_signals(path: Path, header_line: int, header: Cells, columns: list[str], body: NumberedRows) -> None:
    """Refuse each name that only one edge of the matrix has. A column of notes may be left over, and is named."""
    signals = {signal for signal in columns if signal}
    require(len(signals) == sum(map(bool, columns)), f"{path}, row {header_line}: a signal is named twice")
    others = {k: [cells[k] for _, cells in body if k < len(cells)] for k, name in enumerate(columns, 1) if not name}
    lacking = [header[k] for k, cells in others.items() if header[k] and any(map(_NUMERIC.fullmatch, cells))]
    problems = []
    first_lines = dict[str, int]()
    for line, (origin, *_) in body:
        if first_lines.setdefault(origin, line) != line:
            problems.append(f"{path}, row {line}: {origin!r} is in row {first_lines[origin]} already")
        elif origin not in signals:
            close = difflib.get_close_matches(origin, lacking, 1)
            hint = f"is it {close[0]}?" if close else "the header and the first column must name the same signals"
            problems.append(f"{path}, row {line}: {origin!r} is not in the header, row {header_line}; {hint}")
            lacking = [name for name in lacking if name not in close]
    cause = "has no row; the header and the first column must name the same signals"
    raise_problems(problems + [f"{path}, row {header_line}: the column {name} {cause}" for name in lacking])
    notes = [header[k] or column_letters(k) for k, cells in others.items() if header[k] or any(cells)]
    name_unused(path, "column", notes, "A signal needs a row as well as a column.")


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
