"""Proximal policy optimisation (Schulman et al., 2017), with one actor and one critic that all trains share.

Each train's decisions are one trajectory, and those of all trains are interleaved in the rollout buffer. With
`central_critic`, the critic also sees the state of all trains (MAPPO, Yu et al., 2022), and otherwise only the train's
observation (IPPO). With `memory`, the actor is recurrent, and the critic also sees the train's hidden state.
On a cluster, the workers divide the episodes and each minibatch among them, and average their gradients.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_rail._compile.jit import kernel
from marl_rail.errors import InputError, require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.buffers import PENDING, RolloutBuffer, take_step
from marl_rail.learners.distributed import average_gradients, mean_over_workers, min_over_workers
from marl_rail.learners.metrics import MeanMetrics
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.schedules import anneal_learning_rate, linear_schedule
from marl_rail.models import tensors
from marl_rail.models.dense_networks import DenseNetwork
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.recurrent import RecurrentNetwork
from marl_rail.models.tensors import as_tensors, load_weights, masked_log_probs, weights_of, with_prefix
from marl_rail.observations.arrays import Seen, Space, number_count, space_with
from marl_rail.planners.guidance import Guidance
from marl_rail.planners.runner import Deciders
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.state import RUNNING
from marl_rail.sim.tables import Array

CRITIC_PREFIX = "online.critic."  # of the names of its tensors in a checkpoint
DEFAULT_GAMMA = 0.98
MAX_GRAD_NORM = 0.5
MAX_BUFFER_BYTES = 1_000_000_000
EMBEDDING_SIZE = 64  # of the train's own observation, in a critic that also sees a state
NORMALISATION_RATE = 0.05  # at which the running mean and standard deviation follow the returns
MIN_ENVS_PER_WORKER = 16
CRITIC_WARM_UP = 0.03  # the share of training in which an actor from `init` is frozen, while its new critic learns


@dataclass
class PPOOptions(NetworkOptions):
    """A step is `rollout` decisions in each of `envs` episodes, and `epochs` passes over them."""

    name: str = "ppo"
    # The size of a GRU's hidden state, which each train carries from one decision to its next; 0 has no GRU.
    memory: int = 0
    sequence: int = 16  # with a memory, backpropagation through time is truncated after so many decisions
    # MAPPO: the critic also sees the global state, while each train still acts on its own observation.
    central_critic: bool = False
    envs: int = 256  # the number of episodes that are played side by side
    rollout: int = 32  # the decisions in each episode for one update
    epochs: int = 2  # the passes over the rollout buffer
    batch_size: int = 512  # the decisions in a minibatch
    gamma: float | None = None  # the discount of each of a train's own decisions; by default the reward's, or else 0.98
    wait_gamma: float | None = None  # the discount of a wait, if it differs; at 1, waiting puts no cost off
    gae_lambda: float = 0.8  # lambda of generalised advantage estimation (GAE)
    # Normalise the advantages of each rollout; turn it off where most are 0, as under the reward `counterfactual`.
    standardise: bool = True
    clip: float = 0.2  # the clipping range of the probability ratio
    entropy: float = 0.03  # the entropy coefficient, which falls linearly to 0
    learning_rate: float = 1e-3  # Adam's learning rate, which falls linearly to a twentieth

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(0, 4096, memory=self.memory)
        require_whole(1, 10**4, sequence=self.sequence)
        require_whole(1, 10**6, envs=self.envs, rollout=self.rollout, epochs=self.epochs, batch_size=self.batch_size)
        require_share(
            gamma=self.gamma or 0, wait_gamma=self.wait_gamma or 0, gae_lambda=self.gae_lambda, clip=self.clip
        )
        require_at_least(0, entropy=self.entropy, learning_rate=self.learning_rate)

    def make_actor(self, spaces: list[Space], actions: int) -> nn.Module:
        """Return a network that gives a logit for each action."""
        network = self.make_for_all(spaces, self.memory + actions)
        return RecurrentNetwork(network, self.memory, actions) if self.memory else network


class Critic(nn.Module):
    """The value function. It is fitted to normalised returns, so that rewards of any size work."""

    mean: Tensor  # running, of the returns
    spread: Tensor  # their running standard deviation

    def __init__(self, options: PPOOptions, space: Space, state_size: int) -> None:
        super().__init__()
        self.own = options.make(space, EMBEDDING_SIZE if state_size else 1)
        self.joint = DenseNetwork((EMBEDDING_SIZE + state_size,), 1, options.hidden[-1:], []) if state_size else None
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("spread", torch.zeros(()))

    def forward(self, observations: Any, states: Tensor | None = None) -> Tensor:
        """Return the value of each row. `states` is needed with a memory or a central critic."""
        return self.mean + self.spread * self.normalised_values(observations, states)

    def normalised_values(self, observations: Any, states: Tensor | None) -> Tensor:
        outputs: Tensor = self.own(observations)
        if self.joint is not None:
            assert states is not None, "this critic also needs the states"
            outputs = self.joint(torch.cat([outputs, states], dim=1))
        return outputs[:, 0]

    def normalise(self, returns: Tensor, workers: int = 1) -> Tensor:
        """Update the running statistics with these returns, and return them normalised."""
        mean, std = mean_over_workers(torch.stack([returns.mean(), returns.std(correction=0)]), workers)
        rate = NORMALISATION_RATE if self.spread else 1.0
        self.mean.lerp_(mean, rate)
        self.spread.lerp_(std, rate)
        return (returns - self.mean) / (self.spread + 1e-6)


@torch.no_grad()
def action_log_probs(
    actor: nn.Module, observations: Seen, masks: Array, memories: Array, device: torch.device
) -> tuple[Array, Array]:
    """Return the log probability of each action in each row, and the hidden states after this decision."""
    if isinstance(actor, RecurrentNetwork):
        logits, next_memories = actor(as_tensors(observations, device), as_tensors(memories, device))
        memories = next_memories.cpu().numpy()
    else:
        logits = actor(as_tensors(observations, device))
    return masked_log_probs(logits, torch.from_numpy(masks != 0).to(device)).cpu().numpy(), memories


@kernel
def compute_gae(
    rewards: Array, values: Array, next_slots: Array, gammas: Array, gae_lambda: float, advantages: Array
) -> None:
    """Fill `advantages` by generalised advantage estimation (Schulman et al., 2016) along each train's trajectory.

    A pending decision has no reward yet. Its advantage is 0, and the one before it bootstraps from its value.
    """
    for slot in range(len(values) - 1, -1, -1):
        after = next_slots[slot]
        next_value = values[after] + gae_lambda * advantages[after] if after >= 0 else 0.0
        advantages[slot] = 0.0 if after == PENDING else rewards[slot] + gammas[slot] * next_value - values[slot]


class PPO(NetworkLearner):
    """A step fills the rollout buffer, estimates the advantages, and then updates on minibatches of it."""

    @staticmethod
    def max_workers(options: PPOOptions) -> int:
        return max(1, options.envs // MIN_ENVS_PER_WORKER)

    @staticmethod
    def worker_options(options: PPOOptions, workers: int) -> PPOOptions:
        return replace(
            options, envs=math.ceil(options.envs / workers), batch_size=math.ceil(options.batch_size / workers)
        )

    def __init__(self, options: PPOOptions, task: Task) -> None:
        options.require_room(task.shape, max(min(options.batch_size, options.envs * options.rollout), options.envs))
        self.options = options
        self.task = task
        self.device = tensors.pick_device(options.device)
        self.envs = task.batch(options.envs)
        trains = len(task.railway.trains)
        self.memories = np.zeros((options.envs, trains, options.memory), np.float32)

        state_size = self._critic_states().shape[1]
        capacity = options.envs * (options.rollout + trains)  # each train may bring a pending decision along
        size = 4 * capacity * (number_count(task.shape) + state_size)
        require(size <= MAX_BUFFER_BYTES, f"a rollout would take {size / 1e9:.1f} GB; lower algo.envs or algo.rollout")
        self.buffer = RolloutBuffer(task.observation, options.envs, capacity, state_size, task.actions)

        with tensors.seeded(task.random):
            self.actor = options.make_actor(task.spaces, task.actions)
            self.critic = Critic(options, task.observation.space, state_size)
        self.agent = nn.ModuleDict({"actor": self.actor, "critic": self.critic}).to(self.device)
        self.optimizer = tensors.adam(self.agent, eps=1e-5)
        self.gammas = task.discounts(options.gamma, DEFAULT_GAMMA, options.wait_gamma).astype(np.float32)
        self.actor_frozen_until = 0.0
        self.logged = MeanMetrics()

    def learn(self, progress: float) -> None:
        options = self.options
        self.agent.eval()
        for _ in range(options.rollout):
            self._collect()
        if rulebook_class(self.task.railway).ends_for_good:
            # Episodes are long, and a train's last transition would otherwise wait until all trains have finished.
            finished, rewards = self.envs.finished()
            self.buffer.end_trajectories(finished, rewards[finished], finished[finished])

        slots = np.flatnonzero(self.buffer.next_slots[: self.buffer.count] != PENDING)
        if min_over_workers(len(slots), self.task.workers):
            advantages, returns = self._advantages_and_returns(slots)
            self.agent.train()
            self.actor.requires_grad_(progress >= self.actor_frozen_until)
            anneal_learning_rate(self.optimizer, options.learning_rate, progress)
            entropy_coef = options.entropy * linear_schedule(1.0, 0.0, progress)
            for sequences in self._minibatches(slots):
                valid = sequences >= 0
                chosen = sequences[valid]
                self._update(slots[chosen], valid, advantages[chosen], returns[chosen], entropy_coef)
        self.buffer.reset()

    def _critic_states(self) -> Array:
        """Return what the critic sees beside each observation: the train's hidden state, and perhaps all trains."""
        memories: Array = self.memories[np.arange(self.options.envs), self.envs.turns]
        return np.hstack([memories, self.envs.states()]) if self.options.central_critic else memories

    def _collect(self) -> None:
        """Sample an action for the deciding train of each episode, and store that decision."""
        envs = self.envs
        episodes = np.arange(self.options.envs)
        states = self._critic_states()
        memories = self.memories[episodes, envs.turns]
        log_probs, memories = action_log_probs(self.actor, envs.observations, envs.masks, memories, self.device)
        self.memories[episodes, envs.turns] = memories
        actions = (log_probs + self.task.random.gumbel(size=log_probs.shape)).argmax(axis=1)  # the Gumbel-max trick

        slots = self.buffer.add_step(take_step(envs, actions))
        self.buffer.log_probs[slots] = log_probs[episodes, actions]
        self.buffer.states[slots] = states
        self.memories[envs.outcomes != RUNNING] = 0

    @torch.no_grad()
    def _advantages_and_returns(self, slots: Array) -> tuple[Tensor, Tensor]:
        """Return the advantages of the decisions in these slots, and their normalised returns."""
        buffer = self.buffer
        chunks = np.array_split(np.arange(buffer.count), 1 + buffer.count // self.options.batch_size)
        chunk_values = [self.critic(*self._gather(chunk, buffer.observations, buffer.states)) for chunk in chunks]
        values = torch.cat(chunk_values).cpu().numpy()
        gae = np.empty_like(values)
        gammas = self.gammas[buffer.actions]  # a wait may have a discount of its own
        compute_gae(buffer.rewards, values, buffer.next_slots, gammas, self.options.gae_lambda, gae)

        advantages, returns = self._gather(slots, gae, values + gae)
        if variance := returns.var(correction=0):
            self.logged.add(explained_variance=1 - advantages.var(correction=0) / variance)
        if self.options.standardise:
            advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
        return advantages, self.critic.normalise(returns, self.task.workers)

    def _minibatches(self, slots: Array) -> Iterator[Array]:
        """Yield the shuffled minibatches of all epochs, as [sequence, step] positions in `slots`, padded with -1.

        Without a memory, each sequence is a single decision.
        """
        options = self.options
        sequences = self.buffer.sequences(slots, options.sequence) if options.memory else np.arange(len(slots))[:, None]
        count = min(len(sequences), max(1, round(len(slots) / options.batch_size)))
        count = int(min_over_workers(count, self.task.workers))
        for _ in range(options.epochs):
            yield from np.array_split(sequences[self.task.random.permutation(len(sequences))], count)

    def _update(self, slots: Array, valid: Array, advantages: Tensor, returns: Tensor, entropy_coef: float) -> None:
        """Take one gradient step on the clipped objective. `valid[sequence, step]` lays the slots out in sequences."""
        buffer = self.buffer
        clip = self.options.clip
        observations, states, masks = self._gather(slots, buffer.observations, buffer.states, buffer.masks)
        actions, old_log_probs = self._gather(slots, buffer.actions, buffer.log_probs)
        if isinstance(self.actor, RecurrentNetwork):
            first_rows = valid.sum(axis=1).cumsum() - valid.sum(axis=1)
            first_memories = states[first_rows, : self.options.memory]
            logits = self.actor.unroll(observations, first_memories, torch.from_numpy(valid).to(self.device))
        else:
            logits = self.actor(observations)
        log_probs = masked_log_probs(logits, masks != 0)
        log_ratios = log_probs.gather(1, actions[:, None])[:, 0] - old_log_probs
        ratios = log_ratios.exp()
        policy_loss = -torch.min(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages).mean()
        value_loss = (self.critic.normalised_values(observations, states) - returns).square().mean()
        entropy = -(log_probs.exp() * log_probs).sum(dim=1).mean()
        loss = policy_loss + value_loss - entropy_coef * entropy

        self.optimizer.zero_grad()
        loss.backward()
        average_gradients(self.agent, self.task.workers)
        for network in (self.actor, self.critic):
            nn.utils.clip_grad_norm_(network.parameters(), MAX_GRAD_NORM)
        self.optimizer.step()
        with torch.no_grad():
            self.logged.add(policy_loss=policy_loss, value_loss=value_loss, entropy=entropy)
            self.logged.add(approx_kl=(ratios - 1 - log_ratios).mean())
            self.logged.add(clip_fraction=((ratios - 1).abs() > clip).float().mean())

    def _gather(self, slots: Array, *columns: Seen) -> list[Any]:
        """Return these slots of each column, as tensors on the device."""
        return [as_tensors(column[slots], self.device) for column in columns]

    def metrics(self) -> dict[str, float]:
        return self.logged.take()

    def weights(self) -> Tensors:
        return weights_of(self.actor)

    def training_state(self) -> Tensors:
        return weights_of(self.agent, "online.") | tensors.optimizer_state(self.optimizer)

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        if training_state:
            load_weights(self.agent, with_prefix(training_state, "online."))
            tensors.load_optimizer(self.optimizer, training_state)
        else:
            load_weights(self.actor, weights)
            self.actor_frozen_until = CRITIC_WARM_UP


class PPOPolicy(CategoricalPolicy):
    """Takes the most probable action. With `memory`, it keeps a hidden state for each train of each episode."""

    options: PPOOptions
    options_class = PPOOptions
    training_prefixes = (CRITIC_PREFIX,)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self.is_memoryless = not self.options.memory
        self._memories: defaultdict[int, dict[int, Array]] = defaultdict(dict)  # by episode, then by train

    @property
    def _remembers(self) -> bool:
        return bool(self.options.memory)

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make_actor([space], actions)

    def begin_episode(self, episode: int = 0) -> None:
        self._memories.pop(episode, None)

    def choose(self, observations: Seen, masks: Array, deciders: Deciders | None = None) -> Array:
        actions: Array = self._log_probs(observations, masks, deciders).argmax(axis=1)
        return actions

    def action_values(self, observations: Seen, masks: Array) -> Array | None:
        return None if self._remembers else super().action_values(observations, masks)

    def modules(self) -> dict[str, nn.Module]:
        return super().modules() | ({"critic": self._critic} if self._critic else {})

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        """Give MCTS state values too, where the reward makes them a discounted probability of success."""
        priors = super().guidance(observations, masks, railway)
        if not (self._critic and reward_of(railway).only_at_the_end) or self.options.central_critic:
            return priors
        discount = (self.options.gamma or DEFAULT_GAMMA) ** (1 / len(railway.trains))  # of a train's own decisions
        return Guidance(priors.logits, tensors.predict(self._critic, observations, self.device), discount)

    @cached_property
    def _critic(self) -> Critic | None:
        """Return the critic as it was when the training ended, if the checkpoint has it."""
        stored = with_prefix(self.checkpoint.training, CRITIC_PREFIX)
        if not stored:
            return None
        joint_layers = [weight for _, weight in sorted(with_prefix(stored, "joint.").items()) if weight.ndim == 2]
        state_size = joint_layers[0].shape[1] - EMBEDDING_SIZE if joint_layers else 0
        with torch.random.fork_rng(devices=[]):
            critic = Critic(self.options, space_with(self.checkpoint.shape, self.checkpoint.integers), state_size)
        load_weights(critic, stored)
        return critic.to(self.device).eval()

    def _log_probs(self, observations: Seen, masks: Array, deciders: Deciders | None) -> Array:
        actor = self.network_for(observations, masks)
        if not self._remembers:
            return action_log_probs(actor, observations, masks, np.zeros(0), self.device)[0]
        if deciders is None:
            raise InputError("a policy with a memory must know who decides; use act, decide or play, or pass deciders")
        owners = np.column_stack(deciders).tolist()
        blank = np.zeros(self.options.memory, np.float32)
        before = np.stack([self._memories[episode].get(train, blank) for episode, train in owners])
        log_probs, after = action_log_probs(actor, observations, masks, before, self.device)
        for (episode, train), memory in zip(owners, after, strict=True):
            self._memories[episode][train] = memory
        return log_probs


register_learner("ppo", PPO, PPOPolicy, PPOOptions)
