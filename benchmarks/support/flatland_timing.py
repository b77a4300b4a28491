"""How long a step of a Flatland level takes, here and in flatland-rl."""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import marl_rail
from marl_rail import Railway, load_railway
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.observations import make_observation
from marl_rail.sim.tables import Array
from support.common import kept, table
from support.flatland_judging import actions_file, read_actions, traces
from support.processes import on_cores

REPEATS = 5


def mean_seconds(start: Callable[[], Callable[[Any], object]], rows: list[Any], every: int) -> float:
    """Of each `every`-th step. `start` begins an episode, and gives the function that steps it."""
    means = []
    for _ in range(REPEATS):
        step = start()
        seconds = []
        for row in rows:
            started = time.perf_counter()
            step(row)
            seconds.append(time.perf_counter() - started)
        means.append(np.mean(seconds[::every]))
    return float(np.median(means))


def with_trees(railway: Railway, **options: bool) -> Callable[[Array], object]:
    simulation = StepByStep(railway)
    trees = make_observation("tree", railway, options)
    trains = np.arange(len(railway.trains))

    def step(actions: Array) -> Array:
        simulation.step(actions)
        return np.asarray(trees.seen_by(simulation.memory, trains))

    return step


def in_parallel_env(railway: Railway) -> Callable[[Any], object]:
    env = marl_rail.parallel_env(railway, "tree", fixed_population=True)
    env.reset(seed=0)
    return env.step


def seconds_a_step(level: Path, every: int) -> dict[str, float]:
    railway = load_railway(level)
    actions = read_actions(actions_file("search", level))
    as_dicts = [{f"train_{k}": action for k, action in enumerate(row)} for row in actions.tolist()]
    with on_cores(1):
        plain, tree = json.loads(traces("speed", level, actions_file("search", level), every))
        return {
            "plain": plain,
            "tree": tree,
            "whole": mean_seconds(lambda: StepByStep(railway).step, [actions], 1) / len(actions),
            "single": mean_seconds(lambda: StepByStep(railway).step, list(actions), 1),
            "trees": mean_seconds(partial(with_trees, railway), list(actions), every),
            "meetings": mean_seconds(partial(with_trees, railway, meetings=True), list(actions), every),
            "env": mean_seconds(partial(in_parallel_env, railway), as_dicts, every),
        }


def speed_table(paths: dict[Path, int]) -> str:
    """Time the actions of `search` on each level, with trees on every so many steps."""
    sizes = [kept(f"step-{path.name}", partial(seconds_a_step, path, every)) for path, every in paths.items()]

    def cell(own: dict[str, float], key: str, rival: str | None) -> str:
        micro = f"{float(f'{1e6 * own[key]:.3g}'):,g} µs"
        return f"{micro}: **{own[rival] / own[key]:,.0f} times**" if rival else micro

    rows = [
        [work, *(cell(own, key, rival) for own in sizes)]
        for work, key, rival in (
            ("flatland-rl, no observation", "plain", None),
            ("Ours, all ticks in one call", "whole", "plain"),
            ("Ours, one call from Python for each tick", "single", "plain"),
            ("flatland-rl, a tree for every train", "tree", None),
            ("Ours, one call for the tick and one for the trees", "trees", "tree"),
            ("The same with `meetings`", "meetings", "tree"),
            ("`parallel_env` with `tree`", "env", "tree"),
        )
    ]
    return table(["A tick", *(f"{len(load_railway(path).trains)} trains" for path in paths)], rows)
