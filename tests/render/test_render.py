"""Pictures show what the simulator does."""

import shutil
import subprocess
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from PIL import Image

import marl_rail
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.formats.environments.request import bundled_names
from marl_rail.jobs.kind import kind_of
from marl_rail.railway.model import Train
from marl_rail.render import style
from marl_rail.render.curves import distances, pose_on
from marl_rail.render.drawing import drawing_of
from marl_rail.render.painter import _train, as_picture, painter_of
from marl_rail.render.recording import record
from marl_rail.render.scene import scene_of
from marl_rail.render.text import as_text
from railways import call_at, make_line, played, timetabled


def samples(curves):
    return np.array(
        [pose_on(curve, distances(curve), share)[:2] for curve in curves for share in np.linspace(0, 1, 60)]
    )


@pytest.mark.parametrize("env", bundled_names())
def test_trains_stay_on_the_drawn_track_and_within_the_picture(env):
    keys = {"flatland": {"size": 1}, "circuits": {"days": 4}}.get(env, {})
    recording = marl_rail.watch("safe", env=env, **keys)._player.first.recording
    drawing = recording.drawing
    track, painter = samples(style.layers_of(drawing)[1].curves), painter_of(drawing)
    poses = [pose for time in np.linspace(*recording.period, 37) for pose, _ in recording.scene(time).trains.values()]
    assert poses
    assert max(np.hypot(*(track - pose[:2]).T).min() for pose in poses) < 0.2
    pixels = np.array([painter.pixel(spot) for spot in (*poses, *recording.markers.goals)])
    assert ((pixels > 0) & (pixels < painter.size)).all()


@pytest.mark.needs("lines")
def test_a_recording_has_the_waits_and_arrivals_of_its_episode():
    line = make_line([2, 2])
    recording = record(played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4))))
    scenes = {time: recording.scene(time) for time in (2, 6, 15, 21)}
    assert [{train: state for train, (_, state) in scene.trains.items()} for scene in scenes.values()][:3] == [
        {0: style.RUNNING},
        {0: style.RUNNING, 1: style.WAITING},
        {1: style.RUNNING},
    ]
    assert scenes[2].trains[0][0][0] < scenes[6].trains[0][0][0] < scenes[6].trains[1][0][0]
    assert np.cos([scenes[6].trains[0][0][2], scenes[15].trains[1][0][2]]).round().tolist() == [1, -1]
    assert [scene.arrived for scene in scenes.values()] == [set(), set(), {0}, {0, 1}]


@pytest.mark.parametrize("env", ["station", "line60"])
def test_a_recording_has_the_breakdowns_that_the_simulator_drew(env):
    simulation = Simulation(load_railway(env, rules={"breakdown_rate": 0.3}), 1, safety=True, logged=True)
    drawn, policy = set(), load_policy("safe")
    while not simulation.done:
        train, now = simulation.turn, simulation.now
        simulation.act(policy.decide(simulation))
        if (until := int(simulation.state.trains["broken_until"][train])) > now:
            drawn.add((train, now, until))
    assert {(train, *span) for train, own in record(simulation).breakdowns.items() for span in own} == drawn != set()


@pytest.mark.needs("stations", "flatland")
def test_a_recording_of_a_level_agrees_with_its_live_pictures():
    from marl_rail.kinds.flatland.formats.saving import write_level
    from marl_rail.kinds.flatland.sim.step_by_step import StepByStep

    level = load_railway("flatland", size=3).level
    write_level(Path("one.json"), replace(level, breakdowns=[(tick, tick % 50, 9) for tick in range(1, 200)]))
    railway = load_railway("one.json")
    live, rng, looks = StepByStep(railway, 4), np.random.default_rng(0), {}
    while not live.done:
        live.step(rng.choice([1, 2, 2, 3], len(live.railway.trains)))
        looks[live.now] = scene_of(live)
    recording, seen = kind_of(railway).record(live), set()
    for tick, scene in looks.items():
        again = recording.scene(tick)
        assert (again.arrived, again.waits_for.keys()) == (scene.arrived, scene.waits_for.keys())
        for train, (pose, state) in scene.trains.items():
            assert np.hypot(*np.subtract(pose[:2], again.trains[train][0][:2])) < 1.2
            assert state != style.BROKEN or again.trains[train][1] == state
            seen.add(state)
    assert {style.RUNNING, style.BROKEN, style.DEADLOCKED} <= seen


@pytest.mark.needs("stations")
def test_a_train_has_the_colour_of_its_goal():
    simulation = Simulation(load_railway("station"), 3)
    scene, picture = scene_of(simulation), as_picture(simulation)
    painter = painter_of(drawing_of(simulation.railway))
    for train, (pose, _) in scene.trains.items():
        tail = pose[0] - 0.35 * np.cos(pose[2]), pose[1] - 0.35 * np.sin(pose[2])
        for spot in (tail, np.add(scene.markers.goals[train], (0.18, 0))):
            x, y = map(round, painter.pixel(spot))
            assert picture[y, x].tobytes().hex() == scene.markers.colours[train][1:]


@pytest.mark.parametrize(
    ("names", "tags"),
    [
        (["Ore 1", "Grain 1", "Grain 12", "Express"], ["Ore 1", "G1", "G12", "Expre"]),
        (["Grain 1", "Goods 1"], ["Gr1", "Go1"]),
        (["123456", "7"], ["0", "1"]),
    ],
)
def test_a_train_carries_its_name_or_a_short_form_of_it(names, tags):
    assert style.numbers_of(SimpleNamespace(trains=list(map(Train, names)))) == tags


def test_the_four_looks_differ_without_colour():
    def grey(state):
        sprite = _train("7", style.PALETTE[0], state, 0, 30)
        return np.asarray(Image.alpha_composite(Image.new("RGBA", sprite.size, "white"), sprite).convert("L"), int)

    assert all((abs(grey(a) - grey(b)) > 40).sum() > 40 for a, b in combinations(range(4), 2))


@pytest.mark.needs("stations")
def test_branches_join_only_where_the_line_does():
    graph = nx.Graph(["PQ", "QR", "QX", "RS", "RT", "TU", "TV"])
    nx.set_node_attributes(graph, 2, "tracks")
    railway = load_railway(graph, trains=1)
    drawing, names = drawing_of(railway), [point.name for point in railway.layout.points]
    for west, east in drawing._ways:
        throat = samples([drawing._throat(west, east, 0, 0)])
        for point in set(range(len(names))) - {west, east}:
            (x, y), count = drawing._spot(point, 0), railway.layout.resources[point].tracks
            near = (abs(throat[:, 0] - x) < 1.2) & (throat[:, 1] > y - 0.6) & (throat[:, 1] < y + 0.75 * count - 0.15)
            assert not near.any(), f"{names[west]} to {names[east]} touches {names[point]}"
    rows = as_text(Simulation(railway)).splitlines()[1:]
    assert sum(row.count("=") + row.count(">") + row.count("<") for row in rows) in (16, 17)


@pytest.mark.needs("stations")
def test_films():
    replay = marl_rail.watch(["greedy", "safe"], episode=3)
    assert Image.open(replay.save("a.gif")).n_frames > 5
    assert "<canvas" in replay.save("a.html").read_text()
    with pytest.raises(InputError, match="must end in"):
        replay.save("a.avi")
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    subprocess.run(["ffmpeg", "-v", "error", "-i", replay.save("a.mp4"), "frame%d.png"], check=True)
    assert len(list(Path().glob("frame*.png"))) > 5
