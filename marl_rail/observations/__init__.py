"""What a train sees."""

from marl_rail.observations.base import Observation, Snapshot
from marl_rail.observations.registry import make_observation, register_observation

__all__ = ["Observation", "Snapshot", "make_observation", "register_observation"]
