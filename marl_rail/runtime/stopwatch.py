"""Wall time, less any that goes into compiling."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event


class Stopwatch:
    """A stopwatch counts the seconds since it was made, less those that numba spent compiling."""

    def __init__(self) -> None:
        self.compiling = event.TimingListener()
        self.started = time.perf_counter()
        self.stopped: float | None = None

    @property
    def seconds(self) -> float:
        now = time.perf_counter() if self.stopped is None else self.stopped
        return max(0.0, now - self.started - float(self.compiling.duration if self.compiling.done else 0))


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Yield a stopwatch that runs during the `with` block, and keeps its reading afterwards."""
    watch = Stopwatch()
    with event.install_listener("numba:compiler_lock", watch.compiling):
        yield watch
    watch.stopped = time.perf_counter()
