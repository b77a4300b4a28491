"""The representation study of Lövétei et al. (2022). It can be stopped and started again.

python benchmarks/study.py --quick                           # one seed and a short training
python benchmarks/study.py --seeds 0 1 --arms image flatland --out runs/study
python benchmarks/study.py --write                           # all of it, into docs/results/published.md
"""

import argparse
import json
import multiprocessing
import os
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.report.measure import Summary
from marl_rail.report.tracking import Tracker
from marl_rail.report.wandb_runs import WandbOptions
from marl_rail.runtime.cores import core_count
from support import common
from support.common import above, evaluated, fill_page, image_path, kept, parse_arguments, table, trained

DQN = {"name": "dqn", "envs": 64, "n_step": 3, "gamma": 0.98, "replay": 200_000, "epsilon_start": 0.5}
LONGER = "longer_vector"  # trains three times as long, outside the comparison of observations
IMAGES = "image", "flatland"
ARMS = "vector", *IMAGES, LONGER, "mcts"
GRIDS = {"original": "station_grid", "mirror": "station_grid_mirror", "both": "station_grid_both"}
MAX_TICKS = 22  # in a histogram
COLOURS = {"optimum": "0.85", "vector": "C2", "MCTS": "C3", "image": "C0", "flatland": "C1"}
FULL = {"seeds": [0, 1, 2], "arms": list(ARMS), "steps": 12_000, "episodes": 1000, "budgets": [10, 30, 100, 1000, 3000]}
QUICK = {"seeds": [0], "arms": ["vector", *IMAGES, "mcts"], "steps": 4000, "episodes": 300, "budgets": [10, 100, 1000]}


class Run(NamedTuple):
    arm: str
    env: str
    seed: int


@dataclass
class Study:
    seeds: list[int]
    arms: list[str]
    steps: int
    episodes: int
    budgets: list[int]  # of MCTS, in iterations
    wandb: str
    folder: Path

    def pairs(self) -> list[tuple[str, str]]:
        """Return each learning arm with each environment on which it trains."""
        on_the_graph = [(arm, "station") for arm in ("vector", LONGER) if arm in self.arms]
        return [(arm, env) for env in GRIDS.values() for arm in IMAGES if arm in self.arms] + on_the_graph

    def run_folder(self, run: Run) -> Path:
        """Return a run's folder, after training it unless that has been done."""
        common.KEPT = self.folder  # a worker has imported the module anew
        obs, steps = ("vector", 3 * self.steps) if run.arm == LONGER else (run.arm, self.steps)
        name = f"{run.arm}-{run.env}-{run.seed}-{steps}"
        tracking = {"mode": self.wandb, "group": "study", "name": name}
        keys = {"validation": {"episodes": self.episodes}, "figures": [], "wandb": tracking}
        return trained(name, obs=obs, algo=DQN, env=run.env, seed=run.seed, steps=steps, **keys)

    def tested(self, name: str, env: str, policy: str, **keys: Any) -> Summary:
        summary: Summary = kept(
            f"{name}-on-{env}-{self.episodes}", partial(evaluated, env, policy, self.episodes, **keys)
        )
        return summary

    def results_of(self, arm: str, env: str, tested_on: str | None = None) -> list[Summary]:
        """Return the summary of each training seed."""
        folders = [self.run_folder(Run(arm, env, seed)) for seed in self.seeds]
        return [self.tested(folder.name, tested_on or env, str(folder)) for folder in folders]

    def optimum(self, env: str) -> Summary:
        summary = self.tested("exact", env, "exact")
        if summary["proven_optimal"] < summary["episodes"]:
            raise SystemExit(f"exact has not proven every optimum on {env}")
        return summary

    def graph_methods(self) -> dict[str, list[Summary]]:
        methods = {"optimum": [self.optimum("station")]}
        for arm, name in (("vector", "vector DQN"), (LONGER, f"vector DQN, {3 * self.steps:,} updates")):
            if arm in self.arms:
                methods[name] = self.results_of(arm, "station")
        for iterations in self.budgets if "mcts" in self.arms else ():
            summary = self.tested(f"mcts-{iterations}", "station", "mcts", mcts=MCTSOptions(iterations))
            methods[f"MCTS, {iterations:,} iterations"] = [summary]
        return methods

    def grid_methods(self, env: str) -> dict[str, list[Summary]]:
        learned = {arm: self.results_of(arm, env) for arm in IMAGES if arm in self.arms}
        return {"optimum": [self.optimum(env)], **learned} if learned else {}


def solved(summaries: list[Summary]) -> str:
    rates = [100 * summary["success_rate"] for summary in summaries]
    return f"{mean(rates):.1f}%" + (f" ({min(rates):.1f} to {max(rates):.1f})" if len(rates) > 1 else "")


def figures(summaries: list[Summary], optimum: Summary) -> list[str]:
    if not all(each["success_rate"] for each in summaries):
        return [solved(summaries), "-", "-"]
    ticks = mean(each["mean_steps"] for each in summaries)
    gap = mean(above(each, optimum) for each in summaries)
    return [solved(summaries), f"{ticks:.2f}", f"{gap:.1%}"]


