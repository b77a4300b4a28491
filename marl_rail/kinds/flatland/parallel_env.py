"""PettingZoo's parallel interface with Flatland's own actions."""

from typing import Any

import numpy as np

from marl_rail.envs.pettingzoo_envs import Infos, RailParallelEnv
from marl_rail.errors import require
from marl_rail.kinds.flatland.sim.board import READY, STAGES
from marl_rail.kinds.flatland.sim.motion import ACTIONS, CARRY_ON, STOP
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.railway.model import NONE
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array


class FlatlandParallelEnv(RailParallelEnv):
    """A step is one of Flatland's, and every train acts in each: 0 carry on, 1 left, 2 forward, 3 right, 4 stop.

    The mask is 0 for a move that Flatland calls invalid. Such a move stops the train.
    The info also has Flatland's `state`, `action_required`, `malfunction` and `speed`.
    """

    simulation_class = StepByStep
    simulation: StepByStep

    def __init__(self, *arguments: Any, **options: Any) -> None:
        for key in ("safety", "in_turn"):
            require(not options.get(key), f"on a Flatland level, {key}=True needs choices_only=True")
        super().__init__(*arguments, **options)

    @property
    def _action_count(self) -> int:
        return len(ACTIONS)

    def _carry_out(self, actions: Array) -> None:
        self.simulation.step(actions[: len(self._trains)])

    def _current_masks(self) -> Array:
        masks: Array = (self.simulation.rulebook.own.exits[self.simulation.state.trains["place"]] != NONE).view(np.int8)
        masks[:, CARRY_ON] = masks[:, STOP] = 1
        return masks

    def _infos(self, masks: Array) -> Infos:
        simulation = self.simulation
        infos = super()._infos(masks)
        trains = simulation.state.trains
        stages = simulation.runners["stage"]
        runners = simulation.runners
        engines = simulation.rulebook.own.trains
        is_inside = trains["status"] == ON_RAILWAY
        at_the_edge = is_inside & (runners["progress"] + engines["top"] >= engines["cell"])
        columns = (
            stages,
            at_the_edge | (stages == READY),
            np.maximum(0, trains["broken_until"] - simulation.now),
            np.where(is_inside, runners["speed"], engines["top"]) / engines["cell"],
        )
        rows = zip(infos.values(), *(self._of_agents(each, self.agents).tolist() for each in columns), strict=True)
        names = range(len(STAGES)) if self._numeric_infos else STAGES
        for info, stage, required, broken, speed in rows:
            info.update(state=names[stage], action_required=required, malfunction=broken, speed=speed)
        return infos
