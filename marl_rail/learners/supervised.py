"""Supervised learning from a replay buffer, which `imitation` and `alphazero` share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from marl_rail.errors import require_at_least, require_whole
from marl_rail.learners.base import InTurnLearner, Task
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.schedules import anneal_learning_rate
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.tensors import as_tensors, pick_device, seeded

MAX_BUFFER_BYTES = 1_000_000_000
FINAL_LEARNING_RATE_FRACTION = 0.02


@dataclass
class SupervisedOptions(NetworkOptions):
    """A step collects `fresh` new samples, and makes one update on a minibatch."""

    learning_rate: float = 2e-3  # Adam's learning rate, which falls linearly to a fiftieth
    batch_size: int = 256  # the samples in a minibatch
    fresh: int = 48  # the new samples for each update; lower it for a slow teacher
    replay: int = 200_000  # the replay buffer's capacity; less if it would take more than 1 GB

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**6, batch_size=self.batch_size, fresh=self.fresh)
        require_whole(1000, 10**7, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate)


def network_and_buffer(options: SupervisedOptions, task: Task, outputs: int) -> tuple[nn.Module, ReplayBuffer]:
    """Return the network that the options describe, and a replay buffer with a target for each of its outputs."""
    device = pick_device(options.device)
    options.require_room(task.shape, options.batch_size)
    with seeded(task.random):
        network = options.make_for_all(task.spaces, outputs).to(device)
    capacity = max(1, min(options.replay, MAX_BUFFER_BYTES // 4 // task.max_observation_size))
    return network, ReplayBuffer(task.observation.space, capacity, task.actions, outputs)


class SupervisedLearner(GradientLearner, InTurnLearner):
    """Fits a network to the targets in a replay buffer. A subclass writes `collect` and `losses`."""

    def __init__(self, options: SupervisedOptions, task: Task, network: nn.Module, buffer: ReplayBuffer) -> None:
        super().__init__(network)
        self.options = options
        self.task = task
        self.buffer = buffer
        self.device = next(network.parameters()).device
        self.samples_due = 0

    def collect(self, samples: int) -> None:
        """Add about so many samples to the buffer. Any that are missing, or too many, count in the next step."""
        raise NotImplementedError

    def losses(self, observations: Any, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """Return the terms of a minibatch's loss, under the names by which they are logged."""
        raise NotImplementedError

    def learn(self, progress: float) -> None:
        options = self.options
        buffer = self.buffer
        self.samples_due += options.fresh
        if buffer.count < self.samples_due:
            self.network.eval()
            before = buffer.count
            self.collect(self.samples_due - before)
            self.task.tally.decisions += buffer.count - before
        if not buffer.count:
            return
        self.network.train()
        slots = buffer.sample_slots(self.task.random, options.batch_size)
        observations = as_tensors(buffer.observations[slots], self.device)
        masks = as_tensors(buffer.masks[slots], self.device) != 0
        losses = self.losses(observations, masks, as_tensors(buffer.targets[slots], self.device))
        anneal_learning_rate(self.optimizer, options.learning_rate, progress, FINAL_LEARNING_RATE_FRACTION)
        self.gradient_step(torch.stack(list(losses.values())).sum())
        self.logged.add(**{name: loss.detach() for name, loss in losses.items()})

    def metrics(self) -> dict[str, float]:
        return {"samples": self.buffer.count, **super().metrics()}
