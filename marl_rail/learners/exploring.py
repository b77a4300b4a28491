"""Epsilon-greedy experience for the DQN, gathered here or on a cluster."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import Task
from marl_rail.learners.replay import Step, take_step
from marl_rail.models.q_network import QNetwork
from marl_rail.models.tensors import arrays, load, part
from marl_rail.observations.arrays import best_of, concatenated
from marl_rail.runtime.cluster import Cluster

EPISODES_PER_WORKER = 32  # fixed, so that the size of a cluster does not change a run
ROUND = 32  # steps that a worker takes with the same weights


class Explorer:
    def __init__(self, task: Task, episodes: int, retries: int, random: np.random.Generator) -> None:
        self.batch = task.plain_batch(episodes, retries)
        self.random = random

    def step(self, network: QNetwork, epsilon: float, difficulty: float) -> Step:
        """Make one decision in each episode: at random with the chance `epsilon`, and otherwise the best."""
        batch = self.batch
        batch.set_difficulty(difficulty)
        values = network.values(batch.observations)
        greedy = best_of(values, batch.masks)
        at_random = (self.random.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        return take_step(batch, np.where(self.random.random(len(greedy)) < epsilon, at_random, greedy), values)


class ClusterExplorer:
    """Workers play the next round while the learner uses the last, so their weights are one or two rounds old."""

    def __init__(
        self, task: Task, episodes: int, retries: int, cluster: Cluster, new_network: Callable[[], QNetwork]
    ) -> None:
        self.cluster = cluster
        self.space = task.observation.space
        self.new_network = new_network
        sizes = [min(EPISODES_PER_WORKER, episodes - start) for start in range(0, episodes, EPISODES_PER_WORKER)]
        streams = task.random.spawn(len(sizes))
        self.explorers = [Explorer(task, size, retries, stream) for size, stream in zip(sizes, streams, strict=True)]
        self.under_way: Iterator[tuple[Explorer, list[Step]]] | None = None
        self.steps: deque[Step] = deque()

    def step(self, network: QNetwork, epsilon: float, difficulty: float) -> Step:
        if not self.steps:
            work = partial(_play_round, self.new_network, arrays(network.network.state_dict()), epsilon, difficulty)
            done = list(self.under_way or self.cluster.map(work, self.explorers))
            self.under_way = self.cluster.map(work, [explorer for explorer, _ in done])
            for together in zip(*(steps for _, steps in done), strict=True):
                observations, *columns = zip(*together, strict=True)
                self.steps.append(Step(concatenated(list(observations), self.space), *map(np.concatenate, columns)))
        return self.steps.popleft()


def _play_round(
    new_network: Callable[[], QNetwork], weights: Tensors, epsilon: float, difficulty: float, explorer: Explorer
) -> tuple[Explorer, list[Step]]:
    network = new_network()
    load(network.network, part(weights))
    return explorer, [explorer.step(network, epsilon, difficulty) for _ in range(ROUND)]
