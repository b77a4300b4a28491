"""Write CSV files that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.tables.cells import FORMULA_MARKS


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return rows as CSV. An apostrophe keeps a spreadsheet from running a name as a formula; our reader drops it."""
    text = io.StringIO()
    guarded = (
        ["'" + cell if isinstance(cell, str) and cell.startswith(FORMULA_MARKS) else cell for cell in row]
        for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows([header, *guarded])
    return text.getvalue()


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a header and rows as a CSV file."""
    write_atomically(path, csv_text(header, rows))
