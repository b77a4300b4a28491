"""Share one step of a batch out among the cores.

A core that has gone to sleep may take a millisecond to wake, above all in a virtual machine. That is as long as a step.
So threads wait actively for about that long, for each other and for the next step.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import accumulate

import numpy as np

from marl_rail._compile.instructions import read_afresh
from marl_rail._compile.jit import hot_kernel
from marl_rail.cores import Job, core_count
from marl_rail.sim.tables import Array

EPISODES_WORTH_A_THREAD = 256  # fewer are done before another thread has woken
PARTS_PER_CORE = 4  # with fewer, a slow core holds up the others; with more, they queue for the GIL
MOST_LOOKS = 3_000_000
GRACE_LOOKS = 100_000  # for the other thread to let go of the GIL, since waiting for that would be sleep too
SHORT_PAUSE = 0.001  # seconds between steps; a caller that takes longer may need the cores itself

_steps, _last_end = np.zeros(1, np.int64), np.zeros(1)


@hot_kernel
def _stay_awake(counter: Array, until: int) -> None:
    grace = GRACE_LOOKS
    for _ in range(MOST_LOOKS):
        grace -= read_afresh(counter) >= until
        if not grace:
            return


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="marl_rail-batch")


def part_edges(episodes: int) -> list[int]:
    """Each thread of `share_out` meets its largest part first, so that none waits long for another's last."""
    most = episodes // EPISODES_WORTH_A_THREAD
    if (cores := min(core_count(), most)) < 2:
        return [0, episodes]
    rising = list(range(1, 2 * min(PARTS_PER_CORE, most // cores), 2))
    shares = rising[::-1] + sorted(rising * (cores - 1))
    return [episodes * edge // sum(shares) for edge in accumulate(shares, initial=0)]


def share_out(work: Callable[[Job], object], jobs: Sequence[Job]) -> None:
    """This thread begins at once, and each takes what is left."""
    left, done = deque(jobs), np.zeros(1, np.int64)

    def drain(take: Callable[[], Job]) -> None:
        while True:
            try:
                job = take()
            except IndexError:
                return
            work(job)
            done[0] += 1

    others = core_count() - 1
    pool, count = _helpers(os.getpid(), max(1, others)), min(others, len(jobs) - 1)
    # From opposite ends, so that a job mostly stays with the core that has it in its cache.
    helpers = [pool.submit(drain, left.pop) for _ in range(count)]
    _steps[0] += 1
    if time.perf_counter() - _last_end[0] < SHORT_PAUSE:
        for _ in helpers:
            pool.submit(_stay_awake, _steps, int(_steps[0]) + 1)
    try:
        drain(left.popleft)
        if done[0] < len(jobs):
            _stay_awake(done, len(jobs))
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        _last_end[0] = time.perf_counter()
