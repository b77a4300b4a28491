"""Make any network recurrent, with a hidden state that each train carries from one of its decisions to the next."""

from typing import Any

import torch
from torch import Tensor, nn


class RecurrentNetwork(nn.Module):
    """The `body` gives `size` features and then the outputs. A GRU reads the features, and adds to the outputs."""

    def __init__(self, body: nn.Module, size: int, outputs: int) -> None:
        super().__init__()
        self.size = size
        self.body = body
        self.cell = nn.GRUCell(size, size)
        self.head = nn.Linear(size, outputs)

    def forward(self, observations: Any, memories: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs for one decision in each row, and the hidden states after it."""
        values = self.body(observations)
        memories = self.cell(values[:, : self.size], memories)
        return values[:, self.size :] + self.head(memories), memories

    def unroll(self, observations: Any, first_memories: Tensor, valid: Tensor) -> Tensor:
        """Return the outputs for whole sequences of decisions, for backpropagation through time.

        `valid[sequence, step]` tells which decisions exist. `observations` has a row for each, sequence after sequence.
        """
        values = self.body(observations)
        features = values.new_zeros(*valid.shape, self.size)
        features[valid] = values[:, : self.size]
        memories = [first_memories]
        for step in features.unbind(dim=1):
            memories.append(self.cell(step, memories[-1]))
        outputs: Tensor = values[:, self.size :] + self.head(torch.stack(memories[1:], dim=1)[valid])
        return outputs
