"""Train and measure the learners of docs/results/flatland_learning.md, and print its tables.

Each training has one core: start the script with OMP_NUM_THREADS=1, under `taskset -c 0`.
"""

import threading
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import Policy, Simulation, load_policy, load_railway
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.playing import Episode, play
from marl_rail.kinds.flatland.formats.saving import write_actions
from marl_rail.kinds.flatland.kind import run_of
from marl_rail.kinds.flatland.learners.gate import initial_gate, try_gate
from marl_rail.kinds.flatland.observations.gate import ENTERS
from marl_rail.kinds.flatland.observations.paths import DEFAULT_COSTS
from marl_rail.kinds.flatland.sim.route_costs import RouteCosts
from marl_rail.learners.registry import load_trained
from marl_rail.planners.rules import Safe
from marl_rail.report.sweeps.statistics import aggregate_seeds
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.tables import Array
from support import common
from support.common import kept, table, trained, write_tables
from support.flatland_judging import ROUND_2, Run, actions_file, confirm_all, parsed, test_levels
from support.inputs import LEVELS

ALL = range(15)
SMALL = range(4)
SEEDS = (0, 1, 2)
GATE_LEVELS = 150
OBSERVATIONS = "local", "vector", "image", "flatland", "tree", "ways"
FIGURES = {"score": ".3f", "arrived": ".0%"}
# Jiang et al. (2022): score and percent arrived on each test.
TREE_LSTM = (
    *((0.957, 94.3), (0.947, 92.0), (0.934, 87.0), (0.922, 86.2), (0.812, 62.6), (0.824, 62.9), (0.859, 70.6)),
    *((0.833, 65.4), (0.877, 74.3), (0.795, 59.7), (0.779, 57.6), (0.790, 52.8), (0.777, 57.3), (0.704, 34.9)),
    (0.721, 39.3),
)

Runs = list[dict[str, Any]]


def folder_of(levels: list[Path]) -> Path:
    """A network plays the levels of one folder in a batch."""
    folder = common.KEPT / levels[0].name.partition("_level")[0]
    folder.mkdir(parents=True, exist_ok=True)
    for level in levels:
        write_atomically(folder / level.name, level.read_bytes())
    return folder


def played(name: str, source: Callable[[], Any], test: int, safety: bool = False, seed: int = 0) -> Runs:
    """A test's levels. `source` gives the policy, and may train it first. A planner has a second for each level."""

    def measure() -> Runs:
        levels = test_levels(ARGUMENTS.inputs, test)
        chosen = source()
        policy = chosen if isinstance(chosen, Policy) else load_policy(chosen, seconds=1)
        railway = load_railway(folder_of(levels))
        runs = []
        with stopwatch() as watch:
            simulations = play(policy, [Episode(railway, len(levels) * seed + k) for k in range(len(levels))], safety)
        for level, simulation in zip(levels, simulations, strict=True):
            write_actions(actions_file(name, level), run_of(simulation).actions)
            result = simulation.result()
            runs.append({"score": result.score, "arrived": result.arrived, "seconds": watch.seconds / len(levels)})
        return runs

    return list(kept(f"played-{name}-{test}", measure))


def on_tests(name: str, source: Callable[[], Any], tests: range, judged: slice, **conditions: Any) -> Runs:
    """flatland-rl confirms the runs in `judged`, or all of them if a second judge is given."""
    runs = [run for test in tests for run in played(name, source, test, **conditions)]
    levels = [level for test in tests for level in test_levels(ARGUMENTS.inputs, test)]

    named = [Run(name, level, own) for level, own in zip(levels, runs, strict=True)]
    confirm_all(named if ARGUMENTS.judge else named[judged], ARGUMENTS.judge)
    return runs


def mean(runs: Runs, key: str) -> float:
    return float(np.mean([run[key] for run in runs]))


def totals(runs: Runs) -> list[str]:
    return [f"**{len(runs) * mean(runs, 'score'):.2f}**", f"**{mean(runs, 'arrived'):.1%}**"]


class SafeOnItsRoutes(Safe):
    """This is `safe` with the route costs of the shipped policy, so that it shows what the network itself adds."""

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        load_policy("flatland").prepare(simulation)
        super().play_one(simulation, stop)


def against(runs: Runs, rival: Runs) -> str:
    """Return the sum of the paired differences in score, with its standard error."""
    differences = np.array([own["score"] - theirs["score"] for own, theirs in zip(runs, rival, strict=True)])
    return f"{differences.sum():+.2f} ± {differences.std(ddof=1) * len(runs) ** 0.5:.2f}"


