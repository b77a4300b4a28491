"""Errors that are the user's to act on, and the checks that raise them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

MAX_PROBLEMS_SHOWN = 8


class InputError(ValueError):
    """A file, option or argument is wrong. The message names the place and the cause.

    >>> try:
    ...     marl_rail.load_railway("station", trains=0)
    ... except marl_rail.InputError as error:
    ...     print(error)
    station: trains must be at least 1, not 0
    """


class NoScheduleError(RuntimeError):
    """The input is fine, but the chosen policy did not bring every train through."""


class ClusterError(RuntimeError):
    """Ray could not finish the work."""


def require(condition: object, message: str) -> None:
    """Raise InputError with the message unless `condition` is true."""
    if not condition:
        raise InputError(message)


def require_one_of(key: str, value: object, choices: Iterable[str]) -> None:
    """Raise InputError, with a list of the choices, unless `value` is one of them."""
    names = list(choices)
    require(value in names, f"{key}={value} is unknown; choose from {', '.join(names)}")


def require_at_least(minimum: float, **values: float | None) -> None:
    """Raise InputError unless each value is None, or is finite and no less than `minimum`."""
    for key, value in values.items():
        require(value is None or minimum <= value < float("inf"), f"{key} must be at least {minimum}, not {value}")


def require_whole(minimum: int, maximum: int, **values: int | None) -> None:
    """Raise InputError unless each value is None or a whole number from `minimum` to `maximum`."""
    for key, value in values.items():
        fits = value is None or (isinstance(value, Integral) and minimum <= value <= maximum)
        require(fits, f"{key} must be a whole number from {minimum} to {maximum}, not {value}")


def require_share(**values: float) -> None:
    """Raise InputError unless each value lies between 0 and 1, as a probability or a fraction does."""
    for key, value in values.items():
        require(isinstance(value, Real) and 0 <= value <= 1, f"{key} must lie between 0 and 1, not {value}")


def require_flags(prefix: str = "", **values: object) -> None:
    """Raise InputError unless each value is True or False. The message puts `prefix` before the key."""
    for key, value in values.items():
        require(isinstance(value, bool), f"{prefix}{key} must be true or false, not {value!r}")


def raise_problems(problems: list[str]) -> None:
    """Report several problems at once, so that a file is not fixed one run at a time."""
    if problems:
        hidden = len(problems) - MAX_PROBLEMS_SHOWN
        more = [f"... and {hidden} more"] if hidden > 0 else []
        raise InputError("\n".join(problems[:MAX_PROBLEMS_SHOWN] + more))


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before each problem that is found without it."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in str(error).splitlines())) from None
