"""`algo=imitation` clones any teacher. On obs=routes it has a method of its own, which learns what actions cost."""

from collections.abc import Mapping
from typing import Any

from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.stations.learners.route_learner import RouteImitation, RoutePolicy
from marl_rail.kinds.stations.observations.routes import RoutesObservation
from marl_rail.learners.base import LearnerInTurn, Task
from marl_rail.learners.imitation.cloning import DEFAULT_TEACHER, ClonePolicy, Cloning
from marl_rail.learners.imitation.options import ImitationOptions
from marl_rail.learners.registry import register_learner
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.observations import Observation


class Imitation(LearnerInTurn):
    """Making this learner gives the one of the two that the options ask for."""

    def __new__(cls, options: ImitationOptions, task: Task) -> Any:
        return RouteImitation(options, task) if options.learns_route_costs else Cloning(options, task)

    @staticmethod
    def default_options(given: Mapping[str, Any], observation: Observation) -> dict[str, Any]:
        if isinstance(observation, RoutesObservation) and given.get("teacher") is None:
            return {}
        return {"network": observation.default_network}

    @staticmethod
    def teachers(options: ImitationOptions) -> list[str]:
        return [] if options.learns_route_costs else [options.teacher or DEFAULT_TEACHER]


class ImitationPolicy(TrainedPolicy):
    """Making this policy gives the one of the two that the checkpoint holds."""

    def __new__(cls, checkpoint: Checkpoint) -> Any:
        options = ImitationOptions(**checkpoint.algo)
        return RoutePolicy(checkpoint) if options.learns_route_costs else ClonePolicy(checkpoint)


register_learner("imitation", Imitation, ImitationPolicy, ImitationOptions)
