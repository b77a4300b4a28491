"""Measure everything on docs/railways/flatland_stops.md, and write its tables. Run nothing else beside it."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import load_railway
from marl_rail.formats.environments.json_railways import json_paths
from marl_rail.runtime.cores import core_count
from support.common import fill_page, kept, machine, table
from support.flatland_judging import actions_file, confirm, parsed, played
from support.flatland_timing import speed_table

POLICIES: dict[str, dict[str, Any]] = {"search": {"seconds": 30}, "safe": {}, "flatland": {"safety": True}}
SPEED_LEVELS = {"level_0_scenario_5": 10, "level_2_scenario_5": 100}  # a tree on every so many steps

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tables", nargs="+", help="only these, by their names in the page")
ARGUMENTS = parsed(parser)
LEVELS = json_paths(ARGUMENTS.levels)


def figures(policy: str, levels: list[Path], key: str) -> list[float]:
    return [played(policy, level, **POLICIES[policy])[key] for level in levels]


def cell(policy: str, levels: list[Path]) -> str:
    arrived, served = (np.mean(figures(policy, levels, key)) for key in ("arrived", "served"))
    return f"**{sum(figures(policy, levels, 'score')):.2f}**, {arrived:.1%}, {served:.1%}"


def scores() -> str:
    groups = {name: list(own) for name, own in groupby(LEVELS, lambda level: level.name.split("_")[1])}
    rows = []
    for name, levels in (groups | {"All": LEVELS}).items():
        trains = [len(load_railway(level).trains) for level in (levels[0], levels[-1])]
        rows.append([name, "{} to {}".format(*trains), *(cell(policy, levels) for policy in POLICIES)])
    rows.append(["Longest run", "", *(f"{max(figures(policy, LEVELS, 'seconds')):.1f} s" for policy in POLICIES)])
    rows.append(["Paid for collisions", "", *(f"{sum(figures(policy, LEVELS, 'collision')):g}" for policy in POLICIES)])
    header = ["Level", "Trains", "`search`, 30 s", "`safe`", "`flatland`, with the mask"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def speed() -> str:
    return speed_table(
        ARGUMENTS.judge, {ARGUMENTS.levels / f"{name}.json.gz": every for name, every in SPEED_LEVELS.items()}
    )


def equality() -> str:
    def confirmed(run: tuple[str, Path]) -> int:
        policy, level = run
        check = partial(confirm, ARGUMENTS.judge, level, actions_file(*run), played(policy, level, **POLICIES[policy]))
        return int(kept(f"confirmed-{policy}-{level.name}", check))

    with ThreadPoolExecutor(core_count()) as pool:
        counts = list(pool.map(confirmed, [(policy, level) for policy in POLICIES for level in LEVELS]))
    return (
        f"flatland-rl replayed all {len(counts)} runs. The judge gave the same score, arrivals and stops served,"
        f" and positions, headings, states and rewards were equal in all {sum(counts):,} ticks of a train."
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scores, speed, equality)}
    fill_page("railways/flatland_stops.md", {name: parts[name]() for name in ARGUMENTS.tables or parts})
