"""Carry a plan out where trains move one at a time."""

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.sim.decisions import act
from marl_rail.sim.events.step import wait_until
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, open_state
from marl_rail.sim.tables import NEVER, Array, record, table_of

ENTRY = record("place", "time", "turn")  # it is made at its time, and after `turn` entries into its resource


@kernel
def _follow(
    rulebook: Rulebook, memory: Array, scratch: Array, entries: Array, nexts: Array, made: Array, moves: int
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING and moves:
        entry = entries[nexts[clock.turn]]
        chosen = WAIT
        resource = rulebook.places[entry.place].resource
        for action in rulebook.actions_of(state, clock.turn):
            if clock.allowed >> action & 1 and rulebook.target_of(state, clock.turn, action) == entry.place:
                chosen = action
        if chosen == WAIT or clock.now < entry.time or made[resource] < entry.turn:
            wait_until(rulebook, state, max(entry.time, clock.now + 1))
        else:
            made[resource] += 1
            nexts[clock.turn] += 1
            moves -= 1
            act(rulebook, state, chosen)


def earlier_entries(resources: Array, times: Array, counted: Array) -> Array:
    """Return, for each step, how many of the `counted` steps enter its resource before it does."""
    # One sorted axis holds the times of all resources, each in a stretch of its own.
    stretch_starts = 2 * NEVER * resources
    positions = stretch_starts + NEVER + times
    axis = np.sort(positions[counted])
    earlier: Array = np.searchsorted(axis, positions) - np.searchsorted(axis, stretch_starts)
    return earlier


def enter_in_order(
    simulation: Simulation, places: Array, times: Array, nexts: Array, to_come: Array, moves: int
) -> None:
    """Make so many moves, each at its time. `nexts` is each train's next step.

    The order of entries into each resource is kept, so trains that a breakdown has held up cannot deadlock.
    """
    rulebook = simulation.rulebook
    turns = earlier_entries(rulebook.places["resource"][places], times, to_come)
    entries = table_of(ENTRY, place=places, time=times, turn=turns)
    made = np.zeros(len(rulebook.resources), np.int64)
    _follow(rulebook, simulation.memory, simulation.scratch, entries, nexts.copy(), made, moves)
