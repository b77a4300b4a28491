"""`obs=graph`, its network, and the options of `obs=image` that make it the same on every layout."""

from pathlib import Path

import numpy as np
import pytest
import torch

import marl_rail
from helpers import seen
from marl_rail import InputError, Simulation, load_railway
from marl_rail.models.graph_network import GraphNetwork
from marl_rail.models.messages import Aggregate, neighbourhoods
from marl_rail.models.tensors import as_tensors
from marl_rail.observations import image, make_observation
from marl_rail.observations.arrays import shape_of
from marl_rail.observations.graph import FEATURES
from marl_rail.observations.surroundings import FOLLOWS, SHARES
from paths import ROOT


def graph_of(simulation, train, **options):
    observation = make_observation("graph", simulation.railway, options)
    graph = observation.seen_by(simulation.memory, np.array([train]))[0]
    assert observation.space.contains(dict(graph))
    return graph


def meeting(**keys):
    """Two trains have just entered a single track with a loop, from both ends."""
    Path("loop.txt").write_text("..+-+..\nA-+-+-B\n")
    Path("meet.yaml").write_text(
        "format: 1\nlayout: loop.txt\ntrains: [{origin: A, destination: B}, {origin: B, destination: A}]"
    )
    simulation = Simulation(load_railway("meet.yaml", **keys))
    for _ in range(2):
        simulation.act(simulation.mask[1:].argmax() + 1)
    return simulation


@pytest.mark.needs("stations")
def test_the_features_say_who_stands_where_and_whose_way_leads_through():
    simulation = meeting()
    graph = graph_of(simulation, 0)
    columns = dict(zip(FEATURES, graph["nodes"].T, strict=True))
    counts = {name: np.count_nonzero(column) for name, column in columns.items()}
    assert counts["present"] == len(simulation.railway.layout.places)
    assert (counts["own_place"], counts["other_here"], counts["opposing_here"], counts["due"]) == (1, 1, 1, 2)
    assert counts["own_way"] == counts["ways_along"] == 6  # cells after the entry, on the straight track
    assert counts["own_reach"] == counts["reach_along"] == 6 + 3 + 1  # the loop, and the switch as entered from it
    assert columns["own_distance"][0] == columns["distance"][0] == pytest.approx(6 / (6 + 8))
    assert graph["moves"].tolist() == [0, -1, 1, -1, -1]
    assert (columns["own_way"][1], columns["ways_against"][1], columns["ways_along"][1]) == (1, 0.25, 0)


@pytest.mark.needs("stations")
def test_the_edges_are_those_of_the_layout():
    simulation = Simulation(load_railway("station"), 3)
    places, edges = simulation.railway.layout.places, graph_of(simulation, 0)["edges"]
    sharing = sum(one.resource == other.resource for k, one in enumerate(places) for other in places[:k])
    assert np.count_nonzero(edges[:, 2] == FOLLOWS) == sum(len(place.successors) for place in places)
    assert np.count_nonzero(edges[:, 2] == SHARES) == sharing


@pytest.mark.parametrize(
    ("env", "keys"),
    [
        ("station", {"rules": {"breakdown_rate": 0.1}}),
        ("line60", {}),
        ("circuits", {"rules": {"days": 1}}),
        ("flatland", {"size": 0}),
        pytest.param(ROOT / "examples" / "meet.json", {}, id="displib"),
    ],
)
def test_on_every_kind_each_allowed_move_leads_to_a_free_node_that_follows(env, keys):
    simulation, random, moves = Simulation(load_railway(env, **keys), 1), np.random.default_rng(0), 0
    while not simulation.done and moves < 60:
        graph = graph_of(simulation, simulation.turn, nodes=32)
        follows = {(one, other) for one, other, relation in graph["edges"].tolist() if relation == FOLLOWS}
        for action in np.flatnonzero(simulation.mask[1:]) + 1:
            target, moves = graph["moves"][action], moves + 1
            assert target == 0 or (0, target) in follows  # a train that is outside enters its own place
            assert graph["nodes"][target, FEATURES.index("own_distance")] < 1
        assert graph["edges"][:, :2].max() < graph["nodes"][:, 0].sum()
        simulation.act(random.choice(np.flatnonzero(simulation.mask)))
    assert moves > 3
    for train in range(min(8, len(simulation.railway.trains))):
        assert graph_of(simulation, train, nodes=32)["nodes"][0, FEATURES.index("own_place")] == 1


