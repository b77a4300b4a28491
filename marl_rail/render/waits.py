"""A wait says where a train stood, for how long, and why."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array

# With these causes, the other train holds the wanted resource.
BLOCKED = "blocked"
QUEUED = "queued"  # within its place, for something that serves one train at a time
DEADLOCKED = "deadlocked"
# With these the way is free, and another train is named only if it takes the wanted resource first.
MASKED = "masked"  # the safety mask has refused the move
CHOSEN = "chosen"  # by the policy or the plan
RULED = "ruled"  # a rule of the railway has held the train, and the policy was not asked
UNKNOWN = "unknown"  # the episode could not be played again up to here
# With this no train is named.
BROKEN = "broken"


class Wait(NamedTuple):
    """A wait has one cause. A train that lets several others pass has a wait for each."""

    train: int
    stands_in: int  # a resource, or NONE outside the railway
    since: int
    until: int
    length: int  # in ticks, without the times at which all work rests
    cause: str
    other: int = NONE  # a train
    wanted: int = NONE  # the resource that the other train holds, or in which it is expected
    # Of a train that is blocked: when the other leaves the resource, and when that is free. Neither is after `until`.
    left: int = NONE
    freed: int = NONE


def waiting_caused(waits: Iterable[Wait], resources: int) -> Array:
    """Return the ticks for which trains have waited for another train to clear each resource."""
    ticks = np.zeros(resources, np.int64)
    for wait in waits:
        if wait.wanted != NONE:
            ticks[wait.wanted] += wait.length
    return ticks
