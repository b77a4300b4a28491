"""A checkpoint as a policy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.lines.learners.table_policy import LARGEST_TABLE, Guards, TablePolicy, can_tabulate
from marl_rail.kinds.lines.sim.rulebook import Timetable
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Shape, listed_shape, shape_of, space_with
from marl_rail.observations.local import LocalObservation
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

ROWS_AT_ONCE = 8192


class TrainedPolicy(Policy):
    """A learner's subclass reads `checkpoint.weights` in `__init__`, and writes `choose`."""

    guards = Guards()
    same_every_time = False  # `chances_to_move` tells all about it, so a table can stand in for it
    row_for_each_action = False  # it then takes any number of actions
    keeps_of_training: tuple[
        str, ...
    ] = ()  # how the names begin of those tensors of `checkpoint.training` that it uses

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.obs: str = checkpoint.obs["name"]
        self.obs_options = {key: value for key, value in checkpoint.obs.items() if key != "name"}
        self._chances = np.zeros(0, np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a worker build its own network, since it may lack this machine's GPU."""
        return type(self), (self.slim_checkpoint(),)

    def slim_checkpoint(self) -> Checkpoint:
        """Return the checkpoint without what only `resume` needs."""
        kept = {
            name: tensor for name, tensor in self.checkpoint.training.items() if name.startswith(self.keeps_of_training)
        }
        return replace(self.checkpoint, training=kept)

    def chances_to_move(self, observations: Array) -> Array:
        """Return the chance that the train of each row moves, on a line."""
        return self.choose(observations, np.ones((len(observations), 2), np.int8))

    def observation_of(self, railway: Railway) -> Observation:
        OBSERVATIONS.require_plugin(self.obs, self.checkpoint.plugins)
        return super().observation_of(railway)

    def check(self, railway: Railway) -> None:
        super().check(railway)
        fits = can_tabulate(self.observation_of(railway)) or self.guards == Guards()
        require(fits, f"{railway.name} has too many levels of priority for a table of {LARGEST_TABLE} states")

    def plays_in_batches(self, railway: Railway) -> bool:
        return super().plays_in_batches(railway) and not self._plays_a_table(self.observation_of(railway))

    def play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        if self._plays_a_table(observation):
            TablePolicy(self._table(observation), observation.window, self.guards).play_all(simulations)
        else:
            super().play_together(simulations, observation)

    def _plays_a_table(self, observation: Observation) -> TypeGuard[LocalObservation]:
        return self.same_every_time and can_tabulate(observation)

    def _table(self, observation: LocalObservation) -> Array:
        """Decide all states of the local observation at once. They are so few that this beats deciding as they come."""
        if len(self._chances) != observation.states:
            parts = np.array_split(observation.all_states(), 1 + observation.states // ROWS_AT_ONCE)
            self._chances = np.concatenate([self.chances_to_move(part) for part in parts]).astype(np.float32)
        return self._chances

    def require_fit(self, shape: Shape, actions: int, where: str) -> None:
        known = self.checkpoint
        was = shape_of(space_with(known.shape, []))
        require(
            self.fits(shape, actions),
            f"the policy was trained on obs={self.obs} of shape {was} with {known.actions} actions,"
            f" but {where} has shape {shape} with {actions} actions",
        )

    def fits(self, shape: Shape, actions: int) -> bool:
        """Tell whether `choose` takes observations of this shape, with so many actions."""
        known = self.checkpoint
        if self.row_for_each_action:
            return bool(listed_shape(shape)[1:] == known.shape[1:])
        return bool((listed_shape(shape), actions) == (known.shape, known.actions))


class LinePolicy(TrainedPolicy):
    """This policy moves with a chance that depends on the local observation."""

    rulebooks = (Timetable,)
    same_every_time = True

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._random = np.random.default_rng(0)

    def chances_to_move(self, observations: Array) -> Array:
        raise NotImplementedError

    def choose(self, observations: Array, masks: Array) -> Array:
        moves: Array = (self._random.random(len(masks)) < self.chances_to_move(observations)) * masks[:, 1]
        return moves
