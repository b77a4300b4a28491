"""Write the files that go between us and flatland-rl: a level, an environment file, and actions to replay."""

import gzip
import json
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from marl_rail.errors import require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.kinds.flatland.formats.rail_envs import beyond_version_1, level_from, not_in_a_level, with_events
from marl_rail.kinds.flatland.railway.level import FORMAT, LATEST, Level, LevelTrain
from marl_rail.railway.model import HEADINGS

NO_LAST_STEP = "a level needs a last step, and this RailEnv's timetable gives none"


def save_flatland(env: Any, path: str | os.PathLike[str]) -> None:
    """Save a `RailEnv` that has been reset. It stays as it is.

    A path that ends in .json or .json.gz gets a level, and any other an environment file. A warning names all that the
    file cannot hold.

    >>> from flatland.envs.rail_env import RailEnv
    >>> env = RailEnv(30, 30, number_of_agents=2)
    >>> observations, info = env.reset(random_seed=1)
    >>> marl_rail.save_flatland(env, "level.json.gz")
    """
    level = level_from(env)
    lost = list(not_in_a_level(env))
    if Path(path).name.lower().endswith((".json", ".json.gz")):
        require(level.max_steps, NO_LAST_STEP)
        if level.delay_rate and level.breakdown_rate and len(set(level.breakdown_steps)) > 1:
            lost.append("how long this episode's breakdowns last, which the departure delays before them change")
        if lost:
            warnings.warn(f"{path}: a level cannot hold {'; '.join(lost)}", stacklevel=2)
        write_level(Path(path), with_events(level, env))
        return
    lost += _not_in_an_environment_file(level)
    if lost:
        warnings.warn(f"{path}: an environment file cannot hold {'; '.join(lost)}", stacklevel=2)
    lines = ["# Converted from flatland-rl.", *(f"# Left out: {what}" for what in lost), "format: 1", "transitions:"]
    for row in level.grid:
        lines.append('  - "' + " ".join(f"{cell:04x}" if cell else "." for cell in row) + '"')
    lines += ["trains:", *(f"  - {{{_journey(number, train)}}}" for number, train in enumerate(level.trains))]
    write_atomically(Path(path), "\n".join(lines) + "\n")


def _not_in_an_environment_file(level: Level) -> Iterator[str]:
    yield from beyond_version_1(level)
    if due := [train for train in level.trains if train.latest_arrival < (level.max_steps or LATEST)]:
        yield f"latest arrivals ({len(due)} agents)"
    if level.breakdown_rate:
        yield f"malfunctions (at a rate of {level.breakdown_rate:g})"


def _journey(number: int, train: LevelTrain) -> str:
    return (
        f"name: {number}, origin: {_cell(train.start)}, heading: {HEADINGS[train.heading]},"
        f" destination: {_cell(train.targets[0])}, start: {train.earliest_departure},"
        f" pace: {math.ceil(1 / train.speed)}"
    )


def _cell(position: tuple[int, ...]) -> str:
    return f"r{position[0] + 1}c{position[1] + 1}"


def level_content(level: Level) -> dict[str, Any]:
    """Return a level as the content of its JSON file."""
    content = {
        "format": FORMAT,
        "version": level.version,
        "grid": level.grid,
        "max_steps": level.max_steps,
        "trains": [_train_content(train, level.version) for train in level.trains],
        **{key: getattr(level, key) for key in ("breakdown_rate", "breakdown_steps", "breakdowns")},
    }
    if level.version == 1:
        return content
    return content | {
        "level_free": level.level_free,
        "acceleration": level.acceleration.as_integer_ratio(),
        "braking": level.braking.as_integer_ratio(),
        "weights": level.weights._asdict(),
        **{key: getattr(level, key) for key in ("delay_rate", "delay_steps", "delays")},
    }


def _train_content(train: LevelTrain, version: int) -> dict[str, Any]:
    start = {"start": train.start, "heading": train.heading}
    times = {"earliest_departure": train.earliest_departure, "latest_arrival": train.latest_arrival}
    if version == 1:
        return {**start, "target": train.targets[0][:2], "steps_per_cell": train.speed.denominator, **times}
    stops = [stop._asdict() for stop in train.stops]
    return {**start, "targets": train.targets, "speed": train.speed.as_integer_ratio(), **times, "stops": stops}


def level_bytes(path: Path, level: Level) -> bytes:
    """Return a level as JSON, gzipped if the name ends in .gz."""
    text = json.dumps(level_content(level), separators=(",", ":"), default=lambda array: array.tolist()).encode()
    return gzip.compress(text, 6, mtime=0) if path.suffix.lower() == ".gz" else text


def write_level(path: Path, level: Level) -> None:
    """Write a level as JSON, gzipped if the name ends in .gz."""
    write_atomically(path, level_bytes(path, level))


def write_actions(path: Path, actions: npt.NDArray[Any]) -> None:
    """Write the actions as CSV: a row for each step, with a digit for each train."""
    marks = np.full((*actions.shape, 2), ord(","), np.uint8)
    marks[:, :, 0] = actions + ord("0")
    marks[:, -1, 1] = ord("\n")
    write_atomically(path, marks.tobytes())
