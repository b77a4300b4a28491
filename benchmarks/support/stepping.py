"""How fast marl_rail steps, in train-ticks a second: trains that are on the railway, times ticks.

The count leaves out the last step of each train and of each episode, so it is a little too low.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import marl_rail
from marl_rail.envs.batch import Batch
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array

REPEATS = 5


def random_moves(masks: Array, chance: np.random.Generator) -> Array:
    """Any allowed move, and a wait only where there is none."""
    odds = masks * (1 + chance.random(masks.shape))
    odds[:, 0] = 0.5
    actions: Array = odds.argmax(axis=1)
    return actions


def record_batch(batch: Batch, steps: int) -> tuple[list[Array], int]:
    """The actions of a run, and its train-ticks. Counting takes longer than stepping, so the clock times a replay."""
    chance = np.random.default_rng(0)
    actions = []
    train_ticks = 0
    statuses = [simulation.state.trains["status"] for simulation in batch.simulations]
    for _ in range(steps):
        actions.append(random_moves(batch.masks, chance))
        before = batch.ticks.copy()
        batch.step(actions[-1])
        on_railway = np.count_nonzero(np.array(statuses) == ON_RAILWAY, axis=1)
        train_ticks += int((on_railway * (batch.ticks - before))[batch.outcomes == 0].sum())
    return actions, train_ticks


def replay_seconds(new_batch: Callable[[], Batch], actions: list[Array]) -> float:
    """The median of several replays, with the restarts of the episodes that end."""
    seconds = []
    for _ in range(REPEATS):
        batch = new_batch()
        started = time.perf_counter()
        for chosen in actions:
            batch.step(chosen)
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def parallel_env_speed(path: Path, min_seconds: float) -> float:
    """Whole episodes, with their resets."""
    env = marl_rail.parallel_env(path, "image")
    chance = np.random.default_rng(0)
    env.reset(seed=0)
    env.step({})  # loads the kernels
    train_ticks = 0
    seconds = 0.0
    while seconds < min_seconds:
        started = time.perf_counter()
        observations, infos = env.reset()
        seconds += time.perf_counter() - started
        while env.agents:
            masks = np.array([observations[agent]["action_mask"] for agent in env.agents])
            actions = dict(zip(env.agents, random_moves(masks, chance).tolist(), strict=True))
            before = env.simulation.now
            started = time.perf_counter()
            observations, _, _, _, infos = env.step(actions)
            seconds += time.perf_counter() - started
            train_ticks += sum(info["time"] - before for info in infos.values() if info["status"] == "on_railway")
    return train_ticks / seconds
