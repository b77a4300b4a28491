"""The sheets of a workbook as a person sees them.

openpyxl's streaming mode tells nothing of merged or hidden cells, and its other mode builds an object for every cell of
a merged range, however large. So this uses the parser beneath both, which is why pyproject.toml bounds its version.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE, is_date_format, is_timedelta_format
from openpyxl.worksheet import _reader

from marl_rail.errors import InputError, require
from marl_rail.formats.tables.cells import Cells, DurationCell, ErrorCell, MergedCell, NumberCell, TitleCell, normalised

MAX_CELLS = 10_000_000  # empty cells before a full one count
MAX_COLUMNS = 2_000
MAX_SHEETS = 500
EXCEL_EPOCH = datetime(1899, 12, 30)
MAX_DURATION = 366  # days; a smaller number in a date's format is a time
EASTERN_DATE_FORMATS = {*range(27, 37), *range(50, 59)}  # built in where Excel runs in Chinese, Japanese or Korean
UNCALCULATED = ErrorCell("holds a formula that was never calculated; open the workbook in a spreadsheet and save it")
_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_TRUE = ("1", "true")


class Sheet(NamedTuple):
    """A sheet has the rows that a person sees, and tells what is hidden."""

    rows: list[tuple[int, Cells]]  # those that are shown and not empty, each with its number
    visible: bool
    hidden_rows: list[int]  # that are not empty
    hidden_columns: list[int]  # likewise, counted from 0


class _Parser(_reader.WorkSheetParser):
    def parse_cell(self, element: Any) -> Any:
        cell: Any = super().parse_cell(element)
        cell["formula"] = element.find(_reader.FORMULA_TAG) is not None
        cell["empty_text"] = element.get("t") == "str" and element.find(_reader.VALUE_TAG) is not None
        return cell


@lru_cache(maxsize=1)
def read_sheets(path: Path, content: bytes) -> dict[str, Sheet]:
    """Return a workbook's sheets by name. They are cached, since each table of the workbook asks for them."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            return _Book(path, content).sheets()
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path}: not a workbook, or a damaged one ({type(error).__name__})") from None


class _Book:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path = path
        self.cells_left = MAX_CELLS
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            require(sum("/worksheets/sheet" in name for name in names) <= 2 * MAX_SHEETS, self._too_many_sheets())
            settings = b"".join(archive.read(name) for name in names if name.endswith("/workbook.xml"))
        require(len(re.findall(rb"[<:]sheet ", settings)) <= MAX_SHEETS, self._too_many_sheets())
        # Programs that cannot calculate store 0 for every formula, and ask the spreadsheet to do it.
        self.leaves_calculating = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self.book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        self.formats = [self._format(style.numFmtId) for style in vars(self.book)["_cell_styles"]]

    def _too_many_sheets(self) -> str:
        return f"{self.path}: more than {MAX_SHEETS} sheets"

    def _format(self, number: int) -> str:
        if number >= BUILTIN_FORMATS_MAX_SIZE:
            return str(self.book._number_formats[number - BUILTIN_FORMATS_MAX_SIZE])
        return "yyyy-mm-dd" if number in EASTERN_DATE_FORMATS else BUILTIN_FORMATS.get(number, "General")

    def sheets(self) -> dict[str, Sheet]:
        return {normalised(sheet.title): self._sheet(sheet) for sheet in self.book.worksheets}

    def _sheet(self, sheet: Any) -> Sheet:
        rows: dict[int, Cells] = {}
        zeros = []
        calculated = not self.leaves_calculating
        with sheet._get_source() as source:
            parser: Any = _Parser(source, sheet._shared_strings, data_only=True)
            for _, cells in parser.parse():
                self._spend(1 + len(cells))
                for cell in cells:
                    if text := self._text(cell):
                        self._put(rows, cell["row"], cell["column"] - 1, text)
                    if cell["formula"] and cell["value"] == 0 and cell["data_type"] == "n":
                        zeros.append((cell["row"], cell["column"] - 1))
                    elif cell["formula"] and cell["value"] is not None:
                        calculated = True
        if not calculated:
            for number, position in zeros:
                rows[number][position] = UNCALCULATED
        if parser.merged_cells:
            for merged in parser.merged_cells.mergeCell:
                self._spread(rows, *merged.bounds)
        hidden = [int(number) for number, settings in parser.row_dimensions.items() if _is_hidden(settings, "ht")]
        hidden_rows = [number for number in hidden if rows.pop(number, None)]
        hidden_columns = sorted(_blank_out(rows, set(_hidden_columns(parser))))
        shown = [(number, cells) for number, cells in sorted(rows.items()) if any(cells)]
        return Sheet(shown, sheet.sheet_state == "visible", hidden_rows, hidden_columns)

    def _spend(self, cells: int) -> None:
        """Count cells against the limit for the whole workbook."""
        self.cells_left -= cells
        if self.cells_left < 0:
            raise InputError(f"{self.path}: more than {MAX_CELLS:,} cells")

    def _put(self, rows: dict[int, Cells], number: int, position: int, text: str) -> None:
        if position >= MAX_COLUMNS:
            raise InputError(f"{self.path}, row {number}: more than {MAX_COLUMNS:,} columns")
        cells = rows.setdefault(number, [])
        self._spend(max(0, position - len(cells)))
        cells += [""] * (position + 1 - len(cells))
        cells[position] = text

    def _spread(self, rows: dict[int, Cells], left: int, top: int, right: int, bottom: int) -> None:
        """Copy a merged cell into all the cells that it covers, unless it is a title."""
        cells = rows.get(top, [])
        text = cells[left - 1] if left <= len(cells) else ""
        if not text:
            return
        if right > left and sum(map(bool, cells)) == 1:
            cells[left - 1] = TitleCell(text)
            return
        self._spend((bottom - top + 1) * (right - left + 1))
        beside = MergedCell(text) if type(text) is str else text
        for number in range(top, bottom + 1):
            for position in range(left - 1, right):
                self._put(rows, number, position, beside if position >= left else text)

    def _text(self, cell: dict[str, Any]) -> str:
        value = cell["value"]
        if value is None:
            return UNCALCULATED if cell["formula"] and not cell["empty_text"] else ""
        if cell["data_type"] == "e":
            return ErrorCell(f"holds the error {value}")
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, int | float):
            known = cell["style_id"] and cell["style_id"] < len(self.formats)
            return _number(value, self.formats[cell["style_id"] if known else 0], self.book.epoch)
        return _time(value) if isinstance(value, date | time | timedelta) else normalised(str(value)).strip()


