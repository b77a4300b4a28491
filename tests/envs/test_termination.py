"""One rule says which trains terminate. The PettingZoo environments differ from a batch only as the manual says."""

import numpy as np
import pytest

import marl_rail
from marl_rail import Simulation
from marl_rail.envs.batch import Batch


def ends_in_a_batch(railway, seed, moves):
    """Return the finished episode, and whether each train has terminated."""
    simulation = Simulation(railway, seed)
    batch = Batch([simulation], None, restart=False)
    while not simulation.done:
        batch.step(batch.masks[:, 1:].argmax(axis=1) + 1 if moves else [0])
    return simulation, batch.terminated[0]


def ends_in_pettingzoo(railway, seed, moves):
    env = marl_rail.parallel_env(railway, "vector", in_turn=True, choices_only=True)
    observations, _ = env.reset(seed=seed)
    terminated = {}
    while env.agents:
        actions = {agent: moves * (observations[agent]["action_mask"][1:].argmax() + 1) for agent in env.agents}
        observations, _, terminations, truncations, _ = env.step(actions)
        assert not any(terminations[agent] and truncations[agent] for agent in terminations)
        terminated |= terminations
    return np.array(list(terminated.values()))


@pytest.mark.needs("stations")
def test_a_deadlock_truncates_its_bystanders_in_a_batch_and_terminates_them_in_pettingzoo():
    railway = marl_rail.load_railway("station", rules={"reward": "delay"})
    bystanders = 0
    for seed in range(20):
        simulation, terminated = ends_in_a_batch(railway, seed, moves=True)
        result = simulation.result()
        assert [train.name for train, ended in zip(railway.trains, terminated, strict=True) if not ended] == list(
            result.waiting
        )
        assert ends_in_pettingzoo(railway, seed, moves=True).all()
        bystanders += len(result.waiting)
    assert bystanders


@pytest.mark.parametrize(("env", "options", "settles"), [("station", {}, False), ("flatland", {"size": 0}, True)])
def test_a_time_out_truncates_unless_it_settles_all_costs_in_a_batch(env, options, settles):
    railway = marl_rail.load_railway(env, **options)
    simulation, terminated = ends_in_a_batch(railway, 0, moves=False)
    assert simulation.outcome == "timed_out"
    assert set(terminated) == {settles}
    assert not ends_in_pettingzoo(railway, 0, moves=False).any()
