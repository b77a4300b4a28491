"""Data-parallel training: each worker of a Ray cluster runs its own copy of a learner, on its own episodes.

The copies start from the same weights and average their gradients, so the weights stay the same everywhere.
"""

import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from torch import distributed
from torch.distributed import TCPStore  # type: ignore[attr-defined]

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import Learner, Task
from marl_rail.learners.metrics import EpisodeMetrics
from marl_rail.runtime.cluster import Actors, interface_of, node_address

EXCHANGE_TIMEOUT = timedelta(minutes=30)  # a worker may have to compile first; Ray itself notices one that has died


class Worker:
    """One copy of the learner. Its methods are called from the driver, on all workers at once."""

    def open_store(self, rank: int, workers: int) -> tuple[str, int] | None:
        """On the first worker, open the store at which all of them meet, and return its address."""
        if rank:
            return None
        host = node_address()
        listener = socket.create_server((host, 0))  # torch alone would listen on every interface
        port = listener.getsockname()[1]
        self.store = TCPStore(
            host, port, workers, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        return host, port

    def start(self, rank: int, address: tuple[str, int], learner: type[Learner], options: Any, task: Task) -> None:
        """Join the other workers, and make the learner."""
        if interface := interface_of(node_address()):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
        store = TCPStore(*address, task.workers) if rank else self.store
        distributed.init_process_group(
            "gloo", store=store, rank=rank, world_size=task.workers, timeout=EXCHANGE_TIMEOUT
        )
        self.task = replace(task, random=task.random.spawn(task.workers)[rank])
        self.learner = learner(options, self.task)  # type: ignore[call-arg]

    def learn(self, rank: int, progress: float) -> int:
        """Take one step, and return the number of decisions that it has made."""
        before = self.task.tally.decisions
        self.task.progress = progress
        self.learner.learn(progress)
        return self.task.tally.decisions - before

    def metrics(self, rank: int) -> dict[str, float]:
        return self.task.tally.take() | self.learner.metrics()

    def weights(self, rank: int) -> Tensors | None:
        return None if rank else self.learner.weights()

    def training_state(self, rank: int) -> Tensors | None:
        return None if rank else self.learner.training_state()

    def restore(self, rank: int, weights: Tensors, training_state: Tensors) -> None:
        self.learner.restore(weights, training_state)


class DataParallel(Learner):
    """Stands in for a learner in the training loop, and has so many workers take each of its steps together."""

    def __init__(self, learner: type[Learner], options: Any, task: Task, workers: int) -> None:
        assert task.cluster
        self.task = task
        self.min_steps = learner.min_steps
        self.keeps_best = learner.keeps_best
        own_options = replace(learner.worker_options(options, workers), device="cpu")
        own_task = replace(task, cluster=None, tally=EpisodeMetrics(), workers=workers)
        self.actors = Actors(task.cluster, Worker, workers)
        try:
            address = self.actors.call("open_store", workers)[0]
            self.actors.call("start", address, learner, own_options, own_task)
            self.restore(self.weights(), self.training_state())
        except BaseException:
            self.close()
            raise

    def learn(self, progress: float) -> None:
        self.task.tally.decisions += sum(self.actors.call("learn", progress))

    def metrics(self) -> dict[str, float]:
        return _combined(self.actors.call("metrics"))

    def weights(self) -> Tensors:
        weights: Tensors = self.actors.call("weights")[0]
        return weights

    def training_state(self) -> Tensors:
        state: Tensors = self.actors.call("training_state")[0]
        return state

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        """Restore every worker. What `weights` leaves open, such as a critic, is already the same on all of them."""
        self.actors.call("restore", weights, training_state)

    def close(self) -> None:
        self.actors.close()


def _combined(metrics: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Return the mean of each figure over the workers that have it, and the sum of their episodes."""
    names = dict.fromkeys(name for own in metrics for name in own)
    values = {name: [own[name] for own in metrics if name in own] for name in names}
    return {name: float(np.sum(each) if name == "episodes" else np.mean(each)) for name, each in values.items()}
