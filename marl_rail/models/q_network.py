"""A network's outputs as Q-values."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from marl_rail.models.tensors import as_tensors
from marl_rail.observations.arrays import Seen
from marl_rail.sim.tables import Array


@dataclass
class QNetwork:
    """Reads any network's outputs as Q-values, with a dueling head or without."""

    network: nn.Module
    dueling: bool  # its first output is then the state's value, and the others are the actions' advantages
    action_scale: float = 1.0

    def __call__(self, observations: Any) -> Tensor:
        values: Tensor = self.network(observations)
        if not self.dueling:
            return self.action_scale * values
        state_value = values[:, :1]
        advantages = self.action_scale * values[:, 1:]
        return state_value + advantages - advantages.mean(dim=1, keepdim=True)

    def predict(self, observations: Seen) -> Array:
        """Return the Q-value of each action, for observations as a batch gives them."""
        with torch.no_grad():
            return self(as_tensors(observations, next(self.network.parameters()).device)).cpu().numpy()


def masked_argmax(values: Tensor, masks: Tensor) -> Tensor:
    """Return for each row the allowed action of the highest value."""
    return values.masked_fill(masks == 0, -torch.inf).argmax(dim=1)
