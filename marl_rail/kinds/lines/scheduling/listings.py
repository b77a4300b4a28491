"""Write schedule.csv, and tell a planner what was wrong with the timetable and what the schedule has changed."""

from pathlib import Path
from typing import Any

import numpy.typing as npt

from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.kinds.lines.scheduling.situation import Situation
from marl_rail.kinds.lines.views.changes import Change, changes, conflicts
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation

MAX_SHOWN = 5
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


def list_conflicts(folder: Path, railway: Railway) -> int:
    """Write conflicts.csv, print the first of them, and return their number."""
    rows = [
        (railway.timestamp(time), resource, train, "; ".join(others))
        for time, resource, train, others, _ in conflicts(railway)
    ]
    write_rows(folder / "conflicts.csv", ("time", "resource", "train", "held_by"), rows)
    lines = [f"{time} {train} needs {resource}, held by {others}" for time, resource, train, others in rows]
    _show("Conflicts in the timetable", lines, folder / "conflicts.csv")
    return len(rows)


def list_changes(folder: Path, railway: Railway, simulation: Simulation) -> int:
    """Write changes.csv, print the trains that are delayed most, and return the number of changed trains."""
    changed = sorted(changes(railway, simulation.state.journal), key=lambda change: -change.largest_delay)
    rows = [(*change[:-1], "; ".join(change.now_after)) for change in changed]
    write_rows(folder / "changes.csv", Change._fields, rows)
    lines = []
    for change in changed:
        line = f"{change.train}: from {change.first_station}, up to {change.largest_delay} minutes late"
        if change.now_after:
            line += f", now after {', '.join(change.now_after[:MAX_SHOWN])}"
        lines.append(line)
    _show("Trains whose times or order changed", lines, folder / "changes.csv")
    return len(changed)


def list_closures(situation: Situation, simulation: Simulation) -> None:
    """Print which track each closure takes, and from when."""
    railway = simulation.railway
    real_trains = len(situation.timetable.trains)
    stand_ins = railway.trains[real_trains:]
    legs = simulation.rulebook.services["first_leg"][real_trains:]
    for closure, stand_in, leg in zip(situation.closures, stand_ins, legs, strict=True):
        entered, _, track = simulation.state.journal[leg].item()
        period = f"from {railway.timestamp(closure.start)} until {railway.timestamp(closure.end)}"
        if entered >= closure.end:
            print(f"The {stand_in.name} {period} gets no track: a train cannot clear it in that time")
            continue
        line = f"The {stand_in.name} takes track {track + 1} {period}"
        if entered > stand_in.closes:
            line += f", but only from {railway.timestamp(entered)}: it cannot be cleared sooner"
        print(line)


def _show(title: str, lines: list[str], path: Path) -> None:
    print(f"{title}: {len(lines)} (all in {path})" if lines else f"{title}: 0")
    for line in lines[:MAX_SHOWN]:
        print(f"  {line}")
