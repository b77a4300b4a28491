"""A checkpoint that holds any network, as a policy. It runs on observations of any size that its weights fit."""

from torch import nn

from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.learners.tabulated import TabulatedPolicy
from marl_rail.models.networks import NetworkOptions, stored_network
from marl_rail.models.tensors import device_or_cpu, predict
from marl_rail.observations.arrays import Seen, Shape, Space, best_of, parts_of, row_shape, space_with
from marl_rail.planners.guidance import Guidance, softmax
from marl_rail.railway.model import Railway
from marl_rail.sim.tables import Array


class NetworkPolicy(TabulatedPolicy):
    """Acts greedily on a network's action values. A subclass sets `options_class` and writes `action_values`."""

    options_class: type[NetworkOptions]

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self.options = self.options_class(**checkpoint.algo)
        self.device = device_or_cpu(self.options.device)
        self._networks: dict[object, nn.Module] = {}
        self._network(checkpoint.shape, checkpoint.actions)  # so that weights that do not fit are refused at once

    def make_network(self, space: Space, actions: int) -> nn.Module:
        """Return a new network, such as the learner would make for these observations."""
        return self.options.make(space, actions)

    def network_for(self, observations: Seen, masks: Array) -> nn.Module:
        """Return the trained network, built for the size of these rows."""
        shape = row_shape(observations)
        if _key(shape, masks.shape[1]) not in self._networks:
            self.require_fit(shape, masks.shape[1], "what it was given")
        return self._network(shape, masks.shape[1])

    def choose(self, observations: Seen, masks: Array) -> Array:
        values = self.action_values(observations, masks)
        assert values is not None
        return best_of(values, masks)

    def modules(self) -> dict[str, nn.Module]:
        return {"actor": self._network(self.checkpoint.shape, self.checkpoint.actions)}

    def fits(self, shape: Shape, actions: int) -> bool:
        if super().fits(shape, actions):
            return True
        if self.options.fits_one_shape or _axes(shape) != _axes(self.checkpoint.shape):
            return False
        try:
            self._network(shape, actions)
        except InputError:
            return False
        return True

    def _network(self, shape: Shape, actions: int) -> nn.Module:
        key = _key(shape, actions)
        if key not in self._networks:
            space = space_with(shape, self.checkpoint.integers)
            network = stored_network(
                self.checkpoint, self.options.network_name, lambda: self.make_network(space, actions)
            )
            self._networks[key] = network.to(self.device)
        return self._networks[key]


class CategoricalPolicy(NetworkPolicy):
    """Takes the most probable action. The last outputs of its network are the logits of the actions."""

    value_name = "Probability"

    def outputs(self, observations: Seen, masks: Array) -> Array:
        """Return all that the network gives for these rows."""
        return predict(self.network_for(observations, masks), observations, self.device)

    def action_values(self, observations: Seen, masks: Array) -> Array | None:
        return softmax(self.outputs(observations, masks)[:, -masks.shape[1] :], masks)

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        return Guidance(self.outputs(observations, masks)[:, -masks.shape[1] :])


def _key(shape: Shape, actions: int) -> object:
    return actions, *sorted((name, tuple(part)) for name, part in parts_of(shape).items())


def _axes(shape: Shape) -> dict[str, int]:
    return {name: len(part) for name, part in parts_of(shape).items()}
