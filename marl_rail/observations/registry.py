"""Observations by name."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from marl_rail.errors import InputError, require
from marl_rail.observations.base import Observation
from marl_rail.observations.features.contests import ContestsObservation
from marl_rail.observations.features.meet import MeetObservation
from marl_rail.observations.features.routes import RoutesObservation
from marl_rail.observations.features.traffic import TrafficObservation
from marl_rail.observations.features.tree import TreeObservation
from marl_rail.observations.features.ways import WaysObservation
from marl_rail.observations.flatland import FlatlandObservation
from marl_rail.observations.image import ImageObservation
from marl_rail.observations.local import LocalObservation
from marl_rail.observations.vector import VectorObservation
from marl_rail.plugins import Registry
from marl_rail.railway.model import Railway

OBSERVATIONS: Registry[type[Observation]] = Registry("obs")


def register_observation(name: str, kind: type[Observation]) -> None:
    """Make `obs=name` available in this process."""
    require(isinstance(kind, type) and issubclass(kind, Observation), f"{kind!r} is not a subclass of Observation")
    OBSERVATIONS.add(name, kind, kind)


register_observation("local", LocalObservation)
register_observation("vector", VectorObservation)
register_observation("image", ImageObservation)
register_observation("flatland", FlatlandObservation)
register_observation("traffic", TrafficObservation)
register_observation("routes", RoutesObservation)
register_observation("meet", MeetObservation)
OBSERVATIONS.add("tree", TreeObservation, TreeObservation, reserve=False)
OBSERVATIONS.add("ways", WaysObservation, WaysObservation, reserve=False)
OBSERVATIONS.add("contests", ContestsObservation, ContestsObservation, reserve=False)


def make_observation(name: str, railway: Railway, options: Mapping[str, Any] | None = None) -> Observation:
    kind = OBSERVATIONS[name]
    options = {key: value for key, value in (options or {}).items() if value is not None}
    try:
        inspect.signature(kind).bind(railway, **options)
    except TypeError as error:
        raise InputError(f"obs={name}: {error}") from None
    observation = kind(railway, **options)
    observation.given_options = options
    space = getattr(observation, "space", None)
    require(isinstance(space, Box) and space.dtype == np.float32, f"obs={name} must set `space` to a float32 Box")
    return observation
