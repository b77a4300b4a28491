"""The interface of an observation."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from marl_rail._compile.jit import hot_kernel, inline
from marl_rail.errors import require
from marl_rail.observations.arrays import Seen, holds_integers, new_rows, parts_of
from marl_rail.observations.names import FeatureNames, numbered_names
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import rulebook_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.snapshot import Snapshot, snapshot_of
from marl_rail.sim.state import State, open_state
from marl_rail.sim.tables import Array


class Observation:
    """To add one, set `space` in `__init__`, write `observe` or `observe_all`, and call `register_observation`.

    Keyword arguments of `__init__` are the observation's options.

    >>> import gymnasium
    >>> class Crowding(marl_rail.Observation):
    ...     space = gymnasium.spaces.Box(0, 100, (1,))
    ...
    ...     def observe(self, snapshot, train):
    ...         return [snapshot.on_railway.sum()]
    >>> marl_rail.register_observation("crowding", Crowding)
    >>> marl_rail.Simulation(marl_rail.load_railway("station")).observe("crowding").tolist()
    [4.0]
    """

    space: Any  # a Box, or a Dict of Boxes
    default_network = "layers"  # that `dqn` and `ppo` take, unless `algo.network` names another
    has_picture = True  # the report shows it as one, which says nothing of a list of features
    # For the manual's reference. In a feature's name, N stands for any number, and a word in capitals for any name.
    feature_meanings: ClassVar[Mapping[str, str]] = {}
    option_meanings: ClassVar[Mapping[str, str]] = {}
    given_options: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, railway: Railway) -> None:
        self.railway = railway
        self.rulebook = rulebook_of(railway)

    def observe(self, snapshot: Snapshot, train: int) -> Any:
        """Return what the train with this number sees."""
        raise NotImplementedError

    def observe_all(self, snapshots: Snapshot, trains: Array) -> Any:
        """Return a row for each of `trains`. Each field of `snapshots` has a row for each of them too."""
        raise NotImplementedError

    @property
    def is_written_in_python(self) -> bool:
        """Tell whether it has `observe` or `observe_all`. Only such an observation may vary in size between layouts."""
        return type(self).fill is Observation.fill

    def feature_names(self) -> FeatureNames:
        """Return a name for each number of a vector, each column of a table, or each channel of an image."""
        return numbered_names(self.space)

    def fixed_options(self) -> dict[str, Any]:
        """Return options that this railway settled. A checkpoint stores them, to get the same shape elsewhere."""
        return {}

    def on(self, railway: Railway) -> Self:
        """Return the same observation on the layout that an episode has drawn."""
        if railway is self.railway:
            return self
        other = type(self)(railway, **{**self.given_options, **self.fixed_options()})
        alike = _outline(other.space) == _outline(self.space)
        require(alike, f"{type(self).__name__} needs the same keys, types and numbers of axes on every layout")
        return other

    def prepare(self, simulation: Simulation) -> None:
        """Set an episode up for being observed, before its first decision."""

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Seen) -> None:
        """Write to `out[k]` what `trains[k]` sees in the state `memory[episodes[k]]`. Built-in ones compile this."""
        memory, episodes = self.rulebook.as_known(memory, episodes)
        if type(self).observe_all is not Observation.observe_all:
            if len(trains):
                self._copy(self.observe_all(self.snapshot(memory[episodes]), trains.copy()), out)
            return
        for row, (episode, train) in enumerate(zip(episodes.tolist(), trains.tolist(), strict=True)):
            self._copy(self.observe(self.snapshot(memory[episode]), train), out[row, ...])

    def seen_by(self, memory: Array, trains: Array) -> Seen:
        """Return a row for each of `trains`, in one state."""
        seen = new_rows(self.space, len(trains))
        self.fill(memory[None], np.zeros(len(trains), np.int64), trains, seen)
        return seen

    def snapshot(self, memory: Array) -> Snapshot:
        return snapshot_of(self.rulebook, memory)

    def _copy(self, seen: Any, out: Seen) -> None:
        """Copy what a plug-in has given, unless it would be misread."""
        who = type(self).__name__
        given = parts_of(seen)
        boxes = parts_of(self.space)
        require(given.keys() == boxes.keys(), f"{who} gave {_keys_text(given)}, but its space has {_keys_text(boxes)}")
        for name, room in parts_of(out).items():
            values = np.asarray(given[name])
            what = f" for {name}" if name else ""
            require(values.shape == room.shape, f"{who} gave the shape {values.shape}{what}, not {room.shape}")
            room[...] = values
            if holds_integers(boxes[name]):
                require(np.array_equal(room, values), f"{who} gave numbers{what} that {room.dtype} cannot hold")


def row_kernel(write: Callable[..., object]) -> Callable[..., None]:
    """Compile a kernel that calls `write(rulebook, state, train, row, *arguments)` for each row of a batch."""

    def fill(
        rulebook: Rulebook, memory: Array, scratch: Array, episodes: Array, trains: Array, out: Array, arguments: Any
    ) -> None:
        for k in range(len(trains)):
            write(rulebook, open_state(rulebook, memory[episodes[k]], scratch), trains[k], out[k], *arguments)

    # The cache of compiled kernels goes by these names.
    fill.__module__ = write.__module__
    fill.__qualname__ = f"fill_with_{write.__name__}"
    return hot_kernel(fill)


def _outline(space: Any) -> dict[str, tuple[Any, int]]:
    return {name: (box.dtype, len(box.shape)) for name, box in parts_of(space).items()}


def _keys_text(parts: Mapping[str, Any]) -> str:
    return f"the keys {', '.join(sorted(map(str, parts)))}" if any(parts) else "one array"


@inline
def goal_of(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the place that the train is bound for."""
    return int(rulebook.goals[state.trains[train].destination])


@inline
def same_direction(rulebook: Rulebook, state: State, train: int, other: int) -> bool:
    """Tell whether two trains travel the same way."""
    direction = rulebook.places[state.trains[train].place].direction
    return bool(direction == rulebook.places[state.trains[other].place].direction)


@inline
def blank(values: Array) -> None:
    """Set all numbers to 0."""
    for k in range(values.size):
        values.flat[k] = 0
