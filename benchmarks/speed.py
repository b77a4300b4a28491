"""Measure the speed of marl_rail, for the tables of docs/results/speed.md.

It needs Linux, and flatland-rl for its maps. Run nothing else beside it.
"""

import argparse
import cProfile
import json
import pstats
import statistics
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from marl_rail import Railway, Simulation, batch_env, load_railway
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.policies import named_policy
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.loop import TrainingLoop
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.rules import RULES
from study import DQN
from support.common import (
    KEPT,
    ROOT,
    add_tables,
    flatland_side,
    kept,
    machine,
    parse_arguments,
    require_flatland,
    table,
    write_tables,
)
from support.inputs import LINES
from support.processes import cost_of, on_cores, write_enlarged
from support.stepping import parallel_env_speed, record_batch, replay_seconds

sys.path.append(str(ROOT / "tests" / "support"))
from reference import Reference

TRAINS = (7, 50, 100)
MAP_SEEDS = (1, 2, 3)
SECONDS = 3  # at least, for each figure of parallel_env and MCTS
BATCH = 128
BATCH_STEPS = 3000
LARGE_BATCH = 8192
LARGE_BATCH_STEPS = 600
STRETCH = 20
REPEATS = 5


def map_file(trains: int, seed: int) -> Path:
    folder = KEPT / "speed-maps"
    if not (path := folder / f"flatland-{trains}-{seed}.yaml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        flatland_side("maps", folder, len(MAP_SEEDS))
    return path


def on_one_map(trains: int, seed: int) -> dict[str, float]:
    """Return the train-ticks a second of each way to step, on one core."""
    path = map_file(trains, seed)

    def batch_speed(obs: str | None) -> float:
        new_batch = partial(batch_env, load_railway(path), obs, size=BATCH)
        actions, train_ticks = record_batch(new_batch(), BATCH_STEPS)
        return train_ticks / replay_seconds(new_batch, actions)

    with on_cores(1):
        return {
            "`batch_env`, no observation": batch_speed(None),
            "`batch_env` with `image`": batch_speed("image"),
            "`parallel_env` with `image`": parallel_env_speed(path, SECONDS),
        }


def stepping() -> str:
    sizes = [
        [kept(f"speed-{trains}-{seed}", partial(on_one_map, trains, seed)) for seed in MAP_SEEDS] for trains in TRAINS
    ]

    def cell(maps: list[dict[str, float]], work: str) -> str:
        speed = statistics.geometric_mean(each[work] for each in maps)
        return f"{float(f'{speed:.3g}'):,.0f}"

    rows = [[work, *(cell(maps, work) for maps in sizes)] for work in sizes[0][0]]
    header = ["Train-ticks a second", *(f"{trains} trains" for trains in TRAINS)]
    return f"Measured on {machine()}.\n\n" + table(header, rows)


def two_cores(obs: str | None) -> float:
    new_batch = partial(batch_env, load_railway(map_file(50, 1)), obs, size=LARGE_BATCH)
    actions = record_batch(new_batch(), LARGE_BATCH_STEPS)[0]
    batches = {}
    seconds = {1: 0.0, 2: 0.0}
    for cores in seconds:
        with on_cores(cores):
            batches[cores] = new_batch()
    for start in range(0, LARGE_BATCH_STEPS, STRETCH):
        for cores, batch in batches.items():
            with on_cores(cores):
                started = time.perf_counter()
                for chosen in actions[start : start + STRETCH]:
                    batch.step(chosen)
                seconds[cores] += time.perf_counter() - started
    return seconds[1] / seconds[2]


def two_cores_again(obs: str | None) -> list[float]:
    return sorted(two_cores(obs) for _ in range(REPEATS))


def with_range(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})"


def safe_beside_reference(railway: Railway) -> tuple[float, float]:
    """Seconds for the kernel, and for plain Python."""

    def schedule() -> float:
        return play(RULES["safe"], [Episode(railway, 0)], True)[0].result().delay

    with on_cores(1):
        delay = schedule()
        started = time.perf_counter()
        expected = Reference(railway, None).play_safe()
        reference = time.perf_counter() - started
        if abs(delay - expected) > 1e-9:
            raise SystemExit(f"The reference finds a delay of {expected}, and the kernel {delay}")
        return statistics.median(timeit.repeat(schedule, number=1, repeat=100)), reference


def rollouts(railway: Railway, horizon: int | None = None) -> float:
    """A second, on one core, with the usual budget and plain moves."""
    policy = named_policy("mcts", None, MCTSOptions(persist=False, actions="moves", horizon=horizon))
    named_policy("mcts", None, MCTSOptions(1, actions="moves")).play([Simulation(railway)])  # compiles
    with on_cores(1), patch.object(Simulation, "act", autospec=True, side_effect=Simulation.act) as decide:
        seed = 0
        started = time.perf_counter()
        while (seconds := time.perf_counter() - started) < SECONDS:
            play(policy, [Episode(railway, seed := seed + 1)], False)
        return decide.call_count * int(policy.settings(railway)["iterations"]) / seconds


def is_torch(file: str, function: str) -> bool:
    """The profiler's file for a built-in function is a tilde."""
    return "torch" in function if file == "~" else Path(file).is_relative_to(Path(torch.__file__).parent)


