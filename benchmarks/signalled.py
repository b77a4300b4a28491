"""Measure signalled railways, for docs/results/signalling.md.

The table `learning` takes 12 minutes of two cores. Start `italian_station`, `energy` and `speed` with
OMP_NUM_THREADS=1, under `taskset -c 0`. They take 11 minutes together. Run nothing else beside them.
"""

import argparse
import csv
import json
import subprocess
import sys
import time
from functools import partial
from statistics import mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import marl_rail
from marl_rail.checking.plans import check_plan
from marl_rail.kinds.signalled.plans import write_plan
from marl_rail.render.style import PALETTE
from marl_rail.report.measure import Summary
from support import italian_station as italian
from support.common import (
    KEPT,
    add_tables,
    evaluated,
    image_path,
    kept,
    machine,
    parse_arguments,
    table,
    trained,
    write_tables,
)
from support.inputs import DATA, ITALIAN_STATION, RUNNING_TIMES
from support.processes import on_cores
from support.stepping import random_moves

ITALIAN_SECONDS = 10
EPISODES = 40
SECONDS = 5
ENERGY_EPISODES = 16
ENERGY_SECONDS = 3
ENERGY_WEIGHTS = 0, 0.3, 1, 3, 10, 30
RESAMPLES = 2000
LOADING = """
import json, resource, sys, time
import marl_rail
marl_rail.load_policy("first_come").play(marl_rail.Simulation(marl_rail.load_railway("station_signalled"), safety=True))
started = time.perf_counter()
simulation = marl_rail.Simulation(marl_rail.load_railway("signalled", size=20, trains=int(sys.argv[1])), safety=True)
loaded = time.perf_counter()
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
marl_rail.load_policy("first_come").play(simulation)
print(json.dumps([loaded - started, memory / 1e6, time.perf_counter() - loaded, simulation.outcome]))
"""


def running_times() -> str:
    folder = DATA / RUNNING_TIMES.place
    RUNNING_TIMES.require(folder, ["reference.csv"])
    rows = []
    for row in csv.DictReader((folder / "reference.csv").read_text().splitlines()):
        ours = marl_rail.running_time(
            folder / "trains" / f"{row['train']}.yaml", folder / "paths" / f"{row['path']}.yaml"
        )
        rows.append(
            [row["train"], row["path"], row["seconds"], f"{ours:.1f}", f"{ours / float(row['seconds']) - 1:+.2%}"]
        )
    return table(["Train", "Path", "TrainRuns.jl, seconds", "Ours", "Difference"], rows)


def _italian_sum(name: str, policy: str) -> int:
    """Return the sum of the end times of a plan that `check` has accepted."""
    folder = KEPT / "italian_station" / name
    italian.write_tables(DATA / ITALIAN_STATION.place / f"{name}.dzn", folder)
    simulation = marl_rail.Simulation(marl_rail.load_railway(folder), safety=True, logged=True)
    marl_rail.load_policy(policy, seconds=ITALIAN_SECONDS if policy == "search" else None).play(simulation)
    (folder / policy).mkdir(exist_ok=True)
    write_plan(folder / policy, simulation)
    check_plan(folder, folder / policy / "schedule.csv")
    return italian.sum_of_end_times(folder / policy / "schedule.csv")


def italian_station() -> str:
    folder = DATA / ITALIAN_STATION.place
    ITALIAN_STATION.require(folder, ["best_known.csv"])
    problems = list(csv.DictReader((folder / "best_known.csv").read_text().splitlines()))
    rows = []
    for title, proven in (("With a proven optimum", "true"), ("Open", "false")):
        names = [row["problem"] for row in problems if row["proven"] == proven]
        alone = np.array([italian.sum_alone(folder / f"{name}.dzn") for name in names])
        best = np.array([int(row["sum_of_end_times"]) for row in problems if row["proven"] == proven]) - alone
        for policy in ("search", "first_come"):
            delays = (
                np.array(
                    [kept(f"italian_station/{name}-{policy}", partial(_italian_sum, name, policy)) for name in names]
                )
                - alone
            )
            above = (delays - best) / np.maximum(best, 1)
            counts = (delays < best).sum(), (delays == best).sum(), (delays > best).sum()
            rows.append(
                [f"{title} ({len(names)})", f"`{policy}`", *counts, f"{above.max():+.2%}", f"{above.min():+.2%}"]
            )
    header = "Problems", "Policy", "Below the best known", "Equal", "Above", "Delay against it, at worst", "At best"
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def _tested(name: str, policy: str, episodes: int, **settings: Any) -> Summary:
    summary: Summary = kept(
        f"signalled/{name}", partial(evaluated, "signalled", policy, episodes, safety=True, **settings)
    )
    assert summary["success_rate"] == 1
    return summary


