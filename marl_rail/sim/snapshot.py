"""A state as plain arrays, for observations and rewards that are written in Python."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.sim.result import OUTCOMES
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, new_scratch, open_state, state_words
from marl_rail.sim.tables import Array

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


@dataclass(frozen=True)
class Snapshot:
    """The railway at one moment. Numbers of places and resources index `railway.layout`."""

    now: int
    place: Array  # each train's place: its first one until it starts, and its last one after it has arrived
    goal: Array  # the place that each train is bound for
    ready: Array  # the tick from which each train may move
    on_railway: Array  # whether each train holds a track
    arrived: Array
    held: Array  # the number of trains in each resource
    outcome: str = "running"  # or solved, deadlock or timed_out
    _source: Any = field(default=None, repr=False, compare=False)  # the rail and the state

    @cached_property
    def deadlocked(self) -> Array:
        """Whether each train can never move again."""
        return self._for_each_train(find_deadlocked, bool)

    @cached_property
    def delay(self) -> Array:
        """Each train's delay in ticks, over all its departures, if nothing holds it up from now on."""
        return self._for_each_train(forecast_delays, np.int64)

    def _for_each_train(self, fill: Any, dtype: type) -> Array:
        (rulebook, memory), values = self._source, np.zeros(len(self.place), dtype)  # type: ignore[var-annotated]
        fill(rulebook, memory, new_scratch(rulebook), values)
        return values


def snapshot_of(rulebook: Rulebook, memory: Array) -> Snapshot:
    memory = memory[: state_words(rulebook)].copy()
    state = open_state(rulebook, memory, NO_SCRATCH)
    trains = state.trains
    clock = state.clock[0]
    return Snapshot(
        now=int(clock["now"]),
        place=trains["place"],
        goal=rulebook.goals[trains["destination"]],
        ready=trains["ready"],
        on_railway=trains["status"] == ON_RAILWAY,
        arrived=trains["status"] == ARRIVED,
        held=state.usage["held"],
        outcome=OUTCOMES[int(clock["outcome"])],
        _source=(rulebook, memory),
    )
