"""The shipped policies `station` and `general`, on held-out starts, layouts and Flatland maps.

python benchmarks/general.py
"""

import argparse
import math
import time
from functools import partial

import numpy as np
import torch

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.envs.batch import Batch
from marl_rail.jobs.policies import named_policy
from marl_rail.kinds.stations.generators.families import RandomLayouts
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.railway.splits import TEST_START
from marl_rail.report.measure import Summary
from support.common import (
    KEPT,
    above,
    evaluated,
    fill_page,
    flatland_side,
    kept,
    parse_arguments,
    require_flatland,
    table,
)

TIMED_EPISODES = 50
TIMED_ITERATIONS = 400
UNSEEN = [  # env, its settings, episodes, mask
    ("generated", {}, 1000, False),
    ("generated", {"size": 5, "trains": 6}, 200, False),
    ("generated_grid", {}, 200, False),
    ("junctions", {}, 200, False),
    ("station", {}, 1000, False),
    ("corridors", {}, 200, True),
]


class Counted(Simulation):
    decisions = 0

    def act(self, action: int) -> None:
        self.decisions += 1
        super().act(action)


def seconds_a_decision() -> tuple[float, float]:
    """Of the policy deciding for one episode alone, and of one MCTS iteration; each on one core."""
    railway = load_railway("station")
    policy = load_policy("station")
    observation = policy.observation_of(railway)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    learned = []
    searched = []
    for seed in range(TIMED_EPISODES):
        batch = Batch([Simulation(railway, seed)], observation, restart=False)
        while batch.turns[0] >= 0:
            started = time.perf_counter()
            batch.step(policy.choose(batch.observations, batch.masks))
            learned.append(time.perf_counter() - started)
        simulation = Counted(railway, seed)
        started = time.perf_counter()
        named_policy("mcts", None, MCTSOptions(TIMED_ITERATIONS)).play(simulation)
        searched.append((time.perf_counter() - started) / simulation.decisions / TIMED_ITERATIONS)
    torch.set_num_threads(threads)
    return float(np.median(learned)), float(np.median(searched))


def cell(summary: Summary) -> str:
    return f"{summary['success_rate']:.1%}" + (f", {summary['mean_steps']:.2f}" if summary["mean_steps"] else "")


def station_table() -> str:
    decision, iteration = kept("general/timing", seconds_a_decision)
    iterations = math.ceil(decision / iteration)
    rows = []
    for env in ("station", "station_mirror"):
        own, best = (kept(f"general/{env}-{name}", partial(evaluated, env, name)) for name in ("station", "exact"))
        mcts = kept(f"general/{env}-mcts", partial(evaluated, env, "mcts", mcts=MCTSOptions(iterations)))
        gaps = f"{above(own, best):+.1%}", f"{above(own, mcts):+.1%}"
        rows.append([f"`{env}`", cell(own), cell(best), cell(mcts), *gaps])
    header = ["`env`", "`station`", "`exact`", "`mcts`", "Ticks against `exact`", "Against `mcts`"]
    timing = f"A decision takes the policy {1000 * decision:.2f} ms, in which MCTS makes {iterations} iterations."
    return f"{table(header, rows)}\n\n{timing}"


def layouts_in(env: str, episodes: int, **settings: int) -> int:
    railway = load_railway(env, **settings)  # type: ignore[arg-type]
    drawn = isinstance(railway.family, RandomLayouts)
    return len({railway.of_episode(seed, TEST_START).layout for seed in range(episodes)}) if drawn else 1


def unseen_table() -> str:
    rows = []
    for env, settings, episodes, mask in UNSEEN:
        words = " ".join([env, *(f"{key}={value}" for key, value in settings.items())])
        own, safe, greedy = (
            kept(f"general/{words}-{name}", partial(evaluated, env, name, episodes, safety=mask, **settings))
            for name in ("general", "safe", "greedy")
        )
        counts = f"{episodes:,} on {layouts_in(env, episodes, **settings):,}"
        rows.append(
            [f"`{words}`", counts, "on" if mask else "off", cell(own), "" if mask else cell(greedy), cell(safe)]
        )
    return table(["`env`", "Episodes on layouts", "Mask", "`general`", "`greedy`", "`safe` (mask on)"], rows)


def flatland_table() -> str:
    folder = KEPT / "flatland"
    rows = []
    flatland_side("maps", folder, 2)
    for trains in (7, 50, 100):
        for seed in (1, 2):
            env = str(folder / f"flatland-{trains}-{seed}.yaml")
            row: list[object] = [trains, seed]
            for name in ("general", "safe"):
                summary = kept(
                    f"general/flatland-{trains}-{seed}-{name}", partial(evaluated, env, name, 1, safety=True)
                )
                arrived = trains - sum(summary["unfinished_trains"].values())
                row += [arrived, f"{summary['mean_steps']:.0f}" if summary["mean_steps"] else "-"]
            rows.append(row)
    return table(["Trains", "Map seed", "`general`: arrived", "Ticks", "`safe`: arrived", "Ticks"], rows)


if __name__ == "__main__":
    parse_arguments(argparse.ArgumentParser(description=__doc__))
    require_flatland()
    fill_page(
        "railways/stations.md", {"station": station_table(), "unseen": unseen_table(), "flatland": flatland_table()}
    )
