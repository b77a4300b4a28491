"""Graceful shutdown: defer Ctrl-C and SIGTERM until the current step is complete."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

STUCK_SECONDS = 3.0
LOOKS = 30  # at the main thread, in that time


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
        yield
    except KeyboardInterrupt:
        handler.requested.set()  # the block itself may have raised it
    finally:
        handler.acts_at_once = False


def exit_if_stuck_after_ctrl_c(status: int) -> None:
    """End the process if, after Ctrl-C, its main thread stays in one call for long.

    Python acts on a signal only between two of its own instructions, and a kernel may run for minutes. All files are
    written atomically, so none is damaged by this.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    listening, waking = socket.socketpair()
    waking.setblocking(False)
    signal.set_wakeup_fd(waking.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_watch_main_thread, args=(listening, status), daemon=True).start()


def _watch_main_thread(signals: socket.socket, status: int) -> None:
    while (received := signals.recv(1)) and received[0] not in (signal.SIGINT, signal.SIGTERM):
        pass
    last = None
    looks = 0
    while received and looks < LOOKS:
        time.sleep(STUCK_SECONDS / LOOKS)
        frame = sys._current_frames().get(threading.main_thread().ident or 0)
        position = frame and (frame, frame.f_lasti)  # keeping the frame tells it apart from a later call
        looks = looks + 1 if position == last else 0
        last = position
    if received:
        sys.stdout.flush()
        os._exit(status)
