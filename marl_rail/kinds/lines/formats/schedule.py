"""schedule.csv: when each train is at each station, and on which track. Also the lists that go with it."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy.typing as npt

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.tables.cells import FORMULA_MARKS
from marl_rail.formats.tables.times import MINUTE
from marl_rail.railway.model import Railway

COLUMNS = ("train", "station", "arrival", "departure", "station_track", "section_track")


def timestamp(railway: Railway, tick: int) -> str:
    """Write a tick of a timetable as a date and time."""
    assert railway.epoch is not None
    return (railway.epoch + tick * MINUTE).isoformat()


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


def write_schedule(path: Path, railway: Railway, journal: npt.NDArray[Any]) -> None:
    """Write schedule.csv. `journal` holds `entered`, `left` and `track` for every leg, train after train."""
    layout = railway.layout
    visits = iter(journal[["entered", "left", "track"]].tolist())
    rows: list[list[object]] = []
    for train in railway.trains:
        for leg in train.itinerary:
            entered, left, track = next(visits)
            resource = layout.resources[layout.places[leg.place].resource]
            if resource.is_station:
                rows.append(
                    [train.name, resource.name, timestamp(railway, entered), timestamp(railway, left), track + 1, ""]
                )
            else:
                rows[-1][-1] = track + 1
    write_rows(path, COLUMNS, rows)
