"""What the published learners for lines share: the local observation, and a policy that is played from a table."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.lines.planners.rules import must_wait
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.learners.base import Task
from marl_rail.learners.tabulated import MAX_TABLE_STATES, TabulatedPolicy, can_tabulate, table_action
from marl_rail.observations.local import LocalObservation, Window
from marl_rail.railway.model import Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, open_state
from marl_rail.sim.tables import NEVER, Array


def local_observation(task: Task, algo: str) -> LocalObservation:
    """Return the task's observation, or raise InputError unless it is a small local one on a line."""
    require_rulebook(task.railway, (TimetableRulebook,), f"algo={algo}")
    if not can_tabulate(task.observation):
        raise InputError(f"algo={algo} needs obs=local, with at most {MAX_TABLE_STATES} states")
    return task.observation


def unshifted(railway: Railway) -> Railway:
    """Return the line with its timetable as it is, without random shifts."""
    return replace(railway, rules=replace(railway.rules, shift=0))


class Guards(NamedTuple):
    """Rules that override the table."""

    forced_wait: bool = False  # Prasad's
    longest_wait: int = NEVER  # a train that has been ready for this long moves


@kernel
def _play(
    rulebook: Rulebook, memory: Array, scratch: Array, table: Array, window: Window, guards: Guards, features: Array
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        action = WAIT
        if not (guards.forced_wait and must_wait(rulebook, state, clock.turn)):
            action = table_action(rulebook, state, table, window, features)
            if clock.now - state.trains[clock.turn].ready >= guards.longest_wait:
                action = GO
        act(rulebook, state, action)


class LinePolicy(TabulatedPolicy):
    """A stochastic policy on the local observation, behind its `guards`. A subclass writes `move_probs`."""

    rulebooks = (TimetableRulebook,)
    guards = Guards()

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._random = np.random.default_rng(0)

    def choose(self, observations: Array, masks: Array) -> Array:
        moves: Array = (self._random.random(len(masks)) < self.move_probs(observations)) * masks[:, GO]
        return moves

    def check(self, railway: Railway) -> None:
        super().check(railway)
        fits = can_tabulate(self.observation_of(railway)) or self.guards == Guards()
        require(fits, f"{railway.name} has too many levels of priority for a table of {MAX_TABLE_STATES} states")

    def play_table(self, table: Array, observation: LocalObservation, episode: Simulation) -> None:
        features = np.zeros(observation.space.shape, np.float32)
        _play(episode.rulebook, episode.memory, episode.scratch, table, observation.window, self.guards, features)
