"""Flatland maps. flatland-rl runs in a virtual environment of its own, which `make test` installs."""

import json
from pathlib import Path

import pytest

from marl_rail import InputError, load_policy, load_railway, parallel_env, save_flatland
from marl_rail.jobs.playing import Episode, play
from railways import played

SHUTTLE = """format: 1
transitions: ["0004 0401 0401 0100"]
trains: [{origin: r1c3, heading: east, destination: r1c2, pace: 2, start: 5}]
"""


@pytest.fixture(scope="module")
def maps(tmp_path_factory, in_flatland):
    folder = tmp_path_factory.mktemp("flatland")
    in_flatland("-m", "flatland_side", "maps", folder, 1)
    return folder


@pytest.mark.parametrize("trains", [7, 50, 100])
def test_moves_and_trains_equal_flatlands(maps, trains):
    railway = load_railway(maps / f"flatland-{trains}-1.yaml")
    facts, layout = json.loads((maps / f"flatland-{trains}-1.json").read_text()), railway.layout

    def stand(k):
        return [*layout.points[layout.places[k].point].cell, layout.places[k].heading]

    moves = [
        [*stand(k), sorted(stand(to) for to in place.successors if to >= 0)] for k, place in enumerate(layout.places)
    ]
    assert sorted(moves) == facts["moves"]
    for train, agent in zip(railway.trains, facts["agents"], strict=True):
        assert (stand(train.origin), [*layout.points[train.destination].cell]) == (agent["origin"], agent["target"])
        assert (train.start, 1 / train.pace) == (agent["departure"], pytest.approx(agent["speed"]))


def test_every_train_arrives_under_the_mask(maps):
    (simulation,) = play(load_policy("general"), [Episode(load_railway(maps / "flatland-7-1.yaml"), 0)], safety=True)
    assert simulation.outcome == "solved"


@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland", "routes"])
def test_any_observation_runs(maps, obs):
    env = parallel_env(maps / "flatland-50-1.yaml", obs)
    env.reset(seed=0)
    for _ in range(20):
        observations, *_ = env.step(dict.fromkeys(env.agents, 2))
    assert all(env.observation_space(agent).contains(seen) for agent, seen in observations.items())


def test_a_train_turns_at_a_dead_end():
    Path("shuttle.yaml").write_text(SHUTTLE)
    assert played(load_railway("shuttle.yaml")).now == 5 + 2 * 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0100", "rail", "row 1: give each cell as four hexadecimal digits"),
        ("heading: east", "heading: north", "no train can stand at r1c3 heading north"),
        ("r1c2", "r7c2", "no track at r7c2"),
        ("pace: 2", "pace: 0", "needs a pace from 1"),
    ],
)
def test_a_wrong_map_names_the_cause(old, new, message):
    Path("shuttle.yaml").write_text(SHUTTLE.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_railway("shuttle.yaml")


def test_only_a_reset_environment_is_converted():
    with pytest.raises(InputError, match="has been reset"):
        save_flatland(object(), "map.yaml")
