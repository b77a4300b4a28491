"""Trains that choose at once, the splits, and the Gymnasium interfaces."""

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import marl_rail
from marl_rail import InputError, Simulation, load_railway, parallel_env


def by_hash(observations, masks):
    """Depends on every number that a train sees, and on nothing else."""
    flat = observations.reshape(len(masks), -1).astype(float)
    keys = (flat * np.arange(1, flat.shape[1] + 1)).sum(axis=1).round().astype(int)
    return (
        masks
        * (1 + (keys[:, None] + 1) * np.arange(2, masks.shape[1] + 2) % 7 + 2 * np.sign(np.arange(masks.shape[1])))
    ).argmax(axis=1)


class Hashing(marl_rail.Policy):
    obs = "vector"

    def choose(self, observations, masks):
        return by_hash(observations, masks)


@pytest.mark.parametrize(
    ("env", "safety", "options"),
    [
        ("station", False, {}),
        ("station", True, {"trains": 5}),
        ("generated", False, {}),
        ("toy", True, {"rules": {"breakdown_rate": 0.1, "headway": 0, "patience": 5}}),
    ],
)
def test_the_compiled_path_plays_as_a_plain_parallel_env(env, safety, options):
    railway, policy = load_railway(env, **{"rules": {"patience": 5}} | options), Hashing()
    at_once, in_turn = ([Simulation(railway, seed, safety, in_turn=way) for seed in range(25)] for way in (False, True))
    policy.play(at_once + in_turn)
    plain = parallel_env(railway, "vector", safety=safety)
    for seed, simulation in enumerate(at_once):
        observations, _ = plain.reset(seed=seed)
        while plain.agents:
            observations, *_ = plain.step(policy.act(observations))
        assert simulation.result() == plain.simulation.result()
        assert simulation.state.trains["place"].tolist() == plain.simulation.state.trains["place"].tolist()
    assert [each.result() for each in at_once] != [each.result() for each in in_turn]


@pytest.mark.needs("stations")
def test_nobody_moves_until_all_have_chosen_and_a_restart_keeps_the_way():
    batch = marl_rail.batch_env("station", None, size=1, in_turn=False)
    simulation = batch.simulations[0]
    for _ in range(5):
        places, asked = simulation.state.trains["place"].tolist(), []
        choosing = np.flatnonzero(simulation.masks()[:, 1:].any(axis=1)).tolist()
        for _ in choosing:
            assert simulation.state.trains["place"].tolist() == places
            asked.append(batch.turns[0])
            batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)
        assert sorted(asked) == choosing
        while not batch.outcomes[0]:
            batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)


def starts(split, count):
    simulation, found = Simulation(load_railway("station"), split=split), set()
    for seed in range(count):
        simulation.reset(seed)
        found.add(tuple(sorted(simulation.state.trains[["place", "destination"]].tolist())))
    return found


@pytest.mark.needs("stations")
def test_the_three_splits_share_no_start():
    train, validation, test = (starts(split, 3000) for split in ("train", "validation", "test"))
    assert len(train | validation | test) == len(train) + len(validation) + len(test)
    assert all(starts(None, 3000) & each for each in (train, validation, test))


@pytest.mark.needs("lines")
def test_the_same_seed_shifts_a_timetable_differently_in_each_split():
    railway = load_railway("line60")
    shifts = {
        tuple(Simulation(railway, 0, split=each).state.trains["shift"]) for each in ("train", "validation", "test")
    }
    assert len(shifts) == 3


@pytest.mark.needs("stations")
@pytest.mark.parametrize("make", [parallel_env, marl_rail.aec_env])
def test_held_out_is_the_test_split(make):
    states = []
    for options in ({"held_out": True}, {"split": "test"}, {"split": "train"}):
        env = make(**options)
        env.reset(seed=1)
        states.append(env.state().tolist())
    assert states[0] == states[1] != states[2]
    with pytest.raises(InputError, match="split=training is unknown"):
        make(split="training")
    with pytest.raises(InputError, match="held_out=True means"):
        make(split="train", held_out=True)


@pytest.mark.needs("circuits")
def test_gymnasium_makes_the_meets():
    env = gymnasium.make("marl_rail/Meets-v0", rules={"days": 2})
    observation, _ = env.reset(seed=0)
    np.testing.assert_equal(observation, marl_rail.meet_env(rules={"days": 2}).reset(seed=0)[0])
    assert env.step(1)[0] in env.observation_space


@pytest.mark.parametrize("name", ["station", "generated"])
def test_a_vector_env_plays_the_seeded_episodes_and_restarts_a_step_later(name):
    railway, policy = load_railway(name, rules={"patience": 3, "reward": "delay"}), Hashing()
    env = RecordEpisodeStatistics(marl_rail.vector_env(railway, "vector", size=20, split="test"))
    alone = [Simulation(railway, seed, split="test") for seed in range(5, 25)]
    policy.play(alone)
    (observations, infos), returns, ended = env.reset(seed=5), {}, np.zeros(20, bool)
    while len(returns) < 20:
        observations, rewards, terminated, truncated, infos = env.step(by_hash(observations, infos["action_mask"]))
        assert observations in env.observation_space
        assert not rewards[ended].any()
        assert not terminated[ended].any()
        assert (infos["train"][ended] >= 0).all()
        ended = terminated | truncated
        for k in np.flatnonzero(ended):
            returns.setdefault(k, (pytest.approx(infos["episode"]["r"][k]), truncated[k]))
    assert [returns[k] for k in range(20)] == [
        (each.result().episode_return, each.outcome == "timed_out") for each in alone
    ]
