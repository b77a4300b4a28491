"""Proximal policy optimisation (Schulman et al., 2017), with one actor and one critic that all trains share.

Each train is a trajectory of its own decisions. With `central_critic`, the critic also sees all trains (MAPPO, Yu et
al., 2022); without it, only what the train sees (IPPO). With `memory`, the actor is recurrent, and the critic also sees
what the train remembers.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_rail.errors import InputError, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.gradient import adam
from marl_rail.learners.network_policy import ChancePolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.replay import ENDED, OPEN
from marl_rail.learners.rollout import Rollout, estimate_advantages, sequences_of
from marl_rail.models.dense_networks import Layers
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.recurrent import Recurrent
from marl_rail.models.tensors import (
    arrays,
    as_tensors,
    load,
    load_moments,
    log_chances,
    moments,
    outputs_of,
    part,
    pick_device,
    seeded,
)
from marl_rail.observations.arrays import Seen, Space, space_with, store
from marl_rail.planners.guidance import Guidance
from marl_rail.planners.policy import Deciders
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

CRITIC = "online.critic."  # how the names of its tensors begin in a checkpoint
DEFAULT_GAMMA = 0.98
LARGEST_GRADIENT = 0.5
SUMMARY = 64  # numbers in which a central critic sums up the train's own observation
SCALE_RATE = 0.05  # at which the critic's unit follows the returns
CRITIC_ALONE = 0.03  # the share of training in which an actor from `init` waits for its new critic to learn


@dataclass
class PPOOptions(NetworkOptions):
    """A step is `rollout` decisions in each of `envs` episodes, and `epochs` passes over them."""

    name: str = "ppo"
    memory: int = 0  # numbers that each train carries from one decision to its next
    sequence: int = 16  # with a memory, gradients reach back over so many of a train's decisions
    central_critic: bool = False
    envs: int = 256
    rollout: int = 32
    epochs: int = 2
    batch_size: int = 512
    gamma: float | None = None  # for each of a train's own decisions: the reward's, or else 0.98
    wait_gamma: float | None = None  # for a wait, if it differs; at 1, waiting puts no cost off
    gae_lambda: float = 0.8
    standardise: bool = True  # the advantages. Where few are not 0, that swells them until nothing is explored
    clip: float = 0.2
    entropy: float = 0.03  # falls linearly to 0
    learning_rate: float = 1e-3  # falls linearly to a twentieth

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
        return Recurrent(network, self.memory, actions) if self.memory else network


class Critic(nn.Module):
    """The critic predicts returns in units of their spread, so that rewards of any size work."""

    mean: Tensor
    spread: Tensor

    def __init__(self, options: PPOOptions, space: Space, state_size: int) -> None:
        super().__init__()
        self.own = options.make(space, SUMMARY if state_size else 1)
        self.joint = Layers((SUMMARY + state_size,), 1, options.hidden[-1:], []) if state_size else None
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("spread", torch.zeros(()))

    def forward(self, observations: Any, states: Tensor | None = None) -> Tensor:
        """Return the expected return of each row. `states` is needed with a memory or a central critic."""
        return self.mean + self.spread * self.guess(observations, states)

    def guess(self, observations: Any, states: Tensor | None) -> Tensor:
        """Return the expected return of each row in the critic's own unit."""
        own: Tensor = self.own(observations)
        if self.joint is None:
            return own[:, 0]
        assert states is not None, "this critic also needs the states"
        joint: Tensor = self.joint(torch.cat([own, states], dim=1))
        return joint[:, 0]

    def in_own_unit(self, returns: Tensor) -> Tensor:
        rate = SCALE_RATE if self.spread else 1.0
        self.mean.lerp_(returns.mean(), rate)
        self.spread.lerp_(returns.std(correction=0), rate)
        return (returns - self.mean) / (self.spread + 1e-6)


