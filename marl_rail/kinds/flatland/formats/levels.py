"""Read and check the content of a Flatland level's file."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.formats.files.json_files import listed, shown, whole, with_fields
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
from marl_rail.railway.model import SLOWEST, Cell

LONGEST_SIDE = 1000
MAX_TRACK = 50_000
MAX_TRAINS = 5000
MAX_STOPS = 200  # of a train, and platforms of a stop
MAX_STEPS = 100_000
MAX_TRAIN_STEPS = 20_000_000
MAX_ROUTE_CELLS = 20_000_000
MAX_EVENTS = 2_000_000
FINEST_SPEED = 10**6  # these denominators are multiplied, and a whole journey in their unit must fit 64 bits
FINEST_CHANGE = 1000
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
    require(known, f"version {shown(version)} is unknown; this release reads versions 1 and 2")
    if version == 1:
        with_fields(content, "the level", FIELDS, RATES)
    else:
        with_fields(content, "the level", FIELDS + FIELDS_OF_2, RATES + RATES_OF_2)
    max_steps = whole(content["max_steps"], "max_steps", 1, MAX_STEPS)
    grid = grid_of(content["grid"])
    entries = listed(content["trains"], "trains", 1, MAX_TRAINS)
    read_train = _train_of_1 if version == 1 else _train_of_2
    trains = tuple(read_train(entry, f"trains[{k}]", grid) for k, entry in enumerate(entries))
    level = Level(name, grid, max_steps, trains, *_events(content, "breakdown", len(trains)))
    require_room(level)
    if version == 1:
        return level
    delay_rate, delay_steps, delays = _events(content, "delay", len(trains))
    return replace(
        level,
        version=2,
        level_free=cells_of(content["level_free"], "level_free", grid),
        acceleration=_fraction(content["acceleration"], "acceleration", FINEST_CHANGE),
        braking=_fraction(content["braking"], "braking", FINEST_CHANGE, sign=-1),
        weights=_weights(content["weights"]),
        delay_rate=delay_rate,
        delay_steps=delay_steps,
        delays=delays,
    )


def require_room(level: Level) -> None:
    """Raise InputError if the level's record of actions, or its table of routes, would be too large."""
    train_steps = len(level.trains) * level.max_steps
    require(train_steps <= MAX_TRAIN_STEPS, f"trains times max_steps is limited to {MAX_TRAIN_STEPS}")
    lines = {(*(stop.platforms for stop in train.stops), train.targets) for train in level.trains}
    route_cells = len({line[k:] for line in lines for k in range(len(line))}) * level.points
    cause = f"trains: targets and stops times cells of track is limited to {MAX_ROUTE_CELLS}"
    require(route_cells <= MAX_ROUTE_CELLS, cause)


def grid_of(value: Any) -> Grid:
    """Check a grid of transitions."""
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
    require(np.count_nonzero(grid) <= MAX_TRACK, f"grid has more than {MAX_TRACK} cells of track")
    return grid


def cell_of(value: Any, field: str, grid: Grid, needs_track: bool = True) -> Cell:
    """Check a row and a column."""
    row, column = listed(value, field, 2, 2)
    row = whole(row, f"{field}[0]", 0, len(grid) - 1)
    column = whole(column, f"{field}[1]", 0, len(grid[0]) - 1)
    require(grid[row][column] or not needs_track, f"{field}: there is no track at [{row}, {column}]")
    return row, column


def cells_of(value: Any, field: str, grid: Grid) -> tuple[Cell, ...]:
    """Check a list of cells, and return those with track in order. One without any is of no account."""
    entries = listed(value, field, 0, MAX_TRACK)
    cells = {cell_of(entry, f"{field}[{k}]", grid, needs_track=False) for k, entry in enumerate(entries)}
    return tuple(sorted((row, column) for row, column in cells if grid[row][column]))


def checked_speed(speed: Fraction, field: str) -> Fraction:
    """Return the speed, or raise InputError if the simulator cannot hold it."""
    require(Fraction(1, SLOWEST) <= speed <= 1, f"{field} must be from 1/{SLOWEST} to 1, not {speed}")
    require(speed.denominator <= FINEST_SPEED, f"{field} has a denominator above {FINEST_SPEED}: {speed}")
    return speed


def _positions(value: Any, field: str, grid: Grid) -> tuple[Position, ...]:
    positions = []
    for k, entry in enumerate(listed(value, field, 1, MAX_STOPS)):
        *cell, heading = listed(entry, f"{field}[{k}]", 3, 3)
        positions.append(
            (
                *cell_of(cell, f"{field}[{k}]", grid, needs_track=False),
                whole(heading, f"{field}[{k}]: the heading", 0, 3),
            )
        )
    return tuple(positions)


