"""Value decomposition: VDN (Sunehag et al., 2018) and QMIX (Rashid et al., 2018).

All trains share one Q-network, and each acts greedily on its own observation. In training, a mixer combines their
Q-values into one for the team, which learns from the team's reward by double Q-learning. The two differ in the mixer.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.dqn import DELAY_REWARD_SCALE, DQN, MAX_BUFFER_BYTES
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.joint_buffer import JointReplayBuffer, JointSteps, JointTransitions
from marl_rail.learners.network_policy import NetworkPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.schedules import anneal_learning_rate, linear_schedule
from marl_rail.models.mixers import MonotonicMixer, SumMixer
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.q_network import QNetwork, masked_argmax
from marl_rail.models.tensors import (
    as_tensors,
    load_weights,
    pick_device,
    seeded,
    update_average,
    weights_of,
    with_prefix,
)
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, Space, best_of
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.state import GO
from marl_rail.sim.tables import Array

DEFAULT_GAMMA = 0.92


@dataclass
class VDNOptions(NetworkOptions):
    """A step is one joint step in each of `envs` episodes, and one update on a minibatch of such steps."""

    name: str = "vdn"
    envs: int = 128  # the number of episodes that are played side by side
    batch_size: int = 128  # the joint steps in a minibatch
    learning_rate: float = 2e-3  # Adam's learning rate, which falls linearly to a twentieth
    gamma: float | None = None  # the discount of each joint step; by default the reward's, or else 0.92
    n_step: int = 4  # the length of a return, which is cut before an exploratory step
    action_gap: float = 0.4  # advantage learning: this share of the gap to the greedy actions is taken off a target
    averaging: float = 0.99  # the decay of an exponential moving average of the weights, which becomes the policy
    target_every: int = 50  # the updates between copies to the target networks
    retries: int = 4  # an episode that fails is played again from the same start, up to so many times
    replay: int = 50_000  # the replay buffer's capacity in joint steps; less if it would take more than 400 MB
    replay_float16: bool | None = None  # round the stored observations to 16 bits; by default only built-in ones
    warm_up: int = 2_000  # the joint steps before the first update
    epsilon_start: float = 0.3  # each train's probability of a random action at the start of the training
    epsilon_end: float = 0.02  # the final probability of a random action
    exploration: float = 0.3  # the share of the training over which epsilon falls

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**6, envs=self.envs, batch_size=self.batch_size, target_every=self.target_every)
        require_whole(1, 1000, n_step=self.n_step)
        require_whole(0, 10**6, retries=self.retries, warm_up=self.warm_up)
        require_whole(1, 10**8, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate)
        require_share(gamma=self.gamma or 0, exploration=self.exploration)
        require_share(epsilon_start=self.epsilon_start, epsilon_end=self.epsilon_end)
        for key in ("action_gap", "averaging"):
            require(0 <= getattr(self, key) < 1, f"algo.{key} must be at least 0 and less than 1")

    def make_mixer(self, trains: int, state_size: int) -> nn.Module:
        return SumMixer()


@dataclass
class QMIXOptions(VDNOptions):
    name: str = "qmix"
    mixer_width: int = 32  # the width of the mixing network

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 1024, mixer_width=self.mixer_width)

    def make_mixer(self, trains: int, state_size: int) -> nn.Module:
        return MonotonicMixer(trains, state_size, self.mixer_width)


class TeamNetwork(nn.Module):
    """The trains' shared Q-network, which has a dueling head, and the mixer."""

    def __init__(self, agent: nn.Module, mixer: nn.Module) -> None:
        super().__init__()
        self.agent = agent
        self.mixer = mixer

    def q_values(self, observations: Tensor) -> Tensor:
        """Return the Q-value of each action in each row."""
        return QNetwork(self.agent, dueling=True)(observations)

    def team_values(self, q_values: Tensor, actions: Tensor, steps: JointSteps) -> Tensor:
        """Return the team's Q-value in each step, if its active trains take these actions. The others add nothing."""
        active = torch.from_numpy(steps.active).to(q_values.device)
        taken = q_values.new_zeros(active.shape).masked_scatter(active, q_values.gather(1, actions[:, None]))
        values: Tensor = self.mixer(taken, as_tensors(steps.states, q_values.device))
        return values


