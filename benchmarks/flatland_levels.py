"""Measure everything on docs/railways/flatland.md, and print its tables. Run nothing else beside it."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER
from support.common import machine, table, write_tables
from support.flatland_judging import ROUND_2, Run, equality_text, parsed, played, test_levels
from support.flatland_timing import speed_table
from support.inputs import LEVELS

TESTS = {"search": range(15), "safe": range(15), "greedy": range(9)}  # flatland-rl needs minutes for each larger level
SPEED_LEVELS = {"test_00_level_0": 1, "test_08_level_0": 10, "test_13_level_0": 100}  # a tree on every so many steps
GENERATED = 30


@cache
def levels_of(test: int) -> list[Path]:
    return test_levels(ARGUMENTS.inputs, test)


def scores() -> str:
    def cells(policy: str, tests: range, summed: bool = False) -> list[str]:
        if tests[-1] not in TESTS[policy]:
            return ["", ""]
        own = [played(policy, level) for test in tests for level in levels_of(test)]
        score, arrived = ([each[key] for each in own] for key in ("score", "arrived"))
        return [f"**{sum(score):.2f}**" if summed else f"{np.mean(score):.3f}", f"{np.mean(arrived):.1%}"]

    def row(name: object, trains: object, tests: range, summed: bool = False) -> list[object]:
        return [name, trains, *(cell for policy in TESTS for cell in cells(policy, tests, summed))]

    rows = [row(test, len(load_railway(levels_of(test)[0]).trains), range(test, test + 1)) for test in TESTS["search"]]
    rows += [row(f"Sum, 0 to {tests[-1]}", "", tests, True) for tests in sorted(set(TESTS.values()), key=len)]
    longest = max(played("search", level)["seconds"] for test in TESTS["search"] for level in levels_of(test))
    careful = [played("safe", level)["seconds"] for test in (9, 10) for level in levels_of(test)]
    slowest = max(played("safe", level)["seconds"] for test in TESTS["safe"] for level in levels_of(test))
    return (
        table(["Test", "Trains", *(cell for policy in TESTS for cell in (f"`{policy}`: score", "Arrived"))], rows)
        + f"\n\nMeasured on {machine()}. The longest run of `search` took {longest:.2f} s."
        f" On the levels with 100 trains, `safe` took {np.mean(careful):.2f} s on average,"
        f" and at most {max(careful):.2f} s. Its longest run of all took {slowest:.2f} s."
    )


def figures_of(simulation: Simulation, greedy: dict[str, Any] | None = None) -> list[float]:
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    moves = rulebook.distance[trains["destination"], trains["place"]]
    slack = rulebook.services["latest"] - rulebook.services["start"] - rulebook.services["pace"] * moves
    if greedy is None:
        load_policy("greedy").play(simulation)
        greedy = vars(simulation.result())
    shape = (
        len(rulebook.resources),
        int(np.count_nonzero(rulebook.own.track["second"] != NONE)),
        moves[moves < NEVER].mean(),
        slack[moves < NEVER].mean(),
    )
    return [*shape, greedy["score"], greedy["arrived"]]


def resemblance() -> str:
    rows = []
    for test in TESTS["greedy"][::2]:
        generator = load_railway("flatland", size=test)
        ours = np.mean([figures_of(Simulation(generator, seed)) for seed in range(GENERATED)], axis=0)
        real = [figures_of(Simulation(load_railway(level)), played("greedy", level)) for level in levels_of(test)]
        pairs = zip(ours, np.mean(real, axis=0), (".0f",) * 4 + (".2f", ".0%"), strict=True)
        rows.append([test, *(f"{own:{shape}} / {theirs:{shape}}" for own, theirs, shape in pairs)])
    header = (
        "Size",
        "Cells of track",
        "Facing switches",
        "Moves a journey",
        "Slack, ticks",
        "`greedy`: score",
        "Arrived",
    )
    return table(header, rows)


def speed() -> str:
    levels = {ARGUMENTS.inputs / f"{name}.json.gz": every for name, every in SPEED_LEVELS.items()}
    for level in levels:
        played("search", level)  # its actions are timed
    return speed_table(levels)


def equality() -> str:
    levels = [(policy, level) for policy, tests in TESTS.items() for test in tests for level in levels_of(test)]
    runs = [Run(policy, level, played(policy, level)) for policy, level in levels]
    return equality_text(runs, ARGUMENTS.judge, "score and arrivals")


if __name__ == "__main__":
    ARGUMENTS = parsed(__doc__, LEVELS, ROUND_2, scores, resemblance, speed, equality)
    write_tables("railways/flatland.md", ARGUMENTS.tables)
