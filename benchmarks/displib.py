"""Solve DISPLIB's problems, check each solution, train PPO, and print the tables of docs/railways/displib.md.

`problems` solves them all and stores the costs. `ratios` sets the stored costs beside best_known.csv again.
"""

import argparse
import csv
import json
import shutil
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from marl_rail import InputError, Policy, load_railway, register_policy
from marl_rail.errors import require
from marl_rail.formats.environments.json_railways import json_paths
from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.formats.tables.table import read_table
from marl_rail.kinds.displib.observation import IS_DEFAULT, SAVING
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.sim.tables import Array
from support.checks import confirm_plan, existing_file, last_lines_of, require_agreement
from support.common import KEPT, ROOT, destination, evaluated, fill_page, kept, machine, parse_arguments, table, trained
from support.inputs import PROBLEMS
from support.processes import cost_of

PAGE = "railways/displib.md"
COSTS = ROOT / "benchmarks" / "results" / "displib_costs.csv"
COSTS_FORMAT = 1
TRAINING, TESTS = ("0", "4", "8"), ("2", "6")  # the last digits of the nor1 problems
MINUTES = 10
SHIFT = 300
DELAYED_EPISODES = 400
SEARCH = SearchOptions(iterations=1000)  # a time limit would make its row depend on the machine's load
SOURCES = (
    "The best known costs are those of 2026: DISPLIB's of 2025-09-17, or lower ones by Stärk et al. (ATMOS 2026) and"
    " Fuchs et al. (2026), as [LLM4Rail](https://github.com/LLM4Rail/llm4rail.github.io) lists them."
)


class Solved(NamedTuple):
    """This is what one problem cost under each policy, and what the command with `search` took."""

    problem: str
    trains: int
    search: int
    first_come: int
    seconds: int
    megabytes: int


def paths_in(folder: Path) -> dict[str, Path]:
    return {path.name.partition(".")[0]: path for path in json_paths(folder)}


def best_known(folder: Path) -> dict[str, int]:
    PROBLEMS.require(folder, ["best_known.csv"])
    try:
        rows = read_table(folder / "best_known.csv", {"problem": (), "best_known": ()})
        costs = {}
        for row in rows.rows:
            with rows.checking(row):
                costs[row.text("problem")] = row.whole("best_known")
        rows.finish()
    except InputError as error:
        PROBLEMS.give_up(folder, str(error))
    return costs


def scheduled(path: Path, policy: str, out: Path, cold: bool = False) -> dict[str, float]:
    """Run the whole command with no other setting, and check its solution."""
    spent = cost_of("schedule", f"env={path}", f"policy={policy}", f"out={out}", cold=cold)
    cost = json.loads((out / "results.json").read_text())["objective"]
    confirm_plan(path, out / "solution.json", cost)
    return {"cost": cost, **spent._asdict()}


def solved(name: str, path: Path, checker: Path | None) -> Solved:
    runs = {}
    for policy in ("search", "first_come"):
        out = KEPT / "displib" / policy / name
        runs[policy] = kept(f"displib-{policy}-{name}", partial(scheduled, path, policy, out))
        if checker:
            (found,) = last_lines_of(1, sys.executable, checker, path, out / "solution.json")
            require_agreement(out / "solution.json", checker.name, int(found), runs[policy]["cost"])
    spent = round(runs["search"]["seconds"]), round(runs["search"]["megabytes"])
    return Solved(name, len(load_railway(path).trains), runs["search"]["cost"], runs["first_come"]["cost"], *spent)


def solve_all(folder: Path, checker: Path | None) -> str:
    """Store the costs of the problems that best_known.csv names, and return the conditions of the measurement."""
    names = list(best_known(folder))
    PROBLEMS.require(folder, [f"{name}.json*" for name in names])
    paths = paths_in(folder)
    sizes = {name: paths[name].stat().st_size for name in names}
    smallest = min(sizes, key=sizes.__getitem__)
    largest = max(sizes, key=sizes.__getitem__)
    for policy in ("search", "first_come"):
        scheduled(paths[smallest], policy, KEPT / "displib" / "compiling")
    rows = [solved(name, paths[name], checker) for name in names]
    write_rows(destination(COSTS), ("format", *Solved._fields), [(COSTS_FORMAT, *row) for row in rows])
    cold = kept(
        f"displib-cold-{largest}", partial(scheduled, paths[largest], "search", KEPT / "displib" / "cold", True)
    )
    checkers = "`marl_rail.check` and a second checker accept" if checker else "`marl_rail.check` accepts"
    return (
        f"{checkers} all {2 * len(rows)} solutions. With nothing compiled yet, `{largest}` takes"
        f" {cold['seconds']:.0f} s. Measured on {machine()}."
    )


