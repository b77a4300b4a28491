"""The dispatcher's network in torch, for training. rival_scoring.py runs the same weights in the kernel."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from marl_rail.sim.tables import Array

UPDATES = 40
BATCH_SIZE = 512
WEIGHT_DECAY = 0.02
OUTLIER = 3.0  # the delta of the Huber loss, and the largest weight of a sample in imitation


def scores(network: Tensor, features: Tensor) -> Tensor:
    """Return the network's score for each row of a rival's features."""
    totals = features @ network[:, :-1].T
    return totals[:, :-1].relu() @ network[:-1, -1] + totals[:, -1]


class RivalTrainer:
    """Fits the scores to the rewards of giving way or, with `imitate`, to their signs."""

    def __init__(self, network: Array, imitate: bool) -> None:
        self._network = torch.tensor(network, dtype=torch.float32, requires_grad=True)
        self._imitate = imitate
        self.optimizer = torch.optim.AdamW([self._network], weight_decay=WEIGHT_DECAY, fused=True)

    def network(self) -> Array:
        """Return a copy of the weights."""
        return self._network.detach().numpy().copy()

    def load(self, network: Array) -> None:
        self._network.data.copy_(torch.tensor(network))

    def fit(self, features: Array, rewards: Array, random: np.random.Generator) -> float:
        """Make some updates on random minibatches of the samples, and return their mean loss."""
        total = 0.0
        for rows in random.integers(len(rewards), size=(UPDATES, BATCH_SIZE)):
            score = scores(self._network, torch.from_numpy(features[rows]))
            reward = torch.from_numpy(rewards[rows])
            if self._imitate:
                loss = binary_cross_entropy_with_logits(score, (reward > 0).float(), reward.abs().clamp(max=OUTLIER))
            else:
                loss = huber_loss(score, reward, delta=OUTLIER)
            self.optimizer.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            self.optimizer.step()
            total += loss.item()
        return total / UPDATES
