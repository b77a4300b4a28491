"""A level lists the breakdowns and departure delays of its test episode. Here they are drawn."""

import math
import zlib
from dataclasses import replace
from functools import lru_cache

import numpy as np
import numpy.typing as npt

from marl_rail.kinds.flatland.railway.level import Level
from marl_rail.railway.model import Railway

BREAKDOWN_STEPS = (20, 50)  # the least and the greatest duration in Flatland's benchmark


def with_drawn_breakdowns(level: Level, random: np.random.Generator) -> Level:
    """Return the level with a new list of breakdowns, drawn at its rate."""
    return replace(level, breakdowns=_draws(level, level.breakdown_rate, level.breakdown_steps, random).tolist())


def with_drawn_delays(level: Level, random: np.random.Generator) -> Level:
    """Return the level with a new list of departure delays, drawn at its rate."""
    if not level.delay_rate:
        return level
    draws = _draws(level, level.delay_rate, level.delay_steps, random)
    departures = np.array([train.earliest_departure for train in level.trains])
    return replace(level, delays=draws[draws[:, 0] > departures[draws[:, 1]]])  # no earlier one could hold


def _draws(level: Level, rate: float, lengths: tuple[int, int], random: np.random.Generator) -> npt.NDArray[np.int64]:
    steps, trains = np.nonzero(random.random((level.max_steps, len(level.trains))) < -math.expm1(-rate))
    low, high = lengths
    durations = 1 + random.integers(low, high + 1, len(steps))
    return np.column_stack([steps + 1, trains, durations])


def has_own_rate(railway: Railway) -> bool:
    """Tell whether the railway's rules replace the breakdowns of its level."""
    return bool(railway.rules.breakdown_rate) or "breakdown_rate" in railway.stated_rules


def level_as_played(railway: Railway) -> Level:
    """Return the railway's level, with the breakdowns that its rules ask for."""
    assert railway.level
    return _at_rate(railway.level, railway.rules.breakdown_rate) if has_own_rate(railway) else railway.level


@lru_cache(maxsize=16)
def _at_rate(level: Level, rate: float) -> Level:
    steps = level.breakdown_steps if any(level.breakdown_steps) else BREAKDOWN_STEPS
    changed = replace(level, name=f"{level.name}_rate_{rate:g}", breakdown_rate=rate, breakdown_steps=steps)
    return with_drawn_breakdowns(changed, np.random.default_rng(zlib.crc32(level.name.encode())))
