"""Reproduce the published tables on lines, and write them into docs/published.md.

python benchmarks/published.py LINES

LINES is the folder of the public instances. Finished steps are kept in runs/benchmarks; delete it to measure again.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from common import fill_page, kept, machine, table, trained, training_seconds

from marl_rail import load_railway
from marl_rail.jobs.comparison import Episode, Summary, compare, paired
from marl_rail.jobs.config import JobConfig
from marl_rail.railway.model import Railway

LINES = Path(sys.argv[1]).resolve() if len(sys.argv) == 2 else sys.exit(__doc__)
FOLDERS = {
    "SYN-1": "basic-line-60trains",
    "SYN-2": "basic-line",
    "KRCL": "Konkan",
    "Ajmer": "Ajmer",
    "Kanpur": "Kanpur",
}
FOLDERS |= {"toy": "rl-toy"}
EPISODES, GENERATIONS, RUNS, TAH_SECONDS = 100, 100, 2, 1.0

# Prasad et al., Table I: delay (deadlocks) on SYN-1, SYN-2, KRCL, Ajmer and Kanpur.
PRASAD = {
    "policy_search": ("4.28 (0)", "15.50 (0)", "42.34 (0)", "3.92 (0)", "1.54 (0)"),
    "q_table": ("4.78 (0)", "18.54 (0)", "43.04 (0)", "4.65 (0)", "1.66 (0)"),
    "tah_fp": ("4.58 (0)", "61.89 (97)", "46.41 (8)", "10.76 (3)", "2.19 (0)"),
    "tah_cf": ("5.93 (0)", "140.14 (95)", "47.02 (0)", "5.99 (0)", "2.28 (0)"),
    "greedy": ("11.16 (2)", "- (100)", "- (100)", "9.25 (76)", "1.85 (0)"),
    "forced_wait": ("4.35 (0)", "16.35 (0)", "42.40 (0)", "3.99 (3)", "1.54 (0)"),
    "path_to_destination": ("714.00 (0)", "2003.98 (0)", "4714.08 (0)", "8304.84 (0)", "313.60 (0)"),
}
PRASAD_PAIRS = ("91/9/0", "100/0/0", "66/34/0", "100/0/0", "87/13/0")
FIVE = list(FOLDERS)[:5]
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
    ("SYN-1", "SYN-1", False): ("4.98 (0)", "3.26 (0)"),
    ("SYN-2", "SYN-1", False): ("4.08 (0)", "4.18 (0)"),
    ("SYN-1", "SYN-2", False): ("14.58 (16)", "13.08 (6)"),
    ("SYN-2", "SYN-2", False): ("12.95 (1)", "12.73 (0)"),
    ("SYN-1", "SYN-1", True): ("11.39 (0)", "10.26 (1)"),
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
    "coin": {"name": "q_table", "final_alpha": 0.9},
}


def run_of(learner: str, line: str) -> Path:
    steps = GENERATIONS if learner == "policy_search" else 500
    env = str(LINES / FOLDERS[line])
    algo = LEARNERS[learner]
    if line == "toy" and algo["name"] == "q_table":
        algo = algo | {"prior": False, "forced_wait": False}  # as in both papers
    return trained(f"{learner}-{line}", env=env, obs="local", algo=algo, steps=steps)


def leaving_early(railway: Railway) -> Railway:
    """As in the simulator published with these lines: a train with no minimum halt may leave before its time."""
    trains = [
        replace(train, itinerary=tuple(leg if leg.duration else leg._replace(earliest=None) for leg in train.itinerary))
        for train in railway.trains
    ]
    return replace(railway, trains=tuple(trains))


def result(policy: str, line: str, home: str | None = None, early: bool = False, **rules: float) -> Summary:
    """`home` is the line that a learner is trained on."""

    def measure() -> Summary:
        railway = load_railway(LINES / FOLDERS[line], rules=rules)
        railway = leaving_early(railway) if early else railway
        name = str(run_of(policy, home or line)) if policy in LEARNERS else policy
        policies = JobConfig(seconds=TAH_SECONDS).policies([name], railway)
        return compare(policies, [Episode(railway, seed) for seed in range(EPISODES)], safety=False)[name]

    summary: Summary = kept("-".join([policy, home or line, "on", line, *["early"] * early, *rules]), measure)
    return summary


def cell(summary: Summary) -> str:
    mean, error = summary["mean_delay"], summary["standard_error"] or 0
    unsolved = round(EPISODES * (1 - summary["success_rate"]))
    return ("-" if mean is None else f"{mean:.2f} ± {error:.2f}") + f" ({unsolved})"


def prasad() -> str:
    rows = []
    for policy, published in PRASAD.items():
        rows += [[f"`{policy}`", *(cell(result(policy, line)) for line in FIVE)], ["*published*", *published]]
    pairs = [paired(*(result(name, line)["by_episode"] for name in ("policy_search", "q_table"))) for line in FIVE]
    rows.append(["`policy_search` against `q_table`", *("{wins}/{losses}/{ties}".format(**each) for each in pairs)])
    return table(["", *FIVE], [*rows, ["*published*", *PRASAD_PAIRS]])


def causes() -> str:
    rows = [
        [f"`{policy}`, early departures allowed", *(cell(result(policy, line, early=True)) for line in FIVE)]
        for policy in ("policy_search", "q_table", "forced_wait")
    ]
    for learner, option in (("unguarded", "forced_wait=false"), ("coin", "final_alpha=0.9")):
        rows.append([f"`q_table`, `algo.{option}`", *(cell(result(learner, line)) for line in FIVE)])
    return table(["", *FIVE], rows)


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
        [home, line, cell(result("q_table", line)), own, cell(result("q_table", line, home)), transferred]
        for home, line, own, transferred in TRANSFER
    ]
    return table(["Trained on", "Tested on", "Self", "*published*", "Transfer", "*published*"], rows)


def singh() -> str:
    rows = []
    cases = {("toy", "toy", False): ("-", "about 25")} | SINGH
    for (home, line, delays), published in cases.items():
        rules = {"shift": 0} | ({"slow_rate": 0.2} if delays else {})
        own, recursive, discounted, sarsa = (
            cell(result(learner, line, home, False, **rules))
            for learner in ("q_table", "recursive", "discounted", "sarsa")
        )
        rows.append([home, line, "yes" * delays, own, published[0], recursive, published[1], discounted, sarsa])
    header = ["Trained on", "Tested on", "Delays", "`khadilkar`", "*published*", "`recursive`", "*published*"]
    return table([*header, "`discounted`", "`sarsa`"], rows)


if __name__ == "__main__":
    fill_page("published.md", {part.__name__: part() for part in (prasad, causes, costs, transfer, singh)})
