"""The PettingZoo adapters and the batch."""

import pickle
import time
from collections import Counter

import numpy as np
import pytest
from pettingzoo import test as pettingzoo_test
from pettingzoo.test.state_test import state_test as check_state

import marl_rail
from marl_rail import InputError, Simulation
from marl_rail.envs.sharing import part_edges, share_out
from railways import call_at, make_line, station_with, timetabled


def episode(env, seed, choose=None):
    """Every step of one episode. By default each train takes a seeded random allowed action."""
    chance = np.random.default_rng(1)
    choose = choose or (lambda mask: chance.choice(np.flatnonzero(mask)))
    observations, _ = env.reset(seed=seed)
    steps = []
    while env.agents:
        steps.append(env.step({agent: choose(observations[agent]["action_mask"]) for agent in env.agents}))
        observations = steps[-1][0]
    return steps


def go(mask):
    return 1 + mask[1:].argmax()


def returns(steps):
    totals = Counter()
    for _, rewards, *_ in steps:
        totals.update(rewards)
    return list(totals.values())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mask", ["observation", "info"])
@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland"])
@pytest.mark.parametrize("env", ["station", "station_grid", "toy"])
def test_pettingzoo_accepts(env, obs, mask):
    pettingzoo_test.parallel_api_test(marl_rail.parallel_env(env, obs, mask=mask), num_cycles=300)
    pettingzoo_test.api_test(marl_rail.aec_env(env, obs, mask=mask), num_cycles=100)
    pettingzoo_test.parallel_seed_test(lambda: marl_rail.parallel_env(env, obs, mask=mask))
    check_state(marl_rail.aec_env(env, obs, mask=mask), marl_rail.parallel_env(env, obs, mask=mask))


@pytest.mark.parametrize("name", ["station", "toy"])
def test_a_seed_reproduces_whole_episodes_and_those_after(name):
    def history(seed):
        env = marl_rail.parallel_env(name, "vector", rules={"breakdown_rate": 0.1})
        steps = episode(env, seed) + episode(env, None)
        return [([o["observation"].tobytes() for o in seen.values()], *rest) for seen, *rest in steps]

    assert history(0) == history(0) != history(1)


@pytest.mark.needs("lines")
def test_late_trains_wait_and_finished_ones_leave_once():
    env = marl_rail.parallel_env("line60", "local", safety=True)
    observations, _ = env.reset(seed=0)
    assert len(env.agents) == 60
    masks = np.array([seen["action_mask"] for seen in observations.values()])
    assert masks.dtype == np.int8
    assert masks.sum(axis=0).tolist() == [60, 1]

    steps = episode(env, 0, go)
    assert Counter(a for _, _, ended, *_ in steps for a in ended if ended[a]) == Counter(env.possible_agents)
    assert len(steps[-1][0]) < 60
    assert np.mean(returns(steps)) == pytest.approx(-env.simulation.result().delay)


@pytest.mark.needs("lines")
def test_a_fixed_population_ends_together():
    steps = episode(marl_rail.parallel_env("toy", "local", fixed_population=True), 0, go)
    assert {len(observations) for observations, *_ in steps} == {8}
    assert [any(ended.values()) for _, _, ended, *_ in steps] == [False] * (len(steps) - 1) + [True]


@pytest.mark.needs("stations")
def test_the_paper_reward_is_paid_once_when_all_have_arrived():
    steps = episode(marl_rail.parallel_env(station_with("station", ("1", "17"), ("2", "18"))), 0, go)
    assert not any(reward for _, rewards, *_ in steps[:-1] for reward in rewards.values())
    assert list(steps[-1][1].values()) == [1.0, pytest.approx(0.5 + 0.5 * 8 / 10)]


@pytest.mark.needs("lines")
@pytest.mark.parametrize(("reward", "expected"), [("paper", [0, 0, 0]), ("delay", [-1000, -1000, 0])])
def test_deadlock_terminates_and_names_the_trains(reward, expected):
    line = make_line([1, 1])
    trains = call_at(line, "east", "AB"), call_at(line, "west", "BA", start=1), call_at(line, "late", "AB", start=99)
    steps = episode(marl_rail.parallel_env(timetabled(line, *trains, reward=reward), "local"), 0, go)
    _, _, terminations, truncations, infos = steps[-1]
    assert (all(terminations.values()), any(truncations.values())) == (True, False)
    assert [info["status"] for info in infos.values()] == ["deadlocked", "deadlocked", "not_started"]
    assert returns(steps) == expected


@pytest.mark.needs("stations")
def test_a_time_out_truncates():
    _, rewards, terminations, truncations, _ = episode(marl_rail.parallel_env(), 0, lambda mask: 0)[-1]
    assert (any(rewards.values()), any(terminations.values()), all(truncations.values())) == (False, False, True)


@pytest.mark.needs("stations")
def test_a_blocked_move_waits_and_a_malformed_action_changes_nothing():
    env = marl_rail.parallel_env(station_with("station", ("1", "17"), ("1", "18")))
    env.reset(seed=0)
    before = env.simulation.memory.copy()
    for wrong in (3, -1, 1.0, "1", None, True, np.array([1, 1])):
        with pytest.raises(InputError, match="whole number from 0 to 2"):
            env.step({"train_0": 1, "train_1": wrong})
    with pytest.raises(InputError, match="no agent"):
        env.step({"train_9": 1})
    assert np.array_equal(env.simulation.memory, before)
    *_, infos = env.step({"train_0": np.uint8(1), "train_1": np.array(1)})
    assert [info["status"] for info in infos.values()] == ["on_railway", "not_started"]


