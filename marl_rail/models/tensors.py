"""Between torch and the plain arrays of a checkpoint."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import Tensors
from marl_rail.observations.arrays import Seen
from marl_rail.sim.tables import Array

MASKED = -1e9  # a logit; infinity would make the entropy undefined


def as_tensors(seen: Seen, device: torch.device) -> Any:
    """Return observations as a network gets them: a tensor or a dict of them, of int64 or float32."""
    if isinstance(seen, Mapping):
        return {name: as_tensors(values, device) for name, values in seen.items()}
    return torch.from_numpy(seen).to(device, torch.int64 if seen.dtype.kind in "iu" else torch.float32)


@torch.no_grad()
def outputs_of(network: nn.Module, seen: Seen, device: torch.device) -> Array:
    """Return what the network gives for observations as a batch holds them."""
    outputs: Array = network(as_tensors(seen, device)).cpu().numpy()
    return outputs


def log_chances(logits: Tensor, masks: Tensor) -> Tensor:
    """Return the logarithm of each action's chance, which is next to none where the mask is false."""
    return logits.masked_fill(~masks, MASKED).log_softmax(dim=1)


def arrays(tensors: dict[str, Tensor], prefix: str = "") -> Tensors:
    return {prefix + name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def part(stored: Tensors, prefix: str = "") -> dict[str, Tensor]:
    """Return the stored arrays whose names have this prefix as tensors, under their names without it."""
    return {name.removeprefix(prefix): torch.tensor(array) for name, array in stored.items() if name.startswith(prefix)}


def load(network: nn.Module, tensors: dict[str, Tensor], assign: bool = False) -> None:
    try:
        network.load_state_dict(tensors, assign=assign)
    except RuntimeError:
        raise InputError("the checkpoint's weights do not fit the network that the algo.* keys describe") from None


def moments(optimizer: torch.optim.Optimizer) -> Tensors:
    stored: Tensors = {}
    for number, own in optimizer.state_dict()["state"].items():
        stored |= arrays(own, f"adam.{number}.")
    return stored


def load_moments(optimizer: torch.optim.Optimizer, stored: Tensors) -> None:
    state = optimizer.state_dict()
    own = {number: part(stored, f"adam.{number}.") for number in state["param_groups"][0]["params"]}
    optimizer.load_state_dict(state | {"state": {number: each for number, each in own.items() if each}})


@contextmanager
def seeded(random: np.random.Generator) -> Iterator[None]:
    """Draw a network's first weights without touching torch's global stream."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**62)))
        yield


def pick_device(name: str) -> torch.device:
    if name == "auto" and torch.cuda.is_available():
        name = "cuda"
    elif name == "auto":
        name = "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None


def device_or_cpu(name: str) -> torch.device:
    """Return the device of a stored policy, or the processor if this machine lacks it."""
    try:
        return pick_device(name)
    except InputError:
        return torch.device("cpu")
