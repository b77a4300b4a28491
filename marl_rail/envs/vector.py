"""A batch as a Gymnasium vector environment: one dispatcher decides for the trains, one at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from marl_rail.envs.batch import Batch
from marl_rail.errors import require
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Space, resized, row_shape, shape_of
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.state import RUNNING, TIMED_OUT
from marl_rail.sim.tables import Array

Infos = dict[str, Array]


class RailVectorEnv(VectorEnv[Array, Array, Array]):
    """Observation: what the train sees that decides next. Its number and mask are in the infos.

    Action: as in `parallel_env`.
    Reward: the mean over the trains of what each has earned in this step.
    End: arrival of all and deadlock terminate, and a time-out truncates. The next step begins a new episode.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012 (as in VectorEnv)

    def __init__(self, episode_of: Callable[[int], Simulation], observation: Observation, size: int) -> None:
        self._episode_of = episode_of
        self._observation = observation
        self.num_envs = size
        self.single_action_space = Discrete(observation.railway.actions)
        self._set_space(observation.space)
        self.action_space = batch_space(self.single_action_space, size)
        self._batch: Batch | None = None

    def _set_space(self, space: Space) -> None:
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, Infos]:
        """Begin new episodes. One seed gives the episodes `seed`, `seed + 1` and so on."""
        require(not options, "reset takes no options")
        if seed is None:
            seed = self.np_random.integers(SEEDS, size=self.num_envs).tolist()
        else:
            seed = seed if isinstance(seed, Sequence | np.ndarray) else range(seed, seed + self.num_envs)
            require(len(seed) == self.num_envs, f"reset takes one seed or {self.num_envs}, not {len(seed)}")
            super().reset(seed=int(seed[0]))
        self._batch = batch = Batch([self._episode_of(each) for each in seed], self._observation, restart=False)
        self._scores = batch.mean_scores()
        return self._report(batch)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Infos]:
        batch = self._batch
        require(batch, "there is no episode under way; call reset() first")
        assert batch
        over = np.flatnonzero(batch.turns < 0)
        batch.step(actions)
        batch.restart(over)
        before = self._scores
        self._scores = batch.mean_scores()
        if batch.credits.any():
            before -= batch.credits / [len(simulation.railway.trains) for simulation in batch.simulations]
        before[over] = self._scores[over]
        truncated = batch.outcomes == TIMED_OUT
        observations, infos = self._report(batch)
        return observations, self._scores - before, (batch.outcomes != RUNNING) & ~truncated, truncated, infos

    def _report(self, batch: Batch) -> tuple[Array, Infos]:
        shape = row_shape(batch.observations)
        if shape != shape_of(self.single_observation_space):  # type: ignore[arg-type]
            self._set_space(resized(self._observation.space, shape))
        infos: Infos = {
            "action_mask": batch.masks.copy(),
            "train": batch.turns.copy(),
            "outcome": batch.outcomes.copy(),
        }
        return batch.observations.copy(), infos | {f"_{key}": np.ones(self.num_envs, bool) for key in infos}
