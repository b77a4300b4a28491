"""What `imitation` and `alphazero` share: a store of decisions with their targets, and a network fitted to them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from marl_rail.errors import require_at_least, require_whole
from marl_rail.learners.base import LearnerInTurn, Task
from marl_rail.learners.gradient import GradientLearner
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.tensors import as_tensors, pick_device, seeded
from marl_rail.observations.arrays import Seen, number_count, shape_of, store, zero_rows
from marl_rail.sim.tables import Array

STORE_BYTES = 1_000_000_000


@dataclass
class SupervisedOptions(NetworkOptions):
    """A step gathers `fresh` new decisions, and makes one update."""

    learning_rate: float = 2e-3  # falls linearly to a fiftieth
    batch_size: int = 256
    fresh: int = 48
    replay: int = 200_000  # decisions; fewer if they would take more than 1 GB

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**6, batch_size=self.batch_size, fresh=self.fresh)
        require_whole(1000, 10**7, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate)

    def rate_at(self, progress: float) -> float:
        """Return the learning rate at this share of the training."""
        return self.learning_rate * (1 - 0.98 * progress)


class SupervisedLearner(GradientLearner, LearnerInTurn):
    """A subclass writes `gather`, which calls `keep`, and `losses`. Each decision has a target for each output."""

    def __init__(self, options: SupervisedOptions, task: Task, outputs: int) -> None:
        self.options = options
        self.task = task
        self.device = pick_device(options.device)
        options.warn_of_unused_keys()
        options.require_room(task.shape, options.batch_size)
        with seeded(task.random):
            super().__init__(options.make_for_all(task.spaces, outputs).to(self.device))
        numbers = max(number_count(shape_of(space)) for space in task.spaces)
        capacity = max(1, min(options.replay, STORE_BYTES // 4 // numbers))
        self.observations = zero_rows(task.observation.space, capacity)
        self.masks = np.zeros((capacity, task.actions), np.int8)
        self.targets = np.zeros((capacity, outputs), np.float32)
        self.count = 0  # of all decisions so far, with those that newer ones have replaced
        self.wanted = 0
        self.totals: Counter[str] = Counter()

    def gather(self, decisions: int) -> None:
        """Keep about so many new decisions. Any that are missing, or too many, count in the next step."""
        raise NotImplementedError

    def losses(self, outputs: Tensor, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """Return the parts of the loss, under the names by which they are logged."""
        raise NotImplementedError

    def keep(self, seen: Seen, masks: Array, targets: Array) -> None:
        """Store these rows in place of the oldest."""
        slots = (self.count + np.arange(len(masks))) % len(self.masks)
        self.observations = store(self.observations, slots, seen, self.task.observation.space)
        self.masks[slots] = masks
        self.targets[slots] = targets
        self.count += len(slots)

    def learn(self, progress: float) -> None:
        self.wanted += self.options.fresh
        if self.count < self.wanted:
            self.network.eval()
            self.gather(self.wanted - self.count)
        if not self.count:
            return
        self.network.train()
        rows = self.task.random.integers(min(self.count, len(self.masks)), size=self.options.batch_size)
        outputs = self.network(as_tensors(self.observations[rows], self.device))
        masks = as_tensors(self.masks[rows], self.device) != 0
        losses = self.losses(outputs, masks, as_tensors(self.targets[rows], self.device))
        self.descend(torch.stack(list(losses.values())).sum(), self.options.rate_at(progress))
        self.totals.update({name: loss.item() for name, loss in losses.items()}, updates=1)

    def metrics(self) -> dict[str, float]:
        totals = self.totals
        self.totals = Counter()
        means = {name: total / totals["updates"] for name, total in totals.items() if name != "updates"}
        return {"lessons": self.count, **means}
