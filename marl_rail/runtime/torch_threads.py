"""Keep torch fast on cores that other programs use too.

Between operations, torch's threads spin rather than sleep. That is a third faster on free cores. On shared ones, each
operation waits for a thread that has spun its turn away, and training takes ten times as long. OpenMP's setting for
this is read once, from the environment, for the whole process. But GNU OpenMP also stops spinning while it has more
threads than there are cores, so we keep a few idle ones while others are busy. The number of working threads, and with
it every result, stays the same.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from marl_rail.runtime.cores import allowed_cores, core_count

POLL_INTERVAL = 0.15  # seconds
CROWDED = 0.3  # cores' worth of time that torch's threads would lack
CALM_POLLS = 4  # before spinning again
STATISTICS = Path("/proc/stat")


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Within the block, keep torch fast on shared cores and within a container's quota, if it is in use at all."""
    torch = sys.modules.get("torch")
    if not torch:
        yield
        return
    with ExitStack() as stack:
        if torch.get_num_threads() > core_count() and "OMP_NUM_THREADS" not in os.environ:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(core_count())
        if torch.get_num_threads() > 1 and STATISTICS.exists():
            done = threading.Event()
            watcher = threading.Thread(target=_watch, args=(torch.get_num_threads(), done), daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(done.set)
        yield


def _watch(threads: int, done: threading.Event) -> None:
    """Keep idle threads for as long as other programs crowd the cores, until `done` is set."""
    cores = allowed_cores()
    calm = CALM_POLLS
    idle = threading.Event()
    before = time.perf_counter(), _used_by_others(cores)
    while not done.wait(POLL_INTERVAL):
        now = time.perf_counter(), _used_by_others(cores)
        others = (now[1] - before[1]) / (now[0] - before[0])
        before = now
        crowded = others + threads > len(cores) + CROWDED
        if crowded and calm >= CALM_POLLS:
            idle = threading.Event()
            for _ in range(len(cores) // (threads - 1)):
                threading.Thread(target=_keep_idle_threads, args=(idle,)).start()
        calm = 0 if crowded else calm + 1
        if calm == CALM_POLLS:
            idle.set()
    idle.set()


def _keep_idle_threads(until: threading.Event) -> None:
    """Run one parallel operation and wait. This thread then has OpenMP threads of its own, for as long as it lives."""
    sys.modules["torch"].ones(1 << 18).add_(1)
    until.wait()


def _used_by_others(cores: set[int]) -> float:
    """Return the seconds for which other processes have used these cores, since the machine started."""
    rows = (line.split() for line in STATISTICS.read_text().splitlines() if line[:3] == "cpu" and line[3].isdecimal())
    ticks = sum(sum(map(int, row[1:4])) for row in rows if int(row[0][3:]) in cores)
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()
