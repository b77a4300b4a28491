"""Measure the planners on the test timetables of Doshi et al., for the tables of docs/results/results.md.

`marl_rail.check` confirms every schedule. Run nothing else beside it.
"""

import argparse
import runpy
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

from marl_rail import load_railway
from marl_rail.checking.options import CheckOptions
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.playing import Episode, play
from marl_rail.kinds.lines.kind import MeanDelay
from marl_rail.kinds.lines.scheduling.listings import write_schedule
from marl_rail.report.measure import Summary
from marl_rail.runtime.stopwatch import stopwatch
from support.checks import confirm_plan, existing_file, require_agreement
from support.common import KEPT, add_tables, kept, machine, parse_arguments, table, trained, write_tables
from support.inputs import LINES

# Published safe greedy (R0), and the published best with rollouts.
RECORDS = {
    "HYP-1": ("16.49", "15.74"),
    "HYP-2": ("4.31", "3.99"),
    "HYP-3": ("0.83", "0.745"),
    "Kanpur": ("1.29", "1.09"),
    "Konkan": ("42.60", "39.68"),
    "Ajmer": ("4.12", "3.43"),
    "HYP-4": ("1170", "1166"),
    "HYP-5": ("524", "517"),
    "HYP-6": ("6.42", "4.20"),
    "HYP-7": ("1228.3", "1215.7"),
    "HYP-8": ("169.5", "165.8"),
}
MAIN = ("Konkan", "Ajmer", "Kanpur", "HYP-2")
LEARNERS: dict[str, dict[str, Any]] = {
    "counterfactual": {"obs": "traffic", "algo": {"name": "dispatcher", "method": "counterfactual"}, "minutes": 1},
    "imitation": {"obs": "traffic", "algo": {"name": "dispatcher", "method": "imitation"}, "minutes": 1},
    "evolution": {"obs": "traffic", "algo": {"name": "dispatcher", "method": "evolution"}, "minutes": 1},
    "dqn": {"obs": "local", "algo": "dqn", "safety": True, "minutes": 1},
    "ppo-traffic": {"obs": "traffic", "algo": "ppo", "safety": True, "minutes": 10},
    "dqn-traffic": {"obs": "traffic", "algo": "dqn", "safety": True, "minutes": 3},
    "ppo-delay": {"obs": "traffic", "algo": "ppo", "safety": True, "minutes": 1, "rules": {"reward": "delay"}},
    "dqn-delay": {"obs": "traffic", "algo": "dqn", "safety": True, "minutes": 1, "rules": {"reward": "delay"}},
}


def measure(policy: str, line: str, seconds: float | None) -> Summary:
    """One timetable at a time, so that `seconds` is what a planner would wait. The median skips loading kernels."""
    folder = ARGUMENTS.inputs / line
    delays = {}
    results = []
    times = []
    name = str(trained(f"{policy}-{line}", env=str(folder), **LEARNERS[policy])) if policy in LEARNERS else policy
    for timetable in sorted((folder / "perturbed_timetables").glob("*.csv")):
        railway = load_railway(folder, timetable=timetable, rules={"shift": 0})
        chosen = JobConfig(seconds=seconds).policies([name], railway)[name]
        with stopwatch() as watch:
            (simulation,) = play(chosen, [Episode(railway, 0)], safety=policy in LEARNERS)
        times.append(watch.seconds)
        results.append(simulation.result())
        if results[-1].solved:
            schedule = schedule_file(policy, seconds, line, timetable.name)
            write_schedule(schedule, railway, simulation.state.journal)
            confirm_plan(folder, schedule, results[-1].delay, CheckOptions(str(timetable), priorities="auto"))
            delays[timetable.name] = results[-1].delay
    return MeanDelay().summarise(results) | {"seconds": median(times), "delays": delays}


def schedule_file(policy: str, seconds: float | None, line: str, timetable: str) -> Path:
    return KEPT / "schedules" / f"{policy}-{line}-{seconds}" / timetable


