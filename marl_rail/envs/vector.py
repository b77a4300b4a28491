"""A batch as a Gymnasium vector environment: one dispatcher decides for the trains, one at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from marl_rail.envs.batch import Batch
from marl_rail.errors import require, require_one_of
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Space, each_row, resized, row_shape, shape_of
from marl_rail.render.painter import as_picture
from marl_rail.render.schematic import require_map
from marl_rail.render.text import as_text
from marl_rail.sim.simulation import SEEDS, Simulation, checked_seed
from marl_rail.sim.state import RUNNING, TIMED_OUT
from marl_rail.sim.tables import Array

Infos = dict[str, Any]

PICTURES: dict[str, Callable[[Simulation], Any]] = {"ansi": as_text, "rgb_array": as_picture}


class RailVectorEnv(VectorEnv[Array, Array, Array]):
    """Observation: what the train sees that decides next. Its number and mask are in the infos.

    Action: as in `parallel_env`.
    Reward: the mean over the trains of what each has earned in this step.
    End: arrival of all and deadlock terminate, and a time-out truncates. `autoreset_mode` says when it restarts.
    """

    def __init__(
        self,
        episode_of: Callable[[int], Simulation],
        observation: Observation,
        size: int,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        actions: int | None = None,  # how many there are; by default the railway's own
    ) -> None:
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        require_one_of("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": list(PICTURES), "render_fps": 4}
        if render_mode is not None:
            require_one_of("render_mode", render_mode, list(PICTURES))
            require_map(observation.railway)
        self.render_mode = render_mode
        self._episode_of = episode_of
        self._observation = observation
        self.num_envs = size
        self.single_action_space = Discrete(actions or observation.railway.actions)
        self._set_space(observation.space)
        self.action_space = batch_space(self.single_action_space, size)
        self._batch: Batch | None = None

    def _set_space(self, space: Space) -> None:
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, Infos]:
        """Begin new episodes, or those in `options["reset_mask"]`. One seed gives `seed`, `seed + 1` and so on."""
        options = options or {}
        require(options.keys() <= {"reset_mask"}, "the only option of reset is reset_mask")
        seeds = self._seeds(seed)
        if options:
            self._reset_some(np.asarray(options["reset_mask"]), seeds)
        else:
            self._batch = Batch([self._episode_of(each) for each in seeds], self._observation, restart=False)
        batch = self._under_way()
        self._scores = batch.mean_scores()
        return self._report(batch)

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[int]:
        """Return a seed for each episode. Where None is given, one is drawn."""
        if seed is None:
            given: Sequence[int | None] = [None] * self.num_envs
        else:
            given = seed if isinstance(seed, Sequence | np.ndarray) else range(seed, seed + self.num_envs)
        require(len(given) == self.num_envs, f"reset takes one seed or {self.num_envs}, not {len(given)}")
        known = [checked_seed(each) for each in given if each is not None]
        if known:
            super().reset(seed=known[0])
        drawn = iter(self.np_random.integers(SEEDS, size=self.num_envs - len(known)).tolist())
        return [next(drawn) if each is None else each for each in given]

    def _reset_some(self, mask: Array, seeds: Sequence[int]) -> None:
        require(mask.dtype == bool and mask.shape == (self.num_envs,), f"reset_mask needs {self.num_envs} booleans")
        batch = self._under_way()
        episodes = np.flatnonzero(mask)
        for episode in episodes.tolist():
            clock = batch.simulations[episode].state.clock
            clock["seed"] = checked_seed(seeds[episode])  # `restart` takes it from there
        batch.restart(episodes)
        batch.outcomes[episodes] = RUNNING

    def _under_way(self) -> Batch:
        require(self._batch, "there is no episode under way; call reset() first")
        assert self._batch
        return self._batch

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Infos]:
        batch = self._under_way()
        over = np.flatnonzero(batch.turns < 0)
        restarts = self.autoreset_mode != AutoresetMode.DISABLED
        require(restarts or not len(over), "an episode is over; reset it with options={'reset_mask': ...}")
        batch.step(actions)
        batch.restart(over)
        before = self._scores
        self._scores = batch.mean_scores()
        if batch.credits.any():
            before -= batch.credits / [len(simulation.railway.trains) for simulation in batch.simulations]
        before[over] = self._scores[over]
        rewards = self._scores - before
        ended = batch.outcomes != RUNNING
        truncated = batch.outcomes == TIMED_OUT
        observations, infos = self._report(batch)
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            observations, infos = self._restart_at_once(ended, observations, infos)
        return observations, rewards, ended & ~truncated, truncated, infos

    def _restart_at_once(self, ended: Array, last_observations: Array, last_infos: Infos) -> tuple[Array, Infos]:
        """Begin new episodes in place of these, and put what the old ones last showed into the infos."""
        batch = self._under_way()
        batch.restart(np.flatnonzero(ended))
        self._scores = batch.mean_scores()
        final = np.full(self.num_envs, None, object)
        for episode, seen in enumerate(each_row(last_observations)):
            if ended[episode]:
                final[episode] = seen
        observations, infos = self._report(batch)
        return observations, infos | {
            "final_obs": final,
            "_final_obs": ended,
            "final_info": last_infos,
            "_final_info": ended,
        }

    def render(self) -> tuple[Any, ...] | None:
        """Return a picture of each episode, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        return tuple(map(PICTURES[self.render_mode], self._under_way().simulations))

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
