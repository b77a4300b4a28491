"""Policy iteration with rollouts, the attention network, and the shipped policy `timeline`."""

import re
from unittest.mock import patch

import numpy as np
import pytest
import torch

import marl_rail
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.bundled import MODELS
from marl_rail.envs.batch import Batch
from marl_rail.formats.checkpoint import FILE_NAME, read_checkpoint
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.learners.rollout import ranking_loss
from marl_rail.learners.rollout_costs import describe_turns, rollout_costs
from marl_rail.models.attention_network import AttentionNetwork
from marl_rail.observations import make_observation
from paths import ROOT
from railways import meet

QUIET = {"episodes": 2, "compare": ["safe"], "figures": [], "wandb": {"mode": "disabled"}}
SMALL = {"name": "rollout", "envs": 8, "batch_size": 32, "width": 16, "depth": 1}


def delay(policy, railway, seeds=range(3)):
    simulations = [Simulation(railway, seed, safety=True, split="test") for seed in seeds]
    policy.play(simulations)
    assert not any(each.deadlocked().any() for each in simulations)
    return np.mean([each.result().delay for each in simulations])


@pytest.mark.needs("lines")
def test_a_rollout_costs_the_weighted_delay_of_all_trains_and_leaves_the_episode_alone():
    railway = meet()
    batch = Batch([Simulation(railway, safety=True, actions="precedence")], make_observation("timeline", railway))
    before = batch.simulations[0].memory.copy()
    costs = rollout_costs(batch, batch.masks != 0, batch.ticks + 100, None, batch.ticks)
    # The express is 23 minutes late at two stations, or the goods train 19 at two, with half the weight.
    assert costs[0, :3].tolist() == [0, 2 * 23, 19]
    assert (batch.simulations[0].memory == before).all()


@pytest.mark.needs("lines")
def test_a_policy_decides_in_the_rollouts_up_to_its_own_horizon():
    railway = load_railway("line60")
    batch = Batch([Simulation(railway, safety=True, actions="precedence")], make_observation("timeline", railway))
    tried, ends = batch.masks != 0, batch.ticks + 600

    def costs(action, ticks):
        return rollout_costs(batch, tried, ends, lambda _, masks: np.full(len(masks), action), batch.ticks + ticks)

    assert (costs(1, 600) == costs(2, 0)).all()
    assert (costs(2, 600) > costs(2, 0))[tried].all()


def test_the_loss_prefers_the_lower_expected_cost_and_not_the_more_frequent_winner():
    costs = torch.tensor([[0.0, 1, 9], [0, 1, 9], [3, 0, 9]])
    tried = torch.tensor([[True, True, False]] * 3)
    scores = torch.zeros(3, requires_grad=True)
    ranking_loss(scores.expand(3, 3), costs, tried, clip=8).backward()
    assert scores.grad[1] < scores.grad[2] == 0 < scores.grad[0]


def test_attention_scores_a_row_alike_wherever_it_stands_and_however_many_are_empty():
    torch.manual_seed(0)
    network = AttentionNetwork((4, 6), 5, width=8, depth=2)
    rows = torch.randn(3, 4, 6)
    padded = torch.zeros(3, 30, 6)
    places = [0, 17, 4, 29]
    padded[:, places] = rows
    outputs = network(padded)
    assert torch.allclose(outputs[:, [0, *(1 + place for place in places)]], network(rows), atol=1e-5)
    assert outputs.count_nonzero() == 3 * 5


@pytest.mark.needs("lines")
def test_a_short_training_beats_safe_and_is_reproduced_by_its_seed(tmp_path):
    algo = SMALL | {"envs": 32, "batch_size": 128, "learning_rate": 0.005}
    run = marl_rail.train_policy(
        env="line60", algo=algo, steps=150, validation={"times": 1}, out=tmp_path / "a", **QUIET
    )
    assert run.results["trained"]["mean_delay"] < 0.9 * run.results["safe"]["mean_delay"]
    assert (run.policy.obs, run.results["trained"]["actions"], run.results["trained"]["safety"]) == (
        "timeline",
        "precedence",
        True,
    )
    first, second = (
        marl_rail.train_policy(env="toy", algo=SMALL | {"network_horizon": 3}, steps=3, out=tmp_path / name, **QUIET)
        for name in "bc"
    )
    assert all((first.policy.checkpoint.weights[k] == v).all() for k, v in second.policy.checkpoint.weights.items())


