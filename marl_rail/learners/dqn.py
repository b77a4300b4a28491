"""Deep Q-learning (Mnih et al., 2015) by independent learners that share one network.

By default it is double DQN with a dueling head and n-step returns. A transition runs from one of a train's decisions
to that train's next, and each action has its own discount, so that a wait may be discounted less than a move.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.buffers import NStepBuffer, PrioritisedBuffer, Transitions
from marl_rail.learners.collectors import ClusterCollector, Collector
from marl_rail.learners.metrics import MeanMetrics
from marl_rail.learners.network_policy import NetworkPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.schedules import anneal_learning_rate, linear_schedule
from marl_rail.models import tensors
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.q_network import QNetwork, masked_argmax
from marl_rail.models.tensors import as_tensors, load_weights, weights_of, with_prefix
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, Space, highest
from marl_rail.observations.image import ImageObservation
from marl_rail.planners.guidance import Guidance, logits_from
from marl_rail.railway.model import EAST, NORTH, SOUTH, WEST, Railway
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

UPSIDE_DOWN = [WAIT, 1 + SOUTH, 1 + EAST, 1 + NORTH, 1 + WEST]  # what each action on a grid becomes
DEFAULT_GAMMA = 0.95
MAX_BUFFER_BYTES = 400_000_000
DELAY_REWARD_SCALE = 0.02  # brings returns under the delay reward near to the paper reward's size


@dataclass
class DQNOptions(NetworkOptions):
    """A step is one decision in each of `envs` episodes, and one update on a minibatch."""

    name: str = "dqn"
    # One controller decides for the trains in turn, and gets all their rewards; this is a single agent, and not the
    # centralised critic of MAPPO.
    central: bool = False
    double: bool = True  # double Q-learning (van Hasselt et al., 2016)
    dueling: bool = True  # a dueling head, with a state value and advantages (Wang et al., 2016)
    # Multiplies the network's outputs for the actions; `init` lowers it where they were logits.
    action_scale: float = 1.0
    n_step: int = 2  # the length of an n-step return
    greedy_returns: bool = False  # an n-step return is cut before an exploratory action
    # Alpha of prioritised replay (Schaul et al., 2016), without an importance-sampling correction; 0 samples uniformly.
    priority: float = 0.0
    # Advantage learning (Bellemare et al., 2016): this share of an action's gap to the best is taken off its target,
    # which leaves the Q-values of worse actions too low.
    action_gap: float = 0.0
    mirror: bool = False  # on a grid, the policy averages its Q-values over an image and that image upside down
    averaging: float = 0.0  # the decay of an exponential moving average of the weights, which becomes the policy
    gamma: float | None = None  # the discount of each of a train's own decisions; by default the reward's, or else 0.95
    wait_gamma: float | None = None  # the discount of a wait, if it differs
    # Taken off the reward of a wait under the reward `delay`, where one minute is lost in the noise.
    wait_cost: float = 3.0
    learning_rate: float = 1e-3  # Adam's learning rate, which falls linearly to a twentieth
    batch_size: int = 256  # the transitions in a minibatch
    envs: int = 192  # the number of episodes that are played side by side
    retries: int = 0  # an episode that fails is played again from the same start, up to so many times
    replay: int = 500_000  # the replay buffer's capacity; less if it would take more than 400 MB
    # Round the stored observations to 16 bits, which doubles the capacity; by default only built-in ones.
    replay_float16: bool | None = None
    warm_up: int = 5_000  # the decisions before the first update
    target_every: int = 200  # the updates between copies to the target network
    epsilon_start: float = 0.3  # the probability of a random action at the start of the training
    epsilon_end: float = 0.01  # the final probability of a random action
    exploration: float = 0.3  # the share of the training over which epsilon falls

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**9, target_every=self.target_every)
        require_whole(1, 10**6, envs=self.envs, batch_size=self.batch_size)
        require_whole(1, 10**4, n_step=self.n_step)
        require_whole(0, 10**8, warm_up=self.warm_up, retries=self.retries)
        require(0 < self.action_scale < np.inf, f"algo.action_scale must be more than 0, not {self.action_scale}")
        require_at_least(self.envs, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate, warm_up=self.warm_up, wait_cost=self.wait_cost)
        require_share(gamma=self.gamma or 0, wait_gamma=self.wait_gamma or 0, exploration=self.exploration)
        require_share(epsilon_start=self.epsilon_start, epsilon_end=self.epsilon_end)
        require_share(priority=self.priority, averaging=self.averaging, action_gap=self.action_gap)
        require(self.action_gap < 1, "algo.action_gap must be less than 1, or values would fall without end")
        require(self.averaging < 1, "algo.averaging must be less than 1, or the policy would never change")

    def require_mirror_fits(self, observation: Observation) -> None:
        """Raise InputError if `mirror` is set, but an image upside down would not swap the actions north and south."""
        fits = isinstance(observation, ImageObservation) and observation.railway.layout.compass
        require(fits or not self.mirror, "algo.mirror needs obs=image on a grid")

    def outputs(self, actions: int) -> int:
        """Return how many outputs the network has."""
        return actions + 1 if self.dueling else actions


@torch.no_grad()
def td_targets(
    minibatch: Transitions, online: QNetwork, target: QNetwork, double: bool, reward_scale: float, device: torch.device
) -> Tensor:
    """Return each transition's n-step return, plus the discounted Q-value of the best allowed action after it."""
    next_observations = as_tensors(minibatch.next_observations, device)
    next_q = target(next_observations)
    next_masks = as_tensors(minibatch.next_masks, device)
    next_actions = masked_argmax(online(next_observations) if double else next_q, next_masks)
    next_values = next_q.gather(1, next_actions[:, None])[:, 0]
    returns: Tensor = as_tensors(minibatch.returns, device)
    discounts: Tensor = as_tensors(minibatch.discounts, device)
    return reward_scale * returns + discounts * next_values


