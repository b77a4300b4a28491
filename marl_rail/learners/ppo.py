"""Proximal policy optimisation (Schulman et al., 2017), with one actor and one critic that all trains share.

Each train is a trajectory of its own decisions. With `central_critic`, the critic also sees all trains (MAPPO, Yu et
al., 2022); without it, only what the train sees (IPPO).
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from marl_rail._compile.jit import kernel
from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import Learner, Task
from marl_rail.learners.registry import register_learner
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.networks import Layers, make_network, require_room, require_widths, stored_network
from marl_rail.models.tensors import arrays, load, load_moments, moments, part, pick_device, seeded
from marl_rail.sim.rulebooks.registry import rulebook_class
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

OPEN, ENDED = -1, -2  # in place of a train's next decision: not known (yet), or there is none
MASKED = -1e9  # a logit; infinity would make the entropy undefined
LARGEST_GRADIENT = 0.5
ROLLOUT_BYTES = 1_000_000_000
SUMMARY = 64  # numbers in which a central critic sums up the train's own observation
SCALE_RATE = 0.05  # at which the critic's unit follows the returns


@dataclass
class PPOOptions:
    """A step is `rollout` decisions in each of `envs` episodes, and `epochs` passes over them."""

    name: str = "ppo"
    network: str = "layers"  # or a plug-in
    hidden: list[int] = field(default_factory=lambda: [256, 128])  # widths of the dense layers
    channels: list[int] = field(default_factory=lambda: [16, 32])  # of the convolutions, for images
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
    device: str = "auto"  # a GPU where there is one; or a torch device

    def __post_init__(self) -> None:
        require_whole(1, 10**6, envs=self.envs, rollout=self.rollout, epochs=self.epochs, batch_size=self.batch_size)
        require_share(
            gamma=self.gamma or 0, wait_gamma=self.wait_gamma or 0, gae_lambda=self.gae_lambda, clip=self.clip
        )
        require_at_least(0, entropy=self.entropy, learning_rate=self.learning_rate)
        require_widths(self.hidden, self.channels)

    def make(self, shape: tuple[int, ...], outputs: int) -> nn.Module:
        return make_network(self.network, shape, outputs, self.hidden, self.channels)


class Rollout:
    """Decisions in the order in which they were made. Each points to the same train's next one."""

    def __init__(self, task: Task, options: PPOOptions, state_size: int) -> None:
        trains = len(task.railway.trains)
        rows = options.envs * (options.rollout + trains)
        needed = 4 * rows * (math.prod(task.shape) + state_size)
        require(needed <= ROLLOUT_BYTES, f"a rollout would take {needed / 1e9:.1f} GB; lower algo.envs or algo.rollout")
        self.observations = np.zeros((rows, *task.shape), np.float32)
        self.states = np.zeros((rows, state_size), np.float32)
        self.masks = np.zeros((rows, task.actions), bool)
        self.actions = np.zeros(rows, np.int64)
        self.following = np.zeros(rows, np.int64)
        self.log_chances = np.zeros(rows, np.float32)
        self.rewards = np.zeros(rows, np.float32)
        self.latest = np.full((options.envs, trains), OPEN)  # each train's last decision
        self.count = 0

    def close(self, rows: Array, rewards: Array, following: Array) -> None:
        """Say what came of the decisions in `rows`. OPEN stands for a train that has made none."""
        made = rows != OPEN
        self.rewards[rows[made]], self.following[rows[made]] = rewards[made], following[made]

    def keep_open(self) -> None:
        """Begin the next rollout with the decisions whose outcome is still to come."""
        rows = self.latest[self.latest != OPEN]
        for column in (self.observations, self.states, self.masks, self.actions, self.log_chances, self.following):
            column[: len(rows)] = column[rows]
        self.latest[self.latest != OPEN] = np.arange(len(rows))
        self.count = len(rows)


@kernel
def estimate_advantages(
    rewards: Array, values: Array, following: Array, gammas: Array, decay: float, advantages: Array
) -> None:
    """Generalised advantage estimation along each train's own decisions. An open one lends only its value."""
    for row in range(len(values) - 1, -1, -1):
        after = following[row]
        ahead = values[after] + decay * advantages[after] if after >= 0 else 0.0
        advantages[row] = 0.0 if after == OPEN else rewards[row] + gammas[row] * ahead - values[row]


class Critic(nn.Module):
    """It predicts returns in units of their spread, so that rewards of any size work."""

    mean: Tensor
    spread: Tensor

    def __init__(self, options: PPOOptions, shape: tuple[int, ...], state_size: int) -> None:
        super().__init__()
        self.own = options.make(shape, SUMMARY if state_size else 1)
        self.joint = Layers((SUMMARY + state_size,), 1, options.hidden[-1:], []) if state_size else None
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("spread", torch.zeros(()))

    def forward(self, observations: Tensor, states: Tensor) -> Tensor:
        own: Tensor = self.own(observations)
        return (own if self.joint is None else self.joint(torch.cat([own, states], dim=1)))[:, 0]

    def in_own_unit(self, returns: Tensor) -> Tensor:
        rate = SCALE_RATE if self.spread else 1.0
        self.mean.lerp_(returns.mean(), rate)
        self.spread.lerp_(returns.std(correction=0), rate)
        return (returns - self.mean) / (self.spread + 1e-6)


def log_chances(actor: nn.Module, observations: Tensor, masks: Tensor) -> Tensor:
    logits: Tensor = actor(observations)
    return logits.masked_fill(~masks, MASKED).log_softmax(dim=1)


