"""Solve DISPLIB's problems, check each solution independently, and train PPO.

It writes the tables of docs/railways/displib.md.
"""

import argparse
import csv
import json
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import Policy, register_policy
from marl_rail.formats.environments.json_railways import json_paths
from marl_rail.observations.features.contests import IS_USUAL, SAVING
from marl_rail.sim.tables import Array
from support.common import KEPT, evaluated, fill_page, kept, machine, table, trained
from support.processes import cost_of

TRAINING, TESTS = ("0", "4", "8"), ("2", "6")  # the last digits of the nor1 problems
SHIFT = 300
DELAYED_EPISODES = 400
SEARCH_SECONDS = 0.1

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problems", type=Path, help="a folder of problems, with best_known.csv")
parser.add_argument("checker", type=Path, help="a script that takes a problem and a solution, and prints the cost")
parser.add_argument("--tables", nargs="+", default=["problems", "learning"], choices=["problems", "learning"])
ARGUMENTS = parser.parse_args()
PATHS = {path.name.partition(".")[0]: path.resolve() for path in json_paths(ARGUMENTS.problems)}


def solve(name: str, policy: str, cold: bool = False) -> dict[str, float]:
    """The whole command, with no other setting."""
    folder = KEPT / "displib" / policy / name
    spent = cost_of("schedule", f"env={PATHS[name]}", f"policy={policy}", f"out={folder}", cold=cold)
    command = [sys.executable, ARGUMENTS.checker, PATHS[name], folder / "solution.json"]
    cost = int(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    if cost != json.loads((folder / "results.json").read_text())["objective"]:
        raise SystemExit(f"{name}: the checker gives another cost than results.json")
    return {"cost": cost, **spent._asdict()}


def mean(ratios: list[float]) -> float:
    return float(np.exp(np.log(ratios).mean()))


def problem_tables() -> dict[str, str]:
    with (ARGUMENTS.problems / "best_known.csv").open() as file:
        known = {row["problem"]: row for row in csv.DictReader(file)}
    solve(min(known, key=lambda name: int(known[name]["operations"])), "search")  # compiles
    families: dict[str, list[dict[str, Any]]] = {}
    for name, row in known.items():
        best = int(row["best_known"])
        run = kept(f"displib-{name}", partial(solve, name, "search"))
        rule = kept(f"displib-rule-{name}", partial(evaluated, str(PATHS[name]), "first_come", 1))["objective"]
        ratios = {"ratio": (run["cost"] + 100) / (best + 100), "rule": (rule + 100) / (best + 100)}
        families.setdefault(re.sub(r"_.*", "", name), []).append(run | ratios | row | {"best": best})
    runs = [run for own in families.values() for run in own]
    means = {key: [mean([run[key] for run in own]) for own in families.values()] for key in ("ratio", "rule")}
    rows: list[list[object]] = [
        [
            *(f"`{family}`", len(own), max(int(run["trains"]) for run in own)),
            *(f"{ratio:.3f}", f"{max(run['ratio'] for run in own):.3f}", f"{rule:.2f}"),
            *(f"{max(run[key] for run in own):.0f}" for key in ("seconds", "megabytes")),
        ]
        for (family, own), ratio, rule in zip(families.items(), *means.values(), strict=True)
    ]
    rows.append(["All", len(runs), "", f"**{mean(means['ratio']):.3f}**", "", f"{mean(means['rule']):.2f}", "", ""])
    header = "Family", "Problems", "Most trains", "`search`", "Its worst", "`first_come`", "Most seconds", "Most MB"
    better = [run for run in runs if run["cost"] < run["best"]]
    largest = max(known, key=lambda name: int(known[name]["operations"]))
    cold = kept("displib-cold", partial(solve, largest, "search", cold=True))
    summary = (
        f"The checker accepts all {len(runs)} solutions. {sum(run['cost'] == run['best'] for run in runs)} equal the "
        f"best known cost, and {len(better)} are below it. With nothing compiled yet, `{largest}` takes "
        f"{cold['seconds']:.0f} s. Measured on {machine()}."
    )
    records = [(f"`{run['problem']}`", f"{run['best']:,}", f"{run['cost']:,}", f"{run['ratio']:.3f}") for run in better]
    return {
        "problems": f"{table(header, rows)}\n\n{summary}",
        "records": table(("Problem", "Best known", "`search`", "Ratio"), records),
    }


class FollowForecast(Policy):
    """What the observation gives without any learning."""

    obs = "contests"

    def choose(self, observations: Array, masks: Array) -> Array:
        savings = observations[:, :, SAVING]
        return np.asarray(np.where(savings > 0, 1 + savings, observations[:, :, IS_USUAL]).argmax(axis=1))


def nor1_folder(name: str, digits: tuple[str, ...]) -> str:
    (folder := KEPT / "displib" / name).mkdir(parents=True, exist_ok=True)
    for problem, path in PATHS.items():
        if problem.startswith("nor1") and problem.endswith(digits):
            shutil.copyfile(path, folder / path.name)
    return str(folder)


def learning_table() -> str:
    run = trained("displib-ppo", env=nor1_folder("training", TRAINING), algo="ppo", minutes=10)
    tests = nor1_folder("tests", TESTS)
    results = {}
    count = len(json_paths(Path(tests)))
    register_policy("forecast", FollowForecast)
    for name in ("first_come", "forecast", "ppo", "search"):
        play = partial(evaluated, tests, str(run) if name == "ppo" else name, safety=True, seconds=SEARCH_SECONDS)
        results[name] = [
            kept(f"displib-{name}-plain", partial(play, count)),
            kept(f"displib-{name}-delayed", partial(play, DELAYED_EPISODES, rules={"shift": SHIFT})),
        ]
    rows = []
    usual = np.array(results["first_come"][1]["by_episode"], float)
    for name, (plain, delayed) in results.items():
        saved = usual - np.array(delayed["by_episode"], float)  # an unsolved episode spoils it, as it should
        gain = f"{saved.mean():,.0f} ± {saved.std(ddof=1) / np.sqrt(len(saved)):.0f}" if saved.any() else ""
        figures = f"{plain['objective']:,.0f}", f"{delayed['objective']:,.0f}", f"{delayed['success_rate']:.0%}"
        rows.append((f"`{name}`", *figures, gain))
    return table(("Policy", "Mean cost, as given", "With random delays", "Solved", "Saved against `first_come`"), rows)


if "learning" in ARGUMENTS.tables:
    fill_page("railways/displib.md", {"learning": learning_table()})
if "problems" in ARGUMENTS.tables:
    fill_page("railways/displib.md", problem_tables())
