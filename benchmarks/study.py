"""The representation study of Lövétei et al. (2022). It can be stopped and started again.

It writes its tables into docs/results/published.md.

python benchmarks/study.py [--workers N] [--wandb online]
"""

import argparse
import json
import multiprocessing
import os
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.report.measure import Summary
from marl_rail.report.tracking import Tracker, WandbOptions
from marl_rail.runtime.cores import core_count
from support.common import KEPT, ROOT, above, evaluated, fill_page, kept, table, trained

STEPS = 12_000
SEEDS = (0, 1, 2)
EPISODES = 1000
DQN = {"name": "dqn", "envs": 64, "n_step": 3, "gamma": 0.98, "replay": 200_000, "epsilon_start": 0.5}
LONGER, LONGER_STEPS = "longer_vector", 36_000  # outside the comparison of observations
GRIDS = {"original": "station_grid", "mirror": "station_grid_mirror", "both": "station_grid_both"}
IMAGES = ("image", "flatland")
MCTS_BUDGETS = (10, 30, 100, 1000, 3000)
MAX_STEPS = 22
COLOURS = {"optimum": "0.85", "vector": "C2", "MCTS": "C3", "image": "C0", "flatland": "C1"}
ARMS = [("vector", "station"), *((obs, env) for env in GRIDS.values() for obs in IMAGES)]


class Run(NamedTuple):
    obs: str
    env: str
    seed: int
    wandb: str


def run_folder(run: Run) -> Path:
    name = f"{run.obs}-{run.env}-{run.seed}"
    obs, steps = ("vector", LONGER_STEPS) if run.obs == LONGER else (run.obs, STEPS)
    tracking = {"mode": run.wandb, "group": "study", "name": name}
    return trained(f"study/{name}", obs=obs, algo=DQN, env=run.env, seed=run.seed, steps=steps, wandb=tracking)


def results_of(obs: str, env: str, tested_on: str | None = None) -> list[Summary]:
    """One for each training seed."""
    where = tested_on or env
    return [
        kept(f"study/{obs}-{env}-{seed}-on-{where}", partial(evaluated, where, str(KEPT / f"study/{obs}-{env}-{seed}")))
        for seed in SEEDS
    ]


def optimum(env: str) -> Summary:
    summary: Summary = kept(f"study/exact-{env}", lambda: evaluated(env, "exact"))
    if summary["proven_optimal"] < summary["episodes"]:
        raise SystemExit(f"exact has not proven every optimum on {env}")
    return summary


def solved(summaries: list[Summary]) -> str:
    rates = [100 * summary["success_rate"] for summary in summaries]
    return f"{mean(rates):.1f}%" + (f" ({min(rates):.1f} to {max(rates):.1f})" if len(rates) > 1 else "")


def figures(summaries: list[Summary], env: str) -> list[str]:
    steps = mean(each["mean_steps"] for each in summaries)
    gap = mean(above(each, optimum(env)) for each in summaries)
    return [solved(summaries), f"{steps:.2f}", f"{gap:.1%}"]


def graph_methods() -> dict[str, list[Summary]]:
    methods = {"optimum": [optimum("station")], "vector DQN": results_of("vector", "station")}
    methods[f"vector DQN, {LONGER_STEPS:,} updates"] = results_of(LONGER, "station")
    for iterations in MCTS_BUDGETS:
        measure = partial(evaluated, "station", "mcts", mcts=MCTSOptions(iterations))
        methods[f"MCTS, {iterations:,} iterations"] = [kept(f"study/mcts-{iterations}", measure)]
    return methods


