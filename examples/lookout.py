"""An observation of your own, on a layout of your own.

python examples/lookout.py
cd examples && python -m marl_rail.train plugins=[lookout] obs=lookout +obs.reach=8 env=loops.yaml minutes=2
"""

import math
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

import marl_rail


class Lookout(marl_rail.Observation):
    """For each move and each of the next `reach` steps beyond it: is a train of either direction there?"""

    def __init__(self, railway: marl_rail.Railway, reach: int = 6) -> None:
        super().__init__(railway)
        self.shape = railway.actions - 1, reach, 2
        self.space = Box(0, 1, (math.prod(self.shape),), np.float32)

    def observe(self, snapshot: marl_rail.Snapshot, train: int) -> NDArray[np.float32]:
        places = self.railway.layout.places
        features = np.zeros(self.shape, np.float32)
        own = places[snapshot.place[train]]
        trains = [places[place] for place in snapshot.place[snapshot.on_railway]]
        for move, first in enumerate(own.successors):
            ahead = {first} - {-1}  # -1 is no track
            for step in features[move]:
                resources = {places[place].resource for place in ahead}
                for other in trains:
                    if other.resource in resources:
                        step[int(other.direction != own.direction)] = 1
                ahead = {onward for place in ahead for onward in places[place].successors} - {-1}
        return features.ravel()


marl_rail.register_observation("lookout", Lookout)

if __name__ == "__main__":
    env = marl_rail.parallel_env(Path(__file__).with_name("loops.yaml"), "lookout", render_mode="ansi")
    observations, _ = env.reset(seed=0)
    print(env.render())
    for agent in env.agents:
        following, opposing = observations[agent]["observation"].reshape(-1, 2).any(axis=0)
        print(f"{agent} sees a train of its own direction: {following}; an opposing one: {opposing}")
