"""The network for `obs=gate`: dense layers that choose a way, and a gate that may keep a train outside."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from marl_rail.errors import require
from marl_rail.kinds.flatland.observations.gate import ENTERS, FEATURES
from marl_rail.models.dense_networks import DenseNetwork
from marl_rail.models.networks import register_network
from marl_rail.observations.arrays import Shape

ACTIONS = 3
OPEN_MARGIN = 10.0  # a new gate is so wide open that it has no effect
SHARPNESS = 10.0  # brings the gate's margin to the size of logits


class GatedNetwork(DenseNetwork):
    """The layers read the features of `obs=paths`. The gate is linear in the others, and limits the lead of entering.

    A critic has no gate.
    """

    def __init__(self, shape: Shape, outputs: int, hidden: Sequence[int]) -> None:
        is_flat = isinstance(shape, tuple) and len(shape) == 1 and shape[0] > FEATURES
        require(is_flat, f"algo.network=gated needs obs=gate, not the shape {shape}")
        assert isinstance(shape, tuple)
        super().__init__((shape[0] - FEATURES,), outputs, hidden, [])
        wide_open = torch.zeros(FEATURES)
        wide_open[ENTERS] = OPEN_MARGIN
        self.gate = nn.Parameter(wide_open) if outputs >= ACTIONS else None

    def forward(self, observations: Tensor) -> Tensor:  # type: ignore[override]
        outputs = super().forward(observations[:, :-FEATURES])
        if self.gate is None:
            return outputs
        features = observations[:, -FEATURES:]
        wait, shorter, other = outputs[:, -ACTIONS:].unbind(dim=1)
        limited = torch.minimum(shorter, wait + SHARPNESS * features @ self.gate)
        shorter = torch.where(features[:, ENTERS] > 0, limited, shorter)
        return torch.column_stack([outputs[:, :-ACTIONS], wait, shorter, other])


register_network("gated", GatedNetwork)
