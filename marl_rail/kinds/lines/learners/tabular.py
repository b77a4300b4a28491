"""What the published learners for lines share: tables over the states of the local observation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import InputError, require, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.lines.planners.rules import must_wait
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.learners.base import InTurnLearner, Task, require_shape
from marl_rail.learners.schedules import linear_schedule
from marl_rail.learners.tabulated import MAX_TABLE_STATES, TabulatedPolicy, can_tabulate, table_action
from marl_rail.observations.local import PAPER_PRIORITIES, LocalObservation, Window, state_number, write_local
from marl_rail.railway.model import Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, State, open_state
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


@dataclass
class TabularOptions:
    """A step is one episode on the unshifted timetable."""

    name: str
    episodes: int = 500  # the most episodes of the training
    epsilon_end: float = 0.1  # the final probability of a random action, which starts at 1
    exploration: float = 0.6  # the share of the episodes over which epsilon falls

    def __post_init__(self) -> None:
        require_whole(1, 10**9, episodes=self.episodes)
        require_share(epsilon_end=self.epsilon_end, exploration=self.exploration)

    def epsilon(self, progress: float) -> float:
        """Return the probability of exploring once this share of training is done."""
        return linear_schedule(1.0, self.epsilon_end, progress, self.exploration)


@inline
def table_row(rulebook: Rulebook, state: State, window: Window, features: Array) -> int:
    """Return the row for the train whose turn it is. Priorities past the papers' three share the last one's rows."""
    write_local(rulebook, state, state.clock[0].turn, features, window)
    features[-1] = min(features[-1], PAPER_PRIORITIES)
    return state_number(features, window[2])


class TabularLearner(InTurnLearner):
    """Plays one episode in each step, and learns online."""

    def __init__(self, options: TabularOptions, task: Task) -> None:
        self.task = task
        self.observation = local_observation(task, options.name)
        self.railway = unshifted(task.railway)
        self.default_steps = options.episodes
        self._schedule = options.epsilon
        states = self.observation.all_states()
        self.states = states[states[:, -1] <= PAPER_PRIORITIES]
        self.features = np.zeros(self.observation.space.shape, np.float32)
        self.epsilon = 1.0

    def learn(self, progress: float) -> None:
        self.epsilon = self._schedule(progress)
        (simulation,) = self.task.episodes(1, self.railway)
        self.learn_from(simulation)
        self.task.tally.add_result(simulation.result())

    def learn_from(self, simulation: Simulation) -> None:
        """Play the episode to its end."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        return {"epsilon": self.epsilon}


class TabularPolicy(LinePolicy):
    """Reads the Q-values of waiting and moving from its checkpoint."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._digits = [PAPER_PRIORITIES, *[self.obs_options.get("levels", 3)] * (checkpoint.shape[0] - 1)]
        self._values = require_shape(checkpoint.weights, "values", (int(np.prod(self._digits)), 2))

    def values(self, observations: Array) -> Array:
        """Return the value of each action for each observation, as [row, action]."""
        *statuses, priority = observations.astype(np.int64).T
        rows = np.ravel_multi_index((np.minimum(priority, PAPER_PRIORITIES) - 1, *statuses), self._digits)
        values: Array = self._values[rows]
        return values
