import numpy as np
import pytest
import torch

from helpers import learner
from marl_rail import load_railway
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.learners.gradient import adam
from marl_rail.learners.ppo import PPOPolicy
from marl_rail.learners.replay import ENDED, OPEN
from marl_rail.learners.rollout import estimate_advantages
from railways import call_at, make_line, timetabled


def test_advantages_follow_each_trains_own_decisions():
    # One train decides in rows 0 and 2, and ends. The other decides in rows 1 and 3, and is still under way.
    rewards, values, advantages = np.array([1.0, 2, 4, 99]), np.array([1.0, 1, 2, 6]), np.zeros(4)
    estimate_advantages(rewards, values, np.array([2, 3, ENDED, OPEN]), np.full(4, 0.5), 0.5, advantages)
    assert advantages.tolist() == [1 + 0.5 * (2 + 0.5 * 2) - 1, 2 + 0.5 * 6 - 1, 4 - 2, 0]


def test_no_reward_is_lost_between_rollouts_and_no_masked_action_is_taken():
    ppo, closed, paid = learner(load_railway("station", rules={"reward": "delay"}), envs=1, rollout=3), 0.0, 0.0
    rollout = ppo.rollout
    for step in range(300):
        paid += ppo.batch.rewards[0] * (rollout.latest[0, ppo.batch.turns[0]] != OPEN)
        made = rollout.latest[0] != OPEN
        made[ppo.batch.turns[0]] = True
        ppo._decide()
        assert ppo.batch.outcomes[0] != 3
        known = made & ppo.batch.terminated[0]
        paid += ppo.batch.final_rewards[0][known].sum() * (ppo.batch.outcomes[0] > 0)
        if step % 3 == 2:
            rows = np.arange(rollout.count)
            assert rollout.masks[rows, rollout.actions[rows]].all()
            closed += rollout.rewards[rows][rollout.following[rows] != OPEN].sum()
            rollout.keep_open()
    assert closed == pytest.approx(paid)
    assert paid < -100


@pytest.mark.parametrize("central_critic", [False, True])
def test_it_learns_to_wait_where_greedy_deadlocks(central_critic):
    line = make_line([1, 1])
    railway = timetabled(line, call_at(line, "east", "AB", run=2), call_at(line, "west", "BA", start=1), reward="paper")
    ppo = learner(railway, in_turn=None, central_critic=central_critic, learning_rate=3e-3)
    for step in range(30):
        ppo.learn(step / 30)
    policy = PPOPolicy(Checkpoint({"hidden": [32]}, {"name": "vector"}, [12], 2, ppo.weights()))
    assert play(policy, [Episode(railway, 0)], safety=False, in_turn=False)[0].outcome == "solved"


@pytest.mark.parametrize(
    ("env", "obs"),
    [
        ("station", "image"),
        ("station", "flatland"),
        ("generated", "routes"),
        ("toy", "local"),
        ("toy", "traffic"),
        ("circuits", "meet"),
    ],
)
def test_it_trains_and_restores_on_every_observation_and_railway(env, obs):
    first, second = (learner(load_railway(env), obs, envs=4, central_critic=True) for _ in range(2))
    before = first.weights()
    first.learn(0)
    assert np.isfinite(list(first.metrics().values())).all()
    assert not np.array_equal(before["head.weight"], first.weights()["head.weight"])
    second.restore(first.weights(), first.training_state())
    np.testing.assert_equal(second.training_state(), first.training_state())


def test_the_optimiser_is_fused_only_on_devices_that_support_it():
    assert adam(torch.nn.Linear(2, 2)).defaults["fused"]
    assert not adam(torch.nn.Linear(2, 2, device="meta")).defaults["fused"]  # as on Apple's mps