class ValueDecomposition(GradientLearner, NetworkLearner):
    """The networks are in evaluation mode, except for the forward pass that the loss comes from."""

    min_steps = 200
    possible_actions = (MOVES,)
    chooses_at_once = True

    @staticmethod
    def default_options(given: Mapping[str, Any], observation: Observation) -> dict[str, Any]:
        options = DQN.default_options(given, observation)
        return options | {"network": "layer_norm"} if options["network"] == "layers" else options

    def __init__(self, options: VDNOptions, task: Task) -> None:
        trains = len(task.railway.trains)
        options.require_room(task.shape, trains * max(options.batch_size, options.envs))
        self.options = options
        self.task = task
        self.device = pick_device(options.device)
        self.batch = task.joint_batch(options.envs, retries=options.retries)
        with seeded(task.random):
            agent = options.make_for_all(task.spaces, 1 + task.actions)
            mixer = options.make_mixer(trains, self.batch.states().shape[1])
        self.online = TeamNetwork(agent, mixer).to(self.device).eval()
        super().__init__(self.online)
        self.target = copy.deepcopy(self.online)
        self.average = copy.deepcopy(self.online.agent)

        dtype = np.dtype(np.float16 if options.replay_float16 else np.float32)
        affordable = MAX_BUFFER_BYTES // dtype.itemsize // (trains * task.max_observation_size)
        self.buffer = JointReplayBuffer(self.batch, task.observation.space, min(options.replay, affordable), dtype)
        self.gamma = float(task.discounts(options.gamma, DEFAULT_GAMMA)[GO])
        self.reward_scale = DELAY_REWARD_SCALE if reward_of(task.railway).costs_only else 1 / trains
        self.epsilon = options.epsilon_start
        self.updates = 0

    def learn(self, progress: float) -> None:
        options = self.options
        self.epsilon = linear_schedule(options.epsilon_start, options.epsilon_end, progress, options.exploration)
        self._collect()
        while self.buffer.count < options.warm_up:
            self._collect()

        minibatch = self.buffer.sample(self.task.random, options.batch_size, options.n_step, self.gamma)
        if not len(minibatch.actions):
            return
        anneal_learning_rate(self.optimizer, options.learning_rate, progress)
        self._update(minibatch)
        self.updates += 1
        update_average(self.average, self.online.agent, options.averaging, self.updates)
        if self.updates % options.target_every == 0:
            self.target.load_state_dict(self.online.state_dict())

    def _collect(self) -> None:
        """Make one joint step in each episode, in which each train is epsilon-greedy by itself."""
        batch = self.batch
        random = self.task.random
        masks = batch.masks[batch.deciding]
        q_values = QNetwork(self.online.agent, dueling=True).predict(batch.observations[batch.deciding])
        greedy = np.zeros(batch.deciding.shape, np.int64)
        greedy[batch.deciding] = best_of(q_values, masks)
        at_random = (random.random(batch.masks.shape) + batch.masks).argmax(axis=2)
        actions = np.where(random.random(greedy.shape) < self.epsilon, at_random, greedy)
        self.buffer.add_step(batch, actions, explored=(actions != greedy).any(axis=1))

    @torch.no_grad()
    def _td_targets(self, minibatch: JointTransitions) -> Tensor:
        """Return each n-step return, plus the target value of the online network's greedy actions after it."""
        after = minibatch.after
        observations = as_tensors(after.observations, self.device)
        greedy = masked_argmax(self.online.q_values(observations), as_tensors(after.masks, self.device))
        next_values = self.target.team_values(self.target.q_values(observations), greedy, after)
        returns: Tensor = as_tensors(minibatch.returns, self.device)
        discounts: Tensor = as_tensors(minibatch.discounts, self.device)
        return self.reward_scale * returns + discounts * next_values

    def _update(self, minibatch: JointTransitions) -> None:
        """Take one gradient step on the team's squared TD error."""
        before = minibatch.before
        targets = self._td_targets(minibatch)
        self.online.train()
        q_values = self.online.q_values(as_tensors(before.observations, self.device))
        self.online.eval()
        team_values = self.online.team_values(q_values, as_tensors(minibatch.actions, self.device), before)
        with torch.no_grad():
            # Advantage learning (Bellemare et al., 2016). Without it, a wait is often worth nearly as much as a move.
            greedy = masked_argmax(q_values, as_tensors(before.masks, self.device))
            targets -= self.options.action_gap * (self.online.team_values(q_values, greedy, before) - team_values)
        loss = mse_loss(team_values, targets)
        self.gradient_step(loss)
        td_errors = team_values.detach() - targets
        self.logged.add(loss=loss.detach(), q_values=team_values.detach().mean(), td_error=td_errors.abs().mean())

    def metrics(self) -> dict[str, float]:
        return {"epsilon": self.epsilon} | super().metrics()

    def weights(self) -> Tensors:
        return weights_of(self.average)

    def training_state(self) -> Tensors:
        """Return the networks and the optimiser. The replay buffer takes less time to refill than to write."""
        averaged = weights_of(self.average, "average.")
        return super().training_state() | averaged | {"updates": np.array([self.updates])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        if training_state:
            super().restore(weights, training_state)
        else:
            load_weights(self.online.agent, weights)
        load_weights(self.average, with_prefix(training_state, "average.") or weights)
        self.target.load_state_dict(self.online.state_dict())
        self.updates = int(training_state.get("updates", [0])[0])


class VDNPolicy(NetworkPolicy):
    """Each train takes its allowed action with the highest Q-value. The mixer serves only the training."""

    value_name = "Q-value"
    options_class = VDNOptions

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make(space, 1 + actions)

    def action_values(self, observations: Seen, masks: Array) -> Array:
        return QNetwork(self.network_for(observations, masks), dueling=True).predict(observations)


class QMIXPolicy(VDNPolicy):
    options_class = QMIXOptions


register_learner("vdn", ValueDecomposition, VDNPolicy, VDNOptions)
register_learner("qmix", ValueDecomposition, QMIXPolicy, QMIXOptions)
