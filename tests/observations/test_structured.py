"""A plug-in's space may be a Dict, may hold integers, and may grow with the railway."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from pettingzoo.test import api_test, parallel_api_test

import marl_rail
from marl_rail import InputError, Simulation, load_railway
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import row_shape, shape_of
from marl_rail.sim.snapshot import snapshot_of
from missing_kinds import MISSING_KINDS

QUIET = {"episodes": 2, "figures": [], "rules": {"patience": 2}}
TRAINING = QUIET | {"steps": 2, "compare": [], "wandb": {"mode": "disabled"}}


class Places(marl_rail.Observation):
    def __init__(self, railway):
        super().__init__(railway)
        places = railway.layout.places
        self.links = np.array([(k, to) for k, place in enumerate(places) for to in place.successors if to >= 0])
        boxes = {"far": Box(0, 1, (len(places), 1)), "links": Box(-1, 10**6, self.links.shape, np.int64)}
        self.space = Dict(boxes | {"here": Box(0, 10**6, (), np.int32)})

    def observe(self, snapshot, train):
        far = 1 / (1 + snapshot.distance_from[train])
        return {"far": far[:, None], "links": self.links, "here": snapshot.place[train]}


class AllPlaces(Places):
    def observe_all(self, snapshots, trains):
        rows = np.arange(len(trains))
        far = 1 / (1 + snapshots.distance_from[rows, trains])
        links = np.broadcast_to(self.links, (len(trains), *self.links.shape))
        return {"far": far[:, :, None], "links": links, "here": snapshots.place[rows, trains]}


class AnySize(torch.nn.Module):
    def __init__(self, shape, outputs, width=5):
        super().__init__()
        assert (shape["far"][1], shape["here"], width) == (1, (), 5)
        self.head = torch.nn.Linear(2, outputs)

    def forward(self, seen):
        assert (seen["far"].dtype, seen["links"].dtype) == (torch.float32, torch.int64)
        own = seen["far"][torch.arange(len(seen["far"])), seen["here"]]
        return self.head(torch.cat([own, seen["far"].amax(dim=1)], dim=1))


marl_rail.register_observation("places", Places)
marl_rail.register_observation("all_places", AllPlaces)
marl_rail.register_network("any_size", AnySize)


@pytest.fixture(autouse=True)
def _few_validations(monkeypatch):
    if "stations" not in MISSING_KINDS:
        monkeypatch.setattr("marl_rail.kinds.stations.kind.MAX_DRAWN_VALIDATIONS", 2)


@pytest.mark.needs("stations")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("obs", ["places", "graph"])
def test_pettingzoo_takes_a_dict(obs):
    parallel_api_test(marl_rail.parallel_env("station", obs), 20)
    api_test(marl_rail.aec_env("station", obs, mask="info"), 20)


@pytest.mark.needs("stations")
@pytest.mark.filterwarnings("ignore:.*Casting input x")  # a row of a Box without axes is a NumPy number
@pytest.mark.parametrize("mask", ["observation", "info"])
def test_the_space_follows_the_layout_of_the_episode(mask):
    env, sizes = marl_rail.parallel_env("generated", "places", mask=mask), set()
    for seed in range(4):
        observations, _ = env.reset(seed=seed)
        assert env.observation_space("train_0").contains(observations["train_0"])
        sizes.add(len(env.railway.layout.places))
    assert len(sizes) > 1


@pytest.mark.needs("stations")
@pytest.mark.parametrize("obs", ["places", "all_places"])
def test_a_batch_pads_each_row_to_the_largest_layout(obs):
    batch = marl_rail.batch_env("generated", obs, size=40, seed=1)
    for _ in range(40):
        batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)
    for row, simulation in enumerate(batch.simulations):
        own = make_observation("places", simulation.railway).seen_by(simulation.memory, batch.turns[[row]])[0]
        far, links = batch.observations["far"][row], batch.observations["links"][row]
        assert np.array_equal(far[: len(own["far"])], own["far"])
        assert np.array_equal(links[: len(own["links"])], own["links"])
        assert not far[len(own["far"]) :].any()
        assert (links[len(own["links"]) :] == -1).all()
        assert batch.observations["here"][row] == own["here"]


@pytest.mark.needs("stations")
def test_a_vector_env_states_the_padded_space():
    env = marl_rail.vector_env("generated", "places", size=3)
    observations, _ = env.reset(seed=0)
    assert shape_of(env.single_observation_space) == row_shape(observations)
    assert env.observation_space.contains(observations)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("algo", [{"name": "dqn", "warm_up": 150}, {"name": "ppo"}, {"name": "ppo", "memory": 4}])
def test_a_network_for_any_size_trains_on_changing_layouts_and_runs_on_larger_ones(algo):
    algo = algo | {"network": "any_size", "envs": 4}
    run = marl_rail.train_policy(env="generated", obs="all_places", algo=algo, out="run", **TRAINING)
    results = marl_rail.evaluate_policies(["run"], env="generated", size=6, **QUIET)
    assert results["run"]["episodes"] == 2
    env = marl_rail.parallel_env("generated", "all_places", size=6)
    assert set(run.policy.act(*env.reset(seed=0))) == set(env.agents)
    assert (
        marl_rail.train_policy(init="run", env="generated", size=4, out="more", **TRAINING).policy.obs == "all_places"
    )


@pytest.mark.needs("stations")
def test_dense_layers_take_a_dict_of_one_size_and_refuse_any_other():
    algo = {"hidden": [8], "envs": 4, "warm_up": 8}
    marl_rail.train_policy(env="station", obs="places", algo=algo, out="run", **TRAINING)
    with pytest.raises(InputError, match="was trained on obs=places of shape"):
        marl_rail.evaluate_policies(["run"], env="generated", **QUIET)
    with pytest.raises(InputError, match="needs one shape on all layouts"):
        marl_rail.train_policy(env="generated", obs="places", algo=algo, **TRAINING)


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extra": 1}, "gave the keys extra, far, here, links, but its space has the keys far, here, links"),
        ({"here": 0.5}, "numbers for here that int32 cannot hold"),
        ({"here": 2**40}, "numbers for here that int32 cannot hold"),
        ({"far": np.zeros(1)}, r"shape \(1,\) for far"),
    ],
)
def test_what_does_not_fit_the_space_is_refused(change, message):
    class Wrong(Places):
        def observe(self, snapshot, train):
            return super().observe(snapshot, train) | change

    marl_rail.register_observation("wrong", Wrong)
    with pytest.raises(InputError, match=message):
        marl_rail.batch_env("station", "wrong", size=1)


@pytest.mark.needs("stations")
def test_a_space_of_another_sort_is_refused():
    class Wrong(marl_rail.Observation):
        space = Dict({"signal": Discrete(2)})

    marl_rail.register_observation("wrong", Wrong)
    with pytest.raises(InputError, match="a Box, or a Dict of Boxes"):
        marl_rail.parallel_env("station", "wrong")


@pytest.mark.needs("stations")
def test_a_snapshot_gives_distances_and_breakdowns():
    railway = load_railway("station", trains=1, rules={"breakdown_rate": 1.0, "breakdown_min": 7, "breakdown_max": 7})
    calm = Simulation(load_railway("station", trains=1), 4)
    start = snapshot_of(calm.rulebook, calm.memory)
    marl_rail.load_policy("greedy").play(calm)
    assert start.distance.tolist() == [calm.now] == [start.distance_from[0, start.place[0]]]
    assert np.isinf(start.distance_from).any()
    troubled, longest = Simulation(load_railway("station", rules=vars(railway.rules)), 4, safety=True), 0
    while not troubled.done:
        longest = max(longest, *snapshot_of(troubled.rulebook, troubled.memory).breakdown)
        troubled.act(troubled.mask[1:].argmax() + 1)
    assert (longest, start.breakdown.tolist()) == (7, [0])


@pytest.mark.needs("lines")
def test_on_a_line_the_distance_counts_the_legs_that_are_left():
    simulation = Simulation(load_railway("toy"))
    snapshot = snapshot_of(simulation.rulebook, simulation.memory)
    assert snapshot.distance.tolist() == [len(train.itinerary) - 1 for train in simulation.railway.trains]
