"""Graceful shutdown: defer Ctrl-C and SIGTERM until the current step is complete."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _SignalHandler:
    def __init__(self) -> None:
        self.requested = threading.Event()
        self.acts_at_once = False

    def __call__(self, *_: object) -> None:
        is_second = self.requested.is_set()
        self.requested.set()
        if is_second or self.acts_at_once:
            raise KeyboardInterrupt


@contextmanager
def deferring_interrupts() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into an event, so that a step is never cut in half. A second one acts at once.

    Within another such block, as when a planner teaches a learner, both share one event.
    """
    if threading.current_thread() is not threading.main_thread():
        yield threading.Event()
        return
    outer = signal.getsignal(signal.SIGINT)
    handler = outer if isinstance(outer, _SignalHandler) else _SignalHandler()
    previous = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield handler.requested
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def cancellable() -> Iterator[None]:
    """Within `deferring_interrupts`, let the first signal also end this block, whose work may be left half done."""
    handler = signal.getsignal(signal.SIGINT)
    if not isinstance(handler, _SignalHandler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    handler.acts_at_once = True
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        handler.acts_at_once = False
