"""Every key that a user gives is either read or named as having no effect, and no message blames any other."""

import re
from dataclasses import fields

import pytest

import marl_rail
from budgets import SMALL
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.planners.mcts.options import MCTSOptions

pytestmark = pytest.mark.needs("stations", "lines")

QUICK = {"episodes": 1, "figures": [], "out": "out"}
TRAINING = QUICK | {"steps": 1, "compare": [], "wandb": {"mode": "disabled"}, "rules.patience": 3}
# A value for each key, of which none applies to the rule `greedy` on the station.
VALUES = {
    "mcts": {
        "iterations": 3,
        "seconds": 0.1,
        "exploration": 2.0,
        "optimism": 0.1,
        "randomness": 0.5,
        "horizon": 9,
        "safety": True,
        "persist": True,
        "guide": "station",
        "rollouts": True,
        "actions": "moves",
    },
    "search": {"iterations": 3, "warm_start": False, "chains": 1},
    "rules": {"breakdown_min": 6, "breakdown_max": 30, "slow_max": 9, "shift": 4, "deadlock_penalty": 5.0},
}


def idle_in(caplog):
    return set(re.findall(r"(\S+) has no effect", caplog.text))


def test_every_key_is_named_where_it_does_not_apply(caplog):
    assert VALUES["mcts"].keys() == {each.name for each in fields(MCTSOptions)}
    others = {"seconds": 2, "priorities": "table", "dates": "day_first", "actions": "precedence"}
    marl_rail.evaluate_policies(["greedy"], **VALUES, **others, **QUICK)
    assert idle_in(caplog) == {*others, *(f"{group}.{key}" for group, keys in VALUES.items() for key in keys)}


@pytest.mark.parametrize(
    ("policy", "keys", "idle"),
    [
        ("mcts", {"mcts": {"iterations": 3, "exploration": 2.0, "optimism": 0.1, "persist": False}}, ""),
        ("mcts", {"mcts": {"iterations": 3}, "seconds": 1}, "seconds"),
        (
            "mcts",
            {"mcts": {"guide": "general", "iterations": 2, "exploration": 9.0, "optimism": 0.0, "randomness": 0.0}},
            "mcts.exploration mcts.optimism mcts.randomness",
        ),
        ("search", {"search": {"iterations": 5, "warm_start": False}, "safety": True}, "search.warm_start safety"),
        ("search", {"seconds": 0.01, "in_turn": False}, "in_turn"),
        ("safe", {"env": "toy", "rules": {"breakdown_rate": 0.1, "breakdown_max": 30, "shift": 5}}, ""),
    ],
)
def test_evaluate_names_just_the_keys_that_its_policies_do_not_read(caplog, policy, keys, idle):
    marl_rail.evaluate_policies([policy], **keys, **QUICK)
    assert idle_in(caplog) == set(idle.split())


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"algo": SMALL, "obs": "vector"}, "algo.channels"),
        ({"algo": SMALL | {"width": 8}, "mcts.iterations": 3}, "algo.width mcts.iterations"),
        (
            {"algo": {"name": "imitation", "pupil_share": 1.0, "smoothing": 0.9, "fresh": 2}},
            "algo.pupil_share algo.smoothing",
        ),
        ({"algo": {"name": "alphazero", "envs": 2, "iterations": 2}, "rules.reward": "delay"}, "rules.reward"),
        (
            {
                "algo": {"name": "imitation", "teacher": "mcts", "fresh": 1},
                "mcts.guide": "general",
                "mcts.iterations": 2,
            },
            "",
        ),
        ({"algo": {"name": "imitation", "fresh": 2}, "env": "toy"}, ""),
    ],
)
def test_train_names_just_the_keys_that_were_given_and_not_read(caplog, keys, idle):
    marl_rail.train_policy(**TRAINING | keys)
    assert idle_in(caplog) == set(idle.split())


@pytest.mark.needs("flatland")
def test_a_key_that_only_a_preset_has_set_is_not_blamed(caplog):
    marl_rail.train_policy(
        **QUICK, env="flatland", size=0, obs="graph", steps=1, compare=[], algo={"name": "ppo", "envs": 2, "rollout": 4}
    )
    assert idle_in(caplog) == set()


def test_schedule_has_no_use_for_a_reward(caplog):
    config = ScheduleConfig(policy="safe", out="out")
    config.rules |= {"reward": "paper", "headway": 2}
    schedule(config)
    assert idle_in(caplog) == {"rules.reward"}
