"""A network's outputs as the values of actions."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from marl_rail.sim.tables import Array


@dataclass
class QNetwork:
    network: nn.Module
    dueling: bool  # its first output is then the state's value, and the others are the actions' advantages

    def __call__(self, observations: Tensor) -> Tensor:
        values: Tensor = self.network(observations)
        if not self.dueling:
            return values
        state_value = values[:, :1]
        advantages = values[:, 1:]
        return state_value + advantages - advantages.mean(dim=1, keepdim=True)

    def values(self, observations: Array) -> Array:
        with torch.no_grad():
            return self(torch.from_numpy(observations).to(next(self.network.parameters()))).cpu().numpy()

    def greedy(self, observations: Array, masks: Array) -> Array:
        like = next(self.network.parameters())
        seen, allowed = (torch.from_numpy(each).to(like) for each in (observations, masks))
        with torch.no_grad():
            return best_allowed(self(seen), allowed).cpu().numpy()


def best_allowed(values: Tensor, masks: Tensor) -> Tensor:
    return values.masked_fill(masks == 0, -torch.inf).argmax(dim=1)
