"""Policies that remember, on the task of examples/memory.py."""

import numpy as np
import pytest
import torch

import marl_rail
from marl_rail.learners.buffers import TERMINAL, RolloutBuffer
from marl_rail.models.recurrent import RecurrentNetwork
from marl_rail.observations import make_observation
from marl_rail.plugins import import_plugins
from paths import ROOT

ENV = str(ROOT / "examples" / "hidden_train")
import_plugins([str(ROOT / "examples" / "memory.py")])


def trained(memory, out):
    algo = {"name": "ppo", "memory": memory, "hidden": [32], "envs": 32, "epochs": 4, "batch_size": 256}
    algo |= {"learning_rate": 0.01, "gae_lambda": 0.95, "entropy": 0.05}
    quiet = {"compare": [], "figures": [], "wandb": {"mode": "disabled"}, "episodes": 2, "in_turn": True}
    return marl_rail.train_policy(env=ENV, obs="told_once", algo=algo, steps=16, out=out, **quiet)


def through_pettingzoo(policy):
    env, outcomes = marl_rail.parallel_env(ENV, "told_once"), []
    for seed in (1, 0, 1):
        observations, infos = env.reset(seed=seed)
        while env.agents:
            observations, _, _, _, infos = env.step(policy.act(observations, infos))
        outcomes.append(env.simulation.outcome)
    return outcomes


def one_by_one(policy):
    outcomes = []
    for seed in (1, 0, 1):
        simulation = marl_rail.Simulation(marl_rail.load_railway(ENV), seed)
        while not simulation.done:
            simulation.act(policy.decide(simulation))
        outcomes.append(simulation.outcome)
    return outcomes


@pytest.mark.needs("stations")
def test_a_recurrent_network_solves_what_a_plain_one_cannot(monkeypatch):
    monkeypatch.setattr("marl_rail.kinds.stations.kind.MAX_DRAWN_VALIDATIONS", 2)
    assert trained(0, "plain").results["trained"]["success_rate"] <= 0.5
    assert trained(16, "recurrent").results["trained"]["success_rate"] == 1
    policy = marl_rail.load_policy("recurrent")
    assert through_pettingzoo(policy) == one_by_one(policy) == ["solved"] * 3
    with pytest.raises(marl_rail.InputError, match="must know who decides"):
        policy.choose(np.zeros((1, 3), np.float32), np.ones((1, 5), np.int8))


@pytest.mark.needs("stations")
def test_an_own_policy_is_told_who_decides_and_when_an_episode_begins():
    results = marl_rail.evaluate_policies(["remembering", "greedy"], env=ENV, episodes=6, figures=[])
    assert [summary["success_rate"] for summary in results.values()] == [1, 0.5]
    policy = marl_rail.load_policy("remembering")
    assert through_pettingzoo(policy) == one_by_one(policy) == ["solved"] * 3


@pytest.mark.needs("stations")
def test_chains_are_cut_into_sequences():
    buffer = RolloutBuffer(make_observation("told_once", marl_rail.load_railway(ENV)), 1, 7, 0)
    buffer.count = 7
    buffer.next_slots[:6] = [2, 3, 4, TERMINAL, 5, 6]  # the last is still pending
    assert buffer.sequences(np.arange(6), 3).tolist() == [[0, 2, 4], [1, 3, -1], [5, -1, -1]]


def test_unrolling_sequences_gives_what_deciding_one_by_one_gave():
    torch.manual_seed(0)
    network, seen, first = RecurrentNetwork(torch.nn.Linear(3, 4 + 2), 4, 2), torch.rand(3, 3), torch.rand(2, 4)
    start, memory = network(seen[:1], first[:1])
    expected = torch.cat([start, network(seen[1:2], memory)[0], network(seen[2:], first[1:])[0]])
    assert torch.allclose(network.unroll(seen, first, torch.tensor([[True, True], [True, False]])), expected, atol=1e-6)
