"""schedule.csv: when each train is at each station, and on which track. Also the lists that go with it."""

from pathlib import Path
from typing import Any

import numpy.typing as npt

from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.railway.model import Railway

COLUMNS = ("train", "station", "arrival", "departure", "station_track", "section_track")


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
                    [train.name, resource.name, railway.timestamp(entered), railway.timestamp(left), track + 1, ""]
                )
            else:
                rows[-1][-1] = track + 1
    write_rows(path, COLUMNS, rows)
