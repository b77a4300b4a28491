"""Time stepping, `safe` and `search` here and in another checkout, such as that of a release, side by side.

python benchmarks/against_checkout.py OTHER_CHECKOUT PROBLEM

PROBLEM is a DISPLIB problem. A machine's speed drifts, so the two take turns on one core, and the median ratio of such
pairs of runs counts. Only the public API is used, so the same workloads run in both. Run nothing else beside it.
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

import numpy as np

import marl_rail

ROOT = Path(__file__).resolve().parents[1]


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
    yield "parallel_env, line120, local", partial(step_pettingzoo, line, "local", 2)
    for name, railway, episodes, moves in (
        ("station", station, 1000, 2000),
        ("line120", line, 100, 10_000),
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


def serve(problem: str) -> None:
    """Print the names of the workloads, and then the seconds of each one that is asked for."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    by_name = dict(workloads(problem))
    print(json.dumps(list(by_name)), flush=True)
    for name in sys.stdin:
        print(seconds_of(by_name[name.strip()]), flush=True)


class Worker:
    """A process that runs the workloads on the package of one checkout."""

    def __init__(self, checkout: Path, problem: str) -> None:
        command = [sys.executable, __file__, str(checkout), problem, "--serve"]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
        assert process.stdin
        assert process.stdout
        self._requests = process.stdin
        self._answers = process.stdout
        self.names: list[str] = json.loads(self._answers.readline())

    def seconds(self, name: str) -> float:
        print(name, file=self._requests, flush=True)
        return float(self._answers.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("problem")
    parser.add_argument("--pairs", type=int, default=25)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.problem)
        return
    there = Worker(arguments.other, arguments.problem)
    here = Worker(ROOT, arguments.problem)
    print("| Workload | There, s | Here, s | Here / there |\n| --- | --- | --- | --- |")
    for name in here.names:
        pairs = np.array([(there.seconds(name), here.seconds(name)) for _ in range(arguments.pairs)])
        seconds_there, seconds_here = np.median(pairs, axis=0)
        ratio = np.median(pairs[:, 1] / pairs[:, 0])
        print(f"| {name} | {seconds_there:.3f} | {seconds_here:.3f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
