"""Batches reuse layouts, and still play episodes by the same rules and within their split."""

import pickle
from collections import Counter

import numpy as np
import pytest

import marl_rail
from marl_rail import Simulation, load_railway
from marl_rail.envs import endless_batch
from marl_rail.envs.endless_batch import EndlessBatch
from marl_rail.observations import make_observation
from marl_rail.sim.state import SOLVED


def go(batch):
    batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)


@pytest.fixture
def _small_allowance(monkeypatch):
    monkeypatch.setattr(endless_batch, "FIRST_ALLOWANCE", 0)


class Arrivals(marl_rail.Reward):
    def score(self, snapshot, train):
        return float(snapshot.arrived[train])


marl_rail.register_reward("arrivals", Arrivals)


@pytest.mark.needs("stations")
@pytest.mark.usefixtures("_small_allowance")
@pytest.mark.parametrize("reward", ["delay", "arrivals"])
def test_each_step_of_a_pooled_batch_is_that_of_a_lone_simulation(reward):
    batch = marl_rail.batch_env("generated", "graph", size=35, rules={"reward": reward})
    earned, ended = np.zeros(35), 0
    starts = [simulation.scores().sum() for simulation in batch.simulations]
    for step in range(90):
        batch = pickle.loads(pickle.dumps(batch)) if step == 45 else batch
        twins = [simulation.copy() for simulation in batch.simulations]
        actions = batch.masks[:, 1:].argmax(axis=1) + 1
        earned += batch.rewards
        batch.step(actions)
        for row, (twin, own) in enumerate(zip(twins, batch.simulations, strict=True)):
            twin.act(actions[row])
            assert bool(batch.outcomes[row]) == twin.done
            if twin.done:
                total = earned[row] + batch.final_rewards[row].sum()
                assert total == pytest.approx(twin.scores().sum() - starts[row], abs=0.01)
                earned[row], starts[row], ended = 0, own.scores().sum(), ended + 1
            else:
                assert (batch.turns[row], own.railway.layout) == (twin.turn, twin.railway.layout)
    assert ended > 100
    for row, own in enumerate(batch.simulations):
        expected = make_observation("graph", own.railway).seen_by(own.memory, batch.turns[[row]])
        np.testing.assert_equal(batch.observations[[row]], expected)
        assert np.array_equal(batch.masks[row], own.mask)


@pytest.mark.needs("stations")
@pytest.mark.usefixtures("_small_allowance")
def test_layouts_are_reused_and_renewed_and_the_splits_stay_apart():
    met = {}
    for split in ("train", "test"):
        batch, met[split] = marl_rail.batch_env("generated", None, size=32, split=split), set()
        for _ in range(320):
            go(batch)
            met[split] |= {simulation.railway for simulation in batch.simulations}
        assert 16 + 5 < len(met[split]) <= 16 + 320 // 32  # of about 500 episodes
    layouts = {split: {railway.layout for railway in railways} for split, railways in met.items()}
    assert not layouts["train"] & layouts["test"]


@pytest.mark.needs("stations")
@pytest.mark.usefixtures("_small_allowance")
def test_a_pool_keeps_up_with_the_curriculum():
    railway = load_railway("generated", trains=4)
    batch = EndlessBatch(lambda seed, on: Simulation(railway, seed, difficulty=0.0, on=on), range(32), None, 10**6)
    assert {len(simulation.railway.trains) for simulation in batch.simulations} == {2}
    batch.set_difficulty(1.0)
    for _ in range(100):
        go(batch)
    assert {len(simulation.railway.trains) for simulation in batch.simulations} == {4}


@pytest.mark.parametrize("env", ["station", "generated"])
def test_an_episode_that_fails_is_played_again_from_the_same_start(env):
    railway = load_railway(env)
    batch = EndlessBatch(lambda seed, on: Simulation(railway, seed, on=on), [0], None, retries=2)
    (simulation,), endings = batch.simulations, []
    while len(endings) < 30:
        seed = simulation.seed
        go(batch)
        if batch.outcomes[0]:
            endings.append((seed, batch.outcomes[0] == SOLVED))
    repeats = Counter(endings)
    assert {(solved, count) for (seed, solved), count in repeats.items() if seed != endings[-1][0]} == {
        (True, 1),
        (False, 3),
    }
