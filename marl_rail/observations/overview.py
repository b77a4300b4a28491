"""All trains at a glance, for a central critic."""

from marl_rail._compile.jit import kernel
from marl_rail.observations.base import goal_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, open_state
from marl_rail.sim.tables import Array

STATE_COLUMNS = ("on_railway", "arrived", "place", "goal", "ready_in", "priority")
HALF_READY = 10  # ticks at which `ready_in` is a half


@kernel
def fill_overview(rulebook: Rulebook, memory: Array, scratch: Array, out: Array) -> None:
    """Write STATE_COLUMNS to `out[episode, train]`, each scaled to between 0 and 1."""
    for episode in range(len(memory)):
        state = open_state(rulebook, memory[episode], scratch)
        for train in range(len(state.trains)):
            own = state.trains[train]
            row = out[episode, train]
            ready_in = max(0, own.ready - state.clock[0].now)
            row[0] = own.status == ON_RAILWAY
            row[1] = own.status == ARRIVED
            row[2] = own.place / len(rulebook.places)
            row[3] = goal_of(rulebook, state, train) / len(rulebook.places)
            row[4] = ready_in / (ready_in + HALF_READY)
            row[5] = 1 / rulebook.services[train].priority
