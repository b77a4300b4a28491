"""A task that needs a memory. A train is told at the entry which loop is taken, and must choose the other one later.

python -m marl_rail.train plugins=[examples/memory.py] env=examples/hidden_train obs=told_once algo=ppo \\
    algo.memory=16 algo.hidden=[32] algo.envs=32 algo.epochs=4 algo.batch_size=256 algo.learning_rate=0.01 \\
    algo.gae_lambda=0.95 algo.entropy=0.05 steps=30 compare=[safe,remembering]

With algo.memory=0, no policy can solve more than half of the episodes.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

import marl_rail

NORTH, EAST, WEST = 1, 2, 4  # actions on a grid
TOLD_NORTH, TOLD_SOUTH, IS_SLOW = range(3)


class ToldOnce(marl_rail.Observation):
    """Until it enters, the fast train sees which loop the slow one is in. After that it sees nothing."""

    def __init__(self, railway: marl_rail.Railway) -> None:
        super().__init__(railway)
        self.space = Box(0, 1, (3,), np.float32)
        layout = railway.layout
        row, _ = layout.points[layout.places[railway.trains[1].origin].point].cell
        self.slow_is_north = row == 0

    def observe_all(self, snapshots: marl_rail.Snapshot, trains: Any) -> Any:
        is_told = (trains == 0) & ~snapshots.on_railway[:, 0] & ~snapshots.arrived[:, 0]
        return np.column_stack([is_told & self.slow_is_north, is_told & (not self.slow_is_north), trains == 1])


class Remembering(marl_rail.Policy):
    """A rule that solves the task. It keeps what each train was told in each episode."""

    obs = "told_once"

    def __init__(self) -> None:
        self.takes_north: dict[int, set[int]] = {}  # the trains of each episode that will

    def begin_episode(self, episode: int = 0) -> None:
        self.takes_north[episode] = set()

    def choose(self, observations: Any, masks: Any, deciders: Any = None) -> Any:
        actions = masks[:, 1:].argmax(axis=1) + 1
        for row, (episode, train) in enumerate(zip(deciders.episodes, deciders.trains, strict=True)):
            if observations[row, TOLD_SOUTH]:
                self.takes_north[episode].add(train)
            ahead = WEST if observations[row, IS_SLOW] else EAST
            if masks[row, ahead]:
                actions[row] = NORTH if masks[row, NORTH] and train in self.takes_north[episode] else ahead
            if actions[row] == NORTH:
                self.takes_north[episode].discard(train)
        return actions


marl_rail.register_observation("told_once", ToldOnce)
marl_rail.register_policy("remembering", Remembering)
