"""Write a flatland-rl environment as a level, or as an environment file.

This runs in Flatland's own virtual environment, so it imports nothing but the standard library.
"""

import copy
import gzip
import json
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.railway.flatland.level import FORMAT, LATEST, VERSION, Level, LevelTrain
from marl_rail.railway.model import HEADINGS


def save_flatland(env: Any, path: str | os.PathLike[str]) -> None:
    """Save a `RailEnv` that has been reset. It stays as it is.

    A path that ends in .json or .json.gz gets a level, and any other an environment file. A warning names all that the
    file cannot hold.
    """
    if Path(path).name.lower().endswith((".json", ".json.gz")):
        level = level_from(env)
        if lost := list(not_in_a_level(env)):
            warnings.warn(f"{path}: a level cannot hold {'; '.join(lost)}", stacklevel=2)
        write_level(Path(path), replace(level, breakdowns=_breakdowns_to_come(env)))
        return
    _require_reset(env)
    if lost := list(not_in_an_environment_file(env)):
        warnings.warn(f"{path}: an environment file cannot hold {'; '.join(lost)}", stacklevel=2)
    lines = ["# Converted from flatland-rl.", *(f"# Left out: {what}" for what in lost), "format: 1", "transitions:"]
    for row in env.rail.grid.tolist():
        lines.append('  - "' + " ".join(f"{cell:04x}" if cell else "." for cell in row) + '"')
    lines += ["trains:", *(f"  - {{{_journey(agent)}}}" for agent in env.agents)]
    write_atomically(Path(path), "\n".join(lines) + "\n")


def _require_reset(env: Any) -> None:
    require(getattr(env, "rail", None) is not None and env.agents, "this needs a RailEnv that has been reset")


def _speed(agent: Any) -> float:
    return float(getattr(agent.speed_counter, "max_speed", agent.speed_counter.speed))


def _train(agent: Any) -> LevelTrain:
    # The names differ between releases of Flatland.
    origin, heading = getattr(agent, "initial_configuration", None) or (agent.initial_position, agent.initial_direction)
    target = min(cell for cell, _ in agent.targets) if hasattr(agent, "targets") else agent.target
    require(_speed(agent) > 0, f"agent {agent.handle} has a speed of 0")
    latest = LATEST if agent.latest_arrival is None else min(LATEST, int(agent.latest_arrival))
    return LevelTrain(
        start=(int(origin[0]), int(origin[1])),
        heading=int(heading),
        target=(int(target[0]), int(target[1])),
        steps_per_cell=math.ceil(round(1 / _speed(agent), 1)),
        earliest_departure=int(agent.earliest_departure or 0),
        latest_arrival=latest,
    )


def level_from(env: Any) -> Level:
    """Return a `RailEnv` as a level, without its breakdowns."""
    _require_reset(env)
    require(env._max_episode_steps, "a level needs a last step, and this RailEnv's timetable gives none")
    rate, least, most = env.malfunction_process_data
    trains = tuple(map(_train, env.agents))
    grid = env.rail.grid.tolist()
    return Level("RailEnv", grid, int(env._max_episode_steps), trains, float(rate), (int(least), int(most)))


def _breakdowns_to_come(env: Any) -> list[tuple[int, int, int]]:
    """Return the episode's breakdowns in advance. Flatland draws once for each step and train, whatever they do."""
    generator, random = copy.deepcopy((env.malfunction_generator, env.np_random))
    draw: Any = getattr(generator, "generate", generator)
    breakdowns = []
    for step in range(1, env._max_episode_steps + 1):
        for train in range(len(env.agents)):
            breakdown = draw(random)
            if breakdown and breakdown.num_broken_steps > 0:
                breakdowns.append((step, train, int(breakdown.num_broken_steps)))
    return breakdowns


def not_in_an_environment_file(env: Any) -> Iterator[str]:
    """Name each feature of a `RailEnv` that an environment file cannot hold."""
    yield from not_in_a_level(env)
    if due := [agent for agent in env.agents if _train(agent).latest_arrival < (env._max_episode_steps or LATEST)]:
        yield f"latest arrivals ({len(due)} agents)"
    if rate := env.malfunction_process_data[0]:
        yield f"malfunctions (at a rate of {rate:g})"


def not_in_a_level(env: Any) -> Iterator[str]:
    """Name each feature of a `RailEnv` that a level cannot hold."""

    def other_targets(agent: Any) -> bool:
        cell = _train(agent).target
        transitions = env.rail.grid[cell]
        ways_in = {(cell, heading) for heading in range(4) if (transitions >> (12 - 4 * heading)) & 15}
        targets = set(getattr(agent, "targets", ways_in))
        return not ways_in <= targets or any(other != cell for other, _ in targets)

    def odd_speed(agent: Any) -> bool:
        return abs(_speed(agent) * _train(agent).steps_per_cell - 1) > 1e-9

    def stops(agent: Any) -> bool:
        return len(getattr(agent, "waypoints", ())) > 2

    for what, applies in (
        ("stops on the way", stops),
        ("a target with several cells, or only some headings", other_targets),
        ("a speed that is not 1 over a whole number", odd_speed),
    ):
        if handles := [agent.handle for agent in env.agents if applies(agent)]:
            yield f"{what} ({len(handles)} agents, the first being {handles[0]})"
    bridges = getattr(getattr(env, "resource_map", None), "level_free_positions", None) or ()
    generator = getattr(env, "effects_generator", None)
    effects = {type(effect).__name__ for effect in getattr(generator, "effects_generators", [generator])}
    for what, applies_to_all in (
        ("the steps already made: it starts from the beginning", env._elapsed_steps),
        ("remove_agents_at_target=False", not env.remove_agents_at_target),
        ("acceleration_delta", getattr(env, "acceleration_delta", 1) < 1),
        ("braking_delta", getattr(env, "braking_delta", -1) > -1),
        ("rewards other than the default", _has_own_rewards(env)),
        ("an effects_generator", effects - {"NoneType", "MalfunctionEffectsGenerator", "RecordStepsEffectsGenerator"}),
        (f"level-free crossings ({len(bridges)}), which become crossings on the level", bridges),
    ):
        if applies_to_all:
            yield what


def _has_own_rewards(env: Any) -> bool:
    def factors(rewards: Any) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(getattr(rewards, "_proxy", rewards)).items()
            if type(value) in (int, float)
        }

    rewards: Any = getattr(env, "rewards", None)
    return rewards is not None and (
        type(rewards).__name__ != "DefaultRewards" or factors(rewards) != factors(rewards.__class__())
    )


def level_content(level: Level) -> dict[str, Any]:
    """Return a level as the content of its JSON file."""
    fields = {key: value for key, value in vars(level).items() if key != "name"}
    return {"format": FORMAT, "version": VERSION, **fields, "trains": [train._asdict() for train in level.trains]}


def write_level(path: Path, level: Level) -> None:
    """Write a level as JSON, gzipped if the name ends in .gz."""
    text = json.dumps(level_content(level), separators=(",", ":"), default=lambda array: array.tolist()).encode()
    write_atomically(path, gzip.compress(text, mtime=0) if path.suffix.lower() == ".gz" else text)


def _journey(agent: Any) -> str:
    train = _train(agent)
    return (
        f"name: {agent.handle}, origin: {_cell(train.start)}, heading: {HEADINGS[train.heading]},"
        f" destination: {_cell(train.target)}, start: {train.earliest_departure}, pace: {train.steps_per_cell}"
    )


def _cell(position: tuple[int, int]) -> str:
    return f"r{position[0] + 1}c{position[1] + 1}"
