import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import marl_rail
from marl_rail import InputError, Simulation, load_railway
from marl_rail.envs.batch import Batch
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.learners.base import Task
from marl_rail.learners.buffers import NStepBuffer, PrioritisedBuffer, Transitions, take_step
from marl_rail.learners.dqn import DQN, DQNOptions, DQNPolicy, td_targets
from marl_rail.models.dense_networks import DenseNetwork
from marl_rail.models.q_network import QNetwork
from marl_rail.observations import make_observation
from railways import call_at, make_line, timetabled


def replay_of(railway, actions, capacity=100):
    observation = make_observation("vector", railway)
    batch, replay = Batch([Simulation(railway)], observation), NStepBuffer(observation, 1, capacity)
    for action in actions:
        replay.add_step(take_step(batch, np.array([action])))
    return replay


def transitions(replay, n_step):
    sample = replay.sample(np.random.default_rng(0), 500, n_step, np.full(2, 0.5))
    return set(zip(sample.actions.tolist(), sample.returns.tolist(), sample.discounts.tolist(), strict=True))


@pytest.mark.needs("lines")
def test_n_step_returns_follow_one_train():
    line = make_line([2, 2])
    # It waits twice, and each wait delays both departures by a minute: rewards -1, -1, 0, 0, 0.
    replay = replay_of(timetabled(line, call_at(line, "T", "AB")), [0, 0, 1, 1, 1])
    assert transitions(replay, 1) == {(0, -1, 0.5), (1, 0, 0.5), (1, 0, 0)}
    assert transitions(replay, 2) == {(0, -1.5, 0.25), (0, -1, 0.25), (1, 0, 0.25), (1, 0, 0)}


@pytest.mark.needs("lines")
def test_transitions_link_the_decisions_of_the_same_train():
    line = make_line([2, 2, 2, 2])
    replay = replay_of(
        timetabled(line, call_at(line, "one", "AB", halt=1), call_at(line, "two", "CD", halt=1)), [1] * 20, 7
    )
    sample = replay.sample(np.random.default_rng(0), 200, 1, np.ones(2))
    goals = [seen.reshape(-1, 4, 7)[:, 1].argmax(axis=1) for seen in (sample.observations, sample.next_observations)]
    assert set(goals[0]) == {1, 3}
    assert np.array_equal(*goals)


@pytest.mark.needs("lines")
def test_a_time_out_is_not_an_end():
    line = make_line([2, 2])
    replay = replay_of(timetabled(line, call_at(line, "T", "AB"), patience=2), [0] * 6)
    assert transitions(replay, 5) == {(0, -1.5, 0.25), (0, -1, 0.5)}


@pytest.mark.parametrize(("double", "value"), [(False, 5), (True, 2)])
def test_the_target_ignores_masked_actions(double, value):
    nothing = np.zeros((1, 1), np.float32)
    sample = Transitions(
        nothing, np.array([0]), np.array([3.0]), np.array([0.5]), nothing, np.array([[1, 0, 1]], np.int8)
    )
    online, target = (lambda _: torch.tensor([[1.0, 9, 0]])), (lambda _: torch.tensor([[2.0, 9, 5]]))
    assert td_targets(sample, online, target, double, 0.1, torch.device("cpu")).item() == pytest.approx(
        0.3 + 0.5 * value
    )


def test_a_dueling_network_averages_to_its_state_value():
    network, images = QNetwork(DenseNetwork((5, 3, 9), 4, [8], [4]), dueling=True), torch.ones(2, 5, 3, 9)
    assert torch.allclose(network(images).mean(dim=1), network.network(images)[:, 0], atol=1e-6)


def learner(railway, obs="vector", **options):
    task = Task(make_observation(obs, railway), False, np.random.default_rng(0))
    return DQN(DQNOptions(**{"hidden": [64], "envs": 32, "batch_size": 64, "warm_up": 200, **options}), task)


@pytest.mark.needs("lines")
def test_it_learns_to_wait_where_greedy_deadlocks():
    line = make_line([1, 1])
    railway = timetabled(line, call_at(line, "east", "AB", run=2), call_at(line, "west", "BA", start=1), reward="paper")
    dqn = learner(railway, target_every=20, gamma=0.9)
    for step in range(400):
        dqn.learn(step / 400)
    policy = DQNPolicy(Checkpoint({"hidden": [64]}, {"name": "vector"}, [12], 2, dqn.weights()))
    assert play(policy, [Episode(railway, 0)], safety=False)[0].outcome == "solved"


@pytest.mark.needs("stations")
def test_restoring_brings_back_networks_and_optimiser():
    first, second = learner(load_railway("station"), "image"), learner(load_railway("station", trains=2), "image")
    for _ in range(5):
        first.learn(0)
    saved = first.training_state()
    second.restore(first.weights(), saved)
    assert any(name.startswith("adam.") for name in saved)
    np.testing.assert_equal(second.training_state(), saved)
    second.learn(0)
    assert second.training_state()["adam.0.step"] == 6