class DQN(NetworkLearner):
    """The networks are in evaluation mode, except for the forward pass that the loss comes from."""

    min_steps = 200

    @staticmethod
    def learns_both_ways(options: DQNOptions) -> bool:
        return not options.central

    @staticmethod
    def default_options(given: Mapping[str, Any], observation: Observation) -> dict[str, Any]:
        # 16 bits suit the small numbers of our observations, and double the capacity. A user's may be of any size.
        return {"network": observation.default_network, "replay_float16": not observation.is_written_in_python}

    def __init__(self, options: DQNOptions, task: Task) -> None:
        options.require_room(task.shape, max(options.batch_size, options.envs))
        options.require_mirror_fits(task.observation)
        self.options = options
        self.task = task
        self.device = tensors.pick_device(options.device)

        new_network = partial(_q_network, options, task.spaces, task.actions)
        with tensors.seeded(task.random):
            self.online = new_network()
        self.online.network.to(self.device)
        self.target = copy.deepcopy(self.online)
        self.average = copy.deepcopy(self.online.network) if options.averaging else self.online.network
        self.optimizer = tensors.adam(self.online.network)

        self.reward_scale = DELAY_REWARD_SCALE if reward_of(task.railway).costs_only else 1.0
        self.gammas = task.discounts(options.gamma, DEFAULT_GAMMA, options.wait_gamma)  # one for each action
        self.buffer = self._new_buffer()
        new_collector = partial(Collector, task, retries=options.retries, float16=bool(options.replay_float16))
        self.collector = (
            ClusterCollector(task, options.envs, new_collector, new_network)
            if task.cluster
            else new_collector(options.envs, task.random)
        )
        self.updates = 0
        self.epsilon = options.epsilon_start
        self.episode_returns = np.zeros(options.envs)
        self.logged = MeanMetrics()

    def _new_buffer(self) -> NStepBuffer:
        options = self.options
        task = self.task
        dtype = np.dtype(np.float16 if options.replay_float16 else np.float32)
        affordable = MAX_BUFFER_BYTES // dtype.itemsize // task.max_observation_size
        capacity = max(options.envs, min(options.replay, affordable))
        may_stall = reward_of(task.railway).costs_only and rulebook_class(task.railway).may_stall
        wait_cost = options.wait_cost if may_stall else 0.0
        args = task.observation, options.envs, capacity, options.central, dtype, task.actions
        kwargs: dict[str, Any] = {"wait_cost": wait_cost, "greedy_returns": options.greedy_returns}
        if not options.priority:
            return NStepBuffer(*args, **kwargs)
        return PrioritisedBuffer(*args, alpha=options.priority, gammas=self.gammas, scale=self.reward_scale, **kwargs)

    def learn(self, progress: float) -> None:
        options = self.options
        self.epsilon = linear_schedule(options.epsilon_start, options.epsilon_end, progress, options.exploration)
        self._collect(progress)
        while self.buffer.count < options.warm_up:
            self._collect(progress)

        minibatch = self.buffer.sample(self.task.random, options.batch_size, options.n_step, self.gammas)
        if not len(minibatch.actions):
            return
        anneal_learning_rate(self.optimizer, options.learning_rate, progress)
        self._update(minibatch)
        self.updates += 1
        if options.averaging:
            tensors.update_average(self.average, self.online.network, options.averaging, self.updates)
        if self.updates % options.target_every == 0:
            self.target.network.load_state_dict(self.online.network.state_dict())

    def _collect(self, progress: float) -> None:
        """Make one epsilon-greedy decision in each episode, and store it in the replay buffer."""
        step = self.collector.step(self.online, self.epsilon, self.task.difficulty(progress))
        self.buffer.add_step(step)
        self.episode_returns += step.rewards
        self.task.tally.add_step(self.task.railway, self.episode_returns, step.outcomes, step.final_rewards)

    def _update(self, minibatch: Transitions) -> None:
        """Take one gradient step on the squared TD error."""
        options = self.options
        targets = td_targets(minibatch, self.online, self.target, options.double, self.reward_scale, self.device)
        self.online.network.train()
        all_q = self.online(as_tensors(minibatch.observations, self.device))
        self.online.network.eval()
        q_values = all_q.gather(1, as_tensors(minibatch.actions, self.device)[:, None])[:, 0]
        if options.action_gap:
            # Advantage learning (Bellemare et al., 2016). Without it, a wait is often worth nearly as much as a move.
            greedy = masked_argmax(all_q, as_tensors(self.buffer.masks[minibatch.slots], self.device))
            targets -= options.action_gap * (all_q.gather(1, greedy[:, None])[:, 0] - q_values).detach()
        loss = mse_loss(q_values, targets)  # not the Huber loss, which would all but ignore a rare deadlock

        self.optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self.optimizer.step()
        td_errors = q_values.detach() - targets
        self.logged.add(loss=loss.detach(), q_values=q_values.detach().mean(), td_error=td_errors.abs().mean())
        if isinstance(self.buffer, PrioritisedBuffer):
            self.buffer.update_priorities(minibatch.slots, td_errors.cpu().numpy())

    def metrics(self) -> dict[str, float]:
        return {"epsilon": self.epsilon} | self.logged.take()

    def weights(self) -> Tensors:
        return weights_of(self.average)

    def training_state(self) -> Tensors:
        """Return the networks and the optimiser. The replay buffer takes less time to refill than to write."""
        state = weights_of(self.online.network, "online.") | weights_of(self.target.network, "target.")
        if self.options.averaging:
            state |= weights_of(self.average, "average.")
        return state | tensors.optimizer_state(self.optimizer) | {"updates": np.array([self.updates])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        online = with_prefix(training_state, "online.") or weights
        load_weights(self.average, with_prefix(training_state, "average.") or online)
        load_weights(self.online.network, online)  # last, since without averaging it is the same network
        load_weights(self.target.network, with_prefix(training_state, "target.") or weights)
        tensors.load_optimizer(self.optimizer, training_state)
        self.updates = int(training_state.get("updates", [0])[0])


class DQNPolicy(NetworkPolicy):
    """The greedy policy: it takes the allowed action with the highest Q-value."""

    value_name = "Q-value"
    options: DQNOptions
    options_class = DQNOptions

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make(space, self.options.outputs(actions))

    def check(self, railway: Railway) -> None:
        super().check(railway)
        self.options.require_mirror_fits(self.observation_of(railway))

    def action_values(self, observations: Seen, masks: Array) -> Array:
        network = QNetwork(self.network_for(observations, masks), self.options.dueling, self.options.action_scale)
        values = network.predict(observations)
        if self.options.mirror:
            # The two errors are nearly independent, so their mean is smaller.
            values = (values + network.predict(observations[:, :, ::-1].copy())[:, UPSIDE_DOWN]) / 2
        return values

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        """Give MCTS state values too, where the reward makes them a discounted probability of success."""
        values = self.action_values(observations, masks)
        if not reward_of(railway).only_at_the_end:
            return Guidance(logits_from(values, masks))
        best = highest(values, masks)
        discount = self.options.gamma or DEFAULT_GAMMA
        if self.options.central:
            best /= len(railway.trains)  # it is rewarded for all of them
        else:
            discount **= 1 / len(railway.trains)  # it counts only a train's own decisions
        return Guidance(logits_from(values, masks), best, discount)


def _q_network(options: DQNOptions, spaces: list[Space], actions: int) -> QNetwork:
    network = options.make_for_all(spaces, options.outputs(actions))
    return QNetwork(network.eval(), options.dueling, options.action_scale)


register_learner("dqn", DQN, DQNPolicy, DQNOptions)