def tables(study: Study) -> dict[str, tuple[list[str], list[list[str]]]]:
    columns = ["Solved", "Mean ticks", "Above the optimum"]
    graph = [[name, *figures(each, study.optimum("station"))] for name, each in study.graph_methods().items()]
    grid = []
    for label, env in GRIDS.items():
        other = {"original": GRIDS["mirror"], "mirror": GRIDS["original"]}.get(label)
        for name, summaries in study.grid_methods(env).items():
            unseen = solved(study.results_of(name, env, other)) if other and name in IMAGES else ""
            grid.append(
                [label, f"`{name}`" if name in IMAGES else name, *figures(summaries, study.optimum(env)), unseen]
            )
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


def learning_curves(study: Study) -> Figure:
    figure, axes = panels("Validation episodes solved, %")
    for arm, env in study.pairs():
        if arm == LONGER:
            continue
        logs = [study.run_folder(Run(arm, env, seed)) / "metrics.jsonl" for seed in study.seeds]
        histories = [map(json.loads, log.read_text().splitlines()) for log in logs]
        rows = [[row for row in history if "validation/success_rate" in row] for history in histories]
        steps = [row["step"] for row in rows[0]]
        percent = 100 * np.array([[row["validation/success_rate"] for row in own] for own in rows])
        panel = axes[["station", *GRIDS.values()].index(env)]
        panel.plot(steps, percent.mean(0), color=COLOURS[arm], label=arm)
        panel.fill_between(steps, percent.min(0), percent.max(0), color=COLOURS[arm], alpha=0.2, linewidth=0)
        panel.set(xlabel="Updates", ylim=(0, 101), xlim=(0, study.steps))
        panel.locator_params("x", nbins=4)
        panel.legend(frameon=False, loc="lower right")
    return figure


def histograms(study: Study) -> Figure:
    figure, axes = panels("Test episodes, %")
    graph = {name: each for name, each in study.graph_methods().items() if "," not in name or "1,000 it" in name}
    for panel, methods in zip(axes, [graph, *map(study.grid_methods, GRIDS.values())], strict=True):
        for name, summaries in methods.items():
            ticks = [min(MAX_TICKS, n) for each in summaries for n in each["by_episode"] if n is not None]
            counts = np.bincount(np.array(ticks, int), minlength=MAX_TICKS + 1)
            shares = 100 * counts / (study.episodes * len(summaries))
            colour = COLOURS[name.split()[0].strip(",")]
            filled = name == "optimum"
            panel.stairs(shares, np.arange(MAX_TICKS + 2) - 0.5, color=colour, fill=filled, lw=1.5, label=name)
            panel.legend(frameon=False, loc="upper right")
        panel.set(xlabel=f"Ticks (the last bar is {MAX_TICKS} or more)", xlim=(2, MAX_TICKS + 1), ylim=(0, 36))
    return figure


def publish(study: Study) -> None:
    results = tables(study)
    texts = {name: table(*content) for name, content in results.items()}
    fill_page("results/published.md", texts)
    write_atomically(study.folder / "study.md", "\n\n".join(texts.values()) + "\n")
    pictures = {"study_curves": learning_curves(study), "study_steps": histograms(study)}
    with Tracker(
        study.folder, WandbOptions(study.wandb, group="study", name="summary"), {"steps": study.steps}
    ) as tracker:
        for name, figure in pictures.items():
            figure.savefig(study.folder / f"{name}.png", dpi=110)
            if common.rewrites_the_manual:
                figure.savefig(image_path(name), dpi=110)
            tracker.log_picture(name, study.folder / f"{name}.png")
        for name, (header, rows) in results.items():
            tracker.log_table(name, header, rows)
    print(f"Wrote study.md and two pictures into {study.folder}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--quick", action="store_true", help="one seed, a third of the updates, and fewer test episodes"
    )
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--arms", nargs="+", choices=ARMS)
    parser.add_argument("--steps", type=int, help="updates of each training")
    parser.add_argument("--episodes", type=int, help="of each test and each validation")
    parser.add_argument("--out", type=Path, default=common.KEPT / "study", help="for the runs, tables and pictures")
    parser.add_argument("--workers", type=int, default=core_count(), help="trainings at once, on one core each")
    parser.add_argument("--wandb", default="offline", choices=["offline", "online", "disabled"])
    arguments = parse_arguments(parser)
    chosen = {key: value for key, value in vars(arguments).items() if key in FULL and value is not None}
    settings: dict[str, Any] = (QUICK if arguments.quick else FULL) | chosen
    if arguments.write and settings != FULL:
        parser.error("the manual describes the whole study, so --write takes no other choice")
    study = Study(**settings, wandb=arguments.wandb, folder=arguments.out.resolve())
    common.KEPT = study.folder
    runs = [Run(arm, env, seed) for seed, (arm, env) in product(study.seeds, study.pairs())]
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        pool.map(study.run_folder, runs, chunksize=1)
    publish(study)


if __name__ == "__main__":
    main()
