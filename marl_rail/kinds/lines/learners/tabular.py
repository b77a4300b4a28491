"""What the tabular learners share: a Q-value for waiting and for moving in each local state."""

from dataclasses import dataclass

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.errors import require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.lines.learners.table_policy import LinePolicy, local_observation, unshifted
from marl_rail.learners.base import InTurnLearner, Task, require_shape
from marl_rail.learners.schedules import linear_schedule
from marl_rail.observations.local import PAPER_PRIORITIES, Window, state_number, write_local
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array


@dataclass
class TabularOptions:
    """A step is one episode on the unshifted timetable."""

    name: str
    episodes: int = 500
    epsilon_end: float = 0.1  # it starts at 1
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
