"""The names of features, and what a `Simulation` shows of itself."""

import sys

import numpy as np
import pytest

import marl_rail
from marl_rail import InputError, Simulation, feature_names, load_policy, load_railway
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import parts_of
from marl_rail.observations.registry import OBSERVATIONS
from paths import ROOT

PROBLEM = str(ROOT / "examples" / "meet.json")
ENV_OF = {"traffic": "toy", "meet": "circuits", "contests": PROBLEM} | dict.fromkeys(
    ("ways", "paths", "gate", "tree"), "flatland"
)
KINDS = [
    ("station", "stations"),
    ("toy", "lines"),
    ("flatland", "flatland"),
    (PROBLEM, "displib"),
    ("circuits", "circuits"),
]


@pytest.mark.needs("stations")
@pytest.mark.parametrize("obs", [name for name in OBSERVATIONS.names() if not OBSERVATIONS.needed_for(name)])
def test_every_built_in_feature_has_its_own_name(obs):
    env = ENV_OF.get(obs, "station")
    boxes = parts_of(make_observation(obs, load_railway(env)).space)
    for part, names in parts_of(feature_names(obs, env=env)).items():
        shape = boxes[part].shape
        assert len(set(names)) == len(names) == (shape[0] if len(shape) == 3 else shape[-1])
        assert not any(name.startswith("feature_") for name in names)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("obs", ["timeline", "routes", "traffic", "meet", "contests", "ways", "paths", "gate", "tree"])
def test_a_name_stands_where_the_kernel_writes_the_feature_of_that_name(obs):
    if obs not in OBSERVATIONS.names():
        pytest.skip("its kind is not installed")
    module = vars(sys.modules[OBSERVATIONS[obs].__module__])
    others = {"meet": "OTHER_MEANINGS", "paths": "STOP_MEANINGS"}.get(obs)  # their numbers are not in this module
    lists = [names for key, names in module.items() if key.endswith("_MEANINGS") and key != others]
    placed = [(name, k) for names in lists for k, name in enumerate(names) if name.upper() in module]
    assert len(placed) >= sum(map(len, lists)) - 4 > 0
    assert [(name, module[name.upper()]) for name, _ in placed] == placed


@pytest.mark.needs("stations", "lines", "flatland")
def test_names_follow_the_options_and_mark_the_right_numbers():
    assert feature_names("local", "toy", obs_options={"behind": 1, "ahead": 1}) == [
        "behind_1",
        "here",
        "ahead_1",
        "priority",
    ]
    assert feature_names("image", obs_options={"ways": True})[4:6] == ["opposing", "own_way"]
    assert feature_names("paths", "flatland", obs_options={"stops": True})[-5] == "at_platform"
    assert feature_names("tree", "flatland")[12 * 2 : 12 * 3 + 1 : 12] == [
        "left.left.own_target",
        "left.forward.own_target",
    ]
    simulation = Simulation(load_railway("station"), 1)
    layout = simulation.railway.layout
    marked = np.array(feature_names("vector"))[simulation.observe("vector", train=2) > 0]
    assert marked[0] == f"own.{layout.points[layout.places[simulation.snapshot.place[2]].point].name}"


@pytest.mark.needs("stations")
def test_a_plugin_may_name_its_features_but_must_name_all():
    class Pair(marl_rail.Observation):
        space = make_observation("local", load_railway("station"), {"behind": 0, "ahead": 0}).space

    marl_rail.register_observation("pair", Pair)
    assert feature_names("pair") == ["feature_0", "feature_1"]
    Pair.feature_names = lambda self: ["only"]
    with pytest.raises(InputError, match="gave 1 names for 2 features"):
        feature_names("pair")


@pytest.mark.needs("stations")
def test_a_simulation_shows_what_the_parallel_env_shows():
    env = marl_rail.parallel_env("station", "image", render_mode="rgb_array")
    seen, _ = env.reset(seed=3)
    simulation = Simulation(load_railway("station"), 3)
    for train in range(4):
        np.testing.assert_equal(simulation.observe("image", train=train), seen[f"train_{train}"]["observation"])
    np.testing.assert_equal(simulation.render(), env.render())
    assert repr(simulation).startswith(f"<Simulation station seed=3 safety=False now=0 turn={simulation.turn} ")
    with pytest.raises(InputError, match="train must be a whole number from 0 to 3"):
        simulation.observe("image", train=4)

    before = simulation.snapshot
    load_policy("safe").play(simulation)
    assert (before.arrived.sum(), simulation.snapshot.arrived.sum(), simulation.snapshot.outcome) == (0, 4, "solved")
    assert repr(simulation).endswith("solved, 4 of 4 trains arrived>")


@pytest.mark.needs("lines")
def test_a_snapshot_says_where_each_train_is_in_its_itinerary_and_resources_are_numbered_as_documented():
    simulation = Simulation(load_railway("line60"), safety=True)
    for _ in range(300):
        simulation.act(1)
    snapshot, railway = simulation.snapshot, simulation.railway
    running = np.flatnonzero(snapshot.on_railway)
    assert (
        [railway.trains[k].itinerary[snapshot.leg[k]].place for k in running] == snapshot.place[running].tolist() != []
    )
    assert set(snapshot.leg[~snapshot.on_railway]) == {-1}
    are_stations = [resource.is_station for resource in railway.layout.resources]
    assert are_stations == sorted(are_stations, reverse=True)
    assert [place.resource for place in railway.layout.places[:4]] == [0, 0, 1, 1]


@pytest.mark.parametrize("env", [pytest.param(env, marks=pytest.mark.needs(kind), id=kind) for env, kind in KINDS])
def test_watch_takes_a_simulation_at_any_moment(env):
    keys = {"circuits": {"rules": {"days": 1}}, "flatland": {"size": 0}}.get(env, {})
    simulation = Simulation(load_railway(env, **keys), 1, safety=True)
    if not simulation.railway.layout.can_be_drawn:
        with pytest.raises(InputError, match="map"):
            marl_rail.watch(simulation)
        return
    assert marl_rail.watch(simulation).save("start.html").stat().st_size
    for _ in range(3):
        simulation.act(int(simulation.mask[1:].argmax()) + 1)
    assert marl_rail.watch(simulation)._player.first.verdict == "still running"
    played = simulation.copy()
    load_policy("safe").play(played)
    recording = marl_rail.watch(played)._player.first.recording
    assert len(recording.moves) >= 2
    assert recording.period[1] > simulation.now


@pytest.mark.needs("stations")
def test_watch_says_if_the_moves_were_not_kept_and_such_episodes_play_beside_others():
    kept = Simulation(load_railway("station"))
    episodes = [kept, kept.copy(seed=1)]
    load_policy("general").play(episodes)
    assert [each.outcome for each in episodes] == ["solved", "solved"]
    with pytest.raises(InputError, match="logged=True"):
        marl_rail.watch(episodes[1])
