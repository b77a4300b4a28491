"""Time stepping, `safe` and `search` here and in another checkout, such as that of a release, side by side.

python benchmarks/against_checkout.py OTHER_CHECKOUT PROBLEM

PROBLEM is a DISPLIB problem. The two take turns on one core, and the fastest run of each counts. Only the public API is
used, so the same workloads run in both. Run nothing else beside it.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import marl_rail

ROOT = Path(__file__).resolve().parents[1]
REPEATS = 5  # of each workload, in each process


def step_batch(railway: marl_rail.Railway, obs: str | None, steps: int) -> None:
    batch = marl_rail.batch_env(railway, obs, size=128, safety=railway.kind == "timetable")
    for _ in range(steps):
        batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)


def step_pettingzoo(railway: marl_rail.Railway, obs: str, episodes: int) -> None:
    env = marl_rail.parallel_env(railway, obs, choices_only=True)
    for seed in range(episodes):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            actions = {agent: int(observations[agent]["action_mask"][1:].argmax()) + 1 for agent in env.agents}
            observations = env.step(actions)[0]


def play(railway: marl_rail.Railway, policy: marl_rail.Policy, episodes: int) -> None:
    for seed in range(episodes):
        policy.play(marl_rail.Simulation(railway, seed, safety=True))


def workloads(problem: str) -> Iterator[tuple[str, Callable[[], None]]]:
    station = marl_rail.load_railway("station")
    line = marl_rail.load_railway("line120")
    level = marl_rail.load_railway("flatland", size=5).of_episode(0)
    displib = marl_rail.load_railway(problem)
    circuits = marl_rail.load_railway("circuits")
    for name, railway in {"station": station, "line120": line, "level": level, "DISPLIB": displib}.items():
        yield f"batch_env, {name}", partial(step_batch, railway, None, 2000)
    yield "batch_env, circuits", partial(step_batch, circuits, None, 300)
    yield "batch_env, station, image", partial(step_batch, station, "image", 1000)
    yield "parallel_env, station, image", partial(step_pettingzoo, station, "image", 600)
    yield "parallel_env, line120, local", partial(step_pettingzoo, line, "local", 10)
    for name, railway, episodes, moves in (
        ("station", station, 1000, 2000),
        ("line120", line, 100, 30_000),
        ("level", level, 10, 1000),
        ("DISPLIB", displib, 20, 3000),
    ):
        yield f"safe, {name}", partial(play, railway, marl_rail.load_policy("safe"), episodes)
        search = marl_rail.load_policy("search", search={"iterations": moves, "chains": 1})
        yield f"search, {name}", partial(play, railway, search, max(1, episodes // 50))
    yield "safe, circuits", partial(play, circuits, marl_rail.load_policy("safe"), 5)


def seconds_of(work: Callable[[], None]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measured_in(checkout: Path, problem: str) -> dict[str, float]:
    """Run this script on the package of a checkout, and return the seconds of each workload."""
    command = [sys.executable, __file__, str(checkout), problem, "--measure"]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    seconds: dict[str, float] = json.loads(subprocess.check_output(command, env=environment))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("problem")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        timed = {name: min(seconds_of(work) for _ in range(REPEATS)) for name, work in workloads(arguments.problem)}
        print(json.dumps(timed))
        return
    checkouts = arguments.other, ROOT
    rounds = [[measured_in(checkout, arguments.problem) for checkout in checkouts] for _ in range(arguments.rounds)]
    print("| Workload | There, s | Here, s | Here / there |\n| --- | --- | --- | --- |")
    for name in rounds[0][0]:
        there, here = (min(each[side][name] for each in rounds) for side in (0, 1))
        print(f"| {name} | {there:.3f} | {here:.3f} | {here / there:.2f} |")


if __name__ == "__main__":
    main()
