"""Share one step of a batch out among the cores."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import accumulate

from marl_rail.runtime.cores import Job, core_count

EPISODES_WORTH_A_THREAD = 256  # fewer are done before another thread has woken
PARTS_PER_CORE = 4  # with fewer, a slow core holds up the others; with more, they queue for the GIL


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="marl_rail-batch")


def part_edges(episodes: int) -> list[int]:
    """Return where parts begin. Each thread meets its largest first, so that none waits long for another's last."""
    max_threads = episodes // EPISODES_WORTH_A_THREAD
    if (cores := min(core_count(), max_threads)) < 2:
        return [0, episodes]
    rising = list(range(1, 2 * min(PARTS_PER_CORE, max_threads // cores), 2))
    shares = rising[::-1] + sorted(rising * (cores - 1))
    return [episodes * edge // sum(shares) for edge in accumulate(shares, initial=0)]


def share_out(work: Callable[[Job], object], jobs: Sequence[Job]) -> None:
    """Do all jobs. This thread begins at once, and each thread takes what is left."""
    left = deque(jobs)

    def drain(take: Callable[[], Job]) -> None:
        while True:
            try:
                job = take()
            except IndexError:
                return
            work(job)

    others = core_count() - 1
    pool = _helpers(os.getpid(), max(1, others))
    count = min(others, len(jobs) - 1)
    # From opposite ends, so that a job mostly stays with the core that has it in its cache.
    helpers = [pool.submit(drain, left.pop) for _ in range(count)]
    try:
        drain(left.popleft)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
