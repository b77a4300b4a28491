"""Rewards for single decisions, ours and a user's."""

import numpy as np
import pytest

import marl_rail
from marl_rail import InputError, Reward, load_railway
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.learners.base import Task
from marl_rail.learners.registry import LEARNERS
from marl_rail.observations import make_observation
from railways import meet

JUDGED = {"reward": "counterfactual"}
WORTH = (46 - 19) / (10 + 46 + 19)  # the express loses 46 weighted minutes if the goods train goes, and that 19 if not


class Impatience(Reward):
    def credit(self, snapshot, train, action):
        return -snapshot.now if action == 0 else 0.0


marl_rail.register_reward("impatience", Impatience)


class OneWait:
    """The goods train waits once, at tick 2."""

    def __init__(self):
        self.waited = False

    def __call__(self, now, train):
        waits = (now, train, self.waited) == (2, 0, False)
        self.waited |= waits
        return int(not waits)


def paid_in_parallel(railway, rule, **options):
    env, total = marl_rail.parallel_env(railway, "traffic", safety=True, **options), np.zeros(2)
    seen, _ = env.reset(seed=0)
    while env.agents:
        asked = [agent for agent in env.agents if seen[agent]["action_mask"][1]]
        seen, rewards, *_ = env.step({agent: rule(env.simulation.now, int(agent[-1])) for agent in asked})
        for agent, reward in rewards.items():
            total[int(agent[-1])] += reward
    return total


def paid_in_turn(railway, rule):
    env, total = marl_rail.aec_env(railway, "traffic", safety=True), np.zeros(2)
    env.reset(seed=0)
    for agent in env.agent_iter():
        _, reward, terminated, *_ = env.last()
        total[int(agent[-1])] += reward
        env.step(None if terminated else rule(env.simulation.now, int(agent[-1])))
    return total


def paid_in_a_batch(railway, rule, in_turn=True):
    batch, total = marl_rail.batch_env(railway, "traffic", size=1, safety=True, in_turn=in_turn), np.zeros(2)
    while not batch.outcomes[0]:
        total[batch.turns[0]] += batch.rewards[0]
        batch.step([rule(batch.ticks[0], batch.turns[0])])
    return total + batch.final_rewards[0]


def paid_at_once(railway, rule):
    return paid_in_a_batch(railway, rule, in_turn=False)


def paid_as_a_team(railway, rule):
    env, total, ended = marl_rail.vector_env(railway, "traffic", size=1, safety=True), 0.0, [False]
    _, infos = env.reset(seed=0)
    while not ended[0]:
        _, rewards, ended, _, infos = env.step(np.array([rule(env._batch.ticks[0], infos["train"][0])]))
        total += rewards[0]
    return [2 * total, 0]


@pytest.mark.parametrize("paid", [paid_in_parallel, paid_in_turn, paid_in_a_batch, paid_at_once, paid_as_a_team])
@pytest.mark.parametrize(("reward", "worth"), [("counterfactual", WORTH), ("impatience", -2)])
def test_every_environment_pays_a_decision_once_to_the_train_that_made_it(paid, reward, worth):
    railway = load_railway(meet(), rules={"reward": reward})
    assert list(paid(railway, OneWait())) == pytest.approx([worth, 0])
    assert list(paid(railway, lambda now, train: 1)) == [0, 0]


def test_giving_way_costs_where_it_saves_less_than_it_loses_or_nobody_comes():
    late, absent = (load_railway(meet(start), rules=JUDGED) for start in (20, 40))
    assert paid_in_a_batch(late, OneWait())[0] == pytest.approx((6 - 39) / (10 + 6 + 39))
    assert paid_in_a_batch(absent, OneWait())[0] == pytest.approx(-0.1)


@pytest.mark.needs("stations")
def test_the_counterfactual_needs_a_line_and_the_mask():
    with pytest.raises(InputError, match="counterfactual needs safety=true"):
        marl_rail.parallel_env("toy", "traffic", rules=JUDGED)
    with pytest.raises(InputError, match="counterfactual needs safety=true"):
        marl_rail.batch_env("toy", "traffic", rules=JUDGED)
    with pytest.raises(InputError, match="counterfactual needs a line"):
        marl_rail.parallel_env("station", safety=True, rules=JUDGED)
    with pytest.raises(InputError, match="would have no effect"):
        marl_rail.train_policy(env="toy", algo="q_table", safety=True, rules=JUDGED)


@pytest.mark.parametrize(
    ("algo", "options", "steps"),
    [("ppo", {"rollout": 16, "batch_size": 64, "standardise": False}, 40), ("dqn", {"warm_up": 200}, 400)],
)
def test_a_learner_gives_way_although_that_only_helps_another_train(algo, options, steps):
    railway, (learner, policy, schema, _) = load_railway(meet(), rules=JUDGED), LEARNERS[algo]
    task = Task(make_observation("traffic", railway), True, np.random.default_rng(0))
    learning = learner(schema(hidden=[32], envs=16, learning_rate=5e-3, **options), task)
    for step in range(steps):
        learning.learn(step / steps)
    trained = policy(Checkpoint({"hidden": [32]}, {"name": "traffic"}, list(task.shape), 2, learning.weights()))
    assert play(trained, [Episode(railway, 0)], safety=True)[0].result().delay == pytest.approx(19 / 5)