@pytest.mark.needs("stations")
def test_stepping_needs_an_episode():
    with pytest.raises(InputError, match="reset"):
        marl_rail.parallel_env().step({})


@pytest.mark.needs("lines")
@pytest.mark.parametrize("in_turn", [False, True])
def test_all_interfaces_give_the_same_greedy_episode(in_turn):
    parallel, turns = marl_rail.parallel_env("line60", "local", in_turn=in_turn), marl_rail.aec_env("line60", "local")
    totals = dict.fromkeys(parallel.possible_agents, 0.0)
    for _, rewards, *_ in episode(parallel, 5, go):
        totals |= {agent: totals[agent] + reward for agent, reward in rewards.items()}
    turns.reset(seed=5)
    for agent in turns.agent_iter():
        _, reward, terminated, truncated, _ = turns.last(observe=False)
        totals[agent] -= reward
        turns.step(None if terminated or truncated else 1)
    assert np.array_equal(parallel.simulation.state.journal, turns.simulation.state.journal)
    assert list(totals.values()) == pytest.approx([0] * 60, abs=1e-9)


@pytest.mark.needs("stations")
def test_rendering_shows_the_trains():
    railway = station_with("station_grid", ("A", "C"), ("D", "B"))
    text, picture = (marl_rail.parallel_env(railway, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset(seed=0)
        env.step({"train_0": 2, "train_1": 4})
    assert text.render().splitlines() == ["tick 1, running", "  +--+", ">+++-++-+-", "-+ +--+ +<"]
    pixels = picture.render()
    assert (pixels.dtype, pixels.shape[2]) == (np.uint8, 3)
    picture.step({"train_0": 2, "train_1": 4})
    assert picture.render().shape == pixels.shape
    assert (picture.render() != pixels).any()


@pytest.mark.needs("stations")
def test_a_batch_on_all_cores_matches_single_episodes():
    batch = marl_rail.batch_env("station", "vector", size=600, rules={"reward": "delay"})
    singles = {k: batch.simulations[k].copy() for k in (0, 299, 300, 599)}
    buffer, totals, chance = batch.observations, np.zeros(600), np.random.default_rng(0)
    while singles:
        actions = (chance.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        totals += batch.rewards
        for k, single in singles.items():
            assert (single.turn, single.mask.tolist()) == (batch.turns[k], batch.masks[k].tolist())
            point = single.rulebook.places["point"][single.state.trains["place"][single.turn]]
            assert buffer[k, :18].argmax() == point
            single.act(actions[k])
        batch.step(actions)
        for k in [k for k, single in singles.items() if single.done]:
            single = singles.pop(k)
            assert batch.outcomes[k] == single.state.clock["outcome"][0]
            assert totals[k] + batch.final_rewards[k].sum() == pytest.approx(single.scores().sum())
            assert not batch.simulations[k].done
    with pytest.raises(InputError, match="600 whole numbers"):
        batch.step(np.full(600, 3))


@pytest.mark.needs("stations")
@pytest.mark.parametrize("seed", [-1, 1.5, "0"])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(InputError, match="seed"):
        Simulation(marl_rail.load_railway(), seed)


@pytest.mark.needs("lines")
def test_numeric_infos_have_the_same_keys_throughout_and_say_what_the_words_do():
    words, numbers = (episode(marl_rail.parallel_env("toy", "local", numeric_infos=on), 2, go) for on in (False, True))
    statuses, outcomes = ("not_started", "on_railway", "arrived", "deadlocked"), ("running", "solved", "deadlock")
    for (*_, said), (*_, counted) in zip(words, numbers, strict=True):
        for agent, info in counted.items():
            named = info | {"status": statuses[info["status"]], "outcome": outcomes[info["outcome"]]}
            assert named == {"outcome": "running", "delay": 0} | said[agent]
    assert info["outcome"]


@pytest.mark.parametrize("name", ["station", "generated"])
def test_a_pickled_batch_goes_on_as_the_original_does(name):
    batch = marl_rail.batch_env(name, "routes", size=4)
    twin = pickle.loads(pickle.dumps(batch))
    for _ in range(60):
        for each in (batch, twin):
            each.step(1 + each.masks[:, 1:].argmax(axis=1))
        np.testing.assert_equal(twin.observations, batch.observations)
        assert [each.now for each in twin.simulations] == [each.now for each in batch.simulations]


@pytest.mark.parametrize("cores", [1, 2, 3, 64])
def test_the_parts_of_a_batch_cover_it_and_none_exceeds_a_cores_share(monkeypatch, cores):
    monkeypatch.setattr("marl_rail.envs.sharing.core_count", lambda: cores)
    for size in (1, 511, 512, 1000, 8192, 100_001):
        edges = part_edges(size)
        assert (edges[0], edges[-1]) == (0, size)
        assert 0 < min(np.diff(edges)) <= max(np.diff(edges)) <= max(512, size / cores + 1)


def test_shared_work_is_done_once_and_its_errors_reach_the_caller():
    done = []
    for _ in range(50):
        share_out(done.append, range(7))
    assert Counter(done) == dict.fromkeys(range(7), 50)
    for wrong in (0, 6):
        with pytest.raises(ZeroDivisionError):
            share_out(lambda k, wrong=wrong: time.sleep(0.002) or 1 / (k - wrong), range(7))
