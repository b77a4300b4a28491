"""Time 300 updates of the main job's learner, alone and beside one busy process on each core.

Its table belongs in docs/results/speed.md.
"""

import argparse
import subprocess
import sys
import time
from contextlib import AbstractContextManager, ExitStack, nullcontext

import numpy as np

from marl_rail import Task, load_railway
from marl_rail.learners.dqn import DQN, DQNOptions
from marl_rail.observations import make_observation
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.torch_threads import sharing_cores
from support.common import fill_page, machine, parse_arguments, table

UPDATES = 300
REPEATS = 3


def seconds(obs: str, busy: bool, manner: AbstractContextManager[None]) -> float:
    learner = DQN(DQNOptions(), Task(make_observation(obs, load_railway()), False, np.random.default_rng(0)))
    learner.learn(0)  # this compiles, and fills the replay
    with ExitStack() as stack:
        for _ in range(core_count() * busy):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        started = time.perf_counter()
        with manner:
            for update in range(UPDATES):
                learner.learn(update / UPDATES)
        return time.perf_counter() - started


def row(obs: str) -> list[str]:
    rounds = [
        [seconds(obs, False, nullcontext()), seconds(obs, False, sharing_cores()), seconds(obs, True, sharing_cores())]
        for _ in range(REPEATS)
    ]
    plain, alone, beside = np.median(rounds, axis=0)
    return [f"`{obs}`", f"{plain:.1f} s", f"{alone:.1f} s", f"{beside:.1f} s: **{beside / alone:.1f} times**"]


if __name__ == "__main__":
    parse_arguments(argparse.ArgumentParser(description=__doc__))
    header = "`obs`", "Alone, with torch left to itself", "Alone", "Beside busy processes"
    fill_page(
        "results/speed.md", {"busy": f"Measured on {machine()}.\n\n" + table(header, map(row, ("image", "vector")))}
    )
