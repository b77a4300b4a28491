"""Train on the station, and write its tables into docs/results/results.md.

This takes about 30 minutes. Start it with OMP_NUM_THREADS=1, under `taskset -c 0`.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import marl_rail
from marl_rail.report.measure import Summary
from support.common import add_tables, evaluated, kept, machine, parse_arguments, table, trained, write_tables

EPISODES = 1000
MINUTES = 10  # as for `make train`
PPO_MINUTES = 5
PPO_RUNS = ("vector", 0), ("vector", 1), ("vector", 2), ("image", 0)


def at_once(run: Path) -> Summary:
    """Play the test starts through `parallel_env`, where all trains of a tick choose before any moves."""
    policy = marl_rail.load_policy(run)
    steps = []
    env = marl_rail.parallel_env(
        "station", str(policy.obs), obs_options=policy.obs_options, split="test", in_turn=False
    )
    for seed in range(EPISODES):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            observations, *_ = env.step(policy.act(observations))
        result = env.simulation.result()
        if result.solved:
            steps.append(result.steps)
    return {"success_rate": len(steps) / EPISODES, "mean_steps": float(np.mean(steps)) if steps else None}


def in_turn(policy: str) -> Summary:
    evaluated("station", policy, 1)  # loads the kernels, off the clock
    return evaluated("station", policy, EPISODES)


def figures(summary: Summary) -> list[str]:
    return [f"{summary['success_rate']:.1%}", f"{summary['mean_steps']:.2f}" if summary["mean_steps"] else "-"]


def station() -> str:
    run = trained("station/dqn", obs="image", in_turn=None, minutes=MINUTES)
    rows = []
    for name in ("trained", "exact", "mcts", "safe", "greedy", "random"):
        summary = kept(f"station/{name}", partial(in_turn, str(run) if name == "trained" else name))
        label = name if name == "trained" else f"`{name}`"
        mask = "on" if summary["safety"] else "off"
        rows.append([label, mask, "in turn", *figures(summary), f"{summary['seconds']:.1f}"])
    rows.insert(1, ["trained", "off", "at once", *figures(kept("station/at-once", partial(at_once, run))), ""])
    header = "Policy", "Safety mask", "Trains choose", "Solved", "Mean ticks", "Seconds for all"
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def station_ppo() -> str:
    rows = []
    for obs, seed in PPO_RUNS:
        name = f"station/ppo-{obs}-{seed}"
        run = trained(name, algo="ppo", obs=obs, in_turn=False, minutes=PPO_MINUTES, seed=seed)
        rows.append([f"`{obs}`", seed, *figures(kept(f"{name}-at-once", partial(at_once, run)))])
    return table(["`obs`", "Seed", "Solved", "Mean ticks"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_tables(parser, station, station_ppo)
    write_tables("results/results.md", parse_arguments(parser).tables)
