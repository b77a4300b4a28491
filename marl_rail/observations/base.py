"""The interface of an observation."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.rulebooks.registry import rulebook_of
from marl_rail.sim.snapshot import Snapshot, snapshot_of
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array


class Observation:
    """To add one, set `space` in `__init__`, write `observe`, and call `register_observation`.

    Keyword arguments of `__init__` are the observation's options.
    """

    space: Box
    given_options: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, railway: Railway) -> None:
        self.railway = railway
        self.rulebook = rulebook_of(railway)

    def observe(self, snapshot: Snapshot, train: int) -> Array:
        """What the train with this number sees."""
        raise NotImplementedError

    def fixed_options(self) -> dict[str, Any]:
        """Options that this railway settled. A checkpoint stores them, to get the same shape on another railway."""
        return {}

    def on(self, railway: Railway) -> Self:
        """The same observation on the layout that an episode has drawn."""
        if railway is self.railway:
            return self
        other = type(self)(railway, **{**self.given_options, **self.fixed_options()})
        require(other.space.shape == self.space.shape, f"{type(self).__name__} needs the same shape on every layout")
        return other

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        """Write to `out[k]` what `trains[k]` sees in the state `memory[episodes[k]]`. Built-in ones compile this."""
        for episode, train, row in zip(episodes, trains, out, strict=True):
            seen = np.asarray(self.observe(self.snapshot(memory[episode]), int(train)))
            require(seen.shape == row.shape, f"{type(self).__name__} gave the shape {seen.shape}, not {row.shape}")
            row[...] = seen

    def seen_by(self, memory: Array, trains: Array) -> Array:
        """A row for each of `trains`, in one state."""
        seen = np.empty((len(trains), *self.space.shape), np.float32)
        self.fill(memory[None], np.zeros(len(trains), np.int64), trains, seen)
        return seen

    def snapshot(self, memory: Array) -> Snapshot:
        return snapshot_of(self.rulebook, memory)


@inline
def goal_of(rulebook: Rulebook, state: State, train: int) -> int:
    return int(rulebook.goals[state.trains[train].destination])


@inline
def same_direction(rulebook: Rulebook, state: State, train: int, other: int) -> bool:
    return bool(
        rulebook.places[state.trains[train].place].direction == rulebook.places[state.trains[other].place].direction
    )


@inline
def blank(values: Array) -> None:
    for k in range(values.size):
        values.flat[k] = 0
