"""The gate that keeps trains outside a Flatland level: its features, its network, its trials and its evolution."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import marl_rail
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.formats.checkpoint import FILE_NAME, write_checkpoint
from marl_rail.kinds.flatland.learners.gate import initial_gate, try_gate
from marl_rail.kinds.flatland.learners.gated_network import GatedNetwork
from marl_rail.kinds.flatland.observations import gate
from marl_rail.kinds.flatland.observations.paths import DEFAULT_COSTS
from marl_rail.sim.state import NOT_STARTED

BRIEF = {"episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}}
WEIGHTS = initial_gate().astype(np.float32)


def crowded(safety=True):
    return Simulation(load_railway("flatland", size=2, trains=60), 3, safety)


def test_a_trial_in_the_kernel_decides_as_the_observation_and_the_full_mask_do():
    tried, asked, safe = crowded(), crowded(), load_policy("safe")
    strict = WEIGHTS - 0.7 * np.eye(gate.FEATURES, dtype=np.float32)[gate.ENTERS]
    try_gate(tried, strict, DEFAULT_COSTS)
    held = 0
    while not asked.done:
        features = asked.observe("gate")[-gate.FEATURES :]
        assert features.any() == (asked.state.trains["status"][asked.turn] == NOT_STARTED)
        is_held = features.any() and features @ strict <= 0
        held += is_held
        asked.act(0 if is_held else safe.decide(asked))
    assert held > 10
    assert asked.result() == tried.result()


def test_without_the_mask_a_train_sees_only_its_paths():
    simulation = crowded(safety=False)
    for _ in range(100):
        assert simulation.observe("gate").tolist() == [*simulation.observe("paths"), *[0] * gate.FEATURES]
        simulation.act(simulation.mask[1])


def test_the_gate_only_ever_keeps_a_train_outside():
    network = GatedNetwork((3 + gate.FEATURES,), 3, [4])
    seen = torch.zeros(3, 3 + gate.FEATURES)
    seen[1:, 3 + gate.ENTERS] = 1
    seen[2, 3 + gate.TOO_LATE] = 1
    with torch.no_grad():
        network.head.weight.zero_()
        network.head.bias.copy_(torch.tensor([0.0, 2.0, 1.0]))
        network.gate.copy_(torch.from_numpy(WEIGHTS))
        assert network(seen).tolist() == [[0, 2, 1], [0, 2, 1], [0, -5, 1]]


def test_evolution_changes_the_gate_and_the_costs_and_keeps_the_layers():
    algo = {"name": "gate", "population": 4, "levels": 1}
    first = marl_rail.train_policy(env="flatland", size=0, algo=algo, steps=1, out="run", **BRIEF).policy
    resumed = marl_rail.train_policy(resume="run", steps=2).policy
    weights, shipped = resumed.checkpoint.weights, load_policy("flatland").checkpoint.weights
    assert np.array_equal(weights["body.1.weight"], shipped["body.1.weight"])
    assert not np.array_equal(weights["gate"], first.checkpoint.weights["gate"])
    assert load_policy("run").obs_options["masked_costs"] != list(DEFAULT_COSTS)


def test_a_gate_goes_on_with_the_layers_and_the_costs_of_init_and_not_of_its_base():
    shipped = load_policy("flatland").checkpoint
    weights = shipped.weights | {"head.bias": shipped.weights["head.bias"] + 1}
    costs = [100, 9, 9, 9, 9, 9]
    write_checkpoint(
        Path("own", FILE_NAME), replace(shipped, weights=weights, obs=shipped.obs | {"masked_costs": costs})
    )
    algo = {"name": "gate", "population": 4, "levels": 1}
    policy = marl_rail.train_policy(env="flatland", size=0, trains=7, init="own", algo=algo, steps=1, **BRIEF).policy
    assert np.array_equal(policy.checkpoint.weights["head.bias"], weights["head.bias"])
    assert policy.obs_options["masked_costs"] == pytest.approx(costs, rel=0.15)


def test_init_goes_on_from_the_shipped_policy_with_ppo_as_in_the_second_release():
    algo = {"envs": 2, "rollout": 4}
    run = marl_rail.train_policy(env="flatland", size=0, init="flatland", algo=algo, steps=1, **BRIEF)
    assert run.policy.checkpoint.algo["name"] == "ppo"
    assert run.policy.obs_options == load_policy("flatland").obs_options


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"safety": False}, "needs safety=true"),
        ({"obs": "ways"}, "needs obs=gate"),
        ({"env": "flatland_stops"}, "of version 1"),
        ({"algo": {"name": "gate", "base": "general"}}, "no dense layers on obs=paths"),
        ({"algo": {"name": "gate", "hidden": [8]}}, r"give algo.hidden=\[128, 128\]"),
        ({"obs": {"name": "gate", "route_costs": [1] * 6}}, "has other route costs"),
    ],
)
def test_what_a_gate_cannot_learn_from_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        marl_rail.train_policy(**{"env": "flatland", "size": 0, "algo": "gate", "steps": 1, **BRIEF, **keys})
