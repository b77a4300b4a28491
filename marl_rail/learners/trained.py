"""A checkpoint as a policy."""

from dataclasses import replace
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Shape, listed_shape, shape_of, space_with
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.action_spaces import MOVES


class TrainedPolicy(Policy):
    """The policy that a checkpoint holds. A subclass reads `checkpoint.weights` in `__init__`, and writes `choose`.

    >>> class Favourite(marl_rail.TrainedPolicy):
    ...     def choose(self, observations, masks):
    ...         return (masks * self.checkpoint.weights["counts"]).argmax(axis=1)
    >>> isinstance(marl_rail.load_policy("station"), marl_rail.TrainedPolicy)
    True
    """

    training_prefixes: tuple[str, ...] = ()  # of the names of the tensors in `checkpoint.training` that it uses

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.obs: str = checkpoint.obs["name"]
        self.obs_options = {key: value for key, value in checkpoint.obs.items() if key != "name"}

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a worker build its own network, since it may lack this machine's GPU."""
        return type(self), (self.slim_checkpoint(),)

    def slim_checkpoint(self) -> Checkpoint:
        """Return the checkpoint without what only `resume` needs."""
        training = self.checkpoint.training
        kept = {name: training[name] for name in training if name.startswith(self.training_prefixes)}
        return replace(self.checkpoint, training=kept)

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return self.checkpoint.action_space

    def observation_of(self, railway: Railway) -> Observation:
        OBSERVATIONS.require_plugin(self.obs, self.checkpoint.plugins)
        return super().observation_of(railway)

    def require_fit(self, shape: Shape, actions: int, where: str) -> None:
        known = self.checkpoint
        was = shape_of(space_with(known.shape, []))
        hint = "" if known.action_space == MOVES else f"; it takes actions={known.action_space}"
        if self.obs_options:
            hint += f"; its obs_options are {self.obs_options}"
        require(
            self.fits(shape, actions),
            f"the policy was trained on obs={self.obs} of shape {was} with {known.actions} actions,"
            f" but {where} has shape {shape} with {actions} actions{hint}",
        )

    def fits(self, shape: Shape, actions: int) -> bool:
        """Tell whether `choose` takes observations of this shape, with so many actions."""
        known = self.checkpoint
        return bool((listed_shape(shape), actions) == (known.shape, known.actions))
