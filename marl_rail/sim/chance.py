"""Random numbers that live in the state: a counter, scrambled by the SplitMix64 finaliser."""

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.sim.tables import CERTAIN, Record


@inline
def scramble(key: int, counter: int) -> int:
    """A random number from 0 to 2**62, fixed by its arguments."""
    bits = np.uint64(key) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(2))  # type: ignore[return-value]


@inline
def draw(clock: Record, below: int) -> int:
    clock.stream += 1
    return scramble(0, clock.stream) % below


@inline
def uniform(clock: Record) -> float:
    return draw(clock, CERTAIN) / CERTAIN


@inline
def mishap(key: int, rate: int, least: int, most: int) -> int:
    """Ticks lost: from `least` to `most` with chance `rate`, or else none."""
    if scramble(key, 0) % CERTAIN >= rate:
        return 0
    return least + scramble(key, 1) % (most - least + 1)
