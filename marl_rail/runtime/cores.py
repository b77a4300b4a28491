"""Run kernels on all cores. They release the GIL, so plain threads do, and unlike OpenMP they survive a fork."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

Job = TypeVar("Job")
Output = TypeVar("Output")


_allotted: int | None = None


def allot_cores(count: int | None) -> None:
    """Use only so many cores in this process, or all if `count` is None."""
    global _allotted
    _allotted = count


def core_count() -> int:
    """Return how many cores this process should use: those allotted, or else all that the system grants it."""
    return _allotted or min(len(allowed_cores()), _quota())


def allowed_cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@cache
def _quota() -> int:
    return quota_of(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))


def quota_of(groups: Path, root: Path) -> int:
    """Return the cores' worth of time that a container may use, rounded. Every group above ours limits it too."""
    min_cores = 1e9
    for folder in _group_folders(groups, root):
        words = _words(folder / "cpu.max")
        if not words:  # version 1 of cgroups has two files
            words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quota, period = map(int, words)
            min_cores = min(min_cores, quota / period)
    return max(1, math.floor(min_cores + 0.5))


def _group_folders(groups: Path, root: Path) -> Iterator[Path]:
    """Yield the folders of the control groups that may limit our time on the cores, and of all above them."""
    for line in _words(groups) or ["0::/"]:
        _, controllers, path = line.split(":", 2) if line.count(":") > 1 else ("", "", "/")
        if controllers and "cpu" not in controllers.split(","):
            continue
        mounts = {controllers, "cpu"} if controllers else {""}
        ours = Path(path.lstrip("/"))
        for mount in mounts:
            for group in (ours, *ours.parents):
                yield root / mount / group


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


@cache
def _pool(process: int, cores: int) -> ThreadPoolExecutor:
    """Return this process's pool of threads. A forked child needs its own, since it has none of its parent's."""
    return ThreadPoolExecutor(cores, thread_name_prefix="marl_rail")


def on_all_cores(work: Callable[[Job], Output], jobs: Iterable[Job]) -> Iterator[Output]:
    """Map `work` over the jobs in threads, and return the results in order. It must not call this function itself."""
    return _pool(os.getpid(), core_count()).map(work, jobs)
