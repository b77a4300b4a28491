"""Train on the station, for the tables of docs/results/results.md.

The table `station` takes 6 minutes of 2 cores, and `station_ppo` 15 minutes of one. Run nothing else beside it.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import marl_rail
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.report.comparison import way_text
from marl_rail.report.measure import Summary
from support.common import add_tables, kept, machine, parse_arguments, table, trained, write_tables
from support.processes import cost_of

EPISODES = 1000
SEEDS = 0, 1, 2
PPO_MINUTES = 5
PPO_RUNS = ("vector", 0), ("vector", 1), ("vector", 2), ("image", 0)


def at_once(run: Path) -> Summary:
    """Play the test starts through `parallel_env`, where all trains of a tick choose before any moves."""
    policy = marl_rail.load_policy(run)
    steps = []
    env = marl_rail.parallel_env(
        "station", str(policy.obs), obs_options=policy.obs_options, split="test", in_turn=False
    )
    for seed in range(EPISODES):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            observations, *_ = env.step(policy.act(observations))
        result = env.simulation.result()
        if result.solved:
            steps.append(result.steps)
    return {"success_rate": len(steps) / EPISODES, "mean_steps": float(np.mean(steps)) if steps else None}


def figures(summary: Summary) -> list[str]:
    return [f"{summary['success_rate']:.1%}", f"{summary['mean_steps']:.2f}" if summary["mean_steps"] else "-"]


def first_run(seed: int) -> dict[str, Any]:
    """Run the main job as a process of its own, and return its results with its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = cost_of("train", "obs=image", f"seed={seed}", "test_seed=0", f"out={folder}/run").seconds
        policies = json.loads(Path(folder, "run", "results.json").read_text())["policies"]
        return {"seconds": seconds, "updates": read_checkpoint(Path(folder, "run")).steps, "policies": policies}


def station() -> str:
    cost_of("train", "obs=image", "steps=1", "episodes=1")  # compiles
    runs = [kept(f"station/first-run-{seed}", partial(first_run, seed)) for seed in SEEDS]

    def row(name: str, summary: Summary, run: str = "") -> list[str]:
        return [name, "on" if summary["safety"] else "off", way_text(summary), *figures(summary), run]

    rows = []
    for seed, run in zip(SEEDS, runs, strict=True):
        own = run["policies"]["trained"]
        rows.append(row(f"trained, seed {seed}", own, f"{run['seconds']:.0f} s, {run['updates']:,} updates"))
        rows.append(row("", own["at_once"]))
    rows += [row(f"`{name}`", summary) for name, summary in runs[0]["policies"].items() if name != "trained"]
    header = "Policy", "Safety mask", "Trains choose", "Solved", "Mean ticks", "The whole command"
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def station_ppo() -> str:
    rows = []
    for obs, seed in PPO_RUNS:
        name = f"station/ppo-{obs}-{seed}"
        run = trained(name, algo="ppo", obs=obs, in_turn=False, minutes=PPO_MINUTES, seed=seed)
        rows.append([f"`{obs}`", seed, *figures(kept(f"{name}-at-once", partial(at_once, run)))])
    return table(["`obs`", "Seed", "Solved", "Mean ticks"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_tables(parser, station, station_ppo)
    write_tables("results/results.md", parse_arguments(parser).tables)
