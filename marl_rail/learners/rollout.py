"""Policy iteration with rollouts and a classifier (Lagoudakis and Parr, 2003).

The network plays a batch of episodes. At their decisions, each action is tried in a copy of the state, and the network
is fitted to rank the actions by the costs of those rollouts. It needs no reward and no value function.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from glob import glob
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from marl_rail.errors import naming, require, require_at_least, require_share, require_whole
from marl_rail.formats.environments.environment_file import changed
from marl_rail.learners.base import InTurnLearner, NetworkLearner, Task
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.distributed import mean_over_workers, min_over_workers
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.rollout_costs import describe_turns, rollout_costs
from marl_rail.learners.schedules import anneal_learning_rate
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.tensors import as_tensors, pick_device, predict, seeded
from marl_rail.observations.arrays import Seen, best_of
from marl_rail.railway.mixtures import Mixture
from marl_rail.railway.model import NONE, Railway
from marl_rail.runtime.stopwatch import Stopwatch, stopwatch
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE
from marl_rail.sim.state import RUNNING
from marl_rail.sim.tables import Array

MAX_BUFFER_BYTES = 1_000_000_000  # for each environment
FINAL_LEARNING_RATE_FRACTION = 0.02
RAILWAY_KEYS = "trains", "size", "rules"
OWN_KEYS = (
    "share",
    "envs",
    "horizon",
    "network_horizon",
    "rollout_share",
    "margin",
    "clip",
    "max_decisions",
    "batch_size",
    "replay",
)
MAX_WORKERS = 256
MAX_UPDATES = 4  # after one step of the episodes
WORKER_SECONDS = 0.3  # for which several workers sample between their updates
UPDATE_SHARE = 0.5  # of the time that such a step took, after which no further update begins
EPISODES_PER_LAYOUT = 2  # with more, the network learns the layouts by heart
AVERAGING_RATE = 0.03  # at which an episode's typical run and typical difference in cost follow its decisions


@dataclass
class RolloutOptions(NetworkOptions):
    """A step is one decision in each of `envs` episodes with its rollouts, and one update on a minibatch."""

    name: str = "rollout"
    width: int = 64
    depth: int = 2
    # Further environments of any kind, on which the same network trains.
    others: list[Any] = field(default_factory=list)
    share: float = 1.0  # the share of the training time that `env` gets, against the shares of the others
    envs: int = 160  # the number of episodes that are played side by side; fresh samples matter more than updates
    # A generated episode is replaced after so many decisions, or saturated ones would give most samples.
    max_decisions: int = 400
    horizon: float = 12.0  # the length of a rollout, in runs between two places where trains can pass
    # For so many of those runs the network itself decides, which is far slower, and then `safe`.
    network_horizon: float = 0.0
    rollout_share: float = 1.0  # the share of the decisions at which the actions are tried
    max_tried: int = 4  # the most actions that are tried at one decision
    # Added to the cost of every action but that of `safe`, so that the network does not act on noise; its unit is the
    # typical difference between two actions in the episode.
    margin: float = 0.08
    clip: float = 8.0  # the largest weight of a pair of actions, in the same unit
    epsilon: float = 0.02  # the probability of a random action in the episodes themselves
    learning_rate: float = 2e-3  # Adam's learning rate, which falls linearly to a fiftieth
    batch_size: int = 256  # the decisions in a minibatch
    replay: int = 200_000  # the capacity of each environment's replay buffer; less if it would take more than 1 GB

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**5, envs=self.envs, batch_size=self.batch_size)
        require_whole(1, 10**9, max_decisions=self.max_decisions)
        require_whole(2, 1000, max_tried=self.max_tried)
        require_whole(self.envs, 10**7, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate, margin=self.margin, network_horizon=self.network_horizon)
        require_share(rollout_share=self.rollout_share, epsilon=self.epsilon)
        for key in ("horizon", "clip", "rollout_share", "share"):
            require(0 < getattr(self, key) < 10**6, f"algo.{key} must be more than 0, not {getattr(self, key)}")
        require(self.network_horizon <= self.horizon, "algo.network_horizon cannot be longer than algo.horizon")

    def for_other(self, other: Any) -> tuple[str, dict[str, Any], "RolloutOptions"]:
        """Return the environment that an entry of `others` names, its RAILWAY_KEYS, and its options."""
        keys = dict(other) if isinstance(other, Mapping) else {"env": other}
        env = keys.pop("env", None)
        require(isinstance(env, str), f"each of algo.others is a name, a path or a dict with the key env, not {other}")
        railway_keys = {key: keys.pop(key) for key in RAILWAY_KEYS if key in keys}
        known = ", ".join(("env", *RAILWAY_KEYS, *OWN_KEYS))
        for key in keys:
            require(key in OWN_KEYS, f"algo.others takes no key {key}; the keys are {known}")
        with naming(f"algo.others, {env}"):
            return env, railway_keys, changed(replace(self, share=1.0, others=[]), keys)


def ranking_loss(scores: Tensor, costs: Tensor, tried: Tensor, clip: float) -> Tensor:
    """Return the logistic loss on which action of each pair is cheaper, weighted by the difference in their costs.

    With that weight, the action with the lower expected cost gets the higher score.
    """
    count = int(tried.sum(dim=1).max())
    columns = tried.argsort(dim=1, descending=True, stable=True)[:, :count]  # a railway may have many more actions
    scores, costs, tried = (each.gather(1, columns) for each in (scores, costs, tried))
    savings = (costs[:, None, :] - costs[:, :, None]).clamp(0, clip)  # of the first action against the second
    weights = savings * (tried[:, None, :] & tried[:, :, None])
    losses = weights * softplus(scores[:, None, :] - scores[:, :, None])
    return (losses.sum(dim=(1, 2)) / (tried.sum(dim=1) - 1).clamp(min=1)).mean()


class Sampler:
    """Plays the episodes of one environment, and keeps the costs of their actions in a replay buffer."""

    def __init__(self, options: RolloutOptions, task: Task, network: nn.Module) -> None:
        self.options = options
        self.random = task.random
        self.network = network
        self.device = next(network.parameters()).device
        self.batch = task.batch(options.envs, layouts=math.ceil(options.envs / EPISODES_PER_LAYOUT))
        capacity = max(options.envs, min(options.replay, MAX_BUFFER_BYTES // 4 // task.max_observation_size))
        self.buffer = ReplayBuffer(task.observation.space, capacity, task.actions, targets=task.actions)
        self.typical_runs = describe_turns(self.batch)[0].astype(float)
        self.typical_differences = np.zeros(options.envs)
        self.decisions = np.zeros(options.envs, np.int64)  # of each episode so far
        self.max_decisions = options.max_decisions if task.railway.is_generated else math.inf

    def choose(self, observations: Seen, masks: Array) -> Array:
        return best_of(predict(self.network, observations, self.device), masks)

    def step(self) -> None:
        """Try the actions of each episode's present decision, and then make it."""
        options = self.options
        batch = self.batch
        greedy = self.choose(batch.observations, batch.masks)
        runs, defaults = describe_turns(batch)
        self.typical_runs += AVERAGING_RATE * (runs - self.typical_runs)
        tried = self._actions_to_try(greedy, defaults)
        ends = batch.ticks + np.ceil(options.horizon * self.typical_runs).astype(np.int64)
        choose_until = batch.ticks + np.ceil(options.network_horizon * self.typical_runs).astype(np.int64)
        sampled = np.flatnonzero(tried.any(axis=1))
        if len(sampled):
            costs = rollout_costs(batch, tried, ends, self.choose, choose_until)
            targets = self._normalised(costs[sampled], tried[sampled], sampled) + options.margin
            targets[np.arange(len(sampled)), defaults[sampled]] -= options.margin
            self.buffer.add(batch.observations[sampled], tried[sampled], targets)

        at_random = (self.random.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        batch.step(np.where(self.random.random(len(greedy)) < options.epsilon, at_random, greedy))
        self._replace_spent_episodes()

    def _replace_spent_episodes(self) -> None:
        """Begin again where an episode has made too many decisions, or has none to make."""
        self.decisions += 1
        self.decisions[self.batch.outcomes != RUNNING] = 0
        spent = np.flatnonzero((self.decisions >= self.max_decisions) | (self.batch.turns == NONE))
        self.batch.restart(spent)
        self.decisions[spent] = 0

    def _actions_to_try(self, greedy: Array, defaults: Array) -> Array:
        """Mark the network's action, that of first come, and others at random, at a share of the decisions."""
        masks = self.batch.masks
        episodes = np.arange(len(masks))
        preference = self.random.random(masks.shape) + 2 * masks
        preference[episodes, greedy] += 1
        preference[episodes, defaults] += 1
        is_preferred = (-preference).argsort(axis=1).argsort(axis=1) < self.options.max_tried
        is_sampled = (self.random.random(len(masks)) < self.options.rollout_share) & (masks.sum(axis=1) > 1)
        tried: Array = is_preferred & (masks != 0) & is_sampled[:, None]
        return tried

    def _normalised(self, costs: Array, tried: Array, episodes: Array) -> Array:
        """Return the costs above the least, in typical differences, so that all railways count alike."""
        is_finite = tried & np.isfinite(costs)
        least = np.where(is_finite, costs, np.inf).min(axis=1, keepdims=True)
        above = np.subtract(costs, least, out=np.zeros_like(costs), where=is_finite)
        differences = above.sum(axis=1) / np.maximum(1, is_finite.sum(axis=1) - 1)
        typical = self.typical_differences[episodes]
        typical += np.where(typical > 0, AVERAGING_RATE, 1.0) * (differences - typical)
        self.typical_differences[episodes] = typical
        normalised: Array = above / np.maximum(typical, 1e-9)[:, None]
        normalised[tried & ~is_finite] = normalised.max() + self.options.clip
        return normalised


class RolloutLearner(GradientLearner, InTurnLearner, NetworkLearner):
    """Several environments take turns. They share the network, and each has its own replay buffer.

    Where the clock ends the training, they share the time, and samples that were slow to get serve more updates.
    On a cluster, each worker has its own episodes and buffers, and the workers average their gradients.
    """

    min_steps = 200
    keeps_best = False  # a few saturated episodes would decide, and validation knows nothing of `others`
    possible_actions = PRECEDENCE, MOVES
    needs_safety_mask = True

    @staticmethod
    def max_workers(options: RolloutOptions) -> int:
        return MAX_WORKERS

    def __init__(self, options: RolloutOptions, task: Task) -> None:
        options.require_room(task.shape, max(options.batch_size, options.envs))
        with seeded(task.random):
            super().__init__(
                options.make_for_all(task.spaces, task.actions).to(pick_device(options.device)), task.workers
            )
        self.options = options
        self.task = task
        others = [options.for_other(other) for other in options.others]
        self.samplers = [Sampler(options, task, self.network), *(self._sampler_of(*other) for other in others)]
        self.used = np.zeros(len(self.samplers))  # seconds or steps, divided by the share

    def _sampler_of(self, env: str, railway_keys: dict[str, Any], options: RolloutOptions) -> Sampler:
        """Return the sampler of one of `others`. The railways that match a pattern take turns."""
        task = self.task
        fits_any_railway = self.options.network_name == "attention" and task.action_space == PRECEDENCE
        require(fits_any_railway, "algo.others needs algo.network=attention and actions=precedence")
        assert task.load_railway
        paths = [env] if Path(env).exists() else sorted(glob(env)) or [env]  # noqa: PTH207 (it may be absolute)
        railways = tuple(task.load_railway(path, **railway_keys) for path in paths)
        railway = Mixture(railways).as_railway(env) if len(railways) > 1 else railways[0]
        observation = task.observation.on(railway)
        return Sampler(options, replace(task, observation=observation), self.network)

    def learn(self, progress: float) -> None:
        turn = int(self.used.argmin())
        sampler = self.samplers[turn]
        anneal_learning_rate(self.optimizer, self.options.learning_rate, progress, FINAL_LEARNING_RATE_FRACTION)
        with stopwatch() as watch:
            self.network.eval()
            steps = self._sample(sampler, watch)
            sampling = self._agreed(watch.seconds)
            self.network.train()
            for update in range(1, 1 + steps * (MAX_UPDATES if self.task.timed else 1)):
                self._update(sampler)
                if update >= steps and self._agreed(watch.seconds) > (1 + UPDATE_SHARE) * sampling:
                    break
        self.used[turn] += (self._agreed(watch.seconds) if self.task.timed else 1) / sampler.options.share

    def _sample(self, sampler: Sampler, watch: Stopwatch) -> int:
        """Step the episodes, and return how often, as a mean over the workers.

        A step takes far longer on some railways than on others. So where the clock counts, each of several workers
        steps for the same time, and none waits long for the slowest.
        """
        sampler.step()
        steps = 1
        while self.workers > 1 and self.task.timed and watch.seconds < WORKER_SECONDS:
            sampler.step()
            steps += 1
        return round(float(mean_over_workers(torch.tensor([float(steps)]), self.workers)))

    def _agreed(self, number: float) -> float:
        """Return the largest of every worker's number, so that all of them take the same steps."""
        return -min_over_workers(-number, self.workers)

    def _update(self, sampler: Sampler) -> None:
        """Take one gradient step on a minibatch of the sampler's buffer."""
        buffer = sampler.buffer
        if not min_over_workers(buffer.count, self.workers):
            return
        slots = buffer.sample_slots(self.task.random, sampler.options.batch_size)
        scores = self.network(as_tensors(buffer.observations[slots], sampler.device))
        costs = as_tensors(buffer.targets[slots], sampler.device)
        tried = as_tensors(buffer.masks[slots], sampler.device) != 0
        loss = ranking_loss(scores, costs, tried, sampler.options.clip)
        self.gradient_step(loss)
        self.logged.add(loss=loss.detach())

    def metrics(self) -> dict[str, float]:
        samples = sum(sampler.buffer.count for sampler in self.samplers)
        samples = round(
            self.workers * float(mean_over_workers(torch.tensor([samples], dtype=torch.float64), self.workers))
        )
        return {"samples": samples, **super().metrics()}


class RolloutPolicy(CategoricalPolicy):
    """Takes the action with the highest score. It always runs under the safety mask, as it was trained."""

    options_class = RolloutOptions

    def masked(self, railway: Railway, asked: bool) -> bool:
        return True


register_learner("rollout", RolloutLearner, RolloutPolicy, RolloutOptions)