def _fraction(value: Any, field: str, finest: int, sign: int = 1) -> Fraction:
    """Check a numerator and a denominator. Times `sign`, the fraction must be above 0 and at most 1."""
    numerator, denominator = listed(value, field, 2, 2)
    fraction = Fraction(whole(numerator, f"{field}[0]", -LATEST, LATEST), whole(denominator, f"{field}[1]", 1, LATEST))
    bounds = "above 0 and at most 1" if sign > 0 else "below 0 and at least -1"
    require(0 < sign * fraction <= 1, f"{field} must be {bounds}, not {fraction}")
    require(fraction.denominator <= finest, f"{field} has a denominator above {finest}: {fraction}")
    return fraction


def _step(entry: dict[str, Any], field: str, key: str) -> int:
    return whole(entry[key], f"{field}.{key}", 0, LATEST)


def _train(value: Any, field: str, grid: Grid, targets: tuple[Position, ...], speed: Fraction) -> LevelTrain:
    return LevelTrain(
        start=cell_of(value["start"], f"{field}.start", grid),
        heading=whole(value["heading"], f"{field}.heading", 0, 3),
        targets=targets,
        speed=speed,
        earliest_departure=_step(value, field, "earliest_departure"),
        latest_arrival=_step(value, field, "latest_arrival"),
    )


def _train_of_1(value: Any, field: str, grid: Grid) -> LevelTrain:
    with_fields(value, field, (*TRAIN_FIELDS, "target", "steps_per_cell"))
    speed = Fraction(1, whole(value["steps_per_cell"], f"{field}.steps_per_cell", 1, SLOWEST))
    return _train(value, field, grid, every_heading(cell_of(value["target"], f"{field}.target", grid)), speed)


def _train_of_2(value: Any, field: str, grid: Grid) -> LevelTrain:
    with_fields(value, field, (*TRAIN_FIELDS, "targets", "speed", "stops"))
    speed = checked_speed(_fraction(value["speed"], f"{field}.speed", FINEST_SPEED), f"{field}.speed")
    targets = _positions(value["targets"], f"{field}.targets", grid)
    for row, column, heading in targets:
        has_exit = exits(grid[row][column], heading)
        require(has_exit, f"{field}.targets: no train can be at [{row}, {column}] with the heading {heading}")
    entries = listed(value["stops"], f"{field}.stops", 0, MAX_STOPS)
    stops = tuple(_stop(entry, f"{field}.stops[{k}]", grid) for k, entry in enumerate(entries))
    return _train(value, field, grid, targets, speed)._replace(stops=stops)


def _stop(value: Any, field: str, grid: Grid) -> LevelStop:
    with_fields(value, field, LevelStop._fields)
    platforms = _positions(value["platforms"], f"{field}.platforms", grid)
    return LevelStop(platforms, _step(value, field, "latest_arrival"), _step(value, field, "earliest_departure"))


def _amount(value: Any, field: str) -> float:
    fits = type(value) in (int, float) and 0 <= value <= LATEST
    require(fits, f"{field} must be a number of 0 or more, not {shown(value)}")
    amount: float = value
    return amount


def _weights(value: Any) -> Weights:
    with_fields(value, "weights", Weights._fields)
    return Weights(*(float(_amount(value[key], f"weights.{key}")) for key in Weights._fields))


def _events(content: dict[str, Any], kind: str, trains: int) -> tuple[float, tuple[int, int], Any]:
    """Return the rate, the least and the greatest duration, and the list of a level's breakdowns or delays."""
    rate = _amount(content.get(f"{kind}_rate", 0), f"{kind}_rate")
    least, most = listed(content.get(f"{kind}_steps", [0, 0]), f"{kind}_steps", 2, 2)
    least = whole(least, f"{kind}_steps[0]", 0, LATEST)
    most = whole(most, f"{kind}_steps[1]", least, LATEST)
    entries = listed(content[f"{kind}s"], f"{kind}s", 0, MAX_EVENTS)
    return rate, (least, most), entries if _are_sound(entries, trains) else _checked_events(entries, kind, trains)


def _are_sound(entries: list[Any], trains: int) -> bool:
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
        step, train, duration = listed(entry, field, 3, 3)
        draw = whole(step, f"{field}: the step", 1, LATEST), whole(train, f"{field}: the train", 0, trains - 1)
        require(draw not in durations, f"{field} repeats an earlier step and train")
        durations[draw] = whole(duration, f"{field}: the duration", 1, LATEST)
    return [(*draw, durations[draw]) for draw in sorted(durations)]
