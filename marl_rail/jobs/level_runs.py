"""What was done on Flatland levels, as files that flatland-rl can replay."""

import re
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from marl_rail.formats.flatland import write_level
from marl_rail.formats.levels import write_actions
from marl_rail.railway.level import Level
from marl_rail.railway.model import Railway
from marl_rail.railway.random_levels import RandomLevels
from marl_rail.sim.rulebooks.flatland.step import actions_so_far
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array


class LevelRun(NamedTuple):
    level: Level
    actions: Array  # [step, train]


def run_of(simulation: Simulation) -> LevelRun:
    assert simulation.railway.level
    return LevelRun(simulation.railway.level, actions_so_far(simulation.rail, simulation.state).astype(np.uint8))


def is_generated(railway: Railway) -> bool:
    return isinstance(railway.family, RandomLevels)


def write_runs(folder: Path, railway: Railway, runs: Mapping[str, Sequence[LevelRun]]) -> None:
    """Of a level that is played several times, the first run is kept. Generated levels are written too."""
    taken: set[str] = set()
    for policy, own in runs.items():
        stem = re.sub(r"[^\w.-]+", "_", Path(policy).name).strip(".") or "policy"
        name = next(name for k in count(1) if (name := stem + f"_{k}" * (k > 1)) not in taken)
        for run in {run.level.name: run for run in reversed(own)}.values():
            write_actions(folder / "actions" / name / f"{run.level.name}.csv", run.actions)
            if is_generated(railway) and not taken:
                write_level(folder / "levels" / f"{run.level.name}.json.gz", run.level)
        taken.add(name)
