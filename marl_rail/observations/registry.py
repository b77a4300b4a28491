"""Observations by name."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from marl_rail.errors import InputError, require
from marl_rail.observations.arrays import WHOLE, each_row, parts_of
from marl_rail.observations.base import Observation
from marl_rail.observations.flatland import FlatlandObservation
from marl_rail.observations.graph import GraphObservation
from marl_rail.observations.image import ImageObservation
from marl_rail.observations.local import LocalObservation
from marl_rail.observations.names import FeatureNames, feature_count
from marl_rail.observations.timeline import TimelineObservation
from marl_rail.observations.vector import VectorObservation
from marl_rail.plugins import Registry
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation

OBSERVATIONS: Registry[type[Observation]] = Registry("obs")
MAX_KEPT = 16
_LATEST: dict[object, Observation] = {}


def register_observation(name: str, kind: type[Observation]) -> None:
    """Make `obs=name` available in this process.

    >>> import gymnasium
    >>> class Distance(marl_rail.Observation):
    ...     space = gymnasium.spaces.Box(0, 100, (1,))
    ...
    ...     def observe(self, snapshot, train):
    ...         return [snapshot.distance[train]]
    >>> marl_rail.register_observation("distance", Distance)
    >>> env = marl_rail.parallel_env("station", obs="distance")
    """
    require(isinstance(kind, type) and issubclass(kind, Observation), f"{kind!r} is not a subclass of Observation")
    OBSERVATIONS.add(name, kind, kind)


register_observation("local", LocalObservation)
register_observation("vector", VectorObservation)
register_observation("image", ImageObservation)
register_observation("flatland", FlatlandObservation)
register_observation("graph", GraphObservation)
register_observation("timeline", TimelineObservation)


def make_observation(name: str, railway: Railway, options: Mapping[str, Any] | None = None) -> Observation:
    """Return the observation with this name on a railway. An option that is None has its default."""
    kind = OBSERVATIONS[name]
    options = {key: value for key, value in (options or {}).items() if value is not None}
    try:
        inspect.signature(kind).bind(railway, **options)
    except TypeError as error:
        raise InputError(f"obs={name}: {error}") from None
    observation = kind(railway, **options)
    observation.given_options = options
    require(
        _is_usable(getattr(observation, "space", None)), f"obs={name} must set `space` to a Box, or a Dict of Boxes"
    )
    return observation


def checked_names(observation: Observation) -> FeatureNames:
    """Return the observation's feature names, or raise InputError unless there is one for each feature."""
    names = observation.feature_names()
    given = {part: len(own) for part, own in parts_of(names).items()}
    needed = {part: feature_count(box.shape) for part, box in parts_of(observation.space).items()}
    counts = f"{given.get(WHOLE, given)} names for {needed.get(WHOLE, needed)} features"
    require(given == needed, f"{type(observation).__name__}.feature_names gave {counts}")
    return {part: list(own) for part, own in names.items()} if isinstance(names, Mapping) else list(names)


def seen_by(simulation: Simulation, train: int, name: str, options: Mapping[str, Any]) -> Any:
    """Return what a train sees, as an array or a plain dict of them."""
    observation = _observation_for(simulation, name, options)
    observation.prepare(simulation)
    return each_row(observation.seen_by(simulation.memory, np.array([train])))[0]


def _observation_for(simulation: Simulation, name: str, options: Mapping[str, Any]) -> Observation:
    """Return the observation on an episode's own layout. The latest few are kept, since one is slow to make."""
    key = simulation.source, simulation.railway, OBSERVATIONS[name], repr(options)
    if key not in _LATEST:
        if len(_LATEST) >= MAX_KEPT:
            _LATEST.clear()
        _LATEST[key] = make_observation(name, simulation.source, options).on(simulation.railway)
    return _LATEST[key]


def _is_usable(space: Any) -> bool:
    if not isinstance(space, Dict):
        return isinstance(space, Box)
    return bool(space.spaces) and all(name and isinstance(name, str) and isinstance(space[name], Box) for name in space)