@cache
def result(policy: str, line: str, seconds: float | None = None) -> Summary:
    summary: Summary = kept(f"test-{policy}-{line}-{seconds}", lambda: measure(policy, line, seconds))
    if ARGUMENTS.checker:
        check = runpy.run_path(str(ARGUMENTS.checker))["check"]
        folder = ARGUMENTS.inputs / line
        for timetable, own in summary["delays"].items():
            schedule = schedule_file(policy, seconds, line, timetable)
            found = check(folder, folder / "perturbed_timetables" / timetable, schedule)
            require_agreement(schedule, ARGUMENTS.checker.name, found, own)
    return summary


def delay(summary: Summary) -> str:
    unsolved = round(summary["episodes"] * (1 - summary["success_rate"]))
    return (
        "-" if summary["mean_delay"] is None else f"{summary['mean_delay']:#.4g}".rstrip(".")
    ) + f" ({unsolved})" * bool(unsolved)


def records() -> str:
    rows = []
    for line, (greedy, best) in RECORDS.items():
        quick = delay(result("search", line, 1)) if line in MAIN else ""
        rows.append(
            [line, greedy, delay(result("safe", line)), best, quick, f"**{delay(result('search', line, 10))}**"]
        )
    header = ["", "*Published R0*", "`safe`", "*Published best*", "`search` 1 s", "10 s"]
    return f"Measured on {machine()}.\n\n" + table(header, rows)


def dispatcher() -> str:
    rows = [["*5% below the published R0*", *(f"{0.95 * float(RECORDS[line][0]):#.4g}" for line in MAIN)]]
    rows.append(["`line`, which has seen none of them", *(delay(result("line", line)) for line in MAIN)])
    for method in ("counterfactual", "imitation", "evolution"):
        rows.append([f"`algo.method={method}`", *(delay(result(method, line)) for line in MAIN)])
    return table(["", *MAIN], rows)


def credit() -> str:
    rows = []
    for policy in ("ppo-traffic", "dqn-traffic", "ppo-delay", "dqn-delay"):
        keys = LEARNERS[policy]
        summary = result(policy, "Konkan")
        reward = keys.get("rules", {}).get("reward", "counterfactual")
        gain = 1 - summary["mean_delay"] / result("safe", "Konkan")["mean_delay"]
        rows.append([f"`{keys['algo']}`", f"`{reward}`", keys["minutes"], delay(summary), f"{gain:.0%}"])
    return table(["`algo`", "`rules.reward`", "`minutes`", "Delay", "Less than `safe`"], rows)


def konkan() -> str:
    rows = []
    entries: list[tuple[str, float | None]] = [
        (rule, None) for rule in ("greedy", "path_to_destination", "forced_wait", "safe")
    ]
    entries += [("tah_cf", None), ("tah_fp", None), ("dqn", None), ("line", None)]
    for policy, seconds in [*entries, ("search", 0.1), ("search", 1), ("search", 10)]:
        summary = result(policy, "Konkan", seconds)
        rows.append(
            [f"`{policy}`" + f" `seconds={seconds}`" * bool(seconds), delay(summary), f"{summary['seconds']:.3f}"]
        )
    return table(["Policy", "Delay", "Seconds a timetable"], rows)


def bounds() -> str:
    rows = []
    for line in ("HYP-6", "HYP-1", "HYP-2"):
        proof = result("exact", line, 5)
        found = result("search", line, 10)
        gap = max(0, 1 - proof["lower_bound"] / found["mean_delay"])
        rows.append(
            [line, delay(proof), f"{proof['lower_bound']:#.4g}", f"{proof['proven_optimal']} of 10", f"{gap:.1%}"]
        )
    return table(["", "`exact`, 5 s", "Its lower bound", "Proven optimal", "Gap of `search`, 10 s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    LINES.add_to(parser)
    second = "a second checker, whose check(line, timetable, schedule) returns a valid schedule's delay"
    parser.add_argument("--checker", type=existing_file, help=second)
    add_tables(parser, dispatcher, credit, records, konkan, bounds)
    ARGUMENTS = parse_arguments(parser)
    LINES.require(ARGUMENTS.inputs, [f"{line}/perturbed_timetables/*.csv" for line in RECORDS])
    write_tables("results/results.md", ARGUMENTS.tables)
