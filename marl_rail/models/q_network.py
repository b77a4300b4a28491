"""A network's outputs as the values of actions."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from marl_rail.models.tensors import as_tensors
from marl_rail.observations.arrays import Seen
from marl_rail.sim.tables import Array


@dataclass
class QNetwork:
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

    def values(self, observations: Seen) -> Array:
        """Return the value of each action, for observations as a batch gives them."""
        with torch.no_grad():
            return self(as_tensors(observations, next(self.network.parameters()).device)).cpu().numpy()


def best_allowed(values: Tensor, masks: Tensor) -> Tensor:
    return values.masked_fill(masks == 0, -torch.inf).argmax(dim=1)
