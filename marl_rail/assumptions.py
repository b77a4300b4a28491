"""A reader that infers what its file does not state records an assumption."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from marl_rail.notices import MAX_NAMED, tell, warn

MAX_NAME_CHARACTERS = 80


class Assumption(NamedTuple):
    """An assumption says what was taken, why, and how the user can settle the matter."""

    source: str  # a file, or a place in one
    taken: str
    reason: str
    remedy: str


_collected: ContextVar[list[Assumption] | None] = ContextVar("collected", default=None)
_probing: ContextVar[bool] = ContextVar("probing", default=False)


@contextmanager
def collecting_assumptions() -> Iterator[list[Assumption]]:
    """Yield a list that receives all that is assumed within the block, after what an enclosing block has so far."""
    collected = assumed_so_far()
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def assumed_so_far() -> list[Assumption]:
    """Return what the enclosing `collecting_assumptions` block has received."""
    return list(_collected.get() or ())


@contextmanager
def probing() -> Iterator[None]:
    """Record and log no assumption within the block, in which a file is only read to learn what it holds."""
    token = _probing.set(True)
    try:
        yield
    finally:
        _probing.reset(token)


def name_unused(source: object, what: str, names: Iterable[str], remedy: str, doubtful: bool = True) -> None:
    """Name, in one line, all the columns or the like that a reader has not used. `what` is their noun."""
    listed = [" ".join(name[:MAX_NAME_CHARACTERS].split()) for name in dict.fromkeys(names)]
    if len(listed) == 1:
        assume(source, f"the {what} {listed[0]} is ignored", "Nothing reads it.", remedy, doubtful)
    elif listed:
        assume(source, f"the {what}s {', '.join(listed)} are ignored", "Nothing reads them.", remedy, doubtful)


def assume(source: object, taken: str | Sequence[str], reason: str, remedy: str, doubtful: bool = False) -> None:
    """Record one assumption, or several with one reason, and log the first few. A doubtful one is a warning."""
    all_taken = [taken] if isinstance(taken, str) else taken
    if not all_taken or _probing.get():
        return
    collected = _collected.get()
    if collected is not None:
        collected += [Assumption(str(source), each, reason, remedy) for each in all_taken]
    brief = "; ".join(all_taken[:MAX_NAMED])
    if len(all_taken) > MAX_NAMED:
        brief += f"; and {len(all_taken) - MAX_NAMED} more like these"
    say = warn if doubtful else tell
    say(f"{source}: {brief}. {reason} {remedy}".rstrip())
