"""Small helpers that several test files use."""

import numpy as np

from marl_rail.learners.base import Task
from marl_rail.learners.ppo import PPO, PPOOptions
from marl_rail.observations import make_observation


def seen(name, simulation, train, **options):
    observation = make_observation(name, simulation.railway, options)
    out = np.full((1, *observation.space.shape), np.nan, np.float32)
    observation.fill(simulation.memory[None], np.array([0]), np.array([train]), out)
    assert observation.space.contains(out[0])
    return out[0]


def learner(railway, obs="vector", in_turn=True, **options):
    task = Task(make_observation(obs, railway), False, np.random.default_rng(0), in_turn=in_turn)
    return PPO(PPOOptions(**{"hidden": [32], "envs": 16, "rollout": 16, "batch_size": 64, **options}), task)