def learning() -> str:
    rule = _tested("first_come", "first_come", EPISODES)
    planner = _tested("search", "search", EPISODES, seconds=SECONDS)
    run = trained(
        "signalled/rollout",
        env="signalled",
        algo="rollout",
        minutes=10,
        figures=[],
        validation={"times": 2, "episodes": 96},
    )
    summaries = {
        "`first_come`": rule,
        "`policy=timeline`, which has never seen a signalled railway": _tested("timeline", "timeline", EPISODES),
        "`algo=rollout minutes=10`": _tested("rollout-tested", str(run), EPISODES),
        "`mcts`": _tested("mcts", "mcts", EPISODES),
        f"`search`, {SECONDS} s an episode": planner,
    }
    samples = np.random.default_rng(0).integers(EPISODES, size=(RESAMPLES, EPISODES))
    simple, planned = (np.array(each["by_episode"])[samples].mean(axis=1) for each in (rule, planner))
    rows = []
    for label, summary in summaries.items():
        share = (rule["cost"] - summary["cost"]) / (rule["cost"] - planner["cost"])
        shares = (simple - np.array(summary["by_episode"])[samples].mean(axis=1)) / (simple - planned)
        low, high = np.percentile(shares, [2.5, 97.5])
        closed = f"{share:.0%} ({low:.0%} to {high:.0%})" if summary not in (rule, planner) else ""
        figures = (f"{summary[key]:.1f}" for key in ("mean_delay", "unplanned_stops"))
        rows.append([label, *figures, f"{summary['energy']:,.0f}", closed])
    header = "Policy", "Delay, seconds", "Unplanned stops", "Energy, kWh", "Share of the gap closed"
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def energy() -> str:
    punctual = {"shift": 0, "long_halt_rate": 0}
    rule = _tested("energy-first_come", "first_come", ENERGY_EPISODES, rules=punctual)
    plans = {
        weight: _tested(
            f"energy-{weight}",
            "search",
            ENERGY_EPISODES,
            seconds=ENERGY_SECONDS,
            rules=punctual | {"energy_weight": weight},
        )
        for weight in ENERGY_WEIGHTS
    }
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="Energy of all trains, kWh", ylabel="Delay, seconds")
    axes.plot(
        [each["energy"] for each in plans.values()],
        [each["mean_delay"] for each in plans.values()],
        "-o",
        color=PALETTE[0],
        label="search, with its energy weight",
    )
    axes.plot(rule["energy"], rule["mean_delay"], "s", color=PALETTE[1], label="first_come")
    for weight, summary in plans.items():
        axes.annotate(f"{weight:g}", (summary["energy"], summary["mean_delay"]), (5, 5), textcoords="offset points")
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(image_path("delay_against_energy"), dpi=120)
    rows = [
        [
            label,
            f"{each['mean_delay']:.1f}",
            f"{each['unplanned_stops']:.1f}",
            f"{each['energy']:,.0f}",
            f"{each['energy'] / plans[0]['energy'] - 1:+.1%}",
        ]
        for label, each in [
            *((f"`search`, weight {weight:g}", each) for weight, each in plans.items()),
            ("`first_come`", rule),
        ]
    ]
    return table(["Policy", "Delay, seconds", "Unplanned stops", "Energy, kWh", "Against weight 0"], rows)


def _decisions_a_second(env: str, safety: bool) -> float:
    random = np.random.default_rng(0)
    batch = marl_rail.batch_env(env, None, safety=safety)
    seconds = []
    for _ in range(600):
        actions = random_moves(batch.masks, random)
        started = time.perf_counter()
        batch.step(actions)
        seconds.append(time.perf_counter() - started)
    return len(actions) / mean(seconds[100:])


def speed() -> str:
    with on_cores(1):
        batches = [
            [f"`{env}`", *(f"{round(_decisions_a_second(env, safety), -3):,.0f}" for safety in (False, True))]
            for env in ("station_signalled", "signalled")
        ]
        sizes = []
        for trains in (30, 300, 3000):
            printed = subprocess.check_output([sys.executable, "-c", LOADING, str(trains)], text=True)
            loading, gigabytes, playing, outcome = json.loads(printed.splitlines()[-1])
            assert outcome == "solved"
            sizes.append([f"{trains:,}", f"{loading:.2f}", f"{gigabytes:.2f}", f"{playing:.2f}"])
    first = table(["Decisions a second", "Without the safety mask", "With it"], batches)
    second = table(
        ["Trains on 20 stations", "Seconds to load", "GB of the whole process", "Seconds for `first_come`"], sizes
    )
    return f"{first}\n\n{second}\n\nMeasured on {machine()}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_tables(parser, running_times, italian_station, learning, energy, speed)
    write_tables("results/signalling.md", parse_arguments(parser).tables)
