"""Random numbers live in the state: each is a counter, scrambled by the SplitMix64 finaliser."""

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.sim.tables import CERTAIN, Record


@inline
def scramble(key: int, counter: int) -> int:
    """Return a random number from 0 to 2**62, fixed by its arguments."""
    bits = np.uint64(key) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(2))  # type: ignore[return-value]


@inline
def draw(clock: Record, below: int) -> int:
    """Draw a whole number from 0 up to `below`, which is left out, and advance the record's `stream`."""
    clock.stream += 1
    return scramble(0, clock.stream) % below


@inline
def uniform(clock: Record) -> float:
    """Draw a number from 0 up to 1, and advance the record's `stream`."""
    return draw(clock, CERTAIN) / CERTAIN


@inline
def draw_delay(key: int, rate: int, low: int, high: int) -> int:
    """Return the ticks that are lost: from `low` to `high` with probability `rate`, or else none."""
    if scramble(key, 0) % CERTAIN >= rate:
        return 0
    return low + scramble(key, 1) % (high - low + 1)
