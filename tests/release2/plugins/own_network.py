"""A network of your own, for `dqn` and `ppo`: residual blocks with layer normalisation.

python -m marl_rail.train plugins=[examples/own_network.py] algo=ppo obs=vector algo.network=residual minutes=2
"""

import math
from collections.abc import Sequence

from torch import Tensor, nn

import marl_rail


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, values: Tensor) -> Tensor:
        changed: Tensor = values + self.layers(values)
        return changed


def residual(shape: tuple[int, ...], outputs: int, hidden: Sequence[int]) -> nn.Module:
    """`shape` is that of one observation. `hidden` is the key `algo.hidden`; leave it out if you do not need it."""
    width = hidden[-1]
    blocks = [Block(width) for _ in hidden]
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), width), *blocks, nn.Linear(width, outputs))


marl_rail.register_network("residual", residual)
