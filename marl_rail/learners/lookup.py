"""A policy on the local observation as a table, played inside the kernel."""

import threading
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from marl_rail.observations import Observation
from marl_rail.observations.local import LocalObservation, Window, state_number, write_local
from marl_rail.planners.line_rules import must_wait
from marl_rail.planners.policy import Policy
from marl_rail.sim.chance import uniform
from marl_rail.sim.jit import kernel
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, open_state
from marl_rail.sim.step import act
from marl_rail.sim.tables import Array, Rail

LARGEST_TABLE = 2_000_000


def can_tabulate(observation: Observation) -> TypeGuard[LocalObservation]:
    return (
        type(observation) is LocalObservation and observation.railway.timetabled and observation.states <= LARGEST_TABLE
    )


@kernel
def _follow_table(
    rail: Rail, memory: Array, scratch: Array, chances: Array, window: Window, forced_wait: bool, seen: Array
) -> None:
    state = open_state(rail, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        action = WAIT
        if not (forced_wait and must_wait(rail, state, clock.turn)):
            write_local(rail, state, clock.turn, window, seen)
            action = int(uniform(clock) < chances[state_number(seen, window[2])])
        act(rail, state, action)


@dataclass(frozen=True)
class TablePolicy(Policy):
    chances: Array  # of moving, for each state
    window: Window
    forced_wait: bool = False

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        seen = np.zeros(self.window[0] + self.window[1] + 2, np.float32)
        _follow_table(
            simulation.rail, simulation.memory, simulation.scratch, self.chances, self.window, self.forced_wait, seen
        )
