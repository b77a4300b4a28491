"""Networks by name, for the learners that take any: from a batch of observations to a number for each output."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.models.tensors import load, part
from marl_rail.plugins import Registry, call_with

NETWORKS: Registry[Callable[..., nn.Module]] = Registry("algo.network")
MOST_LAYERS, MOST_WEIGHTS, LARGEST_BATCH = 100, 200_000_000, 4_000_000_000  # the last in bytes


def register_network(name: str, factory: Callable[..., nn.Module]) -> None:
    """Make `algo.network=name` available. `factory(shape, outputs)` also gets `hidden` and `channels`, if it asks."""
    require(callable(factory) and not isinstance(factory, nn.Module), f"{name} needs a function that makes a network")
    NETWORKS.add(name, factory, factory)


def make_network(
    name: str, shape: Sequence[int], outputs: int, hidden: Sequence[int], channels: Sequence[int]
) -> nn.Module:
    network = call_with(NETWORKS[name], tuple(shape), outputs, hidden=hidden, channels=channels)
    require(isinstance(network, nn.Module), f"algo.network={name} gave {type(network).__name__}, not a torch.nn.Module")
    if NETWORKS.needed_for(name):
        _try_out(name, network, tuple(shape), outputs)
    return network


def require_widths(hidden: Sequence[int], channels: Sequence[int]) -> None:
    require(all(width >= 1 for width in (*hidden, *channels)), "hidden and channels must be 1 or more")
    require(
        len(hidden) + len(channels) <= MOST_LAYERS, f"algo.hidden and algo.channels are limited to {MOST_LAYERS} layers"
    )


def require_room(options: Any, shape: Sequence[int], rows: int) -> None:
    """Before anything is allocated. A plug-in's network is taken to be about as large as ours."""
    sizes = [math.prod(shape)]
    weights = 0
    if len(shape) == 3:
        depth, height, columns = shape
        for width in options.channels:
            weights = weights + 9 * depth * width
            depth = width
            columns = (columns + 1) // 2
            sizes.append(depth * height * columns)
    if not NETWORKS.needed_for(options.network):
        weights += sum(inputs * width for inputs, width in pairwise([sizes[-1], *options.hidden]))
        require(
            weights <= MOST_WEIGHTS,
            f"algo.hidden and algo.channels give {weights:,} weights, and the limit is {MOST_WEIGHTS:,}",
        )
    needed = 4 * rows * (sum(sizes) + sum(options.hidden))
    advice = f"the limit is {LARGEST_BATCH / 1e9:.0f} GB. Lower algo.batch_size, algo.envs or algo.hidden"
    require(needed <= LARGEST_BATCH, f"a batch of {rows:,} would take {needed / 1e9:,.1f} GB, and {advice}")


def _try_out(name: str, network: nn.Module, shape: tuple[int, ...], outputs: int) -> None:
    """This also settles lazy layers."""
    try:
        with torch.no_grad():
            got = getattr(network.eval()(torch.zeros(2, *shape)), "shape", ())
    except RuntimeError as error:
        raise InputError(f"algo.network={name} cannot take observations of shape {shape}: {error}") from None
    require(
        got == (2, outputs), f"algo.network={name} must turn the shape {(2, *shape)} into {(2, outputs)}, not {got}"
    )
    network.train()


def stored_network(checkpoint: Checkpoint, name: str, make: Callable[[], nn.Module]) -> nn.Module:
    """`make` builds it from the network called `name`."""
    NETWORKS.require_plugin(name, checkpoint.plugins)
    ours = not NETWORKS.needed_for(name)
    # On `meta` nothing is allocated until the weights are known to fit. A plug-in may hold more than its weights.
    with torch.random.fork_rng(devices=[]), torch.device("meta") if ours else nullcontext():
        network = make()
    load(network, part(checkpoint.weights), assign=ours)
    return network.eval()


class Layers(nn.Module):
    """Dense layers, with convolutions before them for images."""

    def __init__(self, shape: Sequence[int], outputs: int, hidden: Sequence[int], channels: Sequence[int]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        features = math.prod(shape)
        if len(shape) == 3:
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

    def forward(self, observations: Tensor) -> Tensor:
        values: Tensor = self.head(self.body(observations))
        return values


class Rows(nn.Module):
    """For an observation with a row for each action. The same layers read each row, and rows of zeros are skipped."""

    def __init__(self, shape: Sequence[int], outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        require(len(shape) == 2, f"algo.network=rows needs a row for each action, not the shape {tuple(shape)}")
        require(hidden, "algo.network=rows needs a width in algo.hidden")
        self.row = Layers(shape[1:], hidden[-1], hidden[:-1], [])
        self.scores_rows = outputs == shape[0]  # a critic gives one value for all
        self.head = Layers((hidden[-1] * (1 + self.scores_rows),), 1 if self.scores_rows else outputs, hidden[-1:], [])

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


register_network("layers", Layers)
NETWORKS.add("rows", Rows, Rows, reserve=False)