@cache
def shipped_runs() -> dict[str, Runs]:
    """flatland-rl confirms the first run in each test."""
    first = slice(0, None, 10)
    return {
        "`flatland`, with the mask": on_tests("flatland-masked", lambda: "flatland", ALL, first, safety=True),
        "`flatland`, without it": on_tests("flatland", lambda: "flatland", ALL, first),
        "`safe`": on_tests("safe", lambda: "safe", ALL, first),
        "`safe` with the same route costs": on_tests("safe-costs", SafeOnItsRoutes, ALL, slice(0)),
    }


def shipped() -> str:
    runs = shipped_runs()
    rows = [
        [name, *totals(own), "" if name == "`safe`" else against(own, runs["`safe`"])] for name, own in runs.items()
    ]
    return table(["Policy", "Score", "Arrived", "Score against `safe`"], rows)


def by_test() -> str:
    columns = list(shipped_runs().values())[:3]
    rows: list[list[object]] = []
    for test, (score, arrived) in enumerate(TREE_LSTM):
        own = [runs[10 * test : 10 * test + 10] for runs in columns]
        cells = [f"{mean(runs, 'score'):.3f}, {mean(runs, 'arrived'):.0%}" for runs in own]
        rows.append([test, *cells, f"{score:.3f}, {arrived:.0f}%"])
    return table(["Test", "With the mask", "Without it", "`safe`", "*TreeLSTM*"], rows)


def gate() -> str:
    """Play validation levels like those of the gate's training. On the grid, all trains follow `safe`."""
    railway = load_railway("flatland", size=[4, 10], trains=[80, 260])
    shipped_policy = load_trained("flatland")
    learned = shipped_policy.checkpoint.weights["gate"]
    learned_costs = RouteCosts(*shipped_policy.obs_options["masked_costs"])
    no_gate = np.eye(len(learned))[ENTERS]
    arms = {
        "None, which is `safe`": (no_gate, RouteCosts()),
        "None, with the first route costs": (no_gate, DEFAULT_COSTS),
        "The first gate and costs": (initial_gate(), DEFAULT_COSTS),
        "The evolved gate and costs": (learned, learned_costs),
    }

    def measure(weights: Array, costs: RouteCosts) -> Runs:
        runs = []
        for seed in range(GATE_LEVELS):
            simulation = Simulation(railway, seed, safety=True, split="validation")
            try_gate(simulation, weights, costs)
            result = simulation.result()
            runs.append({"score": result.score, "arrived": result.arrived})
        return runs

    results = [kept(f"gate-{number}", partial(measure, *arm)) for number, arm in enumerate(arms.values())]
    gains = ["", *(against(runs, before) for before, runs in pairwise(results))]
    rows = [[name, *totals(runs), gain] for name, runs, gain in zip(arms, results, gains, strict=True)]
    return table(["Gate", "Score", "Arrived", "Against the row above"], rows)


def fresh() -> str:
    rows = []
    for seed in SEEDS:
        source = partial(trained, f"ppo-{seed}", env="flatland", algo="ppo", minutes=10, seed=seed)
        rows.append([seed, *totals(on_tests(f"ppo-{seed}", source, ALL, slice(0, 110, 10)))])
    return table(["Seed", "Score", "Arrived"], rows)


def interval(values: Iterable[float], shape: str) -> str:
    figures = aggregate_seeds(list(values))
    low, high = figures["mean_interval"]
    return f"{figures['mean']:{shape}} ({low:{shape}} to {high:{shape}})"


def small_runs(method: str, obs: str | None, seed: int) -> Runs:
    name = f"{method}-{obs}-{seed}"
    seen = {"name": obs} | ({"scaled": True} if obs == "tree" else {})
    keys = {"env": "flatland", "size": SMALL[-1], "curriculum": 0.7, "minutes": 1, "seed": seed}
    source = partial(trained, name, algo=method, obs=seen, **keys) if obs else lambda: method
    return on_tests(name, source, SMALL, slice(10 * seed + 10, 10 * seed + 11), seed=seed)


def observations() -> str:
    rows = []
    for method, obs in [*product(("dqn", "ppo"), OBSERVATIONS), ("search", None)]:
        seeds = [small_runs(method, obs, seed) for seed in SEEDS]
        cells = [interval((mean(runs, key) for runs in seeds), shape) for key, shape in FIGURES.items()]
        rows.append([f"`{method}`", f"`{obs}`" if obs else "", *cells])
    return table(["Method", "`obs`", "Score", "Arrived"], rows)


if __name__ == "__main__":
    ARGUMENTS = parsed(__doc__, LEVELS, ROUND_2, shipped, by_test, gate, fresh, observations)
    write_tables("results/flatland_learning.md", ARGUMENTS.tables)
