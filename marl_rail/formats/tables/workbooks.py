"""Write workbooks in which text stays text."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.comments import Comment
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from marl_rail.formats.files.safekeeping import write_atomically

FORMAT = 1


def write_workbook(
    path: Path, sheets: Mapping[str, Sequence[Sequence[Any]]], comments: Mapping[str, str] | None = None
) -> None:
    """Write a workbook. Each sheet's first row is its header, and `comments` explain headers.

    The key of a comment is the header, or `sheet.header` where sheets differ.
    """
    book = Workbook()
    book.properties.creator = "marl_rail"
    book.properties.version = str(FORMAT)
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                _fill(sheet.cell(number, column), value)
        _style_columns(sheet, rows, comments or {})
    content = io.BytesIO()
    book.save(content)
    write_atomically(path, content.getvalue())


def _fill(cell: Any, value: Any) -> None:
    if isinstance(value, str):
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
        cell.data_type = "s"  # or = would start a formula
        cell.quotePrefix = value.startswith(("=", "+", "-", "@"))
    else:
        cell.value = round(value, 2) if isinstance(value, float) else value


def _style_columns(sheet: Any, rows: Sequence[Sequence[Any]], comments: Mapping[str, str]) -> None:
    """Give each column a bold header with its comment, and room for its longest text."""
    for position, header in enumerate(sheet[1]):
        header.font = Font(bold=True)
        if comment := comments.get(f"{sheet.title}.{header.value}") or comments.get(header.value):
            header.comment = Comment(comment, "marl_rail", height=140, width=340)
        widest = max(len(row[position]) for row in rows if position < len(row) and isinstance(row[position], str))
        sheet.column_dimensions[get_column_letter(position + 1)].width = 3 + min(60, max(6, widest))
