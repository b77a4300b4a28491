"""The traffic observation and the learned dispatcher."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import marl_rail
from helpers import seen
from marl_rail import InputError, Simulation, load_railway
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.kinds.lines import observation as traffic
from marl_rail.kinds.lines.generators.traffic import random_line
from marl_rail.kinds.lines.learners import rival_scoring
from marl_rail.kinds.lines.learners.dispatcher import _workspace
from marl_rail.kinds.lines.learners.rival_network import scores
from marl_rail.planners.rules import RULES
from marl_rail.report.wandb_runs import WandbOptions
from marl_rail.sim.state import state_words
from railways import meet, run_greedy


def test_traffic_shows_when_a_rival_comes_and_what_each_would_lose():
    rival, *others = seen("traffic", run_greedy(Simulation(meet()), until=2), 0)
    own, other = rival[traffic.OWN :], rival[traffic.OTHER :]
    assert not np.any(others)
    assert (rival[traffic.OPPOSING], own[traffic.WEIGHT], other[traffic.WEIGHT]) == (1, 0.5, 1)
    assert rival[traffic.ARRIVAL] == pytest.approx(8 / 31)
    # Either waits out the other's run and a headway, and is late at two departures.
    assert [traffic.cost_of(side[traffic.COST]) for side in (own, other)] == pytest.approx(
        [2 * 19 / 2, 2 * 23], rel=1e-4
    )


@pytest.mark.needs("stations")
def test_a_train_that_comes_after_the_section_is_clear_is_no_rival():
    assert seen("traffic", run_greedy(Simulation(meet(22)), until=2), 0).any()
    assert not seen("traffic", run_greedy(Simulation(meet(23)), until=2), 0).any()
    with pytest.raises(InputError, match="needs a line"):
        marl_rail.parallel_env("station", "traffic")


def test_a_trial_measures_the_counterfactual_and_leaves_the_episode_alone():
    simulation, never_yield = Simulation(meet(), safety=True), _workspace(np.zeros((2, traffic.FEATURES + 1)), 4)
    features, savings = np.zeros((5, traffic.FEATURES), np.float32), np.zeros(5)
    state, branch = (
        (simulation.rulebook, simulation.memory, simulation.scratch),
        np.zeros(state_words(simulation.rulebook), int),
    )
    assert rival_scoring.try_both(*state, never_yield, branch, 1.0, 240, features, savings) == (1, 1)
    assert savings[0] == 46 - 19
    assert simulation.result().delay == pytest.approx(46 / 5)


def test_torch_and_the_kernel_compute_the_same_score():
    chance = np.random.default_rng(0)
    network, features = chance.normal(size=(9, traffic.FEATURES + 1)), chance.random((6, traffic.FEATURES))
    expected = scores(torch.tensor(network), torch.tensor(features)).tolist()
    assert [rival_scoring.rival_score(network, row) for row in features] == pytest.approx(expected)


def test_always_giving_way_still_finishes():
    network = np.zeros((1, traffic.FEATURES + 1))
    network[0, traffic.PRESENT] = 1
    for seed in range(10):
        simulation = Simulation(random_line(seed), safety=True)
        rival_scoring.dispatch(simulation.rulebook, simulation.memory, simulation.scratch, _workspace(network, 4))
        assert simulation.outcome == "solved"


@pytest.mark.parametrize("method", ["counterfactual", "imitation", "evolution"])
def test_each_method_beats_safe_reproducibly_and_resumes(tmp_path, method):
    algo, quiet = {"name": "dispatcher", "method": method}, WandbOptions("disabled")
    config = TrainConfig(env="line60", obs="traffic", algo=algo, steps=6, compare=["safe"], figures=[], wandb=quiet)
    summaries = train(replace(config, out="first")).results
    assert summaries["trained"]["safety"]
    assert summaries["trained"]["mean_delay"] < summaries["safe"]["mean_delay"]
    config = replace(config, episodes=1, compare=[])
    train(replace(config, out="again"))
    np.testing.assert_equal(*(read_checkpoint(tmp_path / name).weights for name in ("first", "again")))
    train(replace(config, resume="again", steps=7))
    assert read_checkpoint(tmp_path / "again").steps == 7


def test_the_shipped_policy_beats_safe_and_plays_the_same_through_pettingzoo():
    policy, railway = marl_rail.load_policy("line"), load_railway("line60")
    learned, safe = (play(each, [Episode(railway, 3)], False)[0].result() for each in (policy, RULES["safe"]))
    assert learned.delay < safe.delay
    env = marl_rail.parallel_env(railway, policy.obs, obs_options=policy.obs_options, safety=True, in_turn=True)
    observations, _ = env.reset(seed=3)
    while env.agents:
        observations, *_ = env.step(policy.act(observations))
    assert env.simulation.result() == learned
