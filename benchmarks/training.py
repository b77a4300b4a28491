"""Compare the cooperative learners, and measure training on several workers, for docs/results/training.md.

Start `cooperative` and `qmix` with OMP_NUM_THREADS=1, under `taskset -c 0`. They take 40 minutes of one core.
The tables `workers` and `batches` take 8 minutes, and need two cores with nothing else on them.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np

import marl_rail
from marl_rail.report.measure import Summary
from support.common import add_tables, evaluated, kept, machine, parse_arguments, table, trained, write_tables
from support.processes import on_cores
from support.stepping import random_moves

SEEDS = 0, 1, 2
EPISODES = 500
FEW_VALIDATIONS = {"times": 3, "episodes": 60}
# Independent Q-learning gets the same targets, averaging and retries as VDN and QMIX have by default.
AS_QMIX = {"n_step": 4, "greedy_returns": True, "action_gap": 0.4, "gamma": 0.92, "target_every": 50}
AS_QMIX |= {"averaging": 0.99, "retries": 4, "learning_rate": 0.002, "envs": 128, "batch_size": 128}
LEARNERS: dict[str, dict[str, Any]] = {
    "IQL, `algo=dqn`": {"name": "dqn", **AS_QMIX},
    "IPPO, `algo=ppo`": {"name": "ppo"},
    "MAPPO, with `algo.central_critic=true`": {"name": "ppo", "central_critic": True},
    "VDN, `algo=vdn`": {"name": "vdn"},
    "QMIX, `algo=qmix`": {"name": "qmix"},
}
TASKS: dict[str, dict[str, Any]] = {
    "station": {"obs": "vector", "minutes": 1},
    "generated": {"obs": "graph", "minutes": 1.5},
}
ON_WORKERS: dict[str, dict[str, Any]] = {
    "`algo=ppo obs=image`": {"algo": "ppo", "steps": 50},
    "`algo=rollout env=lines`": {"algo": "rollout", "env": "lines", "minutes": 0.7},
}
BATCH_SIZE = 256


def options_on(env: str, algo: dict[str, Any]) -> dict[str, Any]:
    """Give all learners the same network. A GNN is slow, so its batches are smaller. A joint step has four trains."""
    if env == "station":
        return algo | {"network": "layer_norm"}
    envs, batch_size = {"ppo": (32, 128), "dqn": (64, 64)}.get(algo["name"], (32, 16))
    return algo | {"width": 24, "envs": envs, "batch_size": batch_size}


def at_once(name: str, env: str, policy: str | Path) -> Summary:
    summary: Summary = kept(f"learners/{name}-tested", partial(evaluated, env, str(policy), EPISODES, in_turn=False))
    return summary


def cells(summaries: list[Summary]) -> list[str]:
    """Return the share solved with its range over the seeds, and the ticks."""
    rates = [100 * each["success_rate"] for each in summaries]
    spread = f" ({min(rates):.1f} to {max(rates):.1f})" if len(rates) > 1 else ""
    ticks = [each["mean_steps"] for each in summaries if each["mean_steps"]]
    return [f"{mean(rates):.1f}%{spread}", f"{mean(ticks):.2f}" if ticks else "-"]


def cooperative() -> str:
    rows = {label: [label] for label in (*LEARNERS, "`safe`, with the mask", "`greedy`")}
    for env, task in TASKS.items():
        for number, (label, algo) in enumerate(LEARNERS.items()):
            keys = task | {"env": env, "algo": options_on(env, algo), "preset": "none", "in_turn": False, "figures": []}
            names = {seed: f"{env}-{number}-{seed}" for seed in SEEDS}
            runs = [
                trained(f"learners/{name}", seed=seed, validation=FEW_VALIDATIONS, **keys)
                for seed, name in names.items()
            ]
            rows[label] += cells([at_once(run.name, env, run) for run in runs])
        rows["`safe`, with the mask"] += cells([at_once(f"{env}-safe", env, "safe")])
        rows["`greedy`"] += cells([at_once(f"{env}-greedy", env, "greedy")])
    header = "Learner", "`station`: solved", "Ticks", "`generated`: solved", "Ticks"
    return f"{table(header, rows.values())}\n\nMeasured on {machine()}."


def qmix() -> str:
    run = trained("learners/qmix", algo="qmix", minutes=5, in_turn=False)
    solved, ticks = cells([at_once("qmix", "station", run)])
    return f"With `minutes=5` on one core, `algo=qmix` solves {solved} of the station's episodes, in {ticks} ticks."


def throughput(name: str, keys: dict[str, Any]) -> dict[str, float]:
    """Train, and return the median speed, with how much was learned in how many decisions."""
    run = trained(f"learners/{name}", validation={"times": 1}, figures=[], **keys)
    rows = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    last = rows[-1]
    first = rows[len(rows) // 5]  # the episodes of a batch all begin alike, and their layouts have to be built
    counted = "train/samples" if "train/samples" in last else "train/decisions"
    return {
        "speed": (rows[-2][counted] - first[counted]) / (rows[-2]["seconds"] - first["seconds"]),
        "decisions": last["train/decisions"],
        "solved": last["validation/success_rate"],
        "objective": last.get("validation/mean_delay", 0),
    }


def workers() -> str:
    rows = []
    for number, (label, keys) in enumerate(ON_WORKERS.items()):
        with on_cores(1):
            alone = throughput(f"alone-{number}", keys)
        spread = throughput(f"spread-{number}", keys | {"ray": "local", "workers": 2})
        for where, run in (("one core", alone), ("two workers", spread)):
            learned = f"delay {run['objective']:.2f}" if run["objective"] else f"{run['solved']:.1%} solved"
            speeds = f"{run['speed']:,.0f}", f"{run['speed'] / alone['speed']:.2f}"
            rows.append([label if run is alone else "", where, *speeds, f"{run['decisions']:,.0f}", learned])
    header = "Job", "On", "Decisions a second", "Against one core", "Decisions in all", "Validation at the end"
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def batches() -> str:
    random = np.random.default_rng(0)

    def seconds_of(batch: Any) -> float:
        total = 0.0
        for _ in range(128):
            actions = random_moves(batch.masks, random)
            started = time.perf_counter()
            batch.step(actions)
            total += time.perf_counter() - started
        return total

    rows = []
    for obs in (None, "vector", "image", "graph"):
        pair = [marl_rail.batch_env(env, obs, size=BATCH_SIZE) for env in ("station", "generated")]
        rounds = np.array([list(map(seconds_of, pair)) for _ in range(31)])[1:]  # in turns, since the machine drifts
        ratios = [part[:, 1].sum() / part[:, 0].sum() for part in np.split(rounds, 3)]
        speeds = (f"{round(128 * BATCH_SIZE / seconds, -3):,.0f}" for seconds in rounds.mean(axis=0))
        rows.append([f"`{obs}`", *speeds, f"{median(ratios):.1f}"])
    return table(["`obs`", "`station`", "`generated`", "Times as slow"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_tables(parser, cooperative, qmix, workers, batches)
    write_tables("results/training.md", parse_arguments(parser).tables)