@pytest.mark.needs("stations")
def test_the_mask_leaves_no_trace_in_the_graph():
    plain, masked = (Simulation(load_railway("station"), 5, safety) for safety in (False, True))
    np.testing.assert_equal(graph_of(plain, 2), graph_of(masked, 2))


@pytest.mark.needs("stations")
def test_the_network_does_not_depend_on_the_padding_or_on_the_other_rows():
    simulation = Simulation(load_railway("station"), 3)
    small, large = (make_observation("graph", simulation.railway, {"nodes": nodes}) for nodes in (64, 200))
    network = GraphNetwork(shape_of(small.space), 4, width=8, depth=3)
    together = network(as_tensors(small.seen_by(simulation.memory, np.arange(4)), "cpu"))
    alone = network(as_tensors(large.seen_by(simulation.memory, np.array([2])), "cpu"))
    assert torch.allclose(together[2], alone[0], atol=1e-6)
    assert not torch.allclose(together[1], alone[0], atol=1e-4)


@pytest.mark.parametrize(
    ("env", "keys"),
    [("corridors", {}), ("line60", {}), ("flatland", {"size": 0})],
    ids=["stations", "lines", "flatland"],
)
def test_the_network_tells_all_allowed_actions_apart_and_entering_from_waiting(env, keys):
    simulation = Simulation(load_railway(env, **keys), 0, safety=True)
    observation = make_observation("graph", simulation.railway)
    torch.manual_seed(0)
    network = GraphNetwork(shape_of(observation.space), simulation.railway.actions, width=8, depth=2)
    entries = 0
    for _ in range(40):
        if simulation.done:
            break
        graph = observation.seen_by(simulation.memory, np.array([simulation.turn]))
        allowed = np.flatnonzero(simulation.mask)
        targets = graph["moves"][0, allowed[1:]].tolist()
        assert len(set(targets)) == len(targets)
        if 0 in targets:
            entries += 1
            scores = network(as_tensors(graph, "cpu"))[0]
            assert abs(scores[0] - scores[allowed[1 + targets.index(0)]]) > 1e-4  # far beyond rounding
        simulation.act(allowed[-1])
    assert entries


@pytest.mark.needs("lines")
def test_lines_an_episode_under_a_graph_policy_ends_the_same_alone_and_in_a_batch():
    algo = {"name": "ppo", "width": 8, "depth": 2, "envs": 16, "rollout": 32, "learning_rate": 0.01}
    keys = {"env": "line60", "trains": 6, "safety": True, "episodes": 1, "compare": [], "figures": []}
    obs = {"name": "graph", "nodes": 12}
    policy = marl_rail.train_policy(obs=obs, algo=algo, steps=3, wandb={"mode": "disabled"}, **keys).policy
    railway = load_railway("line60", trains=6)
    alone, together = ([Simulation(railway, seed, safety=True) for seed in range(10)] for _ in range(2))
    for simulation in alone:
        policy.play(simulation)
    policy.play(together)
    assert [each.result() for each in alone] == [each.result() for each in together]
    assert all(each.result().solved for each in together)


def test_messages_and_their_gradient_are_those_of_a_dense_mean():
    edges = torch.tensor([[[0, 1, FOLLOWS], [0, 2, FOLLOWS], [1, 2, SHARES]], [[1, 0, FOLLOWS], [-1] * 3, [-1] * 3]])
    ahead, beside = torch.zeros(2, 5, 5)
    ahead[0, 1] = ahead[0, 2] = ahead[4, 3] = beside[1, 2] = beside[2, 1] = 1
    means = [links / links.sum(1, keepdim=True).clamp(min=1) for links in (torch.eye(5), ahead, ahead.T, beside)]
    states, weights = torch.rand(5, 2, requires_grad=True), torch.rand(5, 8)
    ours = Aggregate.apply(states, *neighbourhoods(edges, torch.tensor([0, 3]), 5))
    dense = torch.cat([mean @ states for mean in means], dim=1)
    assert torch.allclose(ours, dense)
    assert torch.allclose(*(torch.autograd.grad((each * weights).sum(), states)[0] for each in (ours, dense)))
    with pytest.raises(InputError, match="not present"):
        neighbourhoods(edges, torch.tensor([0, 2]), 5)


