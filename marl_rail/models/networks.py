"""Networks by name, for the learners that take any: from a batch of observations to a number for each output."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import nn

from marl_rail.errors import InputError, require, require_whole
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.models.attention_network import AttentionNetwork
from marl_rail.models.dense_networks import DenseNetwork, NormalisedNetwork, RowNetwork
from marl_rail.models.dilated_network import DilatedNetwork
from marl_rail.models.graph_network import GraphNetwork
from marl_rail.models.tensors import as_tensors, load_weights
from marl_rail.observations.arrays import Shape, Space, number_count, shape_of, zero_rows
from marl_rail.plugins import Registry, asks_for, call_with

NETWORKS: Registry[Callable[..., nn.Module]] = Registry("algo.network")
MAX_LAYERS = 100
MAX_WEIGHTS = 200_000_000
MAX_BATCH_BYTES = 4_000_000_000


def register_network(name: str, factory: Callable[..., nn.Module]) -> None:
    """Make `algo.network=name` available. `factory(shape, outputs)` also gets `hidden` and `channels`, if it asks.

    >>> import torch
    >>> def linear(shape, outputs):
    ...     return torch.nn.Linear(shape[0], outputs)
    >>> marl_rail.register_network("linear", linear)  # for `obs=vector algo.network=linear`
    """
    require(callable(factory) and not isinstance(factory, nn.Module), f"{name} needs a function that makes a network")
    NETWORKS.add(name, factory, factory)


@dataclass
class NetworkOptions:
    """The keys `algo.*` that describe the network."""

    network: str | None = None  # the network's name; by default the one that suits the observation
    hidden: list[int] = field(default_factory=lambda: [256, 128])  # the widths of the dense layers
    # The channels of the convolutions before them, for images.
    channels: list[int] = field(default_factory=lambda: [16, 32])
    width: int = 32  # the width of the networks `graph`, `dilated` and `attention`
    depth: int = 6  # the rounds of message passing, the convolutions or the layers of those three networks
    device: str = "auto"  # where the network trains; the key `device` sets it too

    def __post_init__(self) -> None:
        widths = [*self.hidden, *self.channels]
        require(all(width >= 1 for width in widths), "hidden and channels must be 1 or more")
        require(len(widths) <= MAX_LAYERS, f"algo.hidden and algo.channels are limited to {MAX_LAYERS} layers")
        require_whole(1, 1024, width=self.width)
        require_whole(1, MAX_LAYERS, depth=self.depth)

    @property
    def network_name(self) -> str:
        return self.network or "layers"

    @property
    def is_plugin(self) -> bool:
        return bool(NETWORKS.needed_for(self.network_name))

    @property
    def fits_one_shape(self) -> bool:
        """Tell whether this is one of our networks that would misread an observation of another shape."""
        return not self.is_plugin and getattr(NETWORKS[self.network_name], "fits_one_shape", False)

    def make(self, space: Space, outputs: int) -> nn.Module:
        """Return a new network for these observations."""
        name = self.network_name
        shape = shape_of(space)
        has_no_convolutions = isinstance(shape, tuple) and len(shape) != 3
        keys = ["hidden", "channels"]
        if not self.is_plugin:  # one may have parameters with the further names, and means its own values
            keys = ["hidden", "width", "depth"] if has_no_convolutions else [*keys, "width", "depth"]
        sizes = {key: getattr(self, key) for key in keys if asks_for(NETWORKS[name], key)}  # only these count as read
        network = call_with(NETWORKS[name], shape, outputs, **{"channels": []} | sizes)
        got = type(network).__name__
        require(isinstance(network, nn.Module), f"algo.network={name} gave {got}, not a torch.nn.Module")
        if self.is_plugin:
            _require_fit(name, network, space, outputs)
        return network

    def make_for_all(self, spaces: Sequence[Space], outputs: int) -> nn.Module:
        """Return a new network for the first of these spaces, which must take the others too."""
        network = self.make(spaces[0], outputs)
        for space in spaces[1:]:
            advice = "pad the observation to one shape, or register a network that takes any size"
            require(
                not self.fits_one_shape, f"algo.network={self.network_name} needs one shape on all layouts; {advice}"
            )
            _require_fit(self.network_name, network, space, outputs)
        return network

    def require_room(self, shape: Shape, rows: int) -> None:
        """Raise InputError before too much is allocated. A plug-in's network is taken to be as large as `layers`."""
        if self.fits_one_shape or self.is_plugin:
            sizes, weights = self._sizes_of_layers(shape)
            cause = f"algo.hidden and algo.channels give {weights:,} weights, and the limit is {MAX_WEIGHTS:,}"
            require(self.is_plugin or weights <= MAX_WEIGHTS, cause)
            keys = "algo.hidden"
        else:
            sizes = [number_count(shape) * self.width * self.depth // 4]  # roughly
            keys = "algo.width"
        needed = 4 * rows * sum(sizes)
        advice = f"the limit is {MAX_BATCH_BYTES / 1e9:.0f} GB. Lower algo.batch_size, algo.envs or {keys}"
        require(needed <= MAX_BATCH_BYTES, f"a batch of {rows:,} would take {needed / 1e9:,.1f} GB, and {advice}")

    def _sizes_of_layers(self, shape: Shape) -> tuple[list[int], int]:
        """Return how many numbers each layer of `layers` gives for one observation, and the number of all weights."""
        sizes = [number_count(shape)]
        weights = 0
        if isinstance(shape, tuple) and len(shape) == 3:
            depth, height, columns = shape
            for width in self.channels:
                weights += 9 * depth * width
                depth = width
                columns = (columns + 1) // 2
                sizes.append(depth * height * columns)
        weights += sum(inputs * width for inputs, width in pairwise([sizes[-1], *self.hidden]))
        return [*sizes, *self.hidden], weights


def _require_fit(name: str, network: nn.Module, space: Space, outputs: int) -> None:
    """Raise InputError unless the network takes such observations. This also settles its lazy layers."""
    shape = shape_of(space)
    try:
        with torch.no_grad():
            got = getattr(network.eval()(as_tensors(zero_rows(space, 2), torch.device("cpu"))), "shape", ())
    except (RuntimeError, TypeError, AttributeError, LookupError) as error:
        raise InputError(f"algo.network={name} cannot take observations of shape {shape}: {error}") from None
    given = (2, *shape) if isinstance(shape, tuple) else shape
    require(got == (2, outputs), f"algo.network={name} must turn the shape {given} into {(2, outputs)}, not {got}")
    network.train()


def stored_network(checkpoint: Checkpoint, name: str, make: Callable[[], nn.Module]) -> nn.Module:
    """Return what `make` builds from the network called `name`, with the checkpoint's weights."""
    NETWORKS.require_plugin(name, checkpoint.plugins)
    is_built_in = not NETWORKS.needed_for(name)
    # On `meta` nothing is allocated until the weights are known to fit. A plug-in may hold more than its weights.
    with torch.random.fork_rng(devices=[]), torch.device("meta") if is_built_in else nullcontext():
        network = make()
    load_weights(network, checkpoint.weights, assign=is_built_in)
    return network.eval()


register_network("layers", DenseNetwork)
register_network("layer_norm", NormalisedNetwork)
register_network("rows", RowNetwork)
register_network("attention", AttentionNetwork)
register_network("graph", GraphNetwork)
register_network("dilated", DilatedNetwork)
