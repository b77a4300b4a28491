"""Read and check the content of a Flatland level's file."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.formats.files.json_files import as_dict, as_int, as_list, describe
from marl_rail.kinds.flatland.railway.level import (
    FORMAT,
    LATEST,
    VERSIONS,
    Level,
    LevelStop,
    LevelTrain,
    Position,
    Weights,
    every_heading,
)
from marl_rail.kinds.stations.railway.transitions import exits
from marl_rail.railway.model import MAX_PACE, Cell

MAX_SIDE = 1000
MAX_TRACK = 50_000
MAX_TRAINS = 5000
MAX_STOPS = 200  # of a train, and platforms of a stop
MAX_STEPS = 100_000
MAX_TRAIN_STEPS = 20_000_000
MAX_ROUTE_CELLS = 20_000_000
MAX_EVENTS = 2_000_000
MAX_DENOMINATOR = 10**6  # these denominators are multiplied, and a whole journey in their unit must fit 64 bits
MAX_CHANGE_DENOMINATOR = 1000
FIELDS = "format", "version", "grid", "max_steps", "trains", "breakdowns"
FIELDS_OF_2 = "level_free", "acceleration", "braking", "weights", "delays"
RATES = "breakdown_rate", "breakdown_steps"
RATES_OF_2 = "delay_rate", "delay_steps"
TRAIN_FIELDS = "start", "heading", "earliest_departure", "latest_arrival"

Grid = list[list[int]]


def level_of(content: Any, name: str) -> Level:
    """Check a JSON file's content, and return it as a level."""
    require(
        isinstance(content, dict) and content.keys() & {"format", "grid", "trains"},
        "it is neither a Flatland level or drawing nor a DISPLIB problem, which are the kinds of JSON that env= takes;"
        " give a timetable as a table",
    )
    require(content.get("format") == FORMAT, f'format must be "{FORMAT}"')
    version = content.get("version")
    known = version in VERSIONS and version is not True
    require(known, f"version {describe(version)} is unknown; this release reads versions 1 and 2")
    if version == 1:
        as_dict(content, "the level", FIELDS, RATES)
    else:
        as_dict(content, "the level", FIELDS + FIELDS_OF_2, RATES + RATES_OF_2)
    max_steps = as_int(content["max_steps"], "max_steps", 1, MAX_STEPS)
    grid = grid_of(content["grid"])
    entries = as_list(content["trains"], "trains", 1, MAX_TRAINS)
    read_train = _train_of_1 if version == 1 else _train_of_2
    trains = tuple(read_train(entry, f"trains[{k}]", grid) for k, entry in enumerate(entries))
    level = Level(name, grid, max_steps, trains, *_events(content, "breakdown", len(trains)))
    require_within_limits(level)
    if version == 1:
        return level
    delay_rate, delay_steps, delays = _events(content, "delay", len(trains))
    return replace(
        level,
        version=2,
        level_free=cells_of(content["level_free"], "level_free", grid),
        acceleration=_fraction(content["acceleration"], "acceleration", MAX_CHANGE_DENOMINATOR),
        braking=_fraction(content["braking"], "braking", MAX_CHANGE_DENOMINATOR, sign=-1),
        weights=_weights(content["weights"]),
        delay_rate=delay_rate,
        delay_steps=delay_steps,
        delays=delays,
    )


def require_within_limits(level: Level) -> None:
    """Raise InputError if the level's record of actions, or its table of routes, would be too large."""
    train_steps = len(level.trains) * level.max_steps
    require(train_steps <= MAX_TRAIN_STEPS, f"trains times max_steps is limited to {MAX_TRAIN_STEPS}")
    lines = {(*(stop.platforms for stop in train.stops), train.targets) for train in level.trains}
    route_cells = len({line[k:] for line in lines for k in range(len(line))}) * level.points
    cause = f"trains: targets and stops times cells of track is limited to {MAX_ROUTE_CELLS}"
    require(route_cells <= MAX_ROUTE_CELLS, cause)


