"""Warnings about input that could be read, though perhaps not as it was meant."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

MOST_NAMED = 5

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def each_once(silent: bool = False) -> Iterator[None]:
    """A file may be read several times within the block, to find out what it holds."""
    said = _said.get()
    tokens = _said.set(set() if said is None else said), _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _said.reset(tokens[0])
        _silent.reset(tokens[1])


def warn(message: str, level: int = logging.WARNING) -> None:
    said = _said.get()
    if not _silent.get() and message not in (said or ()):
        logging.getLogger("marl_rail").log(level, "%s", message)
    if said is not None:
        said.add(message)


def tell(message: str) -> None:
    """As `warn`, for what is no cause for doubt."""
    warn(message, logging.INFO)


def warn_of(messages: Sequence[str]) -> None:
    for message in messages[:MOST_NAMED]:
        warn(message)
    if len(messages) > MOST_NAMED:
        warn(f"... and {len(messages) - MOST_NAMED} more like these")


def some_of(names: Iterable[object]) -> str:
    listed = list(map(str, names))
    return ", ".join(listed[:MOST_NAMED]) + f" and {len(listed) - MOST_NAMED} more" * (len(listed) > MOST_NAMED)
