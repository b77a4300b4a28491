"""What a train sees."""

from marl_rail.observations.base import Observation
from marl_rail.observations.registry import make_observation, register_observation
from marl_rail.sim.snapshot import Snapshot

__all__ = ["Observation", "Snapshot", "make_observation", "register_observation"]