class PPO(Learner):
    def __init__(self, options: PPOOptions, task: Task) -> None:
        self.options = options
        self.random = task.random
        self.device = pick_device(options.device)
        require_room(options, task.shape, max(min(options.batch_size, options.envs * options.rollout), options.envs))
        self.batch = task.batch(options.envs)
        state_size = self.batch.states().shape[1] if options.central_critic else 0
        self.rollout = Rollout(task, options, state_size)
        with seeded(self.random):
            self.actor = options.make(task.shape, task.actions)
            self.critic = Critic(options, task.shape, state_size)
        self.both = nn.ModuleDict({"actor": self.actor, "critic": self.critic}).to(self.device)
        self.optimizer = torch.optim.Adam(self.both.parameters(), eps=1e-5, fused=True)
        self.gammas = task.discounts(options.gamma, usual=0.98).astype(np.float32)
        if options.wait_gamma is not None:
            self.gammas[WAIT] = options.wait_gamma
        self.long_episodes = rulebook_class(task.railway).ends_for_good
        self.totals: Counter[str] = Counter()

    def learn(self, progress: float) -> None:
        self.both.eval()
        for _ in range(self.options.rollout):
            self._decide()
        if self.long_episodes:
            self._close_finished()
        closed, advantages, returns = self._judge()
        self.both.train()
        self.optimizer.param_groups[0]["lr"] = self.options.learning_rate * (1 - 0.95 * progress)
        for _ in range(self.options.epochs if len(closed) else 0):
            order = self.random.permutation(len(closed))
            for chosen in np.array_split(order, max(1, round(len(order) / self.options.batch_size))):
                self._update(closed[chosen], advantages[chosen], returns[chosen], self.options.entropy * (1 - progress))
        self.rollout.keep_open()

    @torch.no_grad()
    def _decide(self) -> None:
        """One decision in each episode."""
        batch = self.batch
        rollout = self.rollout
        episodes = np.arange(self.options.envs)
        rows = rollout.count + episodes
        rollout.count += len(rows)
        rollout.observations[rows] = batch.observations
        rollout.masks[rows] = batch.masks
        rollout.following[rows] = OPEN
        if self.options.central_critic:
            rollout.states[rows] = batch.states()
        logs = log_chances(self.actor, *self._tensors(batch.observations, rollout.masks[rows])).cpu().numpy()
        actions = (logs + self.random.gumbel(size=logs.shape)).argmax(axis=1)  # a draw with those chances
        rollout.actions[rows], rollout.log_chances[rows] = actions, logs[episodes, actions]
        rollout.close(rollout.latest[episodes, batch.turns], batch.rewards, rows)
        rollout.latest[episodes, batch.turns] = rows

        batch.step(actions)
        if (ended := np.flatnonzero(batch.outcomes)).size:
            # A train that was cut short leaves its last decision open, so a time-out is not taken for an end.
            following = np.where(batch.terminated[ended], ENDED, OPEN)
            rollout.close(rollout.latest[ended], batch.final_rewards[ended], following)
            rollout.latest[ended] = OPEN

    def _close_finished(self) -> None:
        """Or a train's last decision would stay open for many rollouts, until the others have finished too."""
        finished, rewards = self.batch.finished()
        latest = self.rollout.latest
        self.rollout.close(latest[finished], rewards[finished], np.full(np.count_nonzero(finished), ENDED))
        latest[finished] = OPEN

    @torch.no_grad()
    def _judge(self) -> tuple[Array, Tensor, Tensor]:
        """The rows whose outcome is known, with their advantages, and their returns in the critic's unit."""
        rollout = self.rollout
        critic = self.critic
        parts = np.array_split(np.arange(rollout.count), 1 + rollout.count // self.options.batch_size)
        guesses = torch.cat([critic(*self._tensors(rollout.observations[k], rollout.states[k])) for k in parts])
        values = (critic.mean + critic.spread * guesses).cpu().numpy()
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

    def _update(self, rows: Array, advantages: Tensor, returns: Tensor, entropy_weight: float) -> None:
        rollout = self.rollout
        clip = self.options.clip
        columns = rollout.observations, rollout.states, rollout.masks, rollout.actions, rollout.log_chances
        observations, states, masks, actions, before = self._tensors(*(column[rows] for column in columns))
        logs = log_chances(self.actor, observations, masks)
        ratios = (logs.gather(1, actions[:, None])[:, 0] - before).exp()
        actor_loss = -torch.min(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages).mean()
        critic_loss = (self.critic(observations, states) - returns).square().mean()
        entropy = -(logs.exp() * logs).sum(dim=1).mean()

        self.optimizer.zero_grad()
        (actor_loss + critic_loss - entropy_weight * entropy).backward()
        for network in (self.actor, self.critic):
            nn.utils.clip_grad_norm_(network.parameters(), LARGEST_GRADIENT, foreach=True)
        self.optimizer.step()
        figures = torch.stack([critic_loss, entropy, ((ratios - 1).abs() > clip).float().mean()]).tolist()
        self.totals.update(dict(zip(("critic_loss", "entropy", "clipped"), figures, strict=True)), updates=1)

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


class PPOPolicy(TrainedPolicy):
    """Takes the likeliest action."""

    same_every_time = True
    value_name = "Chance"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        options = PPOOptions(**checkpoint.algo)
        make = partial(options.make, tuple(checkpoint.shape), checkpoint.actions)
        self.actor = stored_network(checkpoint, options.network, make)

    def choose(self, observations: Array, masks: Array) -> Array:
        return self._log_chances(observations, masks).argmax(dim=1).numpy()

    def action_values(self, observations: Array, masks: Array) -> Array:
        return self._log_chances(observations, masks).exp().numpy()

    def _log_chances(self, observations: Array, masks: Array) -> Tensor:
        with torch.inference_mode():
            return log_chances(self.actor, torch.from_numpy(observations).float(), torch.from_numpy(masks != 0))


register_learner("ppo", PPO, PPOPolicy, PPOOptions)
