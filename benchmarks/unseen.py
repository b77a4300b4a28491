"""Train on generated layouts, test on unseen ones, and print the tables of docs/results/unseen.md.

It needs Linux. Each run has one core to itself, so run nothing else beside it.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

import marl_rail
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.report.measure import Summary
from support.common import KEPT, ROOT, above, add_tables, evaluated, kept, parse_arguments, table, trained, write_tables
from support.stepping import random_moves

SEEDS = 0, 1, 2
EPISODES = 1000
# The observations that are compared, each with its options. The learner, its settings and its budget are the same.
OBSERVATIONS = {
    "local": (),
    "vector": (),
    "flatland": (),
    "image": ("obs.centred=true", "obs.turned=true", "obs.ways=true"),
    "graph": (),
}
SAME_FOR_ALL = "algo=dqn", "preset=team", "steps=3000"
BATCH_SECONDS = 4
MEMORY_TASK: dict[str, Any] = {
    "env": str(ROOT / "examples" / "hidden_train"),
    "plugins": [str(ROOT / "examples" / "memory.py")],
    "obs": "told_once",
    "steps": 30,
    "figures": [],
}
MEMORY_ALGO = {"name": "ppo", "hidden": [32], "envs": 32, "epochs": 4, "batch_size": 256}
MEMORY_ALGO |= {"learning_rate": 0.01, "gae_lambda": 0.95, "entropy": 0.05}


class Run(NamedTuple):
    env: str
    obs: str
    seed: int
    keys: tuple[str, ...] = ()  # further keys of `train`

    @property
    def folder(self) -> Path:
        return KEPT / f"{self.env}-{self.obs}-{self.seed}-{'compared' if self.keys else 'auto'}"


GRAPH_RUNS = [Run("generated", "graph", seed) for seed in SEEDS]
IMAGE_RUNS = [Run("generated_grid", "image", seed) for seed in SEEDS]
COMPARED_RUNS = [Run("generated", obs, SEEDS[0], (*options, *SAME_FOR_ALL)) for obs, options in OBSERVATIONS.items()]


def train_on_a_free_core(cores: SimpleQueue[int], run: Run) -> None:
    words = [f"env={run.env}", f"obs={run.obs}", f"seed={run.seed}", *run.keys, f"out={run.folder}"]
    words += ["episodes=1", "compare=[]", "figures=[]", "wandb.mode=disabled"]
    core = cores.get()
    subprocess.run(["taskset", "-c", str(core), sys.executable, "-m", "marl_rail.train", *words], check=True)
    cores.put(core)


def train_all(runs: list[Run]) -> None:
    cores: SimpleQueue[int] = SimpleQueue()
    for core in os.sched_getaffinity(0):
        cores.put(core)
    missing = [run for run in runs if not (run.folder / "results.json").exists()]
    with ThreadPoolExecutor(cores.qsize()) as pool:
        list(pool.map(partial(train_on_a_free_core, cores), missing))


def tested(policy: Run | str, env: str, **keys: Any) -> Summary:
    source = str(policy.folder) if isinstance(policy, Run) else policy
    name = "-".join(["unseen", Path(source).name, env, *(f"{key}{value}" for key, value in keys.items())])
    summary: Summary = kept(name, partial(evaluated, env, source, EPISODES, **keys))
    return summary


def cell(summary: Summary) -> str:
    return f"{summary['success_rate']:.1%}, {summary['mean_steps']:.2f}"


def policy_rows(runs: list[Run], places: dict[str, dict[str, Any]]) -> str:
    """Return a table with a row for each place and way of choosing, and a column for each seed and each rule."""
    train_all(runs)
    rows = []
    for name, keys in places.items():
        for way, in_turn in (("in turn", True), ("at once", False)):
            learned = [tested(run, **keys, in_turn=in_turn) for run in runs]
            greedy, safe = (tested(rule, **keys, in_turn=in_turn) for rule in ("greedy", "safe"))
            more_ticks = np.mean([above(summary, safe) for summary in learned])
            rows.append([f"`{name}`", way, *map(cell, [*learned, greedy, safe]), f"{more_ticks:+.1%}"])
    seeds = [f"Seed {run.seed}" for run in runs]
    return table(["Tested on", "Trains choose", *seeds, "`greedy`", "`safe` (mask on)", "Ticks against `safe`"], rows)


def graph() -> str:
    places: dict[str, dict[str, Any]] = {
        "generated": {"env": "generated"},
        "generated size=5 trains=6": {"env": "generated", "size": 5, "trains": 6},
        "junctions": {"env": "junctions"},
    }
    return policy_rows(GRAPH_RUNS, places)


def image() -> str:
    return policy_rows(IMAGE_RUNS, {"generated_grid": {"env": "generated_grid"}})


def observations() -> str:
    train_all(COMPARED_RUNS)

    def row(name: str, about: str, policy: Run | str) -> list[str]:
        summary = tested(policy, "generated", in_turn=True)
        shares = (f"{summary[key]:.1%}" for key in ("success_rate", "deadlock_rate", "timeout_rate"))
        return [name, about, *shares, f"{summary['mean_steps']:.2f}" if summary["success_rate"] else "-"]

    rows = []
    for run in COMPARED_RUNS:
        checkpoint = read_checkpoint(run.folder)
        rows.append(row(f"`obs={run.obs}`", f"`{checkpoint.algo['network']}`, {checkpoint.seconds:.0f} s", run))
    for rule, about in (("greedy", ""), ("mcts", "400 iterations a decision"), ("safe", "Mask on")):
        rows.append(row(f"`{rule}`", about, rule))
    return table(["Policy", "Network and training time", "Solved", "Deadlock", "Time-out", "Ticks"], rows)


def decisions_a_second(env: str, obs: str | None, size: int | None) -> float:
    """Time a batch of 1,024 episodes on one core, without choosing the actions, and after its first steps."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    batch = marl_rail.batch_env(marl_rail.load_railway(env, size=size), obs)
    chance = np.random.default_rng(0)
    batch.step(random_moves(batch.masks, chance))
    steps = 0
    seconds = 0.0
    while seconds < BATCH_SECONDS:
        actions = random_moves(batch.masks, chance)
        started = time.perf_counter()
        batch.step(actions)
        seconds += time.perf_counter() - started
        steps += 1
    os.sched_setaffinity(0, cores)
    return steps * len(batch.turns) / seconds


def batches() -> str:
    rows = []
    for name, env, size in (
        ("station", "station", None),
        ("generated", "generated", None),
        ("flatland size=2", "flatland", 2),
    ):
        speeds = (
            kept(f"unseen-speed-{env}-{obs}", partial(decisions_a_second, env, obs, size)) for obs in (None, "graph")
        )
        rows.append([f"`{name}`", *(f"{round(speed, -3):,.0f}" for speed in speeds)])
    return table(["`env`", "No observation", "`graph`"], rows)


def memory() -> str:
    rows = []
    for size in (0, 16):
        algo = MEMORY_ALGO | {"memory": size}
        folders = [trained(f"memory-{size}-{seed}", algo=algo, seed=seed, **MEMORY_TASK) for seed in SEEDS]
        summaries = [
            evaluated(MEMORY_TASK["env"], str(folder), 2, plugins=MEMORY_TASK["plugins"]) for folder in folders
        ]
        rows.append([size, *(f"{summary['success_rate']:.0%}" for summary in summaries)])
    return table(["`algo.memory`", *(f"Seed {seed}" for seed in SEEDS)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_tables(parser, graph, image, observations, batches, memory)
    write_tables("results/unseen.md", parse_arguments(parser).tables)
