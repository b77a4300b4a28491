"""A teacher's demonstrations as arrays, for a learner of one's own."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.errors import require, require_whole
from marl_rail.formats.environments.request import Source
from marl_rail.jobs.loading import load_railway
from marl_rail.jobs.policies import checked_for, load_policy
from marl_rail.learners.base import EVALUATION_SEEDS
from marl_rail.learners.demonstrations import TEACHER_SECONDS, Lessons, demonstrate
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import number_count, shape_of, store, zero_rows
from marl_rail.planners.policy import Policy
from marl_rail.sim.simulation import MAX_BATCH_BYTES, SEEDS, Simulation, checked_seed


def collect(
    env: Source = "station",
    obs: str = "image",
    teacher: str | Path | Policy = "search",
    decisions: int = 10_000,
    seed: int = 0,
    *,
    safety: bool = False,
    obs_options: Mapping[str, Any] | None = None,
    split: str | None = "train",
    seconds: float = TEACHER_SECONDS,
    **railway_options: Any,
) -> Lessons:
    """Let the teacher play episodes, and return its first `decisions`. `seconds` limits each of its plans.

    >>> lessons = marl_rail.collect("station", "vector", teacher="safe", decisions=20)
    >>> lessons.actions.shape
    (20,)
    """
    require_whole(1, 10**9, decisions=decisions)
    railway = load_railway(env, **railway_options)
    observation = make_observation(obs, railway, obs_options)
    needed = 4 * decisions * number_count(shape_of(observation.space))
    require(needed <= MAX_BATCH_BYTES, f"{decisions:,} observations would take {needed / 1e9:,.1f} GB; lower decisions")
    policy = teacher if isinstance(teacher, Policy) else load_policy(teacher, seconds=seconds)
    policy = checked_for(railway, policy, f"teacher={teacher}")
    random = np.random.default_rng(checked_seed(seed))

    def new_episode() -> tuple[Simulation, None]:
        seed = int(random.integers(EVALUATION_SEEDS, SEEDS))
        return Simulation(railway, seed, safety, split=split, logged=False), None

    observations = zero_rows(observation.space, decisions)
    masks = np.zeros((decisions, railway.actions), np.int8)
    actions, episodes, trains = np.zeros((3, decisions), np.int64)
    for row, shown in enumerate(islice(demonstrate(new_episode, observation, policy), decisions)):
        observations = store(observations, slice(row, row + 1), shown.observation, observation.space)
        masks[row] = shown.mask
        actions[row] = shown.action
        episodes[row] = shown.episode
        trains[row] = shown.train
    return Lessons(observations, masks, actions, episodes, trains)
