"""Warnings about input that could be read, though perhaps not as it was meant."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

MAX_NAMED = 5

_seen: ContextVar[set[str] | None] = ContextVar("seen", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def each_once(silent: bool = False) -> Iterator[None]:
    """Give each warning only once within the block, where a file may be read several times to find what it holds."""
    seen = _seen.get()
    seen_token = _seen.set(set() if seen is None else seen)
    silent_token = _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _seen.reset(seen_token)
        _silent.reset(silent_token)


def warn(message: str, level: int = logging.WARNING) -> None:
    """Log a warning, unless `each_once` holds it back."""
    seen = _seen.get()
    if not _silent.get() and message not in (seen or ()):
        logging.getLogger("marl_rail").log(level, "%s", message)
    if seen is not None:
        seen.add(message)


def tell(message: str) -> None:
    """Log how the input was read, at the level INFO, where that needs no warning."""
    warn(message, logging.INFO)


def warn_of(messages: Sequence[str]) -> None:
    """Log the first few of these warnings, and the number of the others."""
    for message in messages[:MAX_NAMED]:
        warn(message)
    if len(messages) > MAX_NAMED:
        warn(f"... and {len(messages) - MAX_NAMED} more like these")


def some_of(names: Iterable[object]) -> str:
    """List the first few names for a message, and count the others."""
    listed = list(map(str, names))
    text = ", ".join(listed[:MAX_NAMED])
    if len(listed) > MAX_NAMED:
        text += f" and {len(listed) - MAX_NAMED} more"
    return text
