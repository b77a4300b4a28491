"""Layouts from a user's generator, from a list and from a folder; ranges; and breakdowns on Flatland levels."""

import json
from pathlib import Path

import networkx as nx
import pytest
import yaml

import marl_rail
from marl_rail import InputError, Simulation, load_railway
from marl_rail.railway.splits import SPLITS

LOOP, LONG_LOOP = "..+-+..\nA-+-+-B\n", "..+---+..\nA-+---+-B\n"
PLUGIN = """
import networkx as nx, marl_rail

def loops(rng, size):
    graph, west = nx.DiGraph(), 0
    for _ in range(size):
        for _ in range(rng.integers(1, 5)):
            graph.add_edge(west, west + 1)
            west += 1
        graph.add_edges_from([(west, west + 1), (west, west + 2), (west + 1, west + 3), (west + 2, west + 3)])
        west += 3
    graph.add_edge(west, west + 1)
    return graph

marl_rail.register_layouts("loops", loops)
"""


def members(railway, split="test", episodes=24):
    return [railway.of_episode(seed, SPLITS[split]) for seed in range(episodes)]


def connections(railway):
    places = railway.layout.places
    return nx.Graph((place.resource, places[to].resource) for place in places for to in place.successors if to >= 0)


@pytest.mark.needs("stations")
def test_a_registered_generator_is_seeded_and_holds_test_layouts_out():
    exec(PLUGIN, {"__name__": "mine"})
    railway = load_railway("loops", size=2, trains=2)
    tests, training = members(railway, episodes=8), members(railway, "train")
    assert [each.layout for each in tests] == [
        each.layout for each in members(load_railway("loops", size=2), episodes=8)
    ]
    assert len({each.layout for each in training}) > 3
    assert not any(nx.is_isomorphic(connections(one), connections(other)) for one in tests for other in training)
    assert marl_rail.evaluate_policies("safe", env=railway, episodes=5, figures=[])["safe"]["success_rate"] == 1


@pytest.mark.needs("stations")
def test_a_generator_of_one_layout_is_named_as_unsplit(caplog):
    Path("loop.txt").write_text(LOOP)
    marl_rail.register_layouts("same", lambda rng, size: "loop.txt")
    assert Simulation(load_railway("same", trains=2), split="test").turn >= 0
    assert "too few different layouts" in caplog.text


@pytest.mark.needs("stations")
def test_train_takes_a_generator_a_list_and_ranges_and_resumes_with_them(command):
    Path("mine.py").write_text(PLUGIN)
    words = "obs=graph algo.envs=4 algo.warm_up=8 rules.patience=2 episodes=2 compare=[] figures=[] wandb.mode=disabled"
    ranges = "size=[2,3]", "trains=[1,2]", "rules.breakdown_rate=[0,0.1]", "curriculum=1"
    command("train", "plugins=[mine.py]", "env=[loops,generated]", *ranges, *words.split(), "steps=2", "out=run")
    command("train", "resume=run", "steps=3")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (config["env"], config["size"], config["rules"]["breakdown_rate"]) == (
        ["loops", "generated"],
        [2, 3],
        [0, 0.1],
    )
    rows = [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]
    assert [row["train/difficulty"] for row in rows] == [0.5, 1, 1]


@pytest.mark.needs("stations")
def test_a_list_and_a_folder_give_their_layouts_in_turn():
    Path("yards").mkdir()
    Path("yards/2.txt").write_text(LOOP)
    Path("yards/10.txt").write_text(LONG_LOOP)
    for env in ("yards", ["yards/2.txt", Path("yards/10.txt")]):
        assert [each.layout.shape[1] for each in members(load_railway(env, trains=2), episodes=4)] == [7, 9, 7, 9]


@pytest.mark.needs("stations")
def test_a_layout_without_switches_gets_the_actions_of_the_others():
    railway = load_railway([nx.path_graph(6, nx.DiGraph), "station"], trains=1)
    assert [each.actions for each in members(railway, episodes=2)] == [3, 3]
    results = marl_rail.evaluate_policies(["greedy", "station"], env=railway, episodes=4, figures=[])
    assert [summary["success_rate"] for summary in results.values()] == [1, 1]