def grid_of(value: Any) -> Grid:
    """Check a grid of transitions."""
    rows = as_list(value, "grid", 1, MAX_SIDE)
    width = len(as_list(rows[0], "grid[0]", 1, MAX_SIDE))
    known = {0}
    grid = []
    for r, row in enumerate(rows):
        if set(map(type, as_list(row, f"grid[{r}]", width, width))) != {int} or not known.issuperset(row):
            row = [as_int(cell, f"grid[{r}][{c}]", 0, 0xFFFF) for c, cell in enumerate(row)]
            for cell in set(row) - known:
                if any(len(exits(cell, heading)) > 2 for heading in range(4)):
                    raise InputError(f"grid[{r}][{row.index(cell)}] is {cell}, which gives a heading over two exits")
            known.update(row)
        grid.append(row)
    require(np.count_nonzero(grid) <= MAX_TRACK, f"grid has more than {MAX_TRACK} cells of track")
    return grid


def cell_of(value: Any, field: str, grid: Grid, needs_track: bool = True) -> Cell:
    """Check a row and a column."""
    row, column = as_list(value, field, 2, 2)
    row = as_int(row, f"{field}[0]", 0, len(grid) - 1)
    column = as_int(column, f"{field}[1]", 0, len(grid[0]) - 1)
    require(grid[row][column] or not needs_track, f"{field}: there is no track at [{row}, {column}]")
    return row, column


def cells_of(value: Any, field: str, grid: Grid) -> tuple[Cell, ...]:
    """Check a list of cells, and return those with track in order. One without any is of no account."""
    entries = as_list(value, field, 0, MAX_TRACK)
    cells = {cell_of(entry, f"{field}[{k}]", grid, needs_track=False) for k, entry in enumerate(entries)}
    return tuple(sorted((row, column) for row, column in cells if grid[row][column]))


def checked_speed(speed: Fraction, field: str) -> Fraction:
    """Return the speed, or raise InputError if the simulator cannot hold it."""
    require(Fraction(1, MAX_PACE) <= speed <= 1, f"{field} must be from 1/{MAX_PACE} to 1, not {speed}")
    require(speed.denominator <= MAX_DENOMINATOR, f"{field} has a denominator above {MAX_DENOMINATOR}: {speed}")
    return speed


def _positions(value: Any, field: str, grid: Grid) -> tuple[Position, ...]:
    positions = []
    for k, entry in enumerate(as_list(value, field, 1, MAX_STOPS)):
        *cell, heading = as_list(entry, f"{field}[{k}]", 3, 3)
        row, column = cell_of(cell, f"{field}[{k}]", grid, needs_track=False)
        positions.append((row, column, as_int(heading, f"{field}[{k}]: the heading", 0, 3)))
    return tuple(positions)


def _fraction(value: Any, field: str, max_denominator: int, sign: int = 1) -> Fraction:
    """Check a numerator and a denominator. Times `sign`, the fraction must be above 0 and at most 1."""
    top, bottom = as_list(value, field, 2, 2)
    fraction = Fraction(as_int(top, f"{field}[0]", -LATEST, LATEST), as_int(bottom, f"{field}[1]", 1, LATEST))
    bounds = "above 0 and at most 1" if sign > 0 else "below 0 and at least -1"
    require(0 < sign * fraction <= 1, f"{field} must be {bounds}, not {fraction}")
    require(fraction.denominator <= max_denominator, f"{field} has a denominator above {max_denominator}: {fraction}")
    return fraction


def _step(entry: dict[str, Any], field: str, key: str) -> int:
    return as_int(entry[key], f"{field}.{key}", 0, LATEST)


def _train(value: Any, field: str, grid: Grid, targets: tuple[Position, ...], speed: Fraction) -> LevelTrain:
    return LevelTrain(
        start=cell_of(value["start"], f"{field}.start", grid),
        heading=as_int(value["heading"], f"{field}.heading", 0, 3),
        targets=targets,
        speed=speed,
        earliest_departure=_step(value, field, "earliest_departure"),
        latest_arrival=_step(value, field, "latest_arrival"),
    )


