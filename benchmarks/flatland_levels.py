"""Measure everything on docs/railways/flatland.md, and write its tables. Run nothing else beside it."""

import argparse
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import marl_rail
from marl_rail import Railway, Simulation, load_policy, load_railway
from marl_rail.formats.flatland.actions import write_actions
from marl_rail.jobs.kinds.flatland import run_of
from marl_rail.observations import make_observation
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.rulebooks.flatland.step_by_step import StepByStep
from marl_rail.sim.tables import NEVER, Array
from speed import on_cores
from support.common import fill_page, kept, machine, table
from support.flatland_judging import actions_file, confirm, parsed, read_actions, test_levels, traces

TESTS = {"search": range(15), "safe": range(11), "greedy": range(9)}  # flatland-rl needs minutes for each larger level
SPEED_LEVELS = {"test_00_level_0": 1, "test_08_level_0": 10, "test_13_level_0": 100}  # a tree on every so many steps
GENERATED = 30
REPEATS = 5

ARGUMENTS = parsed(argparse.ArgumentParser(description=__doc__))
levels_of = cache(partial(test_levels, ARGUMENTS.levels))


def played(policy: str, level: Path) -> dict[str, Any]:
    def measure() -> dict[str, Any]:
        chosen = load_policy(policy)
        railway = load_railway(level)
        with stopwatch() as watch:
            chosen.play(simulation := Simulation(railway, 0, chosen.masked(railway, False), split="test"))
        write_actions(actions_file(policy, level), run_of(simulation).actions)
        result = simulation.result()
        return {"score": result.score, "arrived": result.arrived, "seconds": watch.seconds}

    return dict(kept(f"played-{policy}-{level.name}", measure))


def runs() -> list[tuple[str, Path]]:
    return [(policy, level) for policy, tests in TESTS.items() for test in tests for level in levels_of(test)]


def scores() -> str:
    def cells(policy: str, tests: range, summed: bool = False) -> list[str]:
        if tests[-1] not in TESTS[policy]:
            return ["", ""]
        own = [played(policy, level) for test in tests for level in levels_of(test)]
        score, arrived = ([each[key] for each in own] for key in ("score", "arrived"))
        return [f"**{sum(score):.2f}**" if summed else f"{np.mean(score):.3f}", f"{np.mean(arrived):.1%}"]

    def row(name: object, trains: object, tests: range, summed: bool = False) -> list[object]:
        return [name, trains, *(cell for policy in TESTS for cell in cells(policy, tests, summed))]

    rows = [row(test, len(load_railway(levels_of(test)[0]).trains), range(test, test + 1)) for test in TESTS["search"]]
    rows += [row(f"Sum, 0 to {tests[-1]}", "", tests, True) for tests in reversed(TESTS.values())]
    longest = max(played("search", level)["seconds"] for test in TESTS["search"] for level in levels_of(test))
    careful = [played("safe", level)["seconds"] for test in (9, 10) for level in levels_of(test)]
    return (
        table(["Test", "Trains", *(cell for policy in TESTS for cell in (f"`{policy}`: score", "Arrived"))], rows)
        + f"\n\nMeasured on {machine()}. The longest run of `search` took {longest:.2f} s."
        f" On the levels with 100 trains, `safe` took {np.mean(careful):.2f} s on average,"
        f" and at most {max(careful):.2f} s."
    )


def figures_of(simulation: Simulation, greedy: dict[str, Any] | None = None) -> list[float]:
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    moves = rulebook.distance[trains["destination"], trains["place"]]
    slack = rulebook.services["latest"] - rulebook.services["start"] - rulebook.services["pace"] * moves
    if greedy is None:
        load_policy("greedy").play(simulation)
        greedy = vars(simulation.result())
    shape = (
        len(rulebook.resources),
        rulebook.rules[0]["switches"],
        moves[moves < NEVER].mean(),
        slack[moves < NEVER].mean(),
    )
    return [*shape, greedy["score"], greedy["arrived"]]


def resemblance() -> str:
    rows = []
    for test in TESTS["greedy"][::2]:
        generator = load_railway("flatland", size=test)
        ours = np.mean([figures_of(Simulation(generator, seed)) for seed in range(GENERATED)], axis=0)
        real = [figures_of(Simulation(load_railway(level)), played("greedy", level)) for level in levels_of(test)]
        pairs = zip(ours, np.mean(real, axis=0), (".0f",) * 4 + (".2f", ".0%"), strict=True)
        rows.append([test, *(f"{own:{shape}} / {theirs:{shape}}" for own, theirs, shape in pairs)])
    header = (
        "Size",
        "Cells of track",
        "Facing switches",
        "Moves a journey",
        "Slack, ticks",
        "`greedy`: score",
        "Arrived",
    )
    return table(header, rows)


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
        plain, tree = json.loads(traces("speed", ARGUMENTS.judge, level, actions_file("search", level), every))
        return {
            "plain": plain,
            "tree": tree,
            "whole": mean_seconds(lambda: StepByStep(railway).step, [actions], 1) / len(actions),
            "single": mean_seconds(lambda: StepByStep(railway).step, list(actions), 1),
            "trees": mean_seconds(partial(with_trees, railway), list(actions), every),
            "meetings": mean_seconds(partial(with_trees, railway, meetings=True), list(actions), every),
            "env": mean_seconds(partial(in_parallel_env, railway), as_dicts, every),
        }


def speed() -> str:
    paths = {ARGUMENTS.levels / f"{name}.json.gz": every for name, every in SPEED_LEVELS.items()}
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


def equality() -> str:
    def confirmed(run: tuple[str, Path]) -> int:
        check = partial(confirm, ARGUMENTS.judge, run[1], actions_file(*run), played(*run))
        return int(kept(f"confirmed-{run[0]}-{run[1].name}", check))

    with ThreadPoolExecutor(core_count()) as pool:
        counts = list(pool.map(confirmed, runs()))
    return (
        f"flatland-rl replayed all {len(counts)} runs of that table. The judge gave the same score and arrivals"
        f" for each, and positions, headings, states and rewards were equal in all {sum(counts):,} ticks of a train."
    )


if __name__ == "__main__":
    fill_page("railways/flatland.md", {part.__name__: part() for part in (scores, resemblance, speed, equality)})
