"""Between torch and the plain arrays of a checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import Tensors


def arrays(tensors: dict[str, Tensor], prefix: str = "") -> Tensors:
    return {prefix + name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def part(stored: Tensors, prefix: str = "") -> dict[str, Tensor]:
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
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None


def device_or_cpu(name: str) -> torch.device:
    """For a stored policy, whose device this machine may lack."""
    try:
        return pick_device(name)
    except InputError:
        return torch.device("cpu")
