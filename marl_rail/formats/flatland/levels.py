"""Flatland level files, and files of actions."""

from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from marl_rail.errors import InputError, require
from marl_rail.formats.files.json_files import listed, shown, whole, with_fields
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.railway.flatland.level import FORMAT, LATEST, VERSION, Level, LevelTrain
from marl_rail.railway.flatland.transitions import exits
from marl_rail.railway.model import SLOWEST, Cell

LONGEST_SIDE = 1000
MOST_TRACK = 50_000
MOST_TRAINS = 5000
MOST_STEPS = 100_000
MOST_TRAIN_STEPS = 20_000_000
MOST_ROUTE_CELLS = 20_000_000
MOST_BREAKDOWNS = 1_000_000
NEEDED = "format", "version", "grid", "max_steps", "trains", "breakdowns"
FOR_INFORMATION = "breakdown_rate", "breakdown_steps"


def level_of(content: Any, name: str) -> Level:
    """Check a JSON file's content, and return it as a level."""
    require(isinstance(content, dict) and content.get("format") == FORMAT, f'format must be "{FORMAT}"')
    version = content.get("version")
    known = version == VERSION and version is not True
    require(known, f"version {shown(version)} is unknown; this release reads version {VERSION}")
    with_fields(content, "the level", NEEDED, FOR_INFORMATION)
    max_steps = whole(content["max_steps"], "max_steps", 1, MOST_STEPS)
    grid = _grid(content["grid"])
    entries = listed(content["trains"], "trains", 1, MOST_TRAINS)
    trains = tuple(_train(entry, f"trains[{k}]", grid) for k, entry in enumerate(entries))
    require(len(trains) * max_steps <= MOST_TRAIN_STEPS, f"trains times max_steps is limited to {MOST_TRAIN_STEPS}")
    route_cells = len({train.target for train in trains}) * np.count_nonzero(grid)
    require(route_cells <= MOST_ROUTE_CELLS, f"trains: targets times cells of track is limited to {MOST_ROUTE_CELLS}")
    rate = content.get("breakdown_rate", 0)
    fits = type(rate) in (int, float) and 0 <= rate <= LATEST
    require(fits, f"breakdown_rate must be a number of 0 or more, not {shown(rate)}")
    least, most = listed(content.get("breakdown_steps", [0, 0]), "breakdown_steps", 2, 2)
    least = whole(least, "breakdown_steps[0]", 0, LATEST)
    steps = least, whole(most, "breakdown_steps[1]", least, LATEST)
    return Level(name, grid, max_steps, trains, rate, steps, _breakdowns(content["breakdowns"], len(trains)))


def _grid(value: Any) -> list[list[int]]:
    rows = listed(value, "grid", 1, LONGEST_SIDE)
    width = len(listed(rows[0], "grid[0]", 1, LONGEST_SIDE))
    known = {0}
    grid = []
    for r, row in enumerate(rows):
        if set(map(type, listed(row, f"grid[{r}]", width, width))) != {int} or not known.issuperset(row):
            row = [whole(cell, f"grid[{r}][{c}]", 0, 0xFFFF) for c, cell in enumerate(row)]
            for cell in set(row) - known:
                if any(len(exits(cell, heading)) > 2 for heading in range(4)):
                    raise InputError(f"grid[{r}][{row.index(cell)}] is {cell}, which gives a heading over two exits")
            known.update(row)
        grid.append(row)
    require(np.count_nonzero(grid) <= MOST_TRACK, f"grid has more than {MOST_TRACK} cells of track")
    return grid


def _train(value: Any, field: str, grid: list[list[int]]) -> LevelTrain:
    with_fields(value, field, LevelTrain._fields)

    def cell(key: str) -> Cell:
        row, column = listed(value[key], f"{field}.{key}", 2, 2)
        row = whole(row, f"{field}.{key}[0]", 0, len(grid) - 1)
        column = whole(column, f"{field}.{key}[1]", 0, len(grid[0]) - 1)
        require(grid[row][column], f"{field}.{key}: there is no track at [{row}, {column}]")
        return row, column

    def number(key: str, least: int = 0, most: int = LATEST) -> int:
        return whole(value[key], f"{field}.{key}", least, most)

    return LevelTrain(
        steps_per_cell=number("steps_per_cell", 1, SLOWEST),
        earliest_departure=number("earliest_departure"),
        latest_arrival=number("latest_arrival"),
        start=cell("start"),
        heading=number("heading", 0, 3),
        target=cell("target"),
    )


def _breakdowns(value: Any, trains: int) -> list[tuple[int, int, int]]:
    durations: dict[tuple[int, int], int] = {}
    for k, entry in enumerate(listed(value, "breakdowns", 0, MOST_BREAKDOWNS)):
        field = f"breakdowns[{k}]"
        step, train, duration = listed(entry, field, 3, 3)
        draw = whole(step, f"{field}: the step", 1, LATEST), whole(train, f"{field}: the train", 0, trains - 1)
        require(draw not in durations, f"{field} repeats an earlier step and train")
        durations[draw] = whole(duration, f"{field}: the duration", 1, LATEST)
    return [(*draw, durations[draw]) for draw in sorted(durations)]


def actions_text(actions: npt.NDArray[Any]) -> bytes:
    """Return the actions as CSV: a row for each step, with a digit for each train."""
    marks = np.full((*actions.shape, 2), ord(","), np.uint8)
    marks[:, :, 0] = actions + ord("0")
    marks[:, -1, 1] = ord("\n")
    return marks.tobytes()


def write_actions(path: Path, actions: npt.NDArray[Any]) -> None:
    write_atomically(path, actions_text(actions))
