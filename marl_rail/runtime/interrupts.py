"""Stop at a good moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _Deferral:
    def __init__(self) -> None:
        self.asked = threading.Event()
        self.acts_at_once = False

    def __call__(self, *_: object) -> None:
        is_second = self.asked.is_set()
        self.asked.set()
        if is_second or self.acts_at_once:
            raise KeyboardInterrupt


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


@contextmanager
def cancellable() -> Iterator[None]:
    """Within `deferring_interrupts`, let the first signal also end this block, whose work may be left half done."""
    deferral = signal.getsignal(signal.SIGINT)
    if not isinstance(deferral, _Deferral) or threading.current_thread() is not threading.main_thread():
        yield
        return
    deferral.acts_at_once = True
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        deferral.acts_at_once = False
