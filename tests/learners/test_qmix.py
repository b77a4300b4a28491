"""Joint steps, their replay buffer, and the learners that decompose the team's value."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import marl_rail
from marl_rail import InputError
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.learners.joint_buffer import JointReplayBuffer
from marl_rail.models.mixers import MonotonicMixer
from marl_rail.observations.arrays import parts_of
from marl_rail.sim.reader import OUTCOMES

QUICK = {
    "episodes": 2,
    "compare": [],
    "figures": [],
    "wandb": {"mode": "disabled"},
    "validation": {"times": 1, "episodes": 2},
}


@pytest.mark.parametrize(
    ("env", "obs", "keys"),
    [
        pytest.param("station", "vector", {"rules": {"patience": 3}}, marks=pytest.mark.needs("stations")),
        pytest.param("generated", "graph", {"rules": {"patience": 3}}, marks=pytest.mark.needs("stations")),
        pytest.param("toy", "local", {"safety": True}, marks=pytest.mark.needs("lines")),
        pytest.param("station", "vector", {"in_turn": True}, marks=pytest.mark.needs("stations")),
    ],
)
def test_a_joint_step_is_a_step_of_the_parallel_env(env, obs, keys):
    random = np.random.default_rng(0)
    for seed in range(6):
        batch = marl_rail.joint_batch_env(env, obs, size=2, seed=seed, **keys)
        parallel = marl_rail.parallel_env(env, obs, fixed_population=True, **keys)
        seen, _ = parallel.reset(seed=batch._batch.simulations[1].seed)
        while parallel.agents:
            np.testing.assert_equal(batch.masks[1], [each["action_mask"] for each in seen.values()])
            np.testing.assert_equal(batch.states()[1], parallel.state())
            for train in np.flatnonzero(batch.active[1]):
                for name, part in parts_of(seen[f"train_{train}"]["observation"]).items():
                    np.testing.assert_equal(parts_of(batch.observations)[name][1, train], part)
            actions = (random.random(batch.masks.shape) + batch.masks).argmax(axis=2)
            batch.step(actions)
            seen, rewards, terminated, _, infos = parallel.step(dict(zip(parallel.agents, actions[1], strict=True)))
            np.testing.assert_allclose(batch.rewards[1], list(rewards.values()), atol=1e-4)
            assert OUTCOMES[batch.outcomes[1]] == infos["train_0"].get("outcome", "running")
        assert batch.terminated[1] == all(terminated.values())


@pytest.mark.needs("stations", "lines")
def test_what_does_not_fit_joint_steps_is_refused():
    with pytest.raises(InputError, match=r"in the shape \(2, 4\)"):
        marl_rail.joint_batch_env(size=2).step([0, 0])
    with pytest.raises(InputError, match="decide in turn"):
        marl_rail.joint_batch_env("toy", "timeline", size=2, actions="precedence")
    with pytest.raises(InputError, match="rewards single decisions"):
        marl_rail.joint_batch_env("toy", "local", size=2, safety=True, rules={"reward": "counterfactual"})


def test_returns_end_at_a_terminal_step_and_stop_short_of_a_time_out_and_of_exploration():
    # Each step has its reward, how it ends the episode, and whether it explores.
    script = [(1, 0, False), (2, 0, False), (4, 1, False), (8, 0, False), (16, 0, True), (32, 3, False), (64, 0, False)]
    batch = SimpleNamespace(masks=np.ones((1, 2, 2), np.int8), active=np.array([[True, False]]))
    batch.states = lambda: np.zeros((1, 1))
    buffer = JointReplayBuffer(batch, Box(0, 9, (1,)), 100, np.float32)
    for number, (reward, outcome, explores) in enumerate(script):
        batch.observations = np.full((1, 2, 1), number, np.float32)
        after = {"rewards": np.array([[reward / 2] * 2]), "outcomes": np.array([outcome]), "terminated": [outcome == 1]}
        batch.step = lambda actions, after=after: vars(batch).update(after)
        buffer.add_step(batch, np.zeros((1, 2), int), np.array([explores]))
    sample = buffer.sample(np.random.default_rng(0), 200, n_step=3, gamma=0.5)
    columns = sample.before.observations[:, 0], sample.returns, sample.discounts, sample.after.observations[:, 0]
    found = set(zip(*(column.tolist() for column in columns), strict=True))
    assert found == {(0, 3, 0, 2), (1, 4, 0, 2), (2, 4, 0, 2), (3, 8, 0.5, 4), (4, 16, 0.5, 5)}


def test_the_teams_value_never_falls_where_a_trains_rises():
    torch.manual_seed(0)
    q_values = torch.randn(500, 4, requires_grad=True)
    MonotonicMixer(4, 6, 8)(q_values, torch.randn(500, 6)).sum().backward()
    assert q_values.grad.min() > 0


@pytest.mark.needs("stations")
@pytest.mark.parametrize("name", ["vdn", "qmix"])
def test_a_team_of_two_learns_to_beat_greedy_and_resumes(name):
    algo = {"name": name, "hidden": [64], "envs": 32, "warm_up": 300, "learning_rate": 0.01}
    keys = QUICK | {"episodes": 200, "compare": ["greedy"], "trains": 2, "rules": {"patience": 6}}
    run = marl_rail.train_policy(algo=algo, steps=600, out="run", **keys)
    trained, greedy = run.results.values()
    assert trained["success_rate"] > greedy["success_rate"] + 0.04
    assert (trained["in_turn"], run.policy.obs) == (False, "vector")
    assert not any("mixer" in tensor for tensor in run.policy.checkpoint.weights)
    marl_rail.train_policy(resume="run", steps=601, episodes=1)
    assert read_checkpoint(run.folder).training["updates"][0] == 601


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"env": "generated", "obs": "graph", "trains": [2, 4]}, marks=pytest.mark.needs("stations")),
        pytest.param({"env": "toy", "obs": "local"}, marks=pytest.mark.needs("lines")),
        pytest.param({"env": "circuits", "obs": "meet", "days": 1}, marks=pytest.mark.needs("circuits")),
        pytest.param({"env": "flatland", "size": 0}, marks=pytest.mark.needs("flatland")),
    ],
    ids=lambda keys: keys["env"],
)
def test_qmix_trains_on_each_kind_and_a_seed_reproduces_it(keys):
    algo = {"name": "qmix", "envs": 3, "warm_up": 30, "batch_size": 8}
    rules = {"patience": 3} if keys["env"] in ("generated", "toy") else {}
    first, again = (marl_rail.train_policy(algo=algo, steps=3, rules=rules, **keys, **QUICK).folder for _ in range(2))
    assert read_checkpoint(first).training["updates"][0] == 3
    np.testing.assert_equal(read_checkpoint(first).training, read_checkpoint(again).training)
