"""Stop at a good moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Deferral:
    def __init__(self) -> None:
        self.asked = threading.Event()

    def __call__(self, *_: object) -> None:
        if self.asked.is_set():
            raise KeyboardInterrupt
        self.asked.set()


@contextmanager
def deferring_interrupts() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into an event, so that a step is never torn. A second one acts at once.

    Within another such block, as when a planner teaches a learner, both share one event.
    """
    if threading.current_thread() is not threading.main_thread():
        yield threading.Event()
        return
    outer = signal.getsignal(signal.SIGINT)
    deferral = outer if isinstance(outer, _Deferral) else _Deferral()
    previous = {number: signal.signal(number, deferral) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield deferral.asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
