"""A cell is text. A workbook tells more about some, and those have classes of their own."""

import re
import unicodedata

FORMULA_MARKS = ("=", "+", "-", "@")
ERROR_VALUE = re.compile(r"#(N/A|NV|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{2,})")

Cells = list[str]


class NumberCell(str):
    """A cell that holds a number, in which a point is always a decimal point."""

    shown = ""  # where its format pads or labels it, as in 00123, IC 7 or 8.50
    days_late = 0  # by which its workbook begins to count dates after 1900


class DurationCell(str):
    """A cell that holds a time that its format shows otherwise, as 08:05 for 8 minutes and 5 seconds."""

    shown = ""


class ErrorCell(str):
    """A cell without a value. Its text says why, and completes "the cell ..."."""


class MergedCell(str):
    """A further column of a merged cell."""


class TitleCell(str):
    """A merged cell that has its row to itself, as a title does."""


def normalised(text: str) -> str:
    """Return the text without the differences that nobody can see."""
    text = re.sub("[\u200b\u200e\u200f\u2060\ufeff\xad]", "", text)
    return re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", text))


def cell_error(cell: str) -> str | None:
    """Say why a cell has no value, in words that complete "the cell ...". Return None if it is sound."""
    if isinstance(cell, ErrorCell):
        return str(cell)
    return f"holds the error {cell}" if cell[:1] == "#" and ERROR_VALUE.fullmatch(cell) else None


def column_letters(position: int) -> str:
    """Return a spreadsheet's letters for a column that is counted from 0."""
    return (column_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)