def _is_hidden(settings: dict[str, str], size: str) -> bool:
    return settings.get("hidden") in _TRUE or (size in settings and float(settings[size]) == 0)


def _hidden_columns(parser: Any) -> Iterator[int]:
    for settings in parser.column_dimensions.values():
        if _is_hidden(settings, "width"):
            yield from range(int(settings["min"]) - 1, min(MAX_COLUMNS, int(settings.get("max", settings["min"]))))


def _blank_out(rows: dict[int, Cells], positions: set[int]) -> set[int]:
    """Empty the columns at these positions, and return those that held something."""
    if not positions:
        return set()
    held = set()
    for cells in rows.values():
        for position, cell in enumerate(cells):
            if cell and position in positions:
                held.add(position)
                cells[position] = ""
    return held


@lru_cache(maxsize=1000)
def _kind_of(pattern: str) -> str:
    if is_timedelta_format(pattern):
        return "duration"
    if is_date_format(pattern):
        return "date"
    return "percent" if "%" in re.sub(_LITERAL, "", pattern) else "number"


def _number(value: float, pattern: str, epoch: datetime) -> str:
    """Return the text of a numeric cell, which its format `pattern` may make a percentage, a date or a time."""
    kind = _kind_of(pattern)
    if kind == "percent":
        return f"{100 * value:.12g}%"
    if kind != "number":
        return _date_or_time(value, pattern, epoch)
    number = NumberCell(f"{value:.15g}")
    if epoch != EXCEL_EPOCH:
        number.days_late = (epoch - EXCEL_EPOCH).days
    if pattern != "General":
        shown = _shown(value, pattern.partition(";")[0])
        if shown:
            number.shown = shown
    return number


def _date_or_time(value: float, pattern: str, epoch: datetime) -> str:
    if not 0 <= value < 2_900_000:
        return ErrorCell(f"holds {value:g}, which is no date or time")
    days = timedelta(days=value)
    if value < 1:
        literal_text = "".join(re.findall('"[^"]*"', pattern))
        if half := re.search(r"[AP]M", literal_text.upper()):
            return f"{_time(days)} {half[0]}" if 1 <= 24 * value < 13 else _time(days)
    if value < 1 / 24 and re.fullmatch(r"\[?mm?\]?:ss", pattern):
        short = DurationCell(_time(days))
        short.shown = short[3:]
        return short
    return _time(days if _kind_of(pattern) == "duration" or value < MAX_DURATION else epoch + days)


def _shown(value: float, pattern: str) -> str:
    """Return a number as shown in a format in which people type train numbers and times, or "" for any other."""
    if re.fullmatch(r"[#0]?0\.00", pattern):
        return f"{value:.2f}" if round(value, 2) == value else ""
    parts = re.findall(f"{_LITERAL}|.", pattern)
    places = [k for k, part in enumerate(parts) if part in "0#"]
    if not (places and 0 <= value < 1e15 and value == int(value)) or any(part in ".,/?Ee" for part in parts):
        return ""
    digits = str(int(value))
    parts = [_literal(part) for part in parts]
    for place in reversed(places):
        taken = digits if place == places[0] else digits[-1:]
        parts[place] = taken or parts[place].replace("#", "")
        digits = digits[:-1]
    return normalised("".join(parts)).strip()


def _literal(part: str) -> str:
    """Return the text that one part of a number format shows."""
    if part.startswith('"'):
        return part.strip('"')
    if part.startswith(("_", "*", "[")):  # padding, a colour or a condition
        return ""
    return part[-1]


def _time(value: date | time | timedelta) -> str:
    """Write a date or a time to the nearest second. As a fraction of a day, 08:00 may come back as 07:59:59.999."""
    if isinstance(value, time):
        value = datetime.combine(EXCEL_EPOCH, value) - EXCEL_EPOCH
    if isinstance(value, datetime) and value.year <= 1900:
        value = value - min(value.replace(hour=0, minute=0, second=0, microsecond=0), datetime(1899, 12, 31))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds") if isinstance(value, datetime) else str(value)
