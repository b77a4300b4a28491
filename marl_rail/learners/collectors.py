"""Epsilon-greedy experience for DQN, collected in this process or on a cluster."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import Task
from marl_rail.learners.buffers import BatchStep, take_step
from marl_rail.models.q_network import QNetwork
from marl_rail.models.tensors import load_weights, weights_of
from marl_rail.observations.arrays import best_of, concatenated

EPISODES_PER_WORKER = 32  # fixed, so that the size of a cluster does not change a run
STEPS_PER_ROUND = 32  # that a worker takes with the same weights


class Collector:
    """Steps a batch of training episodes with an epsilon-greedy policy."""

    def __init__(self, task: Task, episodes: int, random: np.random.Generator, retries: int, float16: bool) -> None:
        self.batch = task.plain_batch(episodes, retries)
        self.random = random
        self.float16 = float16

    def step(self, q_network: QNetwork, epsilon: float, difficulty: float) -> BatchStep:
        """Make one decision in each episode: any allowed action with probability `epsilon`, and else the greedy one."""
        batch = self.batch
        batch.set_difficulty(difficulty)
        q_values = q_network.predict(batch.observations)
        greedy = best_of(q_values, batch.masks)
        at_random = (self.random.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        actions = np.where(self.random.random(len(greedy)) < epsilon, at_random, greedy)
        return take_step(batch, actions, q_values, self.float16)


class ClusterCollector:
    """Workers play the next round while the learner uses the last, so their weights are one or two rounds old."""

    def __init__(
        self, task: Task, episodes: int, new_collector: Callable[..., Collector], new_network: Callable[[], QNetwork]
    ) -> None:
        assert task.cluster
        self.cluster = task.cluster
        self.space = task.observation.space
        self.new_network = new_network
        sizes = [min(EPISODES_PER_WORKER, episodes - start) for start in range(0, episodes, EPISODES_PER_WORKER)]
        self.collectors = list(map(new_collector, sizes, task.random.spawn(len(sizes))))
        self.under_way: Iterator[tuple[Collector, list[BatchStep]]] | None = None
        self.steps: deque[BatchStep] = deque()

    def step(self, q_network: QNetwork, epsilon: float, difficulty: float) -> BatchStep:
        if not self.steps:
            work = partial(_play_round, self.new_network, weights_of(q_network.network), epsilon, difficulty)
            done = list(self.under_way or self.cluster.map(work, self.collectors))
            self.under_way = self.cluster.map(work, [collector for collector, _ in done])
            for together in zip(*(steps for _, steps in done), strict=True):
                parts, *columns = zip(*together, strict=True)
                self.steps.append(BatchStep(concatenated(list(parts), self.space), *map(np.concatenate, columns)))
        return self.steps.popleft()


def _play_round(
    new_network: Callable[[], QNetwork], weights: Tensors, epsilon: float, difficulty: float, collector: Collector
) -> tuple[Collector, list[BatchStep]]:
    q_network = new_network()
    load_weights(q_network.network, weights)
    return collector, [collector.step(q_network, epsilon, difficulty) for _ in range(STEPS_PER_ROUND)]