@pytest.mark.needs("lines")
def test_a_greedy_return_ends_before_a_decision_that_explored():
    line = make_line([2, 2])
    observation = make_observation("vector", timetabled(line, call_at(line, "T", "AB")))
    batch, replay = (
        Batch([Simulation(observation.railway)], observation),
        NStepBuffer(observation, 1, 9, greedy_returns=True),
    )
    for action in (1, 0, 1, 1):  # the values say that going is best, so the wait explores
        replay.add_step(take_step(batch, np.array([action]), np.array([[0.0, 1.0]])))
    sample = replay.sample(np.random.default_rng(0), 200, 9, np.full(2, 0.5))
    assert dict(zip(sample.slots.tolist(), sample.discounts.tolist(), strict=True)) == {0: 0.5, 1: 0, 2: 0, 3: 0}


@pytest.mark.needs("lines")
def test_a_decision_is_drawn_in_proportion_to_its_td_error():
    line = make_line([2, 2])
    observation = make_observation("vector", timetabled(line, call_at(line, "T", "AB")))
    batch = Batch([Simulation(observation.railway)], observation)
    replay = PrioritisedBuffer(observation, 1, 9, alpha=1.0, gammas=np.ones(2), scale=1.0)
    for action in (0, 1, 1, 1):  # all values are 0, and only the wait costs anything
        replay.add_step(take_step(batch, np.array([action])))

    def shares():
        return np.bincount(replay.sample(np.random.default_rng(0), 4000, 1, np.ones(2)).slots, minlength=4) / 4000

    assert shares() == pytest.approx([1, 0, 0, 0], abs=0.01)
    replay.update_priorities(np.array([2]), np.array([-3.0]))
    assert shares() == pytest.approx([0.25, 0, 0.75, 0], abs=0.03)


@pytest.mark.needs("lines")
def test_an_action_gap_widens_the_lead_of_going_and_the_policy_is_the_running_mean():
    line = make_line([2, 2])
    railway, leads = timetabled(line, call_at(line, "T", "AB"), reward="paper"), []
    for gap in (0, 0.8):
        dqn = learner(railway, target_every=10, gamma=0.9, action_gap=gap, averaging=0.9, epsilon_end=0.3)
        for step in range(300):
            dqn.learn(step / 300)
        values = dqn.online.predict(dqn.collector.batch.observations)
        leads.append((values[:, 1] - values[:, 0]).mean())
        assert 0 < np.abs(dqn.weights()["head.bias"] - dqn.training_state()["online.head.bias"]).max() < 0.01
    assert 0 < 2.5 * leads[0] < leads[1]


@pytest.mark.needs("stations")
def test_a_mirroring_policy_swaps_north_and_south_with_the_image():
    dqn = learner(load_railway("station_grid"), "image", mirror=True)
    seen, masks = dqn.collector.batch.observations, dqn.collector.batch.masks
    shape, is_symmetric = list(seen.shape[1:]), []
    for mirror in (True, False):
        policy = DQNPolicy(Checkpoint({"hidden": [64], "mirror": mirror}, {"name": "image"}, shape, 5, dqn.weights()))
        upside_down = policy.action_values(seen[:, :, ::-1].copy(), masks)[:, [0, 3, 2, 1, 4]]
        is_symmetric.append(np.allclose(policy.action_values(seen, masks), upside_down, atol=1e-6))
    assert is_symmetric == [True, False]
    with pytest.raises(InputError, match="needs obs=image on a grid"):
        learner(load_railway("station"), "image", mirror=True)


@pytest.mark.needs("stations")
def test_restoring_brings_back_the_moving_average_of_the_weights():
    first, second = (learner(load_railway("station"), averaging=0.9) for _ in range(2))
    for _ in range(20):
        first.learn(0)
    second.restore({}, first.training_state())
    np.testing.assert_equal(second.weights(), first.weights())
    np.testing.assert_equal(second.training_state(), first.training_state())
    assert not np.array_equal(second.weights()["head.bias"], second.training_state()["online.head.bias"])


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("value", "float16", "expected"), [(4099, None, {4099}), (70_000, None, {70_000}), (4099, True, {4099, 4100})]
)
def test_a_plugins_network_learns_from_what_was_observed_and_acts_in_evaluation_mode(value, float16, expected):
    inputs, modes = set(), set()

    class Constant(marl_rail.Observation):
        space = Box(0, 100_000, (1,))

        def observe(self, snapshot, train):
            return [value]

    class Spy(torch.nn.Linear):
        def forward(self, rows):
            inputs.update(rows.flatten().tolist())
            modes.add((torch.is_grad_enabled(), self.training))
            return super().forward(rows / 100_000)

    marl_rail.register_observation("constant", Constant)
    marl_rail.register_network("spy", lambda shape, outputs: Spy(1, outputs))
    algo = {"name": "dqn", "network": "spy", "envs": 4, "warm_up": 20, "batch_size": 8, "replay_float16": float16}
    brief = {"episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}, "rules": {"patience": 2}}
    run = marl_rail.train_policy(obs="constant", algo=algo, steps=3, **brief)
    assert inputs - {0} == expected
    assert modes == {(True, True), (False, False)}
    assert run.policy.checkpoint.algo["replay_float16"] == bool(float16)
