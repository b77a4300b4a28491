"""The keys of `python -m marl_rail.check`. Those that `schedule` has too mean the same."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from marl_rail.errors import InputError, require, require_one_of, require_whole
from marl_rail.formats.environments.request import PRIORITY_SOURCES

MAX_NUMBER = 10**9
FOR_TIMETABLES = "timetable", "trains", "priorities", "headway", "early_departures", "dates"
FOR_SIGNALS = "setup", "release"


@dataclass(frozen=True)
class CheckOptions:
    """An option that is None has the value that the environment gives it."""

    timetable: str | None = None
    trains: int | None = None
    priorities: str | None = None
    headway: int | None = None
    early_departures: bool | None = None
    setup: int | None = None
    release: int | None = None
    dates: str | None = None
    encoding: str | None = None
    flatland_python: str | None = None
    expect: Decimal | None = None  # the plan must achieve this, to as many digits as it has

    def __post_init__(self) -> None:
        require_one_of("priorities", self.priorities or "table", PRIORITY_SOURCES)
        require_whole(0, MAX_NUMBER, headway=self.headway, setup=self.setup, release=self.release)
        require_whole(1, MAX_NUMBER, trains=self.trains)

    def refuse(self, what: str, *names: str) -> None:
        """Raise InputError if one of these options is given, since it would have no effect on `what`."""
        for name in names:
            key = next(key for key in PARSERS if key.removeprefix("rules.") == name)
            require(getattr(self, name) is None, f"{key} does not apply to {what}")


def _parse_bool(text: str) -> bool:
    return bool(("false", "true").index(text.lower()))


def _parse_decimal(text: str) -> Decimal:
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return Decimal(text)


PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "timetable": (str, "a file"),
    "trains": (int, "a whole number"),
    "priorities": (str, "a word"),
    "rules.headway": (int, "a whole number"),
    "rules.early_departures": (_parse_bool, "true or false"),
    "rules.setup": (int, "a whole number"),
    "rules.release": (int, "a whole number"),
    "dates": (str, "a word"),
    "encoding": (str, "a code page"),
    "flatland_python": (str, "a file"),
    "expect": (_parse_decimal, "a number"),
}


def options_from(words: Sequence[str]) -> CheckOptions:
    """Read words such as `rules.headway=2`."""
    values = {}
    for word in words:
        key, _, text = word.partition("=")
        require(
            key not in ("state", "disruptions"),
            f"check takes no {key}=. It holds a schedule to the timetable and the tracks without any disruption",
        )
        require(key in PARSERS, f"unknown key {key}; the keys are {', '.join(PARSERS)}")
        read, wanted = PARSERS[key]
        require(text, f"{key} needs {wanted}, as in {key}=VALUE")
        try:
            values[key.removeprefix("rules.")] = read(text)
        except (ValueError, InvalidOperation):
            raise InputError(f"{key} must be {wanted}, not {text}") from None
    return CheckOptions(**values)
