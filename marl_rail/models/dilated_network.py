"""A dilated CNN for an image that is centred on the train. Its weights do not depend on the size of the frame."""

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_

from marl_rail.errors import require
from marl_rail.models.dense_networks import normalised_layer
from marl_rail.observations.arrays import Shape

NEAR = 2  # cells around the train, which the head also sees as they are
MAX_DILATION = 4
NEGATIVE_SLOPE = 0.1  # of the leaky ReLU; without it, half of the channels die


class DilatedNetwork(nn.Module):
    """One convolution halves the image, and dilated ones follow. The head reads the middle and a global max pool."""

    def __init__(self, shape: Shape, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        is_image = isinstance(shape, tuple) and len(shape) == 3 and min(shape[1:]) > 2 * NEAR
        require(is_image, f"algo.network=dilated needs an image of at least 5 by 5 cells, not the shape {shape}")
        assert isinstance(shape, tuple)
        self.halve = nn.Conv2d(shape[0], width, 3, stride=2, padding=1)
        dilations = [(1, min(MAX_DILATION, 2**layer)) for layer in range(depth - 1)]
        self.layers = nn.ModuleList(nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in dilations)
        features = shape[0] * (2 * NEAR + 1) ** 2 + 9 * width + width
        self.head = nn.Sequential(normalised_layer(features, 4 * width), nn.Linear(4 * width, outputs))

    def forward(self, images: Tensor) -> Tensor:
        images = images.float()
        maps = leaky_relu_(self.halve(images.contiguous(memory_format=torch.channels_last)), NEGATIVE_SLOPE)
        for layer in self.layers:
            maps = maps + leaky_relu_(layer(maps), NEGATIVE_SLOPE)
        maxima = nn.functional.max_pool2d(maps, maps.shape[2:]).flatten(1)
        values: Tensor = self.head(torch.cat([_middle(images, NEAR), _middle(maps, 1), maxima], dim=1))
        return values


def _middle(maps: Tensor, reach: int) -> Tensor:
    """Return the cells within `reach` of the middle of each image, in a row."""
    row = maps.shape[2] // 2
    column = maps.shape[3] // 2
    return maps[:, :, row - reach : row + reach + 1, column - reach : column + reach + 1].flatten(1)
