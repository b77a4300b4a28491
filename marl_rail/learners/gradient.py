"""The base of the learners that train one network with Adam."""

from torch import Tensor, nn

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import Learner
from marl_rail.learners.distributed import average_gradients
from marl_rail.learners.metrics import MeanMetrics
from marl_rail.models.tensors import adam, load_optimizer, load_weights, optimizer_state, weights_of, with_prefix

MAX_GRAD_NORM = 1.0


class GradientLearner(Learner):
    """Holds a network, its optimiser and the logged losses, and saves and restores them."""

    def __init__(self, network: nn.Module, workers: int = 1) -> None:
        self.network = network
        self.workers = workers
        self.optimizer = adam(network)
        self.logged = MeanMetrics()

    def gradient_step(self, loss: Tensor) -> None:
        self.optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        average_gradients(self.network, self.workers)
        nn.utils.clip_grad_norm_(self.network.parameters(), MAX_GRAD_NORM)
        self.optimizer.step()

    def metrics(self) -> dict[str, float]:
        return self.logged.take()

    def weights(self) -> Tensors:
        return weights_of(self.network)

    def training_state(self) -> Tensors:
        return weights_of(self.network, "online.") | optimizer_state(self.optimizer)

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        load_weights(self.network, with_prefix(training_state, "online.") or weights)
        load_optimizer(self.optimizer, training_state)
