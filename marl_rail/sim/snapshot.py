"""A state as plain arrays, for observations and rewards that are written in Python."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.reader import OUTCOMES
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, new_scratch, open_state, state_words
from marl_rail.sim.tables import NEVER, Array

NO_SCRATCH = np.zeros(0, np.int64)  # for code that only reads the state


@hot_kernel
def find_deadlocked(rulebook: Rulebook, memory: Array, scratch: Array, stuck: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for train in range(len(stuck)):
        stuck[train] = rulebook.is_deadlocked(state, train)


@hot_kernel
def forecast_delays(rulebook: Rulebook, memory: Array, scratch: Array, delays: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for train in range(len(delays)):
        delays[train] = rulebook.forecast_delay(state, train)


@hot_kernel
def _measure_distances(rulebook: Rulebook, memory: Array, scratch: Array, places: Array, distances: Array) -> None:
    """Write to `distances[train, k]` how far it is from `places[train, k]` to that train's goal."""
    state = open_state(rulebook, memory, scratch)
    for train in range(places.shape[0]):
        for k in range(places.shape[1]):
            distance = rulebook.distance_to_goal(state, train, places[train, k], NEVER)
            distances[train, k] = np.inf if distance == NEVER else distance


@dataclass(frozen=True)
class Snapshot:
    """The railway at one moment. Numbers of places and resources index `railway.layout`.

    In the snapshots that `Observation.observe_all` gets, every field has one more axis in front, for the episodes.

    >>> snapshot = marl_rail.Simulation(marl_rail.load_railway("station"), seed=0).snapshot
    >>> snapshot.on_railway.tolist()
    [True, True, True, True]
    """

    now: Any  # the tick
    place: Array  # each train's place: its first one until it starts, and its last one after it has arrived
    goal: Array  # the place that each train is bound for
    ready: Array  # the tick from which each train may move
    on_railway: Array  # whether each train holds a track
    arrived: Array
    held: Array  # the number of trains in each resource
    outcome: Any = "running"  # or solved, deadlock or timed_out
    _source: Any = field(default=None, repr=False, compare=False)  # the rulebook and the memory

    @cached_property
    def deadlocked(self) -> Array:
        """Tell whether each train can never move again."""
        return self._filled(find_deadlocked, np.zeros(self.place.shape, bool))

    @cached_property
    def delay(self) -> Array:
        """Return each train's delay in ticks, over all its departures, if nothing holds it up from now on."""
        return self._filled(forecast_delays, np.zeros(self.place.shape, np.int64))

    @cached_property
    def breakdown(self) -> Array:
        """Return the ticks for which each train is still broken down, or 0."""
        broken_until = _tables_in(*self._source)[1]["broken_until"]
        left: Array = np.maximum(0, broken_until - np.asarray(self.now)[..., None])
        return left

    @cached_property
    def leg(self) -> Array:
        """Return the index of each train's place in its itinerary, or -1 if it has none or is not on the railway."""
        rulebook, memory = self._source
        legs = _tables_in(rulebook, memory)[1]["leg"]
        return np.where(self.on_railway & (legs != NONE), legs - rulebook.services["first_leg"], NONE)

    @cached_property
    def distance(self) -> Array:
        """Return how far each train is from its goal."""
        places = self.place[..., None].copy()
        return self._filled(_measure_distances, places, np.zeros(places.shape))[..., 0]

    @cached_property
    def distance_from(self) -> Array:
        """Return, for each train and each place, how far its goal is from there. Infinity says that no way leads on."""
        rulebook, _ = self._source
        places = np.tile(np.arange(len(rulebook.places)), (*self.place.shape, 1))
        return self._filled(_measure_distances, places, np.zeros(places.shape))

    def _filled(self, fill: Any, *arrays: Array) -> Array:
        """Call a kernel on each episode with its row of each array, and return the last array."""
        rulebook, memory = self._source
        scratch = new_scratch(rulebook)
        for episode in np.ndindex(memory.shape[:-1]):
            fill(rulebook, memory[episode], scratch, *(array[episode] for array in arrays))
        return arrays[-1]


def _tables_in(rulebook: Rulebook, memory: Array) -> list[Array]:
    """Return the clock, the trains and the usage of one state, or of a row of states, as views of `memory`."""
    if memory.ndim == 1:
        state = open_state(rulebook, memory, NO_SCRATCH)
        return [state.clock, state.trains, state.usage]
    return [
        np.lib.stride_tricks.as_strided(first, (len(memory), len(first)), (memory.strides[0], first.itemsize))
        for first in _tables_in(rulebook, memory[0])
    ]


def snapshot_of(rulebook: Rulebook, memory: Array) -> Snapshot:
    """Return a snapshot of one state, or of a row of them, that later moves do not change."""
    memory = memory[..., : state_words(rulebook)].copy()
    clocks, trains, usage = _tables_in(rulebook, memory)
    clock = clocks[..., 0]
    is_single = memory.ndim == 1
    return Snapshot(
        now=int(clock["now"]) if is_single else clock["now"],
        place=trains["place"],
        goal=rulebook.goals[trains["destination"]],
        ready=trains["ready"],
        on_railway=trains["status"] == ON_RAILWAY,
        arrived=trains["status"] == ARRIVED,
        held=usage["held"],
        outcome=OUTCOMES[int(clock["outcome"])] if is_single else np.array(OUTCOMES)[clock["outcome"]],
        _source=(rulebook, memory),
    )