@pytest.mark.needs("stations")
def test_trains_that_meet_on_a_symmetric_line_see_the_same_turned_image():
    simulation = meeting()
    east, west = (seen("image", simulation, train, centred=True, turned=True, ways=True) for train in (0, 1))
    assert np.array_equal(east, west)
    assert np.argwhere(east[image.OWN]).tolist() == [[4, 12]]
    assert np.argwhere(east[image.OPPOSING]).tolist() == np.argwhere(east[image.GOAL]).tolist() == [[4, 18]]
    assert east[image.OWN_WAY, 4, 12:20].tolist() == pytest.approx([0, *(0.5 + 8 / (16 + k) for k in range(6)), 0])
    assert east[image.OPPOSING_WAYS, 4, 12:18].tolist() == pytest.approx([0.5 + 8 / (21 - k) for k in range(6)])
    assert east[image.OWN_WAY, 3, 13:18].tolist() == [0, 0.5, 0.5, 0.5, 0]  # the loop


@pytest.mark.needs("stations", "flatland")
def test_on_a_level_a_turned_train_has_the_wall_behind_it_on_its_left():
    simulation = Simulation(load_railway("flatland", size=2), 1)
    assert len({train.heading for train in simulation.railway.level.trains}) > 2
    for train in range(len(simulation.railway.trains)):
        walls = seen("image", simulation, train, centred=True, turned=True)[image.WALLS]
        assert walls[7, 6:9].tolist() == [1, 0, 0]


@pytest.mark.needs("stations")
@pytest.mark.parametrize("options", [{"centred": True, "rows": 8}, {"turned": "yes"}])
def test_bad_options_of_the_image_are_refused(options):
    with pytest.raises(InputError, match=r"obs\.(centred|turned)"):
        marl_rail.parallel_env("station", "image", obs_options=options)


@pytest.mark.parametrize(
    ("env", "obs", "algo", "network"),
    [
        ("generated", "graph", "dqn", "graph"),
        ("generated", "graph", "ppo", "graph"),
        ("generated_grid", "image", "dqn", "dilated"),
    ],
)
def test_training_picks_the_network_and_the_policy_runs_on_a_larger_station(monkeypatch, env, obs, algo, network):
    monkeypatch.setattr("marl_rail.kinds.stations.kind.MAX_DRAWN_VALIDATIONS", 2)
    quiet = {"episodes": 2, "figures": [], "rules": {"patience": 2}}
    keys = {"name": algo, "envs": 4} | ({"warm_up": 20} if algo == "dqn" else {})
    run = marl_rail.train_policy(env=env, obs=obs, algo=keys, steps=2, compare=[], wandb={"mode": "disabled"}, **quiet)
    assert run.policy.checkpoint.algo["network"] == network
    (summary,) = marl_rail.evaluate_policies([run.folder], env=env, size=5, trains=6, **quiet).values()
    assert summary["episodes"] == 2


@pytest.mark.needs("stations")
def test_keys_of_the_plain_cnn_keep_it_on_generated_layouts(monkeypatch, caplog):
    monkeypatch.setattr("marl_rail.kinds.stations.kind.MAX_DRAWN_VALIDATIONS", 2)
    keys = {"env": "generated", "steps": 1, "episodes": 1, "compare": [], "figures": [], "rules": {"patience": 2}}
    keys |= {"algo": {"envs": 4, "warm_up": 20, "hidden": [8]}, "wandb": {"mode": "disabled"}}
    checkpoint = marl_rail.train_policy(obs={"name": "image", "rows": 4}, **keys).policy.checkpoint
    assert (checkpoint.algo["network"], checkpoint.shape) == ("layers", [5, 4, 24])
    assert "no effect" not in caplog.text
    marl_rail.train_policy(obs="graph", **keys)
    assert "algo.hidden has no effect" in caplog.text
