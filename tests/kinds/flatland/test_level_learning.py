"""Learning on Flatland levels: obs=ways, the arrival reward, the defaults of `train`, and the shipped policy."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import marl_rail
from helpers import learner
from levels import generated, played, replayed, saved, shuttle, troubled
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.bundled import MODELS
from marl_rail.kinds.flatland.driver.server import stepwise
from marl_rail.kinds.flatland.kind import run_of
from marl_rail.kinds.flatland.observations import ways
from marl_rail.kinds.flatland.sim.scores import LATE, STANDING, STUCK
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.learners.buffers import TERMINAL
from marl_rail.observations import make_observation

ARRIVAL = {"reward": "arrival"}
BRIEF = {"steps": 1, "episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}}


def head_on(max_steps=30):
    """Two trains on one track of nine cells, each bound for the other's start."""
    times = {"steps_per_cell": 1, "earliest_departure": 1, "latest_arrival": 10_000}
    trains = [
        {"start": [0, 1], "heading": 1, "target": [0, 7], **times},
        {"start": [0, 7], "heading": 3, "target": [0, 1], **times},
    ]
    level = {"format": "flatland-level", "version": 1, "grid": [[0x0004, *[0x0401] * 7, 0x0100]], "breakdowns": []}
    Path("two.json").write_text(json.dumps(level | {"max_steps": max_steps, "trains": trains}))
    return load_railway("two.json", rules=ARRIVAL)


def test_a_train_sees_the_one_that_comes_towards_it():
    simulation = Simulation(head_on())
    observation = make_observation("ways", simulation.railway)
    before = observation.seen_by(simulation.memory, np.array([1]))[0]
    simulation.act(1)
    after = observation.seen_by(simulation.memory, np.array([1]))[0]
    (way, other), empty = after[ways.OWN :].reshape(2, -1), before[ways.OWN :]
    assert (after[ways.OUTSIDE], way[ways.EXISTS], way[ways.FREE], other.any()) == (1, 1, 1, False)
    assert way[ways.NEAR_OPPOSER] == pytest.approx(1 - 6 / 16)  # six cells on, where ten would be a half
    assert way[ways.WAY + ways.COMING] > 0
    assert not empty[[ways.NEAR_OPPOSER, ways.OPPOSED, ways.WAY + ways.COMING]].any()


def test_ways_stay_in_their_space_and_need_a_level():
    env = marl_rail.parallel_env(saved(troubled(generated())), "ways", choices_only=True, mask="info")
    seen, infos = env.reset(seed=0)
    varied = np.zeros(ways.FEATURES, bool)
    while env.agents:
        assert all(env.observation_space(agent).contains(values) for agent, values in seen.items())
        varied |= np.any(list(seen.values()), axis=0)
        seen, *_, infos = env.step({agent: infos[agent]["action_mask"][1] for agent in env.agents})
    assert np.flatnonzero(~varied[: ways.OWN + ways.WAY + ways.STRETCH]).tolist() == [ways.OWN + ways.DETOUR]
    with pytest.raises(InputError, match="obs=ways needs a Flatland level"):
        marl_rail.parallel_env("station", "ways")


def test_the_arrival_reward_pays_for_arriving_and_charges_standing_delay_and_deadlock():
    def score(actions):
        simulation = StepByStep(load_railway(shuttle(), rules=ARRIVAL))
        simulation.step(np.array(actions)[:, None])
        return simulation.scores()[0]

    assert score([2] * 20) == pytest.approx(1 - LATE * 3 / 20)
    assert score([2] * 5 + [4] * 2 + [2] * 13) == pytest.approx(1 - LATE * 5 / 20 - 2 * STANDING)
    assert score([0] * 20) == pytest.approx(-LATE * 6 / 20)
    jammed = played(load_policy("greedy"), head_on())
    assert (jammed.scores() < -STUCK).all()
    assert (jammed.scores() > -STUCK - 30 * STANDING).all()


def test_ppo_learns_from_a_train_that_has_finished_before_the_episode_ends():
    ppo = learner(head_on(max_steps=5000), "ways", envs=1, rollout=1)
    ppo._collect = lambda: None
    for action in (1, 0):  # the first train enters, and the second waits
        ppo.envs.step([action])
    ppo.buffer.latest[0, 0], ppo.buffer.count = 0, 1
    while not ppo.envs.finished()[0][0, 0]:
        ppo.envs.step([int(ppo.envs.turns[0] == 0)])
    ppo.learn(0)
    assert (ppo.buffer.next_slots[0], ppo.buffer.rewards[0], ppo.envs.outcomes[0]) == (TERMINAL, 1, 0)


def settings(**keys):
    shutil.rmtree("run", ignore_errors=True)
    marl_rail.train_policy(out="run", **BRIEF, **keys)
    return yaml.safe_load(Path("run/config.yaml").read_text())


def test_train_takes_the_railways_defaults_unless_something_else_is_said():
    head_on()
    usual = settings(env="two.json", algo={"name": "ppo", "rollout": 2})
    assert (usual["obs"]["name"], usual["rules"]["reward"], usual["in_turn"]) == ("ways", "arrival", True)
    assert (usual["algo"]["rollout"], usual["algo"]["wait_gamma"]) == (2, 1)
    marl_rail.train_policy(resume="run", steps=2)
    assert yaml.safe_load(Path("run/config.yaml").read_text()) == usual | {"steps": 2}

    Path("own.yaml").write_text("format: 1\nlayout: two.json\nrules: {reward: delay}\n")
    own = settings(env="own.yaml", obs="local", algo={"name": "ppo", "rollout": 2}, rules={"wait": 2})
    assert (own["obs"]["name"], own["rules"]["reward"], own["rules"]["wait"]) == ("local", None, 2)


@pytest.mark.needs("lines")
@pytest.mark.parametrize(("safety", "reward"), [(True, "counterfactual"), (False, None)])
def test_on_a_line_ppo_is_paid_counterfactually_under_the_mask(command, safety, reward):
    words = "steps=1", "episodes=1", "compare=[]", "figures=[]", "wandb.mode=disabled", "algo.envs=4", "out=run"
    said = command("train", "env=toy", "algo=ppo", "obs=traffic", f"safety={safety}", *words).stderr
    assert yaml.safe_load(Path("run/config.yaml").read_text())["rules"]["reward"] == reward
    assert ("rules.reward=counterfactual" in said) == safety


def test_the_shipped_policy_needs_no_mask_and_brings_more_trains_home_than_greedy():
    policy, levels = load_policy("flatland"), load_railway("flatland", size=3)
    runs = {name: [played(load_policy(name), levels, seed) for seed in range(4)] for name in ("flatland", "greedy")}
    learned, greedy = (np.mean([each.result().arrived for each in own]) for own in runs.values())
    assert not policy.masked(levels, False)
    assert learned > max(0.7, 2 * greedy)
    first = runs["flatland"][0]
    assert replayed(first.railway, run_of(first).actions).score == first.result().score
    assert (MODELS / "flatland" / "checkpoint.safetensors").stat().st_size < 5e6


def test_the_shipped_policy_can_be_asked_step_by_step():
    simulation = StepByStep(saved(generated(size=0)))
    next_actions = stepwise(load_policy("flatland"), simulation)
    while not simulation.done:
        simulation.step(next_actions())
    assert simulation.result().arrived > 0.5


@pytest.mark.needs("lines")
def test_a_run_that_is_called_flatland_keeps_its_name():
    shutil.copytree(MODELS / "line", "flatland")
    assert load_policy("flatland").obs == "traffic"
