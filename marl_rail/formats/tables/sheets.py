"""CSV files and workbooks alike, as rows of text."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.files.archives import open_archive
from marl_rail.formats.files.text import read_bytes, read_text
from marl_rail.formats.tables.cells import FORMULA_MARKS, Cells, column_letters, normalised
from marl_rail.notices import some_of

if TYPE_CHECKING:
    from marl_rail.formats.tables.workbook_reader import Sheet

DELIMITERS = ",;\t|"
TEXT_SUFFIXES = (".csv", ".tsv")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")
MAX_ROWS = 2_000_000
MAX_TEXT_CELLS = 40_000_000
MAX_ROW_CHARACTERS = 1_000_000
MAX_WORKBOOK_BYTES = 100_000_000  # bytes once unpacked

Rows = Iterator[tuple[int, Cells]]  # those that are not empty, each with its number


class Location(NamedTuple):
    """A location is a file, and perhaps one sheet of it."""

    path: Path
    sheet: str | None = None

    def __str__(self) -> str:
        return f"{self.path}, sheet {self.sheet}" if self.sheet else str(self.path)

    @property
    def name(self) -> str:
        return self.sheet or self.path.stem

    @property
    def is_hidden(self) -> bool:
        return self.sheet is not None and not _workbook(self.path)[self.sheet].visible

    def at(self, line: int, position: int | None = None) -> str:
        """Name a row for a message, and in a sheet also the cell at `position`."""
        cell = f", cell {column_letters(position)}{line}" if self.sheet and position is not None else ""
        return f"{self}, row {line}{cell}"


class RowSource(NamedTuple):
    """One way to read a file: a sheet of a workbook, or a CSV file under one delimiter."""

    where: Location
    rows: Callable[[], Rows]


def is_workbook(path: Path) -> bool:
    """Tell whether the name is that of a workbook. Refuse the kinds of workbook that cannot be read."""
    suffix = path.suffix.lower()
    require(suffix not in OTHER_WORKBOOKS, f"{path}: save it as .xlsx or as CSV")
    return suffix in WORKBOOK_SUFFIXES


def tables_in(path: Path) -> list[Location]:
    """Return the sheets of a workbook, or the tables in a folder."""
    if not path.is_dir():
        return [Location(path, name) for name in _workbook(path)] if is_workbook(path) else [Location(path)]
    files = (file for file in sorted(path.iterdir()) if not file.name.startswith((".", "~$")))
    return [Location(file) for file in files if file.suffix.lower() in TEXT_SUFFIXES + WORKBOOK_SUFFIXES]


def row_sources(where: Location) -> list[RowSource]:
    """Return all ways to read a location. A hidden sheet is read only where it is asked for by name."""
    if is_workbook(where.path):
        sheets = _workbook(where.path).items()
        chosen = [(name, sheet) for name, sheet in sheets if name == where.sheet or (sheet.visible and not where.sheet)]
        require(chosen, f"{where}: no sheet is visible")
        return [RowSource(Location(where.path, name), partial(iter, sheet.rows)) for name, sheet in chosen]
    text = read_text(where.path)
    require(text.count("\n") <= MAX_ROWS, f"{where}: more than {MAX_ROWS:,} rows")
    require(max(map(text.count, DELIMITERS)) <= MAX_TEXT_CELLS, f"{where}: more than {MAX_TEXT_CELLS:,} cells")
    if len(text) > MAX_ROW_CHARACTERS and re.search(f"^[^\n]{{{MAX_ROW_CHARACTERS}}}", text, re.MULTILINE):
        raise InputError(f"{where}: a row has more than {MAX_ROW_CHARACTERS:,} characters")
    text = text if text.isascii() else normalised(text)
    return [RowSource(where, partial(_text_rows, text, delimiter, where)) for delimiter in DELIMITERS]


def mention_hidden(where: Location, asked: Location) -> None:
    """Say what of a workbook is not read, once the sheet `where` has been chosen."""
    if not where.sheet:
        return
    sheets = _workbook(where.path)
    chosen = sheets[where.sheet]
    unseen = [name for name, sheet in sheets.items() if not sheet.visible and sheet.rows]
    if not chosen.visible:
        assume(where, "this hidden sheet is read", "No visible sheet takes its place.", "Show it.", doubtful=True)
    if unseen and not asked.sheet:
        assume(where, f"left out: sheet {some_of(unseen)}", "It is hidden.", "Show it if it counts.", doubtful=True)
    for what, hidden in (("row", chosen.hidden_rows), ("column", list(map(column_letters, chosen.hidden_columns)))):
        if hidden:
            taken = f"left out: {what} {some_of(hidden)}"
            assume(where, taken, "They are hidden or filtered.", "Show them if they count.", doubtful=True)


def _text_rows(text: str, delimiter: str, where: Location) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        lines = text.count("\n")
        if not text.endswith("\n"):
            lines += 1
        before = 0
        for row in reader:
            if before + 1 < reader.line_num == lines and text.endswith(row[-1]) and "\n" in row[-1].strip():
                raise InputError(f"{where}, row {before + 1}: a quotation mark opens here and never closes")
            before = reader.line_num
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, [_unguarded(cell) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{where}, row {reader.line_num}: {error}") from None


def _unguarded(cell: str) -> str:
    """Take off the apostrophe by which we, and spreadsheets, keep a name from running as a formula."""
    return cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_MARKS else cell


def _workbook(path: Path) -> dict[str, "Sheet"]:
    from marl_rail.formats.tables.workbook_reader import read_sheets  # openpyxl is slow to import

    open_archive(path, MAX_WORKBOOK_BYTES).close()
    return read_sheets(path, read_bytes(path))
