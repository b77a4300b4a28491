"""Advantage actor-critic (A2C) for the meets of a freight operation. One dispatcher decides for all trains."""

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
from marl_rail.learners.base import InTurnLearner, Task
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.registry import register_learner
from marl_rail.learners.schedules import anneal_learning_rate, linear_schedule
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.tensors import load_weights, seeded
from marl_rail.sim.tables import Array

RAMP = 0.75  # the share of training over which the discount rises and the entropy coefficient falls
MINUTES_A_UNIT = 100  # of reward
REWARD_RATE_STEP = 0.05  # of the running mean of the reward per minute


@dataclass
class ActorCriticOptions:
    """A step is `n_step` meets in each of `envs` episodes, and one update."""

    name: str = "actor_critic"
    envs: int = 256  # the number of episodes that are played side by side
    n_step: int = 8  # the meets of each episode in one update
    # After so many updates all episodes start again, so that disorder is met as well as routine.
    episode_steps: int = 40
    gamma_start: float = 0.9  # the discount of a meet at the start of the training
    gamma_end: float = 0.98  # the discount at its end
    trace_decay: float = 0.8  # lambda of the returns; 1 gives plain n-step returns
    entropy_start: float = 0.1  # the entropy coefficient at the start of the training
    entropy_end: float = 0.01  # the entropy coefficient at its end
    critic_weight: float = 1.0  # the weight of the value loss, beside the policy loss
    learning_rate: float = 2e-3  # Adam's learning rate, which falls linearly to a twentieth
    knots: int = 24  # the knots of the linear spline that encodes a position in a cycle
    embedding: int = 8  # the size of the embeddings of segments and circuits
    hidden: int = 96  # the width of the hidden layers

    def __post_init__(self) -> None:
        require_whole(1, 10**5, envs=self.envs, n_step=self.n_step, episode_steps=self.episode_steps)
        require_whole(2, 4096, knots=self.knots, embedding=self.embedding, hidden=self.hidden)
        require_share(gamma_start=self.gamma_start, gamma_end=self.gamma_end, trace_decay=self.trace_decay)
        require_at_least(0, entropy_start=self.entropy_start, entropy_end=self.entropy_end)
        require_at_least(0, critic_weight=self.critic_weight, learning_rate=self.learning_rate)


def lambda_returns(rewards: Array, values: Array, gamma: float, trace_decay: float) -> Array:
    """Return the lambda-return of each step. `values[k]` is that of the state after `rewards[k]`."""
    returns = np.empty_like(rewards)
    next_return = values[-1]
    for step in reversed(range(len(rewards))):
        next_return = rewards[step] + gamma * (trace_decay * next_return + (1 - trace_decay) * values[step])
        returns[step] = next_return
    return returns


class ActorCritic(GradientLearner, InTurnLearner):
    """Plays a few meets in many episodes at once, and makes one update from them."""

    def __init__(self, options: ActorCriticOptions, task: Task) -> None:
        if not isinstance(task.observation, MeetObservation):
            raise InputError("algo=actor_critic needs obs=meet")
        self.options = options
        self.task = task
        with seeded(task.random):
            super().__init__(_network(options, task.observation.fleet, task.observation.places))
        self.batch = self._new_batch()
        self.steps = 0
        self.reward_rate = 0.0
        require((self.batch.turns >= 0).any(), f"{task.railway.name} has no meets, so there is nothing to learn")

    def _new_batch(self) -> Batch:
        return Batch(self.task.episodes(self.options.envs), self.task.observation, restart=False)

    def learn(self, progress: float) -> None:
        options = self.options
        self.steps += 1
        if self.steps % options.episode_steps == 0 or (self.batch.turns < 0).all():
            self.batch = self._new_batch()
        observations, actions, rewards, minutes, running = self._collect()
        self.task.tally.decisions += int(running.sum())
        logits, values = self.network(torch.from_numpy(observations).flatten(0, 1))
        logits = logits.view(options.n_step + 1, -1)
        values = values.view(options.n_step + 1, -1)

        # Differential rewards, as in average-reward RL. Otherwise more meets would look like less waiting.
        rate = float(rewards.sum() / max(1, minutes.sum()))
        self.reward_rate += max(REWARD_RATE_STEP, 1 / self.steps) * (rate - self.reward_rate)
        differential = rewards - self.reward_rate * minutes
        gamma = linear_schedule(options.gamma_start, options.gamma_end, progress, RAMP)
        next_values = values[1:].detach().numpy()
        valid = torch.from_numpy(running)
        returns = torch.from_numpy(lambda_returns(differential, next_values, gamma, options.trace_decay))[valid]
        logits = logits[:-1][valid]
        values = values[:-1][valid]
        taken = torch.from_numpy(actions)[valid]

        log_probs = -binary_cross_entropy_with_logits(logits, taken, reduction="none")
        entropy = binary_cross_entropy_with_logits(logits, logits.sigmoid())
        entropy_coef = linear_schedule(options.entropy_start, options.entropy_end, progress, RAMP)
        value_loss = mse_loss(values, returns)
        policy_loss = -(log_probs * (returns - values.detach())).mean()
        anneal_learning_rate(self.optimizer, options.learning_rate, progress)
        self.gradient_step(policy_loss + options.critic_weight * value_loss - entropy_coef * entropy)
        self.logged.add(value_loss=value_loss.item(), entropy=entropy.item(), first_goes=taken.mean())
        self.logged.add(reward=MINUTES_A_UNIT * float(rewards[running].mean()))

    def _collect(self) -> tuple[Array, Array, Array, Array, Array]:
        """Play `n_step` meets in each episode.

        Return the observations, the actions (1: the first train goes), the rewards, the minutes that passed, and
        whether each episode was still running.
        """
        batch = self.batch
        shape = (self.options.n_step, self.options.envs)
        observations = np.empty((shape[0] + 1, *batch.observations.shape), np.float32)
        actions, rewards, minutes = np.empty((3, *shape), np.float32)
        running = np.empty(shape, bool)
        noise = self.task.random.logistic(size=shape)
        for step in range(shape[0]):
            observations[step] = batch.observations
            running[step] = batch.turns >= 0
            waited = _total_waiting(batch)
            tick = batch.ticks.copy()
            with torch.inference_mode():
                actions[step] = self.network(torch.from_numpy(observations[step]))[0].numpy() > noise[step]
            batch.step(actions[step].astype(np.int64))
            rewards[step] = (waited - _total_waiting(batch)) / MINUTES_A_UNIT
            minutes[step] = batch.ticks - tick
        observations[-1] = batch.observations
        return observations, actions, rewards, minutes, running


def _total_waiting(batch: Batch) -> Array:
    """Return for each episode the minutes that all its trains have waited so far."""
    return np.array([simulation.forecasts().sum() for simulation in batch.simulations], float)


class ActorCriticPolicy(TrainedPolicy):
    """Takes the more probable action."""

    value_name = "Probability"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        with torch.device("meta"):  # allocates nothing until the weights are known to fit
            self.network = _network(ActorCriticOptions(**checkpoint.algo), **self.obs_options)
        load_weights(self.network, checkpoint.weights, assign=True)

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
