"""A checkpoint of `dqn` or `ppo` as a policy. It runs on observations of any size that its weights fit."""

from torch import nn

from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.networks import NetworkOptions, stored_network
from marl_rail.models.tensors import device_or_cpu
from marl_rail.observations.arrays import Seen, Shape, Space, parts_of, row_shape, space_with
from marl_rail.sim.tables import Array


class NetworkPolicy(TrainedPolicy):
    """A subclass writes `make_network`, and has `network_for` give it the network for the rows at hand."""

    same_every_time = True

    def __init__(self, checkpoint: Checkpoint, options: NetworkOptions) -> None:
        super().__init__(checkpoint)
        self.options = options
        self.device = device_or_cpu(options.device)
        self._networks: dict[object, nn.Module] = {}
        self._network(checkpoint.shape, checkpoint.actions)  # so that weights that do not fit are refused at once

    def make_network(self, space: Space, actions: int) -> nn.Module:
        """Return a new network, such as the learner would make for these observations."""
        raise NotImplementedError

    def network_for(self, observations: Seen, masks: Array) -> nn.Module:
        """Return the trained network, built for the size of these rows."""
        shape = row_shape(observations)
        if _key(shape, masks.shape[1]) not in self._networks:
            self.require_fit(shape, masks.shape[1], "what it was given")
        return self._network(shape, masks.shape[1])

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


def _key(shape: Shape, actions: int) -> object:
    return actions, *sorted((name, tuple(part)) for name, part in parts_of(shape).items())


def _axes(shape: Shape) -> dict[str, int]:
    return {name: len(part) for name, part in parts_of(shape).items()}
