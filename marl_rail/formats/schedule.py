"""schedule.csv: when each train is at each station, and on which track."""

import csv
import io
from pathlib import Path

import numpy.typing as npt

from marl_rail.formats.files import write_atomically
from marl_rail.formats.line_tables import MINUTE
from marl_rail.railway.model import Railway

COLUMNS = ("train", "station", "arrival", "departure", "station_track", "section_track")


def write_schedule(path: Path, railway: Railway, journal: npt.NDArray) -> None:  # type: ignore[type-arg]
    """`journal` holds `entered`, `left` and `track` for every leg, train after train."""
    assert railway.epoch is not None
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    layout, visits = railway.layout, iter(journal[["entered", "left", "track"]].tolist())
    for train in railway.trains:
        rows = []
        for leg in train.itinerary:
            entered, left, track = next(visits)
            resource = layout.resources[layout.places[leg.place].resource]
            if resource.is_station:
                times = [(railway.epoch + tick * MINUTE).isoformat() for tick in (entered, left)]
                rows.append([train.name, resource.name, *times, track + 1, ""])
            else:
                rows[-1][-1] = track + 1
        writer.writerows(rows)
    write_atomically(path, text.getvalue())
