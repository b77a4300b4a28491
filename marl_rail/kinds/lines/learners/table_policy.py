"""A policy on the local observation can be written as a table, and played inside the kernel."""

import threading
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.kinds.lines.planners.rules import must_wait
from marl_rail.observations import Observation
from marl_rail.observations.local import LocalObservation, Window, state_number, write_local
from marl_rail.planners.policy import Policy
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, open_state
from marl_rail.sim.tables import NEVER, Array

LARGEST_TABLE = 2_000_000


def can_tabulate(observation: Observation) -> TypeGuard[LocalObservation]:
    """Tell whether a policy on this observation fits into a table of chances to move."""
    return (
        type(observation) is LocalObservation
        and observation.railway.actions == 2
        and observation.states <= LARGEST_TABLE
    )


class Guards(NamedTuple):
    """These rules come before the table."""

    forced_wait: bool = False  # Prasad's
    longest_wait: int = NEVER  # a train that has been ready for this long moves


@kernel
def _follow_table(
    rulebook: Rulebook, memory: Array, scratch: Array, chances: Array, window: Window, guards: Guards, seen: Array
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        action = WAIT
        if not (guards.forced_wait and must_wait(rulebook, state, clock.turn)):
            write_local(rulebook, state, clock.turn, window, seen)
            overdue = clock.now - state.trains[clock.turn].ready >= guards.longest_wait
            if uniform(clock) < chances[state_number(seen, window[2])] or overdue:
                action = GO
        act(rulebook, state, action)


@dataclass(frozen=True)
class TablePolicy(Policy):
    """This policy looks up each train's chance to move in a table."""

    chances: Array  # of moving, for each state
    window: Window
    guards: Guards

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        seen = np.zeros(self.window[0] + self.window[1] + 2, np.float32)
        _follow_table(
            simulation.rulebook, simulation.memory, simulation.scratch, self.chances, self.window, self.guards, seen
        )