def tables() -> dict[str, tuple[list[str], list[list[str]]]]:
    columns = ["Solved", "Mean ticks", "Above the optimum"]
    graph = [[name, *figures(summaries, "station")] for name, summaries in graph_methods().items()]
    grid = []
    for label, env in GRIDS.items():
        other = {"original": GRIDS["mirror"], "mirror": GRIDS["original"]}.get(label)
        grid.append([label, "optimum", *figures([optimum(env)], env), ""])
        for obs in IMAGES:
            unseen = solved(results_of(obs, env, other)) if other else ""
            grid.append([label, f"`{obs}`", *figures(results_of(obs, env), env), unseen])
    return {"graph": (["Method", *columns], graph), "grid": (["Layout", "Method", *columns, "Other layout"], grid)}


def panels(title: str) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    axes = list(figure.subplots(1, 1 + len(GRIDS), sharey=True))
    for each, name in zip(axes, ["graph, original", *(f"grid, {label}" for label in GRIDS)], strict=True):
        each.set_title(name)
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    axes[0].set_ylabel(title)
    return figure, axes


def learning_curves() -> Figure:
    figure, axes = panels("Validation episodes solved, %")
    for obs, env in ARMS:
        histories = [(KEPT / f"study/{obs}-{env}-{seed}/metrics.jsonl").read_text().splitlines() for seed in SEEDS]
        rows = [[row for row in map(json.loads, lines) if "validation/success_rate" in row] for lines in histories]
        steps = [row["step"] for row in rows[0]]
        rates = [[row["validation/success_rate"] for row in r] for r in rows]
        panel = axes[["station", *GRIDS.values()].index(env)]
        percent = 100 * np.array(rates)
        panel.plot(steps, percent.mean(0), color=COLOURS[obs], label=obs)
        panel.fill_between(steps, percent.min(0), percent.max(0), color=COLOURS[obs], alpha=0.2, linewidth=0)
        panel.set(xlabel="Training step", ylim=(0, 101), xlim=(0, STEPS), xticks=range(0, STEPS + 1, STEPS // 3))
        panel.legend(frameon=False, loc="lower right")
    return figure


def histograms() -> Figure:
    figure, axes = panels("Test episodes, %")
    graph = {name: each for name, each in graph_methods().items() if "," not in name or "1,000 " in name}
    grids = [{"optimum": [optimum(env)], **{obs: results_of(obs, env) for obs in IMAGES}} for env in GRIDS.values()]
    for panel, methods in zip(axes, [graph, *grids], strict=True):
        for name, summaries in methods.items():
            steps = [min(MAX_STEPS, n) for each in summaries for n in each["by_episode"] if n is not None]
            shares = np.bincount(steps, minlength=MAX_STEPS + 1) * 100 / (EPISODES * len(summaries))
            colour = COLOURS[name.split()[0].strip(",")]
            filled = name == "optimum"
            panel.stairs(shares, np.arange(MAX_STEPS + 2) - 0.5, color=colour, fill=filled, lw=1.5, label=name)
        panel.set(xlabel=f"Steps (the last bar is {MAX_STEPS} or more)", xlim=(2, MAX_STEPS + 1), ylim=(0, 36))
        panel.legend(frameon=False, loc="upper right")
    return figure


def publish(mode: str) -> None:
    results = tables()
    fill_page("results/published.md", {name: table(*content) for name, content in results.items()})
    pictures = {"study_curves": learning_curves(), "study_steps": histograms()}
    with Tracker(KEPT / "study", WandbOptions(mode, group="study", name="summary"), {"steps": STEPS}) as tracker:
        for name, figure in pictures.items():
            figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)
            tracker.log_picture(name, ROOT / "docs" / "images" / f"{name}.png")
        for name, (header, rows) in results.items():
            tracker.log_table(name, header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=core_count(), help="trainings at once, on one core each")
    parser.add_argument("--wandb", default="offline", choices=["offline", "online", "disabled"])
    arguments = parser.parse_args()
    runs = [Run(obs, env, seed, arguments.wandb) for seed, (obs, env) in product(SEEDS, [*ARMS, (LONGER, "station")])]
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        pool.map(run_folder, runs, chunksize=1)
    publish(arguments.wandb)


if __name__ == "__main__":
    main()
