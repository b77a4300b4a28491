"""Networks of dense layers, whose weights fit one shape of observation."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from marl_rail.errors import require
from marl_rail.observations.arrays import Shape, number_count


def normalised_layer(inputs: int, outputs: int) -> nn.Module:
    """Return a dense layer with layer normalisation. With a plain ReLU, a high learning rate kills most units."""
    return nn.Sequential(nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.LeakyReLU())


class DenseNetwork(nn.Module):
    """An MLP, with a CNN before it for an image. The parts of a Dict are flattened and concatenated."""

    fits_one_shape = True

    def __init__(self, shape: Shape, outputs: int, hidden: Sequence[int], channels: Sequence[int]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        features = number_count(shape)
        if isinstance(shape, tuple) and len(shape) == 3:
            depth, rows, columns = shape
            for width in channels:
                # Each layer halves the length of the railway, which is where the cost lies.
                layers += [nn.Conv2d(depth, width, 3, stride=(1, 2), padding=1), nn.ReLU()]
                depth = width
                columns = (columns + 1) // 2
            features = depth * rows * columns
        layers.append(nn.Flatten())
        sizes = [features, *hidden]
        for inputs, width in pairwise(sizes):
            layers += [nn.Linear(inputs, width), nn.ReLU()]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(sizes[-1], outputs)

    def forward(self, observations: Tensor | Mapping[str, Tensor]) -> Tensor:
        if isinstance(observations, Mapping):
            parts = [observations[name] for name in sorted(observations)]
            observations = torch.cat([part.reshape(len(part), -1).float() for part in parts], dim=1)
        elif observations.ndim == 1:
            observations = observations[:, None]
        values: Tensor = self.head(self.body(observations.float()))
        return values


class NormalisedNetwork(DenseNetwork):
    """A `DenseNetwork` with He initialisation, and with layer normalisation after each dense layer.

    Each channel of an image is normalised too. Otherwise the walls drown out the few cells that mark the trains.
    """

    def __init__(self, shape: Shape, outputs: int, hidden: Sequence[int], channels: Sequence[int]) -> None:
        super().__init__(shape, outputs, hidden, channels)
        layers: list[nn.Module] = []
        if isinstance(shape, tuple) and len(shape) == 3:
            layers.append(nn.LayerNorm(list(shape[1:]), elementwise_affine=False))
        for layer in self.body:
            layers.append(layer)
            if isinstance(layer, nn.Conv2d | nn.Linear) and layer.bias is not None:
                nn.init.kaiming_normal_(layer.weight)
                nn.init.zeros_(layer.bias)
            if isinstance(layer, nn.Linear):
                layers.append(nn.LayerNorm(layer.out_features))
        self.body = nn.Sequential(*layers)


class RowNetwork(nn.Module):
    """Deep Sets: one MLP embeds each action's row, which is scored beside the mean of all. Empty rows are skipped."""

    fits_one_shape = True

    def __init__(self, shape: Shape, outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        has_rows = isinstance(shape, tuple) and len(shape) == 2
        require(has_rows, f"algo.network=rows needs a row for each action, not the shape {shape}")
        assert isinstance(shape, tuple)
        require(hidden, "algo.network=rows needs a width in algo.hidden")
        self.row = DenseNetwork(shape[1:], hidden[-1], hidden[:-1], [])
        self.scores_rows = outputs == shape[0]  # a critic gives one value for all
        if self.scores_rows:
            self.head = DenseNetwork((2 * hidden[-1],), 1, hidden[-1:], [])
        else:
            self.head = DenseNetwork((hidden[-1],), outputs, hidden[-1:], [])

    def forward(self, observations: Tensor) -> Tensor:
        owner, action = observations.any(dim=2).nonzero(as_tuple=True)
        rows = self.row(observations[owner, action]).relu()
        counts = torch.bincount(owner, minlength=len(observations)).clamp(min=1)
        means = rows.new_zeros(len(observations), rows.shape[1]).index_add(0, owner, rows) / counts[:, None]
        if not self.scores_rows:
            values: Tensor = self.head(means)
            return values
        scores: Tensor = rows.new_zeros(observations.shape[:2])
        return scores.index_put((owner, action), self.head(torch.cat([rows, means[owner]], dim=1))[:, 0])
