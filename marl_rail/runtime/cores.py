"""Run kernels on all cores. They release the GIL, so plain threads do, and unlike OpenMP they survive a fork."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

Job = TypeVar("Job")
Answer = TypeVar("Answer")


_allotted: int | None = None


def allot_cores(count: int | None) -> None:
    """Use only so many in this process; None for all."""
    global _allotted
    _allotted = count


def core_count() -> int:
    return _allotted or min(len(allowed_cores()), _quota())


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@cache
def _quota() -> int:
    return quota_of(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))


def quota_of(groups: Path, root: Path) -> int:
    """The cores' worth of time that a container may use, rounded. Every group above ours limits it too."""
    least = 1e9
    for line in _words(groups) or ["0::/"]:
        _, controllers, path = line.split(":", 2) if line.count(":") > 1 else ("", "", "/")
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            for folder in (
                root / base / group
                for base in {controllers, "cpu" * bool(controllers)}
                for group in (own, *own.parents)
            ):
                words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(
                    folder / "cpu.cfs_period_us"
                )
                if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                    least = min(least, int(words[0]) / int(words[1]))
    return max(1, math.floor(least + 0.5))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


@cache
def _pool(process: int, cores: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(cores, thread_name_prefix="marl_rail")


def on_all_cores(work: Callable[[Job], Answer], jobs: Iterable[Job]) -> Iterator[Answer]:
    """`map`, in order. `work` must not call this function itself."""
    return _pool(os.getpid(), core_count()).map(work, jobs)
