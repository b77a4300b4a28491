"""Policy iteration with rollouts and a classifier (Lagoudakis and Parr, 2003).

The network plays a batch of episodes. At their decisions, each action is tried in a copy of the state, and the network
is fitted to rank the actions by the costs of those rollouts. It needs no reward and no value function.
"""

from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from marl_rail.errors import require
from marl_rail.learners.base import InTurnLearner, NetworkLearner, Task
from marl_rail.learners.distributed import mean_over_workers, min_over_workers
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.rollout_options import RolloutOptions
from marl_rail.learners.rollout_samplers import RolloutSampler, Sampler, TeacherSampler
from marl_rail.learners.schedules import anneal_learning_rate
from marl_rail.models.tensors import as_tensors, pick_device, seeded
from marl_rail.railway.mixtures import Mixture
from marl_rail.railway.model import Railway
from marl_rail.runtime.stopwatch import Stopwatch, stopwatch
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE

FINAL_LEARNING_RATE_FRACTION = 0.02
MAX_WORKERS = 256
MAX_UPDATES = 4  # after one step of the episodes
WORKER_SECONDS = 0.3  # for which several workers sample between their updates
UPDATE_SHARE = 0.5  # of the time that such a step took, after which no further update begins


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
        self.device = next(self.network.parameters()).device
        self.samplers = [self._sampler(options, task), *(self._sampler_of(*other) for other in others)]
        self.used = np.zeros(len(self.samplers))  # seconds or steps, divided by the share

    def _sampler(self, options: RolloutOptions, task: Task) -> Sampler:
        sampler_class = TeacherSampler if options.teacher else RolloutSampler
        return sampler_class(options, task, self.network)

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
        return self._sampler(options, replace(task, observation=observation))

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
        scores = self.network(as_tensors(buffer.observations[slots], self.device))
        costs = as_tensors(buffer.targets[slots], self.device)
        tried = as_tensors(buffer.masks[slots], self.device) != 0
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
