"""Crew changes stop every train and every process at once, so the simulator's clock just leaves them out."""

from typing import Any

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.sim.tables import Record


@inline
def working_time(rules: Record, minute: int) -> int:
    """Return the tick of a minute of the day-and-night clock. Python may call this too."""
    since = minute - rules["crew_first"]
    if since <= 0:
        return minute
    changes = since // rules["crew_every"]
    rest = since % rules["crew_every"]
    return int(minute - changes * rules["crew_minutes"] - min(rest, rules["crew_minutes"]))


def clock_time(rules: Record, ticks: Any) -> Any:
    """Return the minute of the day-and-night clock for a tick, or for an array of them.

    What happens as a change begins, happens after it.
    """
    changes = 1 + (ticks - rules["crew_first"]) // (rules["crew_every"] - rules["crew_minutes"])
    return ticks + rules["crew_minutes"] * np.maximum(0, changes)
