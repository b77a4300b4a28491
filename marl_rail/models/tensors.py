"""Conversions between torch and NumPy, for observations and checkpoints, and the choice of a device."""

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

MASKED_LOGIT = -1e9  # infinity would make the entropy undefined


def as_tensors(rows: Seen, device: torch.device) -> Any:
    """Return an array or a dict of them as a network gets it: as tensors of int64 or float32."""
    if isinstance(rows, Mapping):
        return {name: as_tensors(values, device) for name, values in rows.items()}
    return torch.from_numpy(rows).to(device, torch.int64 if rows.dtype.kind in "iu" else torch.float32)


@torch.no_grad()
def predict(network: nn.Module, rows: Seen, device: torch.device) -> Array:
    """Return what the network gives for observations as a batch holds them."""
    outputs: Array = network(as_tensors(rows, device)).cpu().numpy()
    return outputs


def masked_log_probs(logits: Tensor, masks: Tensor) -> Tensor:
    """Return each action's log probability. The probability is next to 0 where the mask is false."""
    return logits.masked_fill(~masks, MASKED_LOGIT).log_softmax(dim=1)


def weights_of(network: nn.Module, prefix: str = "") -> Tensors:
    """Return a copy of the network's state dict as arrays, with a prefix before each name."""
    return _as_arrays(network.state_dict(), prefix)


def _as_arrays(tensors: Mapping[str, Tensor], prefix: str) -> Tensors:
    return {prefix + name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def _as_state_dict(stored: Tensors) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in stored.items()}


def with_prefix(stored: Tensors, prefix: str) -> Tensors:
    """Return the stored arrays whose names have this prefix, under their names without it."""
    return {name.removeprefix(prefix): array for name, array in stored.items() if name.startswith(prefix)}


def load_weights(network: nn.Module, weights: Tensors, assign: bool = False) -> None:
    try:
        network.load_state_dict(_as_state_dict(weights), assign=assign)
    except RuntimeError:
        raise InputError("the checkpoint's weights do not fit the network that the algo.* keys describe") from None


def adam(network: nn.Module, eps: float = 1e-8) -> torch.optim.Adam:
    """Return an optimiser for the network, which is fused on the devices that are known to support that."""
    fused = all(parameter.device.type in ("cpu", "cuda") for parameter in network.parameters())
    return torch.optim.Adam(network.parameters(), eps=eps, fused=fused)


@torch.no_grad()
def update_average(average: nn.Module, network: nn.Module, decay: float, updates: int) -> None:
    """Move an exponential moving average of the weights towards the network, which has had so many updates."""
    decay = min(decay, updates / (updates + 10))  # or the first weights would linger
    for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
        mean.lerp_(latest, 1 - decay)
    for copied, original in zip(average.buffers(), network.buffers(), strict=True):
        copied.copy_(original)


def optimizer_state(optimizer: torch.optim.Optimizer) -> Tensors:
    """Return a copy of Adam's moments and step counts as arrays."""
    stored: Tensors = {}
    for number, own in optimizer.state_dict()["state"].items():
        stored |= _as_arrays(own, f"adam.{number}.")
    return stored


def load_optimizer(optimizer: torch.optim.Optimizer, stored: Tensors) -> None:
    state = optimizer.state_dict()
    own = {number: with_prefix(stored, f"adam.{number}.") for number in state["param_groups"][0]["params"]}
    optimizer.load_state_dict(state | {"state": {number: _as_state_dict(each) for number, each in own.items() if each}})


@contextmanager
def seeded(random: np.random.Generator) -> Iterator[None]:
    """Seed the initial weights of the networks that are made within, without touching torch's global generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**62)))
        yield


def pick_device(name: str) -> torch.device:
    """Return the torch device of this name. "auto" is CUDA where there is such a GPU, and otherwise the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None


def device_or_cpu(name: str) -> torch.device:
    """Return the device that a policy was asked to run on, or the CPU if this machine lacks it, as a worker may."""
    try:
        return pick_device(name)
    except InputError:
        return torch.device("cpu")
