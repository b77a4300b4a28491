"""Environments from a name or a path."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from marl_rail.envs.batch import Batch
from marl_rail.envs.endless_batch import EndlessBatch
from marl_rail.envs.joint_batch import JointBatch
from marl_rail.envs.pettingzoo_envs import RailAECEnv, RailParallelEnv
from marl_rail.envs.vector import RailVectorEnv
from marl_rail.errors import require, require_whole
from marl_rail.formats.environments.request import Source
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.loading import load_railway
from marl_rail.observations import make_observation
from marl_rail.observations.names import FeatureNames
from marl_rail.observations.registry import checked_names
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import split_number
from marl_rail.sim.action_spaces import MOVES, action_space_named
from marl_rail.sim.simulation import SEEDS, Simulation, checked_seed


def railway_from(env: Source, options: dict[str, Any]) -> Railway:
    """Load `env` with those of `options` that describe a railway, and remove them."""
    own = [key for key in inspect.signature(load_railway).parameters if key in options]
    return load_railway(env, **{key: options.pop(key) for key in own})


def parallel_env(
    env: Source = "station", obs: str = "image", *, choices_only: bool = False, **options: Any
) -> RailParallelEnv:
    """Return a `pettingzoo.ParallelEnv`. `options` are the keywords of `load_railway` and of `RailParallelEnv`.

    On a Flatland level every train acts in every step, unless `choices_only` or `actions="precedence"` is given.
    Elsewhere trains act only on a choice.

    >>> env = marl_rail.parallel_env("station", obs="image")
    >>> observations, infos = env.reset(seed=0)
    >>> env.agents
    ['train_0', 'train_1', 'train_2', 'train_3']
    >>> observations, rewards, terminations, truncations, infos = env.step({"train_0": 1})
    """
    railway = railway_from(env, options)
    choices_only = choices_only or options.get("actions", MOVES) != MOVES
    env_class = RailParallelEnv if choices_only else kind_of(railway).parallel_env
    return env_class(railway, obs, **options)


def aec_env(env: Source = "station", obs: str = "image", **options: Any) -> RailAECEnv:
    """Return a `pettingzoo.AECEnv`. `options` are the keywords of `load_railway` and of `RailAECEnv`.

    >>> env = marl_rail.aec_env("station", obs="vector")
    >>> env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.last()
    >>> env.step(0)
    """
    return RailAECEnv(railway_from(env, options), obs, **options)


def batch_env(
    env: Source = "station",
    obs: str | None = "image",
    *,
    size: int = 1024,
    seed: int = 0,
    safety: bool = False,
    obs_options: Mapping[str, Any] | None = None,
    in_turn: bool = True,
    actions: str = MOVES,
    split: str | None = None,
    held_out: bool = False,
    **railway_options: Any,
) -> Batch:
    """Return `size` episodes that step together and restart by themselves. `obs=None` observes nothing.

    >>> batch = marl_rail.batch_env("station", "vector", size=8)
    >>> batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)
    >>> batch.masks.shape, batch.rewards.shape
    ((8, 3), (8,))
    """
    require_whole(1, 10**7, size=size)
    railway = load_railway(env, **railway_options)
    seeds = np.random.default_rng(checked_seed(seed)).integers(SEEDS, size=size)
    observation = None if obs is None else make_observation(obs, railway, obs_options)
    number = split_number(split, held_out)
    episode_of = partial(
        Simulation, railway, safety=safety, split=number, in_turn=in_turn, actions=actions, logged=False
    )
    return EndlessBatch(episode_of, seeds.tolist(), observation)


def joint_batch_env(env: Source = "station", obs: str = "image", **options: Any) -> JointBatch:
    """Return a batch in whose steps all trains with a choice act together. It takes the options of `batch_env`.

    >>> batch = marl_rail.joint_batch_env("station", "vector", size=8)
    >>> batch.step(batch.masks[:, :, 1:].argmax(axis=2) + 1)
    >>> batch.rewards.shape  # for each episode and train
    (8, 4)
    """
    require(obs is not None, "a joint batch needs an observation")
    options.setdefault("in_turn", False)
    return JointBatch(batch_env(env, obs, **options))


def feature_names(
    obs: str, env: Source = "station", *, obs_options: Mapping[str, Any] | None = None, **railway_options: Any
) -> FeatureNames:
    """Return a name for each number of a vector, each column of a table, or each channel of an image.

    For a Dict, return a dict of such lists.

    >>> marl_rail.feature_names("image")
    ['walls', 'own', 'goal', 'same_direction', 'opposing']
    """
    return checked_names(make_observation(obs, load_railway(env, **railway_options), obs_options))


def vector_env(
    env: Source = "station",
    obs: str = "image",
    *,
    size: int = 64,
    safety: bool = False,
    obs_options: Mapping[str, Any] | None = None,
    in_turn: bool = True,
    actions: str = MOVES,
    split: str | None = None,
    held_out: bool = False,
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **railway_options: Any,
) -> RailVectorEnv:
    """Return a `gymnasium.vector.VectorEnv` of `size` episodes.

    >>> env = marl_rail.vector_env("station", "vector", size=8)
    >>> observations, infos = env.reset(seed=0)
    >>> infos["action_mask"].shape
    (8, 3)
    """
    require_whole(1, 10**7, size=size)
    railway = load_railway(env, **railway_options)
    number = split_number(split, held_out)
    episode_of = partial(
        Simulation, railway, safety=safety, split=number, in_turn=in_turn, actions=actions, logged=False
    )
    observation = make_observation(obs, railway, obs_options)
    count = railway.actions + action_space_named(actions).further_actions
    return RailVectorEnv(episode_of, observation, size, render_mode, autoreset_mode, count)
