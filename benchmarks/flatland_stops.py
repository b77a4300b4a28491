"""Measure everything on docs/railways/flatland_stops.md, and print its tables. Run nothing else beside it."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import load_railway
from marl_rail.formats.environments.json_railways import json_paths
from support.common import machine, table, write_tables
from support.flatland_judging import Run, equality_text, parsed, played
from support.inputs import LEVELS_WITH_STOPS

POLICIES: dict[str, dict[str, Any]] = {"search": {"seconds": 30}, "safe": {}, "flatland": {"safety": True}}


def figures(policy: str, levels: list[Path], key: str) -> list[float]:
    return [played(policy, level, **POLICIES[policy])[key] for level in levels]


def cell(policy: str, levels: list[Path]) -> str:
    arrived, served = (np.mean(figures(policy, levels, key)) for key in ("arrived", "served"))
    return f"**{sum(figures(policy, levels, 'score')):.2f}**, {arrived:.1%}, {served:.1%}"


def group_of(level: Path) -> str:
    """Return L for the file level_L_scenario_S.json.gz, and its own name for any other."""
    return level.name.partition(".json")[0].partition("_scenario")[0].removeprefix("level_")


def scores() -> str:
    groups = {name: list(own) for name, own in groupby(LEVELS, group_of)}
    rows = []
    for name, levels in (groups | {"All": LEVELS}).items():
        trains = [len(load_railway(level).trains) for level in (levels[0], levels[-1])]
        rows.append([name, "{} to {}".format(*trains), *(cell(policy, levels) for policy in POLICIES)])
    rows.append(["Longest run", "", *(f"{max(figures(policy, LEVELS, 'seconds')):.1f} s" for policy in POLICIES)])
    rows.append(["Collision penalty", "", *(f"{sum(figures(policy, LEVELS, 'collision')):g}" for policy in POLICIES)])
    header = ["Level", "Trains", "`search`, 30 s", "`safe`", "`flatland`, with the mask"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def equality() -> str:
    runs = [Run(policy, level, played(policy, level, **keys)) for policy, keys in POLICIES.items() for level in LEVELS]
    return equality_text(runs, ARGUMENTS.judge, "score, arrivals and stops served")


if __name__ == "__main__":
    ARGUMENTS = parsed(__doc__, LEVELS_WITH_STOPS, ["*.json*"], scores, equality)
    LEVELS = json_paths(ARGUMENTS.inputs)
    write_tables("railways/flatland_stops.md", ARGUMENTS.tables)