def decide(
    actor: nn.Module, observations: Seen, masks: Array, memories: Array, device: torch.device
) -> tuple[Array, Array]:
    """Return the log chance of each action for one decision in each row, and what is remembered after it."""
    with torch.no_grad():
        if isinstance(actor, Recurrent):
            logits, remembered = actor(as_tensors(observations, device), as_tensors(memories, device))
            memories = remembered.cpu().numpy()
        else:
            logits = actor(as_tensors(observations, device))
        return log_chances(logits, torch.from_numpy(masks != 0).to(device)).cpu().numpy(), memories


class PPO(NetworkLearner):
    def __init__(self, options: PPOOptions, task: Task) -> None:
        self.options = options
        self.random = task.random
        self.device = pick_device(options.device)
        options.warn_of_unused_keys()
        options.require_room(task.shape, max(min(options.batch_size, options.envs * options.rollout), options.envs))
        self.batch = task.batch(options.envs)
        self.space = task.observation.space
        self.memories = np.zeros((options.envs, len(task.railway.trains), options.memory), np.float32)
        state_size = self._states().shape[1]
        self.rollout = Rollout(task, options.envs, options.rollout, state_size)
        with seeded(self.random):
            self.actor = options.make_actor(task.spaces, task.actions)
            self.critic = Critic(options, self.space, state_size)
        self.both = nn.ModuleDict({"actor": self.actor, "critic": self.critic}).to(self.device)
        self.optimizer = adam(self.both, eps=1e-5)
        self.gammas = task.discounts(options.gamma, usual=DEFAULT_GAMMA).astype(np.float32)
        if options.wait_gamma is not None:
            self.gammas[WAIT] = options.wait_gamma
        self.long_episodes = rulebook_class(task.railway).ends_for_good
        self.totals: Counter[str] = Counter()
        self.actor_learns_from = 0.0

    def learn(self, progress: float) -> None:
        self.both.eval()
        for _ in range(self.options.rollout):
            self._decide()
        if self.long_episodes:
            self._close_finished()
        closed, advantages, returns = self._judge()
        self.both.train()
        self.optimizer.param_groups[0]["lr"] = self.options.learning_rate * (1 - 0.95 * progress)
        self.actor.requires_grad_(progress >= self.actor_learns_from)
        if len(closed):
            self._learn_from(closed, advantages, returns, self.options.entropy * (1 - progress))
        self.rollout.keep_open()

    def _states(self) -> Array:
        """Return what the critic sees beside each observation: what the train remembers, and perhaps all trains."""
        remembered: Array = self.memories[np.arange(self.options.envs), self.batch.turns]
        return np.hstack([remembered, self.batch.states()]) if self.options.central_critic else remembered

    def _decide(self) -> None:
        """Make one decision in each episode."""
        batch = self.batch
        rollout = self.rollout
        episodes = np.arange(self.options.envs)
        rows = rollout.count + episodes
        rollout.count += len(rows)
        rollout.observations = store(rollout.observations, rows, batch.observations, self.space)
        rollout.masks[rows] = batch.masks
        rollout.following[rows] = OPEN
        rollout.states[rows] = self._states()
        deciders = episodes, batch.turns
        logs, remembered = decide(self.actor, batch.observations, batch.masks, self.memories[deciders], self.device)
        self.memories[deciders] = remembered
        actions = (logs + self.random.gumbel(size=logs.shape)).argmax(axis=1)  # a draw with those chances
        rollout.actions[rows] = actions
        rollout.log_chances[rows] = logs[episodes, actions]
        rollout.close(rollout.latest[deciders], batch.rewards, rows)
        rollout.latest[deciders] = rows

        batch.step(actions)
        ended = np.flatnonzero(batch.outcomes)
        if len(ended):
            # A train that was cut short leaves its last decision open, so a time-out is not taken for an end.
            following = np.where(batch.terminated[ended], ENDED, OPEN)
            rollout.close(rollout.latest[ended], batch.final_rewards[ended], following)
            rollout.latest[ended] = OPEN
            self.memories[ended] = 0

    def _close_finished(self) -> None:
        """Close the last decisions of trains that have finished, which would stay open until all others have."""
        finished, rewards = self.batch.finished()
        latest = self.rollout.latest
        self.rollout.close(latest[finished], rewards[finished], np.full(np.count_nonzero(finished), ENDED))
        latest[finished] = OPEN

    @torch.no_grad()
    def _judge(self) -> tuple[Array, Tensor, Tensor]:
        """Return the rows whose outcome is known, with their advantages, and their returns in the critic's unit."""
        rollout = self.rollout
        critic = self.critic
        parts = np.array_split(np.arange(rollout.count), 1 + rollout.count // self.options.batch_size)
        expected = [critic(self._seen(rows), *self._tensors(rollout.states[rows])) for rows in parts]
        values = torch.cat(expected).cpu().numpy()
        advantages = np.empty_like(values)
        gammas = self.gammas[rollout.actions]
        estimate_advantages(rollout.rewards, values, rollout.following, gammas, self.options.gae_lambda, advantages)
        closed = np.flatnonzero(rollout.following[: rollout.count] != OPEN)
        gains, returns = self._tensors(advantages[closed], (values + advantages)[closed])
        if not len(closed):
            return closed, gains, returns
        if self.options.standardise:
            gains = (gains - gains.mean()) / (gains.std(correction=0) + 1e-8)
        return closed, gains, critic.in_own_unit(returns)

    def _learn_from(self, closed: Array, advantages: Tensor, returns: Tensor, entropy_weight: float) -> None:
        """Pass over the closed rows in random batches. With a memory, a train's decisions stay in sequences."""
        positions = np.arange(len(closed))
        if self.options.memory:
            position_of = np.full(self.rollout.count, -1)
            position_of[closed] = positions
            following = self.rollout.following[closed]
            sequences = sequences_of(
                np.where(following >= 0, position_of[np.maximum(following, 0)], -1), self.options.sequence
            )
        else:
            sequences = positions[:, None]
        batches = min(len(sequences), max(1, round(len(closed) / self.options.batch_size)))
        for _ in range(self.options.epochs):
            for batch in np.array_split(sequences[self.random.permutation(len(sequences))], batches):
                made = batch >= 0
                chosen = batch[made]
                self._update(closed[chosen], made, advantages[chosen], returns[chosen], entropy_weight)

    def _update(self, rows: Array, made: Array, advantages: Tensor, returns: Tensor, entropy_weight: float) -> None:
        """Take one gradient step. `made[sequence, step]` tells how the rows lie in sequences."""
        rollout = self.rollout
        clip = self.options.clip
        observations = self._seen(rows)
        columns = rollout.states, rollout.masks, rollout.actions, rollout.log_chances
        states, masks, actions, before = self._tensors(*(column[rows] for column in columns))
        if isinstance(self.actor, Recurrent):
            first_rows = made.sum(axis=1).cumsum() - made.sum(axis=1)
            logits = self.actor.replay(observations, states[first_rows, : self.options.memory], *self._tensors(made))
        else:
            logits = self.actor(observations)
        logs = log_chances(logits, masks)
        ratios = (logs.gather(1, actions[:, None])[:, 0] - before).exp()
        actor_loss = -torch.min(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages).mean()
        critic_loss = (self.critic.guess(observations, states) - returns).square().mean()
        entropy = -(logs.exp() * logs).sum(dim=1).mean()

        self.optimizer.zero_grad()
        (actor_loss + critic_loss - entropy_weight * entropy).backward()  # type: ignore[no-untyped-call]
        for network in (self.actor, self.critic):
            nn.utils.clip_grad_norm_(network.parameters(), LARGEST_GRADIENT)
        self.optimizer.step()
        figures = torch.stack([critic_loss, entropy, ((ratios - 1).abs() > clip).float().mean()]).tolist()
        self.totals.update(dict(zip(("critic_loss", "entropy", "clipped"), figures, strict=True)), updates=1)

    def _seen(self, rows: Array) -> Any:
        return as_tensors(self.rollout.observations[rows], self.device)

    def _tensors(self, *columns: Array) -> list[Tensor]:
        return [torch.from_numpy(column).to(self.device) for column in columns]

    def metrics(self) -> dict[str, float]:
        totals = self.totals
        self.totals = Counter()
        return {name: total / totals["updates"] for name, total in totals.items() if name != "updates"}

    def weights(self) -> Tensors:
        return arrays(self.actor.state_dict())

    def training_state(self) -> Tensors:
        return arrays(self.both.state_dict(), "online.") | moments(self.optimizer)

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        if training_state:
            load(self.both, part(training_state, "online."))
            load_moments(self.optimizer, training_state)
        else:
            load(self.actor, part(weights))
            self.actor_learns_from = CRITIC_ALONE


class PPOPolicy(ChancePolicy):
    """This policy takes the likeliest action. With `memory`, it keeps one for each train of each episode."""

    options: PPOOptions
    keeps_of_training = (CRITIC,)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint, PPOOptions(**checkpoint.algo))
        self.same_every_time = not self.options.memory
        self._memories: defaultdict[int, dict[int, Array]] = defaultdict(dict)  # by episode, then by train

    @property
    def _remembers(self) -> bool:
        return bool(self.options.memory)

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make_actor([space], actions)

    def begin_episode(self, episode: int = 0) -> None:
        self._memories.pop(episode, None)

    def choose(self, observations: Seen, masks: Array, deciders: Deciders | None = None) -> Array:
        actions: Array = self._log_chances(observations, masks, deciders).argmax(axis=1)
        return actions

    def action_values(self, observations: Seen, masks: Array) -> Array | None:
        return None if self._remembers else super().action_values(observations, masks)

    def modules(self) -> dict[str, nn.Module]:
        return super().modules() | ({"critic": self._critic} if self._critic else {})

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        """Give values too, where they mean what a search needs: the chance that all trains finish, and how soon."""
        priors = super().guidance(observations, masks, railway)
        if not (self._critic and reward_of(railway).only_at_the_end) or self.options.central_critic:
            return priors
        discount = (self.options.gamma or DEFAULT_GAMMA) ** (1 / len(railway.trains))  # of a train's own decisions
        return Guidance(priors.logits, outputs_of(self._critic, observations, self.device), discount)

    @cached_property
    def _critic(self) -> Critic | None:
        """Return the critic as it was when the training ended, if the checkpoint has it."""
        stored = part(self.checkpoint.training, CRITIC)
        if not stored:
            return None
        joint_layers = [
            tensor for name, tensor in sorted(stored.items()) if name.startswith("joint.") and tensor.ndim == 2
        ]
        state_size = joint_layers[0].shape[1] - SUMMARY if joint_layers else 0
        with torch.random.fork_rng(devices=[]):
            critic = Critic(self.options, space_with(self.checkpoint.shape, self.checkpoint.integers), state_size)
        load(critic, stored)
        return critic.to(self.device).eval()

    def _log_chances(self, observations: Seen, masks: Array, deciders: Deciders | None) -> Array:
        actor = self.network_for(observations, masks)
        if not self._remembers:
            return decide(actor, observations, masks, np.zeros(0), self.device)[0]
        if deciders is None:
            raise InputError("a policy with a memory must know who decides; use act, decide or play, or pass deciders")
        owners = np.column_stack(deciders).tolist()
        blank = np.zeros(self.options.memory, np.float32)
        before = np.stack([self._memories[episode].get(train, blank) for episode, train in owners])
        logs, after = decide(actor, observations, masks, before, self.device)
        for (episode, train), memory in zip(owners, after, strict=True):
            self._memories[episode][train] = memory
        return logs


register_learner("ppo", PPO, PPOPolicy, PPOOptions)