def training(minutes: float) -> dict[str, Any]:
    """The profiler cannot see operators on tensors, so they count as outside torch."""
    profile = cProfile.Profile()
    run = TrainingLoop.run
    with tempfile.TemporaryDirectory() as folder:
        train(TrainConfig(steps=1, episodes=1, compare=[], out=f"{folder}/compile"))
        with patch.object(TrainingLoop, "run", lambda loop: profile.runcall(run, loop)):
            summaries = train(
                TrainConfig(algo=DQN, in_turn=True, minutes=minutes, compare=[], out=f"{folder}/run")
            ).results
        rows = [json.loads(line) for line in Path(folder, "run", "metrics.jsonl").read_text().splitlines()]
    own_times = {where: entry[2] for where, entry in pstats.Stats(profile).stats.items()}  # type: ignore[attr-defined]
    in_torch = sum(seconds for (file, _, name), seconds in own_times.items() if is_torch(file, name))
    return {
        "outside": 1 - in_torch / sum(own_times.values()),
        "seconds": next((row["seconds"] for row in rows if row.get("validation/success_rate", 0) >= 0.95), None),
        "learned": rows[-1]["seconds"],
        "solved": summaries["trained"]["success_rate"],
    }


def warm_seconds(command: str, *words: object) -> float:
    cost_of(command, *words)
    return statistics.median(cost_of(command, *words).seconds for _ in range(REPEATS))


def compile_seconds(command: str, *words: object) -> float:
    return cost_of(command, *words, cold=True).seconds - min(cost_of(command, *words).seconds for _ in range(2))


def others() -> str:
    def figure(name: str, measure: Callable[..., Any], *arguments: object) -> Any:
        return kept(f"speed-{name}", partial(measure, *arguments))

    lines = ARGUMENTS.inputs
    konkan = load_railway(lines / "Konkan", priorities="table", rules={"shift": 0})
    env = f"env={lines / 'Konkan'}"
    plain, image = (with_range(figure(f"cores-{obs}", two_cores_again, obs)) for obs in (None, "image"))
    kernel, reference = figure("reference", safe_beside_reference, konkan)
    station = figure("mcts-station", rollouts, load_railway("station"))
    line = figure("mcts-line", rollouts, konkan, 120)
    whole = figure("schedule", warm_seconds, "schedule", env, "policy=safe")
    to_train = figure("compile-train", compile_seconds, "train", "obs=image", "steps=1", "episodes=1")
    to_schedule = figure("compile-schedule", compile_seconds, "schedule", env, "seconds=1")
    learning = figure("training", training, 3)
    usual = figure("training-default", training, TrainConfig.minutes)
    reached = f"after {learning['seconds']:.0f} s" if learning["seconds"] else f"not within {learning['learned']:.0f} s"
    reached += f"; it ends at {learning['solved']:.1%} of the held-out starts"
    outside = f"{usual['outside']:.1%}; with `minutes=3`, where validation weighs more, {learning['outside']:.1%}"
    rows = [
        ["A batch on two cores against one", f"{plain} with no observation, {image} with `image`"],
        [
            "One `safe` schedule of Konkan",
            f"{1000 * kernel:.1f} ms: {reference / kernel:,.0f} times as fast as `tests/support/reference.py`",
        ],
        ["`schedule policy=safe` on Konkan, as a whole process", f"{whole:.1f} s"],
        [
            "MCTS rollouts a second, with plain moves on one core",
            f"{station:,.0f} on `station`, {line:,.0f} of 120 ticks on Konkan",
        ],
        ["Compiling, in the first run", f"{to_train:.0f} s for `train`, {to_schedule:.0f} s for `schedule`"],
        ["`train obs=image`: share of time outside torch", outside],
        ["With `minutes=3`, 95% solved in validation", reached],
    ]
    return table(["Work", "Measured"], rows)


def enlarged(ajmer: Railway, repeats: int, stretch: int) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        write_enlarged(ajmer, folder := Path(scratch, "line"), repeats, stretch)
        railway = load_railway(folder, rules={"shift": 0})
        alone = min(timeit.repeat(lambda: play(RULES["safe"], [Episode(railway, 0)], True), number=1, repeat=REPEATS))
        costs = [cost_of("schedule", f"env={folder}", f"policy={policy}") for policy in ("safe", "search")]
    sizes = f"{len(railway.trains):,}", f"{railway.leg_count:,}", f"{1000 * alone:.0f} ms"
    return [*sizes, *(f"{cost.seconds:.1f} s, {cost.megabytes:,.0f} MB" for cost in costs)]


def growth() -> str:
    ajmer = load_railway(ARGUMENTS.inputs / "Ajmer")
    cost_of("schedule", "seconds=0.1")  # compiles
    rows = [
        [name, *kept(f"speed-growth-{repeats}-{stretch}", partial(enlarged, ajmer, repeats, stretch))]
        for name, repeats, stretch in (("Ajmer", 1, 1), ("Ten times the trains", 10, 1), ("Ten times as long", 1, 10))
    ]
    return table(["", "Trains", "Legs", "`safe` alone", "`schedule policy=safe`", "`policy=search`, 10 s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    LINES.add_to(parser)
    add_tables(parser, stepping, others, growth)
    ARGUMENTS = parse_arguments(parser)
    if {others, growth} & set(ARGUMENTS.tables):
        LINES.require(ARGUMENTS.inputs, ["Konkan", "Ajmer"])
    if {stepping, others} & set(ARGUMENTS.tables):
        require_flatland()
    write_tables("results/speed.md", ARGUMENTS.tables)
