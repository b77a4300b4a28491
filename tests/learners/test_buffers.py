"""The replay buffer's ring, the schedules and the logged means, which all learners share."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.metrics import EpisodeMetrics
from marl_rail.learners.schedules import anneal_learning_rate, linear_schedule
from marl_rail.sim.reader import Result


def test_a_full_buffer_replaces_its_oldest_rows():
    buffer = ReplayBuffer(Box(0, 9, (1,)), capacity=4, actions=2, targets=1)
    random = np.random.default_rng(0)
    for first, kept in ((0, [0, 1, 2]), (3, [2, 3, 4, 5])):
        rows = np.arange(first, first + 3, dtype=np.float32)[:, None]
        buffer.add(rows, np.ones((3, 2)), -rows)
        slots = buffer.filled_slots()
        assert buffer.observations[slots, 0].tolist() == (-buffer.targets[slots, 0]).tolist() == kept
        assert set(buffer.sample_slots(random, 100)) == set(slots)


def test_a_schedule_is_linear_and_then_constant():
    assert [linear_schedule(1, 0.2, progress, 0.5) for progress in (0, 0.25, 0.9)] == pytest.approx([1, 0.6, 0.2])
    assert linear_schedule(1, 0.2, 0, duration=0) == pytest.approx(0.2)
    optimizer = torch.optim.Adam(torch.nn.Linear(1, 1).parameters())
    anneal_learning_rate(optimizer, 2.0, progress=1.0)
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.1)


def test_the_logged_delay_covers_only_the_solved_episodes_since_the_last_log():
    metrics = EpisodeMetrics()
    for outcome, delay in (("solved", 2), ("deadlock", 0), ("solved", 4), ("timed_out", 9)):
        metrics.add_result(Result(outcome, 0, delay, (), (), ()))
    assert metrics.take().items() >= {"episodes": 4, "success_rate": 0.5, "mean_delay": 3, "min_delay": 2}.items()
    assert metrics.take() == {}
