"""A memoryless policy on the local observation can be written as a lookup table, and played inside the kernel."""

from collections.abc import Sequence
from functools import partial
from typing import TypeGuard

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.observations import Observation
from marl_rail.observations.local import LocalObservation, Window, state_number, write_local
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import Array

MAX_TABLE_STATES = 2_000_000
ROWS_AT_ONCE = 8192


def can_tabulate(observation: Observation) -> TypeGuard[LocalObservation]:
    """Tell whether a policy on this observation fits into a table with the probability of moving in each state."""
    return (
        type(observation) is LocalObservation
        and observation.railway.actions == 2
        and observation.states <= MAX_TABLE_STATES
    )


@inline
def table_action(rulebook: Rulebook, state: State, table: Array, window: Window, features: Array) -> int:
    """Sample an action for the train whose turn it is. `features` is room for its observation."""
    write_local(rulebook, state, state.clock[0].turn, features, window)
    return GO if uniform(state.clock[0]) < table[state_number(features, window[2])] else WAIT


@kernel
def _play(rulebook: Rulebook, memory: Array, scratch: Array, table: Array, window: Window, features: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        act(rulebook, state, table_action(rulebook, state, table, window, features))


class TabulatedPolicy(TrainedPolicy):
    """Plays from a table where `can_tabulate` allows it. The states are so few that this beats batches."""

    is_memoryless = True

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._table = np.zeros(0, np.float32)

    @property
    def _can_use_a_table(self) -> bool:
        return self.is_memoryless and self.checkpoint.action_space == MOVES

    def move_probs(self, observations: Array) -> Array:
        """Return the probability that the train of each row moves, where its only other action is to wait."""
        return self.choose(observations, np.ones((len(observations), 2), np.int8))

    def plays_in_batches(self, railway: Railway) -> bool:
        plays_a_table = self._can_use_a_table and can_tabulate(self.observation_of(railway))
        return super().plays_in_batches(railway) and not plays_a_table

    def play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        if not (self._can_use_a_table and can_tabulate(observation)):
            super().play_together(simulations, observation)
            return
        if len(self._table) != observation.states:
            parts = np.array_split(observation.all_states(), 1 + observation.states // ROWS_AT_ONCE)
            self._table = np.concatenate([self.move_probs(part) for part in parts]).astype(np.float32)
        list(on_all_cores(partial(self.play_table, self._table, observation), simulations))

    def play_table(self, table: Array, observation: LocalObservation, episode: Simulation) -> None:
        """Play one episode to its end, in a worker thread."""
        features = np.zeros(observation.space.shape, np.float32)
        _play(episode.rulebook, episode.memory, episode.scratch, table, observation.window, features)