def _train_of_1(value: Any, field: str, grid: Grid) -> LevelTrain:
    as_dict(value, field, (*TRAIN_FIELDS, "target", "steps_per_cell"))
    speed = Fraction(1, as_int(value["steps_per_cell"], f"{field}.steps_per_cell", 1, MAX_PACE))
    return _train(value, field, grid, every_heading(cell_of(value["target"], f"{field}.target", grid)), speed)


def _train_of_2(value: Any, field: str, grid: Grid) -> LevelTrain:
    as_dict(value, field, (*TRAIN_FIELDS, "targets", "speed", "stops"))
    speed = checked_speed(_fraction(value["speed"], f"{field}.speed", MAX_DENOMINATOR), f"{field}.speed")
    targets = _positions(value["targets"], f"{field}.targets", grid)
    for row, column, heading in targets:
        has_exit = exits(grid[row][column], heading)
        require(has_exit, f"{field}.targets: no train can be at [{row}, {column}] with the heading {heading}")
    entries = as_list(value["stops"], f"{field}.stops", 0, MAX_STOPS)
    stops = tuple(_stop(entry, f"{field}.stops[{k}]", grid) for k, entry in enumerate(entries))
    return _train(value, field, grid, targets, speed)._replace(stops=stops)


def _stop(value: Any, field: str, grid: Grid) -> LevelStop:
    as_dict(value, field, LevelStop._fields)
    platforms = _positions(value["platforms"], f"{field}.platforms", grid)
    return LevelStop(platforms, _step(value, field, "latest_arrival"), _step(value, field, "earliest_departure"))


def _amount(value: Any, field: str) -> float:
    fits = type(value) in (int, float) and 0 <= value <= LATEST
    require(fits, f"{field} must be a number of 0 or more, not {describe(value)}")
    amount: float = value
    return amount


def _weights(value: Any) -> Weights:
    as_dict(value, "weights", Weights._fields)
    return Weights(*(float(_amount(value[key], f"weights.{key}")) for key in Weights._fields))


def _events(content: dict[str, Any], kind: str, trains: int) -> tuple[float, tuple[int, int], Any]:
    """Return the rate, the minimum and the maximum duration, and the list of a level's breakdowns or delays."""
    rate = _amount(content.get(f"{kind}_rate", 0), f"{kind}_rate")
    shortest, longest = as_list(content.get(f"{kind}_steps", [0, 0]), f"{kind}_steps", 2, 2)
    shortest = as_int(shortest, f"{kind}_steps[0]", 0, LATEST)
    longest = as_int(longest, f"{kind}_steps[1]", shortest, LATEST)
    entries = as_list(content[f"{kind}s"], f"{kind}s", 0, MAX_EVENTS)
    return rate, (shortest, longest), entries if _are_valid(entries, trains) else _checked_events(entries, kind, trains)


def _are_valid(entries: list[Any], trains: int) -> bool:
    """Tell quickly whether all events are whole numbers in range, and in order. A level may list 200,000."""
    if not all(type(entry) is list and len(entry) == 3 for entry in entries):
        return False
    numbers = [number for entry in entries for number in entry]
    if set(map(type, numbers)) != {int} or max(map(abs, numbers)) > LATEST:
        return False
    steps, owners, durations = np.array(numbers).reshape(-1, 3).T
    in_range = steps.min() >= 1 and durations.min() >= 1 and 0 <= owners.min() <= owners.max() < trains
    return bool(in_range and (np.diff(steps * trains + owners) > 0).all())


def _checked_events(entries: list[Any], kind: str, trains: int) -> list[tuple[int, int, int]]:
    durations: dict[tuple[int, int], int] = {}
    for k, entry in enumerate(entries):
        field = f"{kind}s[{k}]"
        step, train, duration = as_list(entry, field, 3, 3)
        draw = as_int(step, f"{field}: the step", 1, LATEST), as_int(train, f"{field}: the train", 0, trains - 1)
        require(draw not in durations, f"{field} repeats an earlier step and train")
        durations[draw] = as_int(duration, f"{field}: the duration", 1, LATEST)
    return [(*draw, durations[draw]) for draw in sorted(durations)]
