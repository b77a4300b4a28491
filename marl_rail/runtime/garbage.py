"""Python's garbage collector, in the processes that are our own."""

import atexit
import gc

THRESHOLD = 20_000  # new objects, after which the collector runs; Python's default is 700


def collect_garbage_rarely() -> None:
    """Save a third of a short command's time, which would go to searching the imported modules for garbage."""
    if gc.get_threshold()[0] < THRESHOLD:
        gc.set_threshold(THRESHOLD)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # or Python would search once more at its exit
