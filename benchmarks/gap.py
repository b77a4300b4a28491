"""Measure how much of the gap from the simple rule to the planner each learner closes, for docs/results/gap.md.

This takes about 90 minutes. Start it with OMP_NUM_THREADS=1, under `taskset -c 0`.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import mean, median, stdev
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from displib import best_known, paths_in
from marl_rail import Railway, Simulation, load_policy, load_railway
from marl_rail.render.style import PALETTE
from marl_rail.runtime.stopwatch import stopwatch
from support.common import add_tables, image_path, kept, machine, parse_arguments, table, trained, write_tables
from support.inputs import DATA, LEVELS, LINES, PROBLEMS, WORKBOOK

PAGE = "results/gap.md"
FIVE_LINES = "Konkan", "Ajmer", "Kanpur", "HYP-2", "line120"
EPISODES = 6
SECONDS = 5
SEEDS = 0, 1, 2
LEARNERS: dict[str, dict[str, Any]] = {
    "`algo=rollout minutes=10`": {"algo": "rollout", "minutes": 10},
    "`algo=ppo actions=precedence minutes=10`": {"algo": "ppo", "actions": "precedence", "minutes": 10},
}
STUDENT_T = {3: 4.303, 6: 2.571}  # the 97.5% quantile, by the size of a sample
TUNED_ON = "nor2_4", "wab_small_2", "wab_small_8", "wab_small_12"
FAMILIES = "nor2", "nor3", "smi", "wab_small"
COST_OFFSET = 100  # added before the logarithm, since a cost may be 0
BREAKDOWNS = {"breakdown_rate": 0.02}
DAYS = 10
TIMINGS = 7

Played = dict[str, Any]


def play(railway: Railway, figure: str, episodes: int, policy: str, options: dict[str, Any]) -> Played:
    """Play test episodes one at a time. Return the figure of each, their seconds, and how often a network was asked."""
    method = load_policy(policy, **options).on(railway)
    is_network = method.obs is not None  # it gets the mask, as the rule has
    values = []
    decisions = 0
    with stopwatch() as watch:
        for seed in range(episodes):
            simulation = Simulation(railway, seed, method.masked(railway, is_network), split="test")
            method.play(simulation)
            result = simulation.result()
            is_whole = result.solved or simulation.rulebook.ends_for_good
            values.append(getattr(result, figure) if is_whole else math.inf)
            decisions += 0 if simulation.actions_taken is None else len(simulation.actions_taken)
    return {"values": values, "seconds": watch.seconds, "decisions": decisions}


def played(name: str, railway: Railway, figure: str, episodes: int, policy: str, **options: Any) -> Played:
    words = [name, Path(policy).name, *(f"{key}{value}" for key, value in options.items())]
    label = "".join(each if each.isalnum() or each in "-." else "_" for each in "-".join(words))
    result: Played = kept(f"gap-{label}", partial(play, railway, figure, episodes, policy, options))
    return result


def share(rule: float, planner: float, own: float) -> float:
    return (rule - own) / (rule - planner)


def with_interval(values: Sequence[float], form: str) -> str:
    """Return the mean with half of its 95% confidence interval."""
    return f"{mean(values):{form}} ± {STUDENT_T[len(values)] * stdev(values) / len(values) ** 0.5:{form}}"


def decision_time(runs: Sequence[Played]) -> str:
    decisions = sum(run["decisions"] for run in runs)
    return f"{1000 * sum(run['seconds'] for run in runs) / decisions:.2f}" if decisions else ""


@cache
def line(name: str) -> Railway:
    if name.startswith("line"):
        return load_railway(name)
    LINES.require(ARGUMENTS.inputs / LINES.place, [name])
    return load_railway(ARGUMENTS.inputs / LINES.place / name)


def run_of(learner: str, seed: int) -> str:
    keys = LEARNERS[learner]
    return str(trained(f"gap-{keys['algo']}-{seed}", env="lines", seed=seed, **keys))


def lines() -> str:
    names = *FIVE_LINES, "HYP-8"

    def runs(policy: str, **options: Any) -> list[Played]:
        return [played(name, line(name), "delay", EPISODES, policy, **options) for name in names]

    rule = [mean(run["values"]) for run in runs("safe")]
    planner = [mean(run["values"]) for run in runs("search", seconds=SECONDS)]

    def shares(policy: str) -> list[float]:
        own = list(map(share, rule, planner, (mean(run["values"]) for run in runs(policy))))
        return [*own[:5], mean(own[:5]), *own[5:]]

    def delays(label: str, values: Sequence[float], form: str) -> list[str]:
        cells = [f"{value:{form}}" for value in values]
        return [label, *cells[:5], "", *cells[5:], ""]

    rows = [
        delays("Delay of `safe`", rule, ".2f"),
        delays("Delay of `search`", planner, ".2f"),
        delays("Saved by `search`", [1 - low / high for high, low in zip(rule, planner, strict=True)], ".0%"),
    ]
    for policy in ("timeline", "line", "mcts"):
        rows.append([f"`policy={policy}`", *(f"{each:.0%}" for each in shares(policy)), decision_time(runs(policy))])
    notes = []
    for learner in LEARNERS:
        by_seed = [shares(run_of(learner, seed)) for seed in SEEDS]
        cells = [with_interval(column, ".0%") for column in zip(*by_seed, strict=True)]
        rows.append([learner, *cells, decision_time(runs(run_of(learner, SEEDS[0])))])
        notes.append(f"{', '.join(f'{own[5]:.0%}' for own in by_seed)} for {learner}")
    header = ["", *FIVE_LINES, "Mean of the five", "HYP-8", "Milliseconds a decision"]
    note = f"Seed by seed, the mean of the five is {', and '.join(notes)}. Measured on {machine()}."
    return f"{table(header, rows)}\n\n{note}"


def displib() -> str:
    folder = ARGUMENTS.inputs / PROBLEMS.place
    best = best_known(folder)
    paths = paths_in(folder)
    names = [name for name in paths if name.startswith(FAMILIES) and name not in TUNED_ON]
    railways = {name: load_railway(paths[name]) for name in names}
    networks = "timeline", "timeline_displib"
    runs = {
        policy: [played(name, railways[name], "objective", 1, policy) for name in names]
        for policy in ("first_come", *networks)
    }
    costs = {policy: [run["values"][0] for run in own] for policy, own in runs.items()}
    costs["best"] = [best[name] for name in names]
    log_costs = {policy: np.log(np.add(own, COST_OFFSET)) for policy, own in costs.items()}
    groups: dict[str, tuple[str, ...]] = {f"`{family}`": (family,) for family in FAMILIES}
    rows = []
    for label, prefixes in (groups | {"All of those": FAMILIES}).items():
        members = [number for number, name in enumerate(names) if name.startswith(prefixes)]
        logs = {policy: own[members] for policy, own in log_costs.items()}
        gap = (logs["first_come"] - logs["best"]).mean()
        row = [label, len(members)]
        row += [f"{math.exp(logs[policy].mean()) - COST_OFFSET:,.0f}" for policy in ("first_come", "best", *networks)]
        for policy in networks:
            shares = (logs["first_come"] - logs[policy]) / gap
            error = f" ± {stdev(shares) / len(members) ** 0.5:.0%}" if len(members) > 2 else ""
            row.append(f"{shares.mean():.0%}{error}")
        rows.append(row)
    header = ["Family", "Problems", "`first_come`", "Best known", *(f"`{policy}`" for policy in networks)]
    header += [f"Share of `{policy}`" for policy in networks]
    return f"{table(header, rows)}\n\nA decision of `{networks[1]}` takes {decision_time(runs[networks[1]])} ms."


def kinds() -> str:
    workbook = ARGUMENTS.inputs / WORKBOOK.place
    WORKBOOK.require(workbook)
    cases: list[tuple[str, str, Any, str, int, str]] = [
        ("Circuits", "Minutes of waiting a day", workbook, "waiting_per_day", 4, "mcts"),
        ("Unseen stations", "Ticks", "generated", "steps", 1000, "exact"),
    ]
    rows = []
    for name, unit, env, figure, episodes, planner in cases:
        measure = partial(played, name, load_railway(env), figure, episodes)
        runs = measure("safe"), measure(planner), measure("timeline")
        values = [mean(run["values"]) for run in runs]
        cells = [f"{value:,.{0 if value > 1000 else 2}f}" for value in values]
        rows.append([name, unit, *cells, f"{share(*values):.0%}", decision_time(runs[2:])])
    header = [
        "Railway",
        "Measure",
        "The rule",
        "The planner",
        "`timeline`",
        "Share of the gap",
        "Milliseconds a decision",
    ]
    return table(header, rows)


def flatland() -> str:
    folder = ARGUMENTS.inputs / LEVELS.place
    LEVELS.require(folder)
    runs: dict[str, list[Played]] = {policy: [] for policy in ("safe", "timeline", "timeline_flatland")}
    for name, path in sorted(paths_in(folder).items())[: ARGUMENTS.levels]:
        level = load_railway(path)
        for policy, own in runs.items():
            own.append(played(name, level, "score", 1, policy))
    scores = {policy: np.array([run["values"][0] for run in own]) for policy, own in runs.items()}
    rule = scores.pop("safe")
    rows = [["`safe`", len(rule), f"{rule.sum():.2f}", "", "", ""]]
    for policy, score in scores.items():
        differences = score - rule
        error = differences.std(ddof=1) * len(differences) ** 0.5
        counts = f"{(differences > 0).sum()}, {(differences < 0).sum()}, {(differences == 0).sum()}"
        against_rule = f"{differences.sum():+.2f} ± {error:.2f}"
        rows.append(
            [f"`{policy}`", len(score), f"{score.sum():.2f}", against_rule, counts, decision_time(runs[policy])]
        )
    return table(["Policy", "Levels", "Score", "Against `safe`", "Wins, losses, ties", "Milliseconds a decision"], rows)


def breakdowns() -> str:
    railway = load_railway(line("Konkan"), rules=BREAKDOWNS)
    measure = partial(played, "breakdowns", railway, "delay", EPISODES)
    groups = {
        "safe": [measure("safe")],
        "timeline": [measure("timeline")],
        "mcts": [measure("mcts", mcts={"iterations": count}) for count in (2, 8, 32)],
        "mcts, guided by timeline": [measure("mcts", mcts={"guide": "timeline", "iterations": 2, "horizon": 120})],
        "search": [measure("search", seconds=seconds) for seconds in (0.1, 0.3, 1, SECONDS)],
    }
    axes = (figure := Figure((7, 4), layout="constrained")).add_subplot()
    for colour, (label, runs) in zip(PALETTE, groups.items(), strict=False):
        errors = [stdev(run["values"]) / EPISODES**0.5 for run in runs]
        times = [run["seconds"] / EPISODES for run in runs]
        axes.errorbar(times, [mean(run["values"]) for run in runs], errors, fmt="o-", color=colour, label=label)
    axes.set(xscale="log", xlabel="Seconds an episode", ylabel="Mean delay in minutes", title="Konkan with breakdowns")
    axes.legend()
    figure.savefig(image_path("gap_breakdowns"), dpi=110)
    rule = np.array(groups["safe"][0]["values"])
    rows = []
    for label, runs in groups.items():
        delays = np.array(runs[-1]["values"])
        saved = with_interval(((rule - delays) / rule.mean()).tolist(), ".1%") if label != "safe" else ""
        name = label.replace("mcts, guided by timeline", "mcts` with `mcts.guide=timeline")
        rows.append([f"`{name}`", f"{delays.mean():.1f}", saved, f"{runs[-1]['seconds'] / EPISODES:.2f}"])
    header = "Policy, at its largest budget", "Mean delay", "Delay saved against `safe`", "Seconds an episode"
    return table(header, rows)


def warm_start() -> str:
    rows = []
    for name in ("Konkan", "line120"):
        measure = partial(played, name, line(name), "delay", EPISODES, "search", seconds=1)
        alone, started = (measure(search={"warm_start": start})["values"] for start in (False, "timeline"))
        savings = [one - other for one, other in zip(alone, started, strict=True)]
        rows.append([name, f"{mean(alone):.2f}", f"{mean(started):.2f}", with_interval(savings, ".2f")])
    return table(["Line", "From `safe`", "From `timeline`", "Delay saved"], rows)


def _repeated(railway: Railway, days: int) -> Railway:
    """Return the railway with its timetable run so many times, each time after the last has ended."""
    period = max(leg.earliest or 0 for train in railway.trains for leg in train.itinerary)
    period -= min(train.start for train in railway.trains)

    def later(time: int | None, day: int) -> int | None:
        return None if time is None else time + day * period

    trains = [
        replace(
            train,
            name=f"{train.name}/{day}",
            start=train.start + day * period,
            itinerary=tuple(
                leg._replace(earliest=later(leg.earliest, day), due=later(leg.due, day)) for leg in train.itinerary
            ),
        )
        for day in range(days)
        for train in railway.trains
    ]
    return replace(railway, trains=tuple(trains))


def speed() -> str:
    railways = [_repeated(line("Konkan"), days) for days in (1, DAYS)]

    def in_turns() -> list[list[Played]]:
        """Time the two in turn, since a machine's speed drifts. The first round builds the tables."""
        return [[play(railway, "delay", 1, "timeline", {}) for railway in railways] for _ in range(1 + TIMINGS)][1:]

    rounds = kept("gap-speed", in_turns)
    rows = [
        [len(railway.trains), f"{runs[0]['decisions']:,}", f"{median(run['seconds'] for run in runs):.2f}"]
        for railway, runs in zip(railways, zip(*rounds, strict=True), strict=True)
    ]
    ratio = median(long["seconds"] / short["seconds"] for short, long in rounds)
    note = f"Over {TIMINGS} pairs of runs, the median ratio of the times is {ratio:.1f}."
    return f"{table(['Trains', 'Decisions', 'Median seconds'], rows)}\n\n{note}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="?", type=Path, default=DATA, help="the folder of the public inputs")
    parser.add_argument("--levels", type=int, help="play only so many of the Flatland levels, the smallest first")
    add_tables(parser, lines, kinds, displib, flatland, breakdowns, warm_start, speed)
    ARGUMENTS = parse_arguments(parser)
    write_tables(PAGE, ARGUMENTS.tables)
