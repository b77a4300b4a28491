"""A learner that is one network and its optimiser."""

import torch
from torch import Tensor, nn

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import Learner
from marl_rail.models.tensors import arrays, load, load_moments, moments, part

LARGEST_GRADIENT = 1.0


def adam(network: nn.Module, learning_rate: float = 1e-3, eps: float = 1e-8) -> torch.optim.Adam:
    """Return an optimiser for the network, which is fused on the devices that are known to support that."""
    fused = all(parameter.device.type in ("cpu", "cuda") for parameter in network.parameters())
    return torch.optim.Adam(network.parameters(), learning_rate, eps=eps, fused=fused)


class GradientLearner(Learner):
    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.optimizer = adam(network)

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(self.network.parameters(), LARGEST_GRADIENT)
        self.optimizer.step()

    def weights(self) -> Tensors:
        return arrays(self.network.state_dict())

    def training_state(self) -> Tensors:
        return arrays(self.network.state_dict(), "online.") | moments(self.optimizer)

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        load(self.network, part(training_state, "online.") or part(weights))
        load_moments(self.optimizer, training_state)
