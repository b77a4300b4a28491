"""Reproduce the published tables on lines, for docs/results/published.md.

Finished steps are kept in runs/benchmarks; delete it to measure again.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from marl_rail import Policy, Simulation, load_railway
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.playing import Episode
from marl_rail.kinds.lines.kind import MeanDelay
from marl_rail.railway.model import Railway
from marl_rail.report.measure import Summary
from support.common import add_tables, kept, machine, parse_arguments, table, trained, training_seconds, write_tables
from support.inputs import LINES

FOLDERS = {
    "SYN-1": "basic-line-60trains",
    "SYN-2": "basic-line",
    "KRCL": "Konkan",
    "Ajmer": "Ajmer",
    "Kanpur": "Kanpur",
}
FOLDERS |= {"toy": "rl-toy"}
EPISODES = 100
GENERATIONS = 100
RUNS = 2
TAH_SECONDS = 1.0

# Prasad et al., Table I: delay (deadlocks) on SYN-1, SYN-2, KRCL, Ajmer and Kanpur.
PRASAD = {
    "policy_search": ("4.28", "15.50", "42.34", "3.92", "1.54"),
    "q_table": ("4.78", "18.54", "43.04", "4.65", "1.66"),
    "tah_fp": ("4.58", "61.89 (97)", "46.41 (8)", "10.76 (3)", "2.19"),
    "tah_cf": ("5.93", "140.14 (95)", "47.02", "5.99", "2.28"),
    "greedy": ("11.16 (2)", "- (100)", "- (100)", "9.25 (76)", "1.85"),
    "forced_wait": ("4.35", "16.35", "42.40", "3.99 (3)", "1.54"),
    "path_to_destination": ("714.00", "2003.98", "4714.08", "8304.84", "313.60"),
}
PRASAD_PAIRS = ("91/9/0", "100/0/0", "66/34/0", "100/0/0", "87/13/0")
FIVE = list(FOLDERS)[:5]
AJMER = FIVE.index("Ajmer")
# Khadilkar, Table III: trained on, tested on, RL-self, RL-trans.
TRANSFER = [
    ("KRCL", "Ajmer", 2.04, 2.13),
    ("Ajmer", "KRCL", 4.91, 4.97),
    ("SYN-1", "SYN-2", 19.00, 18.01),
    ("SYN-2", "SYN-1", 4.04, 5.02),
    ("Ajmer", "SYN-2", 19.00, 19.91),
    ("KRCL", "SYN-2", 19.00, 19.22),
]
# Singh, Tables 11.1 and 11.2: (trained on, tested on, with delays) -> its first and second row.
SINGH = {
    ("SYN-1", "SYN-1", False): ("4.98", "3.26"),
    ("SYN-2", "SYN-1", False): ("4.08", "4.18"),
    ("SYN-1", "SYN-2", False): ("14.58 (16)", "13.08 (6)"),
    ("SYN-2", "SYN-2", False): ("12.95 (1)", "12.73"),
    ("SYN-1", "SYN-1", True): ("11.39", "10.26 (1)"),
    ("SYN-2", "SYN-1", True): ("10.93 (3)", "10.47 (1)"),
    ("SYN-1", "SYN-2", True): ("31.96 (23)", "30.14 (29)"),
    ("SYN-2", "SYN-2", True): ("30.14 (3)", "29.23 (1)"),
}
LEARNERS: dict[str, dict[str, Any]] = {
    "policy_search": {"name": "policy_search", "runs": RUNS},
    "q_table": {"name": "q_table"},
    "recursive": {"name": "q_table", "formula": "recursive"},
    "discounted": {"name": "q_table", "formula": "discounted"},
    "sarsa": {"name": "sarsa"},
    "unguarded": {"name": "q_table", "forced_wait": False},
    "forgetful": {"name": "q_table", "keep_prior": False},
    "strict": {"name": "q_table", "rho": 0.05},
    "coin": {"name": "q_table", "final_alpha": 0.9},
}


CENTRAL = {"name": "dqn", "central": True, "gamma": 0.98, "n_step": 10}  # as algo=central
CENTRAL_STEPS = 4000


def railway_of(line: str, more_tracks: int = 0, **rules: Any) -> Railway:
    """`more_tracks` are added to each station."""
    railway = load_railway(ARGUMENTS.inputs / FOLDERS[line], rules=rules)
    resources = [replace(each, tracks=each.tracks + more_tracks * each.is_station) for each in railway.layout.resources]
    return replace(railway, layout=replace(railway.layout, resources=tuple(resources)))


def run_of(learner: str, line: str, safety: bool = False, **changes: Any) -> Path:
    name = "-".join([learner, line, *["masked"] * safety, *changes])
    env = railway_of(line, **changes)
    if learner == "central":
        return trained(name, env=env, obs="vector", algo=CENTRAL, steps=CENTRAL_STEPS, safety=safety)
    steps = GENERATIONS if learner == "policy_search" else 500
    algo = LEARNERS[learner]
    if line == "toy" and algo["name"] == "q_table":
        algo = algo | {"prior": False, "forced_wait": False}  # as in both papers
    return trained(name, env=env, obs="local", algo=algo, steps=steps, safety=safety)


def policy_of(policy: str, railway: Railway, home: str, safety: bool = False, **changes: Any) -> Policy:
    """Shifts and slow running only concern the test."""
    lasting = {key: value for key, value in changes.items() if key not in ("shift", "slow_rate")}
    name = str(run_of(policy, home, safety, **lasting)) if policy in (*LEARNERS, "central") else policy
    return JobConfig(seconds=TAH_SECONDS).policies([name], railway)[name]


def result(policy: str, line: str, home: str | None = None, safety: bool = False, **changes: Any) -> Summary:
    """`home` is the line that a learner is trained on."""

    def measure() -> Summary:
        railway = railway_of(line, **changes)
        policies = {policy: policy_of(policy, railway, home or line, safety, **changes)}
        return compare(policies, [Episode(railway, seed) for seed in range(EPISODES)], safety)[policy]

    summary: Summary = kept("-".join([policy, home or line, "on", line, *["masked"] * safety, *changes]), measure)
    return summary


def cell(summary: Summary) -> str:
    mean = summary["mean_delay"]
    error = summary["standard_error"] or 0
    unsolved = round(EPISODES * (1 - summary["success_rate"]))
    delay = "-" if mean is None else f"{mean:.2f} ± {error:.2f}".removesuffix(" ± 0.00")
    return f"{delay} ({unsolved})" if unsolved else delay


def prasad() -> str:
    def results(policy: str) -> list[Summary]:
        return [*(result(policy, line) for line in FIVE), result(policy, "Ajmer", early_departures=True)]

    rows = []
    for policy, published in PRASAD.items():
        rows += [[f"`{policy}`", *map(cell, results(policy))], ["*published*", *published, published[AJMER]]]
    both = zip(results("policy_search"), results("q_table"), strict=True)
    pairs = [MeanDelay().paired(one["by_episode"], other["by_episode"]) for one, other in both]
    rows.append(["`policy_search` against `q_table`", *("{wins}/{losses}/{ties}".format(**each) for each in pairs)])
    return table(["", *FIVE, "Ajmer, early departures"], [*rows, ["*published*", *PRASAD_PAIRS, PRASAD_PAIRS[AJMER]]])


def causes() -> str:
    cases: list[tuple[str, str, dict[str, Any]]] = [
        ("`algo.forced_wait=false`", "unguarded", {}),
        ("The same, with one more track in each station", "unguarded", {"more_tracks": 1}),
        ("The same tracks as before, with `safety=true`", "unguarded", {"safety": True}),
        ("`algo.final_alpha=0.9`", "coin", {}),
    ]
    rows = [[name, *(cell(result(learner, line, **keys)) for line in FIVE)] for name, learner, keys in cases]
    return table(["`q_table`", *FIVE], rows)


def costs() -> str:
    rows = [
        [f"Training `{learner}`", *(f"{training_seconds(run_of(learner, line)):.0f}" for line in FIVE)]
        for learner in ("q_table", "policy_search")
    ]
    for policy in PRASAD:
        rows.append([f"100 schedules by `{policy}`", *(f"{result(policy, line)['seconds']:.2f}" for line in FIVE)])
    return f"Seconds on {machine()}, without compiling.\n\n" + table(["", *FIVE], rows)


def transfer() -> str:
    rows = [
        [home, line, cell(result("q_table", line)), own]
        + [cell(result(learner, line, home)) for learner in ("q_table", "forgetful")]
        + [transferred]
        for home, line, own, transferred in TRANSFER
    ]
    header = ["Trained on", "Tested on", "Self", "*published*", "Transfer", "With `algo.keep_prior=false`"]
    return table([*header, "*published*"], rows)


def toy_delays(policy: str, headway: int) -> list[float]:
    """Over the departures, and over arrivals and departures alike."""
    railway = railway_of("toy", shift=0, headway=headway)
    changes: dict[str, Any] = {} if headway else {"headway": 0}
    policy_of(policy, railway, "toy", **changes).play(simulation := Simulation(railway))
    legs = [leg for train in railway.trains for leg in train.itinerary]
    visits = zip(legs, simulation.state.journal["entered"].tolist(), strict=True)
    arrivals = [max(0, entered - leg.arrival) for leg, entered in visits if leg.arrival is not None]
    return [simulation.result().delay, (simulation.result().delay + sum(arrivals) / len(arrivals)) / 2]


def toy() -> str:
    names = {"q_table": "`q_table`", "strict": "`q_table`, `algo.rho=0.05`", "safe": "`safe`", "search": "`search`"}
    rows = []
    for policy, name in names.items():
        delays = [each for headway in (1, 0) for each in toy_delays(policy, headway)]
        rows.append([name, *(f"{delay:.2f}" for delay in delays)])
    return table(["", "Departures", "Arrivals and departures", "With no headway: departures", "Both"], rows)


def central() -> str:
    def row(line: str) -> list[str]:
        own = [result("central", line, safety=safety) for safety in (False, True)]
        return [line, *map(cell, [*own, result("greedy", line), result("safe", line)])]

    return table(["", "`central`", "With `safety=true`", "`greedy`", "`safe`"], map(row, ("toy", "SYN-1")))


def singh() -> str:
    rows = []
    cases = {("toy", "toy", False): ("-", "about 25")} | SINGH
    for (home, line, delays), published in cases.items():
        rules: dict[str, Any] = {"shift": 0} | ({"slow_rate": 0.2} if delays else {})
        own, recursive, discounted, sarsa = (
            cell(result(learner, line, home, **rules)) for learner in ("q_table", "recursive", "discounted", "sarsa")
        )
        rows.append([home, line, "yes" * delays, own, published[0], recursive, published[1], discounted, sarsa])
    header = ["Trained on", "Tested on", "Delays", "`khadilkar`", "*published*", "`recursive`", "*published*"]
    return table([*header, "`discounted`", "`sarsa`"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    LINES.add_to(parser)
    add_tables(parser, prasad, causes, costs, transfer, singh, toy, central)
    ARGUMENTS = parse_arguments(parser)
    LINES.require(ARGUMENTS.inputs, FOLDERS.values())
    write_tables("results/published.md", ARGUMENTS.tables)
