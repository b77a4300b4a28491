"""The one reader of tables. It finds the delimiter and the header, and names the row of every problem."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path

from marl_rail.errors import InputError, raise_problems, require
from marl_rail.formats.files import read_text

DELIMITERS = ",;\t|"
HEADER_WITHIN = 20  # rows; a title may stand above the header
LARGEST_NUMBER = 10**7
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T ]+(\d\d?):(\d\d)(?::\d\d(?:[.,]\d+)?)?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

Columns = Mapping[str, tuple[str, ...]]  # our name for a column -> other headers that mean the same


def cell_rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None


def table_text(path: Path) -> str:
    return unicodedata.normalize("NFC", read_text(path)).replace("\N{NO-BREAK SPACE}", " ")


def parse_number(text: str) -> float:
    plain = text.replace("\N{MINUS SIGN}", "-")
    require(_NUMBER.fullmatch(plain), f"{text!r} is not a number")
    require(not _THOUSANDS.fullmatch(plain), f"{text!r} could be thousands or decimals; write it without the separator")
    number = float(plain.replace(",", "."))
    require(abs(number) <= LARGEST_NUMBER, f"{text} is larger than {LARGEST_NUMBER}")
    return number


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]
    headers: Mapping[str, str]  # as the file spells them

    def has(self, column: str) -> bool:
        return bool(self.cells.get(column))

    def text(self, column: str) -> str:
        if not self.has(column):
            raise InputError(f"{self.headers.get(column, column)} is empty")
        return self.cells[column]

    def whole(self, column: str, least: int = 0, default: int | None = None) -> int:
        if default is not None and not self.has(column):
            return default
        text = self.text(column)
        try:
            number = int(text) if text.isdecimal() and len(text) < 7 else parse_number(text)
        except InputError as error:
            raise InputError(f"{self.headers[column]} {error}") from None
        if number < least or number != int(number):
            raise InputError(f"{self.headers[column]} must be a whole number of {least} or more, not {text}")
        return int(number)

    def time(self, column: str) -> datetime:
        """Seconds are dropped."""
        text = self.text(column)
        if match := _YEAR_FIRST.fullmatch(text):
            year, month, day, hour, minute = map(int, match.groups())
            try:
                return datetime(year, month, day, hour, minute)
            except ValueError as error:
                raise InputError(f"{self.headers[column]} {text!r}: {error}") from None
        raise InputError(f"{self.headers[column]} {text!r} is not a date and time; write it as 2024-01-31 08:05")


class Table:
    """Use `with table.checking(row):` around the work on a row, and `table.finish()` to report what went wrong."""

    def __init__(self, path: Path, required: Columns, optional: Columns | None = None) -> None:
        self.path = path
        self.problems: list[str] = []
        text = table_text(path)
        columns = {**required, **(optional or {})}
        meaning = {_plain(header): name for name, others in columns.items() for header in (name, *others)}
        delimiter, line, header = self._find_header(text, meaning, required)
        named = [(k, meaning[_plain(cell)]) for k, cell in enumerate(header) if _plain(cell) in meaning]
        self.headers = {name: header[k] for k, name in named}
        for k, name in named:
            twice = sum(other == name for _, other in named) > 1
            require(not twice, f"{path}, row {line}: more than one column means {header[k]}")
        self.rows = []
        for number, cells in cell_rows(text, delimiter, path):
            if number > line and cells != header:
                self.rows.append(Row(number, {name: cells[k] for k, name in named if k < len(cells)}, self.headers))
                if any(cells[len(header) :]):
                    self.problems.append(f"{path}, row {number}: more cells than the header has")
        require(self.rows, f"{path}: there are no rows below the header")

    def _find_header(self, text: str, meaning: dict[str, str], required: Columns) -> tuple[str, int, list[str]]:
        missing = list(required)
        for delimiter in DELIMITERS:
            for line, cells in islice(cell_rows(text, delimiter, self.path), HEADER_WITHIN):
                found = {meaning.get(_plain(cell)) for cell in cells}
                missing = min(missing, [name for name in required if name not in found], key=len)
                if not missing:
                    return delimiter, line, cells
        wanted = ", ".join(" or ".join((name, *required[name][:1])) for name in missing)
        raise InputError(f"{self.path}: the header has no column for {wanted}")

    @contextmanager
    def checking(self, row: Row) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(f"{self.path}, row {row.line}: {error}")

    def finish(self) -> None:
        raise_problems(self.problems)


def _plain(header: str) -> str:
    return re.sub(r"[\W_]", "", header).casefold()
