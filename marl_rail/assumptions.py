"""A reader that infers what its file does not state records an assumption."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from marl_rail.notices import MAX_NAMED, tell, warn


class Assumption(NamedTuple):
    """An assumption says what was taken, why, and how the user can settle the matter."""

    source: str  # a file, or a place in one
    taken: str
    reason: str
    remedy: str


_collected: ContextVar[list[Assumption] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_assumptions() -> Iterator[list[Assumption]]:
    """Yield a list that receives all that is assumed within the block."""
    collected: list[Assumption] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def assume(source: object, taken: str | Sequence[str], reason: str, remedy: str, doubtful: bool = False) -> None:
    """Record one assumption, or several with one reason, and log the first few. A doubtful one is a warning."""
    all_taken = [taken] if isinstance(taken, str) else taken
    if not all_taken:
        return
    collected = _collected.get()
    if collected is not None:
        collected += [Assumption(str(source), each, reason, remedy) for each in all_taken]
    brief = "; ".join(all_taken[:MAX_NAMED])
    if len(all_taken) > MAX_NAMED:
        brief += f"; and {len(all_taken) - MAX_NAMED} more like these"
    say = warn if doubtful else tell
    say(f"{source}: {brief}. {reason} {remedy}")
