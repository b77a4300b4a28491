"""A check ends with a verdict on a valid plan, or with the rule that the plan breaks."""

from typing import NamedTuple


class BrokenRuleError(Exception):
    """The files could be read, but the plan is not valid. The message names the place and the rule."""


class Verdict(NamedTuple):
    """What a valid plan achieves."""

    measure: str  # delay, cost or score
    value: float
    text: str  # for people; it begins with the measure and its value


def demand(condition: object, message: str) -> None:
    """Raise BrokenRuleError with the message unless `condition` is true."""
    if not condition:
        raise BrokenRuleError(message)
