"""What the training loop asks of a learner, and the policy that comes out of one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail.cluster import Cluster
from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.classic.table_policy import LARGEST_TABLE, Guards, TablePolicy, can_tabulate
from marl_rail.observations import Observation, make_observation
from marl_rail.observations.local import LocalObservation
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.result import Result
from marl_rail.sim.rulebooks import require_kind
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.start import TRAINING_START
from marl_rail.sim.tables import Array

EVALUATION_SEEDS = 1 << 50  # `evaluate` stays below this, and training above
ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Task:
    """What a learner trains on."""

    observation: Observation
    safety: bool
    random: np.random.Generator
    curriculum: float = 0.0  # the share of training over which generated layouts grow to their full size and traffic
    cluster: Cluster | None = None  # for the learners that can use one

    def level(self, progress: float) -> float:
        return min(1.0, progress / self.curriculum) if self.curriculum else 1.0

    @property
    def railway(self) -> Railway:
        return self.observation.railway

    @cached_property
    def reference(self) -> Railway:
        """The timetable as it is, without shifts."""
        return replace(self.railway, rules=replace(self.railway.rules, shift=0))

    def local_observation(self, algo: str) -> LocalObservation:
        require_kind(self.railway, ("timetable",), f"algo={algo}")
        if not can_tabulate(self.observation):
            raise InputError(f"algo={algo} needs obs=local, with at most {LARGEST_TABLE} states")
        return self.observation

    def episodes(self, count: int, railway: Railway | None = None) -> list[Simulation]:
        seeds = self.random.integers(EVALUATION_SEEDS, SEEDS, count).tolist()
        railway, level = railway or self.railway, self.level(0)
        return [Simulation(railway, seed, self.safety, split=TRAINING_START, level=level) for seed in seeds]


class Learner:
    usual_steps: int | None = None  # training ends here, if the time has not run out before
    validation_lines: Sequence[Railway] = ()  # in place of the task's railway
    keeps_best = True  # the policy is the best one in validation, and not the last

    def learn(self, progress: float) -> None:
        """Take one step. `progress` runs from 0 to 1 over the whole training."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """Figures about the steps since the last call."""
        raise NotImplementedError

    def weights(self) -> Tensors:
        """A copy of what the policy needs."""
        raise NotImplementedError

    def training_state(self) -> Tensors:
        raise NotImplementedError

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        """Go on from `training_state`, or from `weights` if that is empty."""
        raise NotImplementedError


class TrainedPolicy(Policy):
    """A checkpoint as a policy. `obs` and `obs_options` say what it must be shown."""

    guards = Guards()
    row_for_each_action = False  # it then takes any number of actions

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.obs: str = checkpoint.obs["name"]
        self.obs_options = {key: value for key, value in checkpoint.obs.items() if key != "name"}
        self.most_decisions = math.inf  # in an episode; validation sets it to give up on a policy that dawdles
        self._chances = np.zeros(0, np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker builds its own network, since it may lack this machine's GPU."""
        return type(self), (replace(self.checkpoint, training={}),)

    def choose(self, observations: Array, masks: Array) -> Array:
        """An allowed action for each row."""
        raise NotImplementedError

    def chances_to_move(self, observations: Array) -> Array:
        """For each row, on a line."""
        return self.choose(observations, np.ones((len(observations), 2), np.int8))

    def act(self, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None) -> dict[str, int]:
        """Actions for what `parallel_env` returned. `infos` is needed if the masks are there."""
        actions = dict.fromkeys(observations, 0)
        asked = {}
        for agent, seen in observations.items():
            if not isinstance(seen, Mapping):
                require(infos, "with mask='info', pass the infos too")
                seen = {"observation": seen, "action_mask": (infos or {})[agent]["action_mask"]}
            if seen["action_mask"][1:].any():
                asked[agent] = seen
        if asked:
            values, masks = (np.stack([seen[key] for seen in asked.values()]) for key in ("observation", "action_mask"))
            self._require_fit(values.shape[1:], masks.shape[1], "the environment")
            actions.update(zip(asked, self.choose(values, masks).tolist(), strict=True))
        return actions

    def observation_of(self, railway: Railway) -> Observation:
        observation = make_observation(self.obs, railway, self.obs_options)
        self._require_fit(observation.space.shape, railway.actions, railway.name)
        return observation

    def check(self, railway: Railway) -> None:
        super().check(railway)
        fits = can_tabulate(self.observation_of(railway)) or self.guards == Guards()
        require(fits, f"{railway.name} has too many levels of priority for a table of {LARGEST_TABLE} states")

    def plays_in_batches(self, railway: Railway) -> bool:
        return not can_tabulate(self.observation_of(railway))

    def play(self, simulations: Sequence[Simulation]) -> None:
        for railway in dict.fromkeys(simulation.source for simulation in simulations):
            together = [simulation for simulation in simulations if simulation.source is railway]
            observation = self.observation_of(railway)
            if can_tabulate(observation):
                TablePolicy(self._table(observation), observation.window, self.guards).play(together)
            else:
                self._play_together(together, observation)

    def _table(self, observation: LocalObservation) -> Array:
        """The local observation has so few states that deciding them all at once beats deciding as they come."""
        if len(self._chances) != observation.states:
            parts = np.array_split(observation.all_states(), 1 + observation.states // ROWS_AT_ONCE)
            self._chances = np.concatenate([self.chances_to_move(part) for part in parts]).astype(np.float32)
        return self._chances

    def _play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        batch = Batch(simulations, observation, restart=False)
        actions, decisions = np.zeros(len(simulations), np.int64), 0
        while (running := np.flatnonzero(batch.turns >= 0)).size and decisions < self.most_decisions:
            actions[running] = self.choose(batch.observations[running], batch.masks[running])
            batch.step(actions)
            decisions += 1

    def _require_fit(self, shape: Sequence[int], actions: int, where: str) -> None:
        known = self.checkpoint
        require(
            list(shape[1:]) == known.shape[1:]
            if self.row_for_each_action
            else (list(shape), actions) == (known.shape, known.actions),
            f"the policy was trained on obs={self.obs} of shape {tuple(known.shape)} with {known.actions} actions,"
            f" but {where} has shape {tuple(shape)} with {actions} actions",
        )


class LinePolicy(TrainedPolicy):
    """Moves with a chance that depends on the local observation."""

    kinds = ("timetable",)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._random = np.random.default_rng(0)

    def chances_to_move(self, observations: Array) -> Array:
        raise NotImplementedError

    def choose(self, observations: Array, masks: Array) -> Array:
        moves: Array = (self._random.random(len(masks)) < self.chances_to_move(observations)) * masks[:, 1]
        return moves


class EpisodeTally:
    """Training figures of a learner that plays whole episodes."""

    def __init__(self) -> None:
        self._delays: list[float | None] = []

    def add(self, result: Result) -> None:
        self._delays.append(result.delay if result.solved else None)

    def take(self) -> dict[str, float]:
        episodes, solved = len(self._delays), [delay for delay in self._delays if delay is not None]
        self._delays.clear()
        figures = {"episodes": episodes, "success_rate": len(solved) / max(1, episodes)}
        return figures | ({"mean_delay": float(np.mean(solved)), "least_delay": min(solved)} if solved else {})


def require_shape(tensors: Tensors, name: str, shape: tuple[int, ...]) -> Array:
    require(name in tensors and tensors[name].shape == shape, f"the checkpoint has no `{name}` of shape {shape}")
    return tensors[name]
