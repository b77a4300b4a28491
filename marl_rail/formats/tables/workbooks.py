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
    """Each sheet's first row is its header. `comments` explain headers."""
    book = Workbook()
    book.properties.creator = "marl_rail"
    book.properties.version = str(FORMAT)
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                cell = sheet.cell(number, column)
                if isinstance(value, str):
                    cell.value, cell.data_type = (
                        ILLEGAL_CHARACTERS_RE.sub(" ", value),
                        "s",
                    )  # or = would start a formula
                    cell.quotePrefix = value.startswith(("=", "+", "-", "@"))
                else:
                    cell.value = round(value, 2) if isinstance(value, float) else value
        for column, cell in enumerate(sheet[1], 1):
            cell.font = Font(bold=True)
            if comment := (comments or {}).get(cell.value):
                cell.comment = Comment(comment, "marl_rail", height=140, width=340)
            widest = max(
                len(row[column - 1]) for row in rows if column <= len(row) and isinstance(row[column - 1], str)
            )
            sheet.column_dimensions[get_column_letter(column)].width = 3 + min(60, max(6, widest))
    content = io.BytesIO()
    book.save(content)
    write_atomically(path, content.getvalue())