def stored_costs(path: Path) -> list[Solved]:
    require(path.exists(), f"{path} does not exist; `--tables problems` writes it")
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    formats = {row.get("format") for row in rows}
    require(formats == {str(COSTS_FORMAT)}, f"{path}: this script reads format {COSTS_FORMAT} only")
    return [Solved(row["problem"], *(int(row[field]) for field in Solved._fields[1:])) for row in rows]


def ratio(cost: int, best: int) -> float:
    return (cost + 100) / (best + 100)


def ratio_tables(folder: Path, costs: Path) -> dict[str, str]:
    best = best_known(folder)
    runs = stored_costs(costs)
    families = defaultdict(list)
    for run in runs:
        require(run.problem in best, f"{folder / 'best_known.csv'} has no row for {run.problem}")
        families[run.problem.partition("_")[0]].append(run)
    rows: list[list[object]] = []
    search_means = []
    rule_means = []
    for family, own in families.items():
        ratios = [ratio(run.search, best[run.problem]) for run in own]
        search_means.append(geometric_mean(ratios))
        rule_means.append(geometric_mean(ratio(run.first_come, best[run.problem]) for run in own))
        figures = f"{search_means[-1]:.3f}", f"{max(ratios):.3f}", f"{rule_means[-1]:.2f}"
        spent = max(run.seconds for run in own), max(run.megabytes for run in own)
        rows.append([f"`{family}`", len(own), max(run.trains for run in own), *figures, *spent])
    overall = f"**{geometric_mean(search_means):.3f}**", "", f"{geometric_mean(rule_means):.2f}"
    rows.append(["All", len(runs), "", *overall, "", ""])
    header = "Family", "Problems", "Most trains", "`search`", "Its worst", "`first_come`", "Most seconds", "Most MB"
    equal = sum(run.search == best[run.problem] for run in runs)
    records = [
        (f"`{run.problem}`", f"{best[run.problem]:,}", f"{run.search:,}")
        for run in runs
        if run.search < best[run.problem]
    ]
    summary = f"{SOURCES} `search` equals {equal} of them, and is below {len(records)}."
    return {
        "problems": f"{table(header, rows)}\n\n{summary}",
        "records": table(("Problem", "Best known", "`search`"), records),
    }


class FollowForecast(Policy):
    """This rule shows what the observation gives without any learning."""

    obs = "contests"

    def choose(self, observations: Array, masks: Array) -> Array:
        savings = observations[:, :, SAVING]
        return np.asarray(np.where(savings > 0, 1 + savings, observations[:, :, IS_DEFAULT]).argmax(axis=1))


def nor1_folder(problems: Path, name: str, digits: tuple[str, ...]) -> str:
    PROBLEMS.require(problems, [f"nor1_{kind}_{digit}.json*" for kind in ("critical", "full") for digit in digits])
    folder = KEPT / "displib" / name
    folder.mkdir(parents=True, exist_ok=True)
    for problem, path in paths_in(problems).items():
        if problem.startswith("nor1") and problem.endswith(digits):
            shutil.copyfile(path, folder / path.name)
    return str(folder)


def learning_table(problems: Path) -> str:
    tests = nor1_folder(problems, "tests", TESTS)
    run = trained("displib-ppo", env=nor1_folder(problems, "training", TRAINING), algo="ppo", minutes=MINUTES)
    results = {}
    count = len(json_paths(Path(tests)))
    register_policy("forecast", FollowForecast)
    for name in ("first_come", "forecast", "ppo", "search"):
        play = partial(evaluated, tests, str(run) if name == "ppo" else name, safety=True, search=SEARCH)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    PROBLEMS.add_to(parser)
    parser.add_argument(
        "--checker", type=existing_file, help="a second checker: `CHECKER PROBLEM SOLUTION` prints the cost"
    )
    parser.add_argument(
        "--tables", nargs="+", default=["problems", "learning"], choices=["problems", "ratios", "learning"]
    )
    arguments = parse_arguments(parser)
    PROBLEMS.require(arguments.inputs)
    try:
        if "problems" in arguments.tables:
            fill_page(PAGE, {"conditions": solve_all(arguments.inputs, arguments.checker)})
        if {"problems", "ratios"} & set(arguments.tables):
            fill_page(
                PAGE, ratio_tables(arguments.inputs, destination(COSTS) if "problems" in arguments.tables else COSTS)
            )
        if "learning" in arguments.tables:
            fill_page(PAGE, {"learning": learning_table(arguments.inputs)})
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
