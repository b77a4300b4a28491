"""This advantage actor-critic learns to settle the meets of a freight operation.

One dispatcher decides for all trains.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.circuits.learners.meet_network import MeetNetwork
from marl_rail.kinds.circuits.observation import MeetObservation
from marl_rail.learners.base import LearnerInTurn, Task
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.registry import register_learner
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.tensors import load, part, seeded
from marl_rail.sim.tables import Array

RAMP = 0.75  # the share of training over which the discount rises and the entropy weight falls
MINUTES_A_UNIT = 100  # of reward
BASELINE_RATE = 0.05


@dataclass
class ActorCriticOptions:
    """A step is `n_step` meets in each of `envs` episodes, and one update."""

    name: str = "actor_critic"
    envs: int = 256
    n_step: int = 8
    episode_steps: int = 40  # then all episodes start again, so that disorder is met as well as routine
    gamma_start: float = 0.9
    gamma_end: float = 0.98
    trace_decay: float = 0.8  # weighs the returns of 1 to `n_step` meets; 1 takes the longest alone
    entropy_start: float = 0.1
    entropy_end: float = 0.01
    critic_weight: float = 1.0
    learning_rate: float = 2e-3  # falls linearly to a twentieth
    knots: int = 24
    embedding: int = 8
    hidden: int = 96

    def __post_init__(self) -> None:
        require_whole(1, 10**5, envs=self.envs, n_step=self.n_step, episode_steps=self.episode_steps)
        require_whole(2, 4096, knots=self.knots, embedding=self.embedding, hidden=self.hidden)
        require_share(gamma_start=self.gamma_start, gamma_end=self.gamma_end, trace_decay=self.trace_decay)
        require_at_least(0, entropy_start=self.entropy_start, entropy_end=self.entropy_end)
        require_at_least(0, critic_weight=self.critic_weight, learning_rate=self.learning_rate)


def n_step_returns(rewards: Array, values: Array, gamma: float, decay: float) -> Array:
    """Return the lambda-return of each step. `values[k]` is that of the state after `rewards[k]`."""
    returns = np.empty_like(rewards)
    following = values[-1]
    for step in reversed(range(len(rewards))):
        following = rewards[step] + gamma * (decay * following + (1 - decay) * values[step])
        returns[step] = following
    return returns


class ActorCritic(GradientLearner, LearnerInTurn):
    """This learner plays a few meets in many episodes at once, and makes one update from them."""

    def __init__(self, options: ActorCriticOptions, task: Task) -> None:
        if not isinstance(task.observation, MeetObservation):
            raise InputError("algo=actor_critic needs obs=meet")
        self.options = options
        self.task = task
        with seeded(task.random):
            super().__init__(_network(options, task.observation.fleet, task.observation.places))
        self.batch = self._new_batch()
        self.steps = 0
        self.baseline = 0.0
        require((self.batch.turns >= 0).any(), f"{task.railway.name} has no meets, so there is nothing to learn")
        self.tally: Counter[str] = Counter()

    def _new_batch(self) -> Batch:
        return Batch(self.task.episodes(self.options.envs), self.task.observation, restart=False)

    def learn(self, progress: float) -> None:
        options = self.options
        ramp = min(1.0, progress / RAMP)
        self.steps += 1
        if self.steps % options.episode_steps == 0 or (self.batch.turns < 0).all():
            self.batch = self._new_batch()
        seen, went, rewards, minutes, running = self._collect()
        logits, values = self.network(torch.from_numpy(seen).flatten(0, 1))
        logits = logits.view(options.n_step + 1, -1)
        values = values.view(options.n_step + 1, -1)
        # Each reward counts against the usual waiting in that much time. Or more meets would look like less waiting.
        usual = float(rewards.sum() / max(1, minutes.sum()))
        self.baseline += max(BASELINE_RATE, 1 / self.steps) * (usual - self.baseline)
        gamma = options.gamma_start + ramp * (options.gamma_end - options.gamma_start)
        after = values[1:].detach().numpy()
        returns = torch.from_numpy(n_step_returns(rewards - self.baseline * minutes, after, gamma, options.trace_decay))
        valid = torch.from_numpy(running)
        logits = logits[:-1][valid]
        values = values[:-1][valid]
        returns = returns[valid]
        taken = torch.from_numpy(went)[valid]
        surprise = binary_cross_entropy_with_logits(logits, taken, reduction="none")
        entropy = binary_cross_entropy_with_logits(logits, logits.sigmoid())
        weight = options.entropy_start + ramp * (options.entropy_end - options.entropy_start)
        critic_loss = mse_loss(values, returns)
        loss = (surprise * (returns - values.detach())).mean() + options.critic_weight * critic_loss - weight * entropy
        self.descend(loss, options.learning_rate * (1 - 0.95 * progress))
        figures = {"critic_loss": critic_loss.item(), "entropy": entropy.item(), "first_goes": float(taken.mean())}
        self.tally.update(figures | {"updates": 1, "reward": MINUTES_A_UNIT * float(rewards[running].mean())})

    def _collect(self) -> tuple[Array, Array, Array, Array, Array]:
        """Play `n_step` meets in each episode.

        Return what was seen, whether the first train went, the reward, the minutes that passed, and whether the episode
        was still running.
        """
        batch = self.batch
        shape = (self.options.n_step, self.options.envs)
        seen = np.empty((shape[0] + 1, *batch.observations.shape), np.float32)
        went, rewards, minutes = np.empty((3, *shape), np.float32)
        running = np.empty(shape, bool)
        noise = self.task.random.logistic(size=shape)
        for step in range(shape[0]):
            seen[step] = batch.observations
            running[step] = batch.turns >= 0
            waited = batch.waiting.copy()
            tick = batch.ticks.copy()
            with torch.inference_mode():
                went[step] = self.network(torch.from_numpy(seen[step]))[0].numpy() > noise[step]
            batch.step(went[step].astype(np.int64))
            rewards[step] = (waited - batch.waiting) / MINUTES_A_UNIT
            minutes[step] = batch.ticks - tick
        seen[-1] = batch.observations
        return seen, went, rewards, minutes, running

    def metrics(self) -> dict[str, float]:
        tally = self.tally
        self.tally = Counter()
        return {name: total / tally["updates"] for name, total in tally.items() if name != "updates"}


class ActorCriticPolicy(TrainedPolicy):
    """This policy takes the action that the actor finds likelier."""

    value_name = "Chance"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        with torch.device("meta"):  # allocates nothing until the weights are known to fit
            self.network = _network(ActorCriticOptions(**checkpoint.algo), **self.obs_options)
        load(self.network, part(checkpoint.weights), assign=True)

    def modules(self) -> dict[str, Any]:
        return {"actor": self.network}

    def choose(self, observations: Array, masks: Array) -> Array:
        with torch.inference_mode():
            goes: Array = self.network(torch.from_numpy(observations))[0].numpy() > 0
        return goes.astype(np.int64)

    def action_values(self, observations: Array, masks: Array) -> Array:
        with torch.inference_mode():
            goes = self.network(torch.from_numpy(observations))[0].sigmoid().numpy()
        return np.column_stack([1 - goes, goes])


def _network(options: ActorCriticOptions, fleet: list[int], places: int) -> MeetNetwork:
    return MeetNetwork(fleet, places, options.knots, options.embedding, options.hidden)


register_learner("actor_critic", ActorCritic, ActorCriticPolicy, ActorCriticOptions)
