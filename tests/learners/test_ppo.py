import numpy as np
import pytest
import torch

from helpers import learner
from marl_rail import load_railway
from marl_rail.bundled import CONFIGS
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.learners.base import Task
from marl_rail.learners.buffers import PENDING, TERMINAL
from marl_rail.learners.ppo import PPO, PPOOptions, PPOPolicy, compute_gae
from marl_rail.models.tensors import adam
from marl_rail.observations import make_observation
from paths import ROOT
from railways import call_at, make_line, timetabled


def test_advantages_follow_each_trains_own_decisions():
    # One train decides in rows 0 and 2, and ends. The other decides in rows 1 and 3, and is still under way.
    rewards, values, advantages = np.array([1.0, 2, 4, 99]), np.array([1.0, 1, 2, 6]), np.zeros(4)
    compute_gae(rewards, values, np.array([2, 3, TERMINAL, PENDING]), np.full(4, 0.5), 0.5, advantages)
    assert advantages.tolist() == [1 + 0.5 * (2 + 0.5 * 2) - 1, 2 + 0.5 * 6 - 1, 4 - 2, 0]


@pytest.mark.needs("stations")
def test_no_reward_is_lost_between_rollouts_and_no_masked_action_is_taken():
    ppo, closed, rewarded = learner(load_railway("station", rules={"reward": "delay"}), envs=1, rollout=3), 0.0, 0.0
    buffer = ppo.buffer
    for step in range(300):
        rewarded += ppo.envs.rewards[0] * (buffer.latest[0, ppo.envs.turns[0]] != PENDING)
        made = buffer.latest[0] != PENDING
        made[ppo.envs.turns[0]] = True
        ppo._collect()
        assert ppo.envs.outcomes[0] != 3
        known = made & ppo.envs.terminated[0]
        rewarded += ppo.envs.final_rewards[0][known].sum() * (ppo.envs.outcomes[0] > 0)
        if step % 3 == 2:
            rows = np.arange(buffer.count)
            assert buffer.masks[rows, buffer.actions[rows]].all()
            closed += buffer.rewards[rows][buffer.next_slots[rows] != PENDING].sum()
            buffer.reset()
    assert closed == pytest.approx(rewarded)
    assert rewarded < -100


@pytest.mark.needs("lines")
@pytest.mark.parametrize("central_critic", [False, True])
def test_it_learns_to_wait_where_greedy_deadlocks(central_critic):
    line = make_line([1, 1])
    railway = timetabled(line, call_at(line, "east", "AB", run=2), call_at(line, "west", "BA", start=1), reward="paper")
    ppo = learner(railway, in_turn=None, central_critic=central_critic, learning_rate=3e-3)
    for step in range(30):
        ppo.learn(step / 30)
    policy = PPOPolicy(Checkpoint({"hidden": [32]}, {"name": "vector"}, [12], 2, ppo.weights()))
    assert play(policy, [Episode(railway, 0)], safety=False, in_turn=False)[0].outcome == "solved"


RAILWAYS = {
    "stations": ("generated", {}),
    "lines": ("toy", {}),
    "circuits": ("circuits", {"rules": {"days": 1}}),
    "flatland": ("flatland", {"size": 0}),
    "signalled": ("station_signalled", {}),
    "displib": (ROOT / "examples" / "meet.json", {}),
}
OBSERVATIONS = {
    "stations": ["image", "flatland", "graph", "routes"],
    "lines": ["local", "vector", "traffic", "timeline"],
    "circuits": ["meet"],
    "flatland": ["tree", "ways", "paths", "gate"],
    "displib": ["contests"],
    "signalled": ["timeline"],
}


def test_the_cases_below_cover_every_built_in_observation_and_kind():
    assert {obs for names in OBSERVATIONS.values() for obs in names} == {path.stem for path in CONFIGS.glob("obs/*")}
    assert set(RAILWAYS) >= {path.parent.name for path in ROOT.glob("marl_rail/kinds/*/__init__.py")}


@pytest.mark.parametrize(("kind", "obs"), [(kind, obs) for kind, names in OBSERVATIONS.items() for obs in names])
def test_it_trains_and_restores_on_every_observation_and_every_kind(kind, obs):
    env, keys = RAILWAYS[kind]
    railway = load_railway(env, **keys)
    observation = make_observation(obs, railway, {"scaled": True} if obs == "tree" else {})
    options = PPOOptions(network=observation.default_network, envs=4, rollout=32, batch_size=64, central_critic=True)
    first, second = (PPO(options, Task(observation, kind == "displib", np.random.default_rng(k))) for k in range(2))
    before = first.weights()
    first.learn(0)
    assert np.isfinite(list(first.metrics().values())).all()
    after = first.weights()
    assert all(not np.array_equal(before[name], after[name]) for name in before if name.endswith("weight"))
    second.restore(first.weights(), first.training_state())
    np.testing.assert_equal(second.training_state(), first.training_state())


@pytest.mark.needs("stations")
def test_the_diagnostics_show_how_far_an_update_has_moved_the_policy():
    railway = load_railway("station", rules={"reward": "delay"})
    still, moved = (learner(railway, epochs=4, learning_rate=rate) for rate in (0, 0.05))
    for ppo in (still, moved):
        ppo.learn(0)
    without, with_steps = still.metrics(), moved.metrics()
    assert (without["approx_kl"], without["clip_fraction"]) == pytest.approx((0, 0), abs=1e-6)
    assert with_steps["approx_kl"] > 1e-3
    assert with_steps["clip_fraction"] > 0
    assert without["explained_variance"] == pytest.approx(0, abs=1e-3)  # a new critic gives 0 everywhere


def test_the_optimiser_is_fused_only_on_devices_that_support_it():
    assert adam(torch.nn.Linear(2, 2)).defaults["fused"]
    assert not adam(torch.nn.Linear(2, 2, device="meta")).defaults["fused"]  # as on Apple's mps