@pytest.mark.needs("stations", "lines")
def test_each_episode_draws_from_the_ranges_of_keys_or_of_a_file():
    Path("env.yaml").write_text(
        "format: 1\nrandom_layouts: {size: [3, 5]}\ntrains: [2, 4]\nrules: {breakdown_rate: [0, 0.2]}"
    )
    by_keys = load_railway("generated", size=(3, 5), trains=[2, 4], rules={"breakdown_rate": [0, 0.2]})
    drawn = members(by_keys)
    assert {len(each.trains) for each in drawn} == {2, 3, 4}
    rates = [each.rules.breakdown_rate for each in drawn]
    assert 0 <= min(rates) < 0.05 < 0.15 < max(rates) <= 0.2
    fixed = [members(load_railway("generated", size=size, trains=2)) for size in (3, 4, 5)]
    two_trains = members(load_railway("generated", size=[3, 5], trains=2))
    assert {[each[seed].layout for each in fixed].index(two_trains[seed].layout) for seed in range(24)} == {0, 1, 2}
    assert [(each.layout, each.rules) for each in members(load_railway("env.yaml"))] == [
        (each.layout, each.rules) for each in drawn
    ]
    calm = load_railway(by_keys, rules={"breakdown_rate": 0})
    assert {each.rules.breakdown_rate for each in members(calm)} == {0}
    assert {len(each.trains) for each in members(load_railway("line60", trains=[4, 5]), episodes=8)} == {4, 5}


@pytest.mark.needs("stations", "lines")
@pytest.mark.parametrize(
    ("env", "keys", "message"),
    [
        ([], {}, "empty list"),
        (["station", "toy"], {}, "different kinds"),
        (["station", "station_grid"], {}, "only one is a grid"),
        (["station", "station_seconds"], {}, "different rules"),
        (["circuits", "circuits"], {}, "circuits cannot be mixed"),
        ("generated", {"size": [5, 3]}, r"a range of size is \[least,most\]"),
        ("generated", {"trains": [2, 3.5]}, "two whole numbers"),
        ("generated", {"trains": [0, 3]}, "trains must be"),
        ("generated", {"size": [2, 3], "trains": [2, 30]}, "too small for 30 trains"),
        ("station", {"size": [2, 3]}, "size applies only"),
        ("station", {"rules": {"breakdown_rate": [0, 2]}}, "from 0 to 1"),
    ],
)
def test_what_cannot_be_mixed_or_drawn_is_refused(env, keys, message):
    with pytest.raises(InputError, match=message):
        load_railway(env, **keys)


@pytest.mark.needs("stations")
def test_a_bad_file_in_a_folder_of_layouts_is_named():
    Path("yards").mkdir()
    Path("yards/good.txt").write_text(LOOP)
    Path("yards/notes.txt").write_text("Remember the loop!")
    with pytest.raises(InputError, match=r"each of its files is read as a layout.*notes\.txt"):
        load_railway("yards", trains=2)


@pytest.mark.needs("stations", "flatland")
@pytest.mark.parametrize("split", ["train", "test"])
def test_the_breakdown_rate_replaces_that_of_a_level(split):
    def broken(**rules):
        env = marl_rail.parallel_env("flatland", "vector", size=0, rules=rules, split=split)
        count = 0
        for seed in range(3):
            env.reset(seed=seed)
            while env.agents:
                count += sum(info["malfunction"] > 0 for info in env.step({})[-1].values())
        return count

    assert 0 == broken(breakdown_rate=0) < broken() < broken(breakdown_rate=0.05) / 4


@pytest.mark.needs("stations", "flatland")
def test_evaluate_writes_the_level_that_its_actions_belong_to():
    from marl_rail.kinds.flatland.formats.saving import write_level

    write_level(Path("one.json"), load_railway("flatland", size=0).level)
    keys = {"figures": [], "policies": "safe"}
    changed = marl_rail.evaluate_policies(env="one.json", rules={"breakdown_rate": 0.02}, out="out", **keys)
    assert Path("out/actions/safe/one_rate_0.02.csv").is_file()
    again = marl_rail.evaluate_policies(env="out/levels/one_rate_0.02.json.gz", **keys)
    assert (
        changed["safe"]["score"]
        == again["safe"]["score"]
        < marl_rail.evaluate_policies(env="one.json", **keys)["safe"]["score"]
    )