@pytest.mark.needs("lines", "circuits", "displib")
def test_one_run_trains_on_several_kinds_and_can_be_resumed(tmp_path):
    others = [str(ROOT / "examples" / "meet.js*"), {"env": "circuits", "rules": {"days": 2}, "share": 2.0}]
    others.append({"env": str(ROOT / "examples" / "meet.json"), "teacher": "search"})
    run = marl_rail.train_policy(env="toy", algo=SMALL | {"others": others}, steps=8, out=tmp_path, **QUIET)
    assert delay(run.policy, load_railway("circuits", rules={"days": 2})) > 0
    marl_rail.train_policy(resume=tmp_path, steps=10)
    resumed = read_checkpoint(tmp_path)
    assert (resumed.steps, resumed.action_space, resumed.algo["others"]) == (10, "precedence", others)


@pytest.mark.needs("lines")
def test_a_teacher_takes_over_from_the_networks_states_and_leaves_the_margin_unused(caplog):
    class Teacher(marl_rail.Policy):
        def decide(self, simulation):
            states.add(simulation.state.trains["ready"].tobytes())
            return 1

    states = set()
    railway = load_railway("line60", rules={"shift": 0})
    alone = Simulation(railway, safety=True, actions="precedence")
    while not alone.done:
        alone.act(Teacher().decide(alone))
    own_states = states.copy()
    algo = SMALL | {"teacher": "never_gives_way", "epsilon": 1.0, "margin": 0.5}
    with patch.object(TrainConfig, "teacher", return_value=Teacher()):
        marl_rail.train_policy(env="line60", rules={"shift": 0}, algo=algo, steps=20, validation={"times": 1}, **QUIET)
    assert states > own_states
    assert re.findall(r"(\S+) has no effect", caplog.text) == ["algo.margin"]


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"algo": SMALL | {"others": [{"env": "toy", "width": 8}]}}, "takes no key width"),
        ({"algo": SMALL | {"others": [{"env": "toy", "horizon": "long"}]}}, "horizon must be of type float"),
        ({"algo": SMALL | {"others": ["nowhere/*"]}}, "nowhere"),
        ({"algo": SMALL | {"teacher": "nobody"}}, "algo.teacher=nobody"),
        ({"algo": SMALL | {"others": ["toy"]}, "obs": "vector"}, "needs algo.network=attention"),
        ({"algo": "dispatcher", "actions": "precedence"}, "does not take actions=precedence"),
    ],
)
def test_bad_keys_are_refused(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        marl_rail.train_policy(env="toy", steps=1, out=tmp_path, **keys, **QUIET)


@pytest.mark.needs("lines")
@pytest.mark.parametrize("algo", ["dqn", "ppo"])
@pytest.mark.parametrize(
    "key", [{"actions": "precedence"}, {"obs": "timeline"}, {"rules": {"reward": "neighbourhood"}}]
)
def test_any_one_key_of_precedence_brings_the_others(algo, key, tmp_path):
    options = {"name": algo, "envs": 4} | ({"warm_up": 8} if algo == "dqn" else {"rollout": 4})
    run = marl_rail.train_policy(env="toy", algo=options, steps=2, out=tmp_path, **key, **QUIET)
    assert (run.policy.obs, run.policy.checkpoint.action_space) == ("timeline", "precedence")
    assert "reward: neighbourhood" in (tmp_path / "config.yaml").read_text()
    assert run.results["trained"]["success_rate"] == 1


@pytest.mark.parametrize("name", ["timeline", "timeline_displib", "timeline_flatland"])
def test_the_shipped_policy_is_small(name):
    assert (MODELS / name / FILE_NAME).stat().st_size < 5_000_000


@pytest.mark.needs("displib")
def test_the_shipped_policy_for_displib_beats_first_come():
    railway = load_railway(ROOT / "examples" / "meet.json")
    assert delay(load_policy("timeline_displib"), railway, [0]) < delay(load_policy("first_come"), railway, [0])


@pytest.mark.parametrize(
    ("env", "rules", "share"),
    [
        ("line60", {}, 0.8),
        ("line120", {"breakdown_rate": 0.02}, 1),
        ("circuits", {"days": 30}, 1),
        ("generated", {}, 1),
    ],
)
def test_the_shipped_policy_is_no_worse_than_safe(env, rules, share):
    railway = load_railway(env, rules=rules)
    seeds = range(500 if env == "generated" else 3)  # on stations, the two differ in one episode of twenty
    assert delay(load_policy("timeline"), railway, seeds) <= share * delay(load_policy("safe"), railway, seeds)


@pytest.mark.needs("lines")
def test_the_shipped_policy_ends_an_episode_alike_in_a_batch_through_decide_and_through_pettingzoo():
    railway = load_railway("line60")
    policy = load_policy("timeline")
    together = [Simulation(railway, seed) for seed in range(3)]
    policy.play(together)
    alone = Simulation(railway, 1, safety=True, actions="precedence")
    while not alone.done:
        alone.act(policy.decide(alone))
    env = marl_rail.parallel_env(railway, "timeline", obs_options=policy.obs_options, safety=True, actions="precedence")
    observations, infos = env.reset(seed=1)
    while env.agents:
        observations, _, _, _, infos = env.step(policy.act(observations, infos))
    assert together[1].result().delay == alone.result().delay == next(iter(infos.values()))["delay"]


@pytest.mark.needs("lines")
def test_the_shipped_policy_decides_among_plain_moves_too():
    policy = load_policy("timeline")
    simulation = Simulation(load_railway("line60"), safety=True)
    while not simulation.done:
        simulation.act(policy.decide(simulation))
    assert simulation.outcome == "solved"
    assert simulation.result().delay < 0.8 * delay(load_policy("safe"), simulation.source, [0])
    env = marl_rail.parallel_env("toy", "timeline")
    with pytest.raises(InputError, match="it takes actions=precedence"):
        policy.act(*env.reset(seed=0))


@pytest.mark.needs("lines")
def test_the_network_guides_mcts_and_gives_search_its_first_plan():
    railway = load_railway("line120", trains=40)
    network = delay(load_policy("timeline"), railway, [0])
    assert network < delay(load_policy("safe"), railway, [0])
    assert delay(load_policy("search", search={"warm_start": "timeline", "iterations": 0}), railway, [0]) <= network
    guided = load_policy("mcts", mcts={"guide": "timeline", "iterations": 4})
    simulation = Simulation(railway, safety=True, actions="precedence")
    assert ((guided.visits(simulation) > 0) == simulation.mask).all()
    assert delay(guided, railway, [0]) < delay(load_policy("safe"), railway, [0])


@pytest.mark.parametrize("env", ["line60", "problem"])
def test_mcts_is_better_than_its_rollout_rule(env):
    railway = load_railway(ROOT / "examples" / "meet.json" if env == "problem" else env)
    assert delay(load_policy("mcts", mcts={"iterations": 4}), railway) < 0.8 * delay(load_policy("safe"), railway)


@pytest.mark.needs("circuits")
def test_an_episode_that_is_over_from_the_start_has_no_turn_to_describe():
    railway = load_railway("circuits", rules={"time_limit": 1})
    episodes = [Simulation(railway, seed, actions="precedence") for seed in range(20)]
    over = np.array([each.done for each in episodes])
    runs, _ = describe_turns(Batch(episodes, make_observation("timeline", railway)))
    assert over.any()
    assert ((runs == 0) == over).all()
