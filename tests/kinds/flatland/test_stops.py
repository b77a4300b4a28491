"""Flatland levels of version 2: stops, any speed, bridges, delays and weighted penalties."""

import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import marl_rail
from levels import played, replayed, saved
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.jobs.convert import ConvertConfig, convert
from marl_rail.jobs.kind import kind_of
from marl_rail.kinds.flatland.formats.saving import level_content
from marl_rail.kinds.flatland.kind import run_of
from marl_rail.kinds.flatland.observations import ways
from marl_rail.kinds.flatland.railway.level import ECML_WEIGHTS, Level, LevelStop, LevelTrain, speed_from
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.render.scene import scene_of

SEARCH = load_policy("search", search={"iterations": 200})
EAST_WEST, NORTH_SOUTH, CROSSING = 0x0401, 0x8020, 0x8421
GO, HALT = 2, 4


def train(start=1, target=9, speed=1, stops=(), due=50, departure=1):
    calls = tuple(LevelStop(((0, column, 1),), arrival, leaving) for column, arrival, leaving in stops)
    return LevelTrain((0, start), 1, ((0, target, 1),), Fraction(speed), departure, due, calls)


def line(*trains, **changes):
    """Eleven cells in a row, with a dead end at each side."""
    grid = [[0x0004, *[EAST_WEST] * 9, 0x0100]]
    return saved(Level("line", grid, 400, trains, **{"version": 2, "weights": ECML_WEIGHTS} | changes))


def result_of(railway, *columns):
    """Each column holds one train's first actions, after which it goes on."""
    actions = np.full((railway.level.max_steps, len(railway.trains)), GO)
    for number, own in enumerate(columns):
        actions[: len(own), number] = own
    return replayed(railway, actions)


def paid(result):
    return {kind: amount for kind, amount in result.penalties.items() if amount}


def generated(seed, size=2, **changes):
    return saved(replace(Simulation(load_railway("flatland_stops", size=size), seed).railway.level, **changes))


@pytest.mark.parametrize(("speed", "steps"), [("1", 8), ("4/5", 10), ("3/5", 14), ("1/3", 24)])
def test_the_rest_of_a_cell_carries_over(speed, steps):
    assert result_of(line(train(speed=speed))).steps == 2 + steps
    assert result_of(line(train(speed=speed)), [GO] * 5 + [HALT] * 3).steps == 2 + steps + 3


def test_a_train_gathers_speed_and_rolls_on_while_it_brakes():
    railway = line(train(), acceleration=Fraction(1, 2), braking=Fraction(-1, 4))
    # It rolls a cell and a half in four steps of braking, and then needs a step for the next half.
    assert result_of(railway, [GO] * 2 + [HALT] * 4).steps == 2 + 4 + 1 + 6


@pytest.mark.parametrize(
    ("window", "actions", "penalties"),
    [
        ((5, 7), [GO] * 5 + [HALT], {}),
        ((5, 7), [], {"stop_not_served": 50}),
        ((1, 11), [GO] * 5 + [HALT], {"stop_late": 2, "stop_early": 2}),
        ((5, 7), [0] * 400, {"cancellation": 5 * 9, "stop_not_served": 50}),
        ((5, 7), [GO] * 5 + [HALT] * 395, {"not_reached": 400 + 6 - 50}),
    ],
)
def test_each_penalty(window, actions, penalties):
    result = result_of(line(train(stops=[(4, *window)])), actions)
    assert paid(result) == penalties
    assert result.served == ("stop_not_served" not in penalties)
    assert result.score == 1 - sum(penalties.values()) / 400


def test_a_collision_is_paid_at_once_and_the_score_is_capped():
    railway = line(train(start=4), train(speed="4/5", due=0))
    env = marl_rail.parallel_env(railway, "local")
    env.reset(seed=0)
    rewards = [env.step({"train_0": GO if step < 2 else HALT, "train_1": GO})[1]["train_1"] for step in range(8)]
    assert rewards == [0, 0, 0, 0, 0, -200, 0, 0]
    assert result_of(railway, [GO] * 2 + [HALT] * 398).score == 1 - (356 + 400) / 800


def test_a_delay_holds_only_a_train_that_stands_at_its_own_platform():
    railway = line(train(stops=[(4, 5, 7)]), delays=[(step, 0, 10) for step in range(1, 12)])
    assert result_of(railway).steps == 10
    assert result_of(railway, [GO] * 4 + [HALT]).steps == 11
    assert result_of(railway, [GO] * 5 + [HALT]).steps == 21


@pytest.mark.parametrize(("bridges", "collision"), [((), 250), (((1, 1),), 0)])
def test_trains_pass_each_other_on_a_bridge(bridges, collision):
    grid = [[0, NORTH_SOUTH, 0], [EAST_WEST, CROSSING, EAST_WEST], [0, NORTH_SOUTH, 0]]
    trains = [
        LevelTrain(start, heading, ((*end, heading),), Fraction(1), 1, 50)
        for start, heading, end in (((1, 0), 1, (1, 2)), ((0, 1), 2, (2, 1)))
    ]
    railway = saved(Level("cross", grid, 20, tuple(trains), version=2, level_free=bridges, weights=ECML_WEIGHTS))
    assert result_of(railway).penalties["collision"] == collision
    assert paid(played(load_policy("greedy"), railway).result()) == {}


@pytest.mark.parametrize("policy", [load_policy("safe"), SEARCH])
def test_a_policy_serves_stops_in_their_windows_even_by_way_of_a_dead_end(policy):
    shuttle = train(start=5, stops=[(7, 9, 20)])._replace(targets=((0, 2, 3),))
    shuttle = shuttle._replace(stops=(*shuttle.stops, LevelStop(((0, 7, 3),), 30, 32), LevelStop(((0, 5, 0),), 0, 0)))
    result = played(policy, line(shuttle)).result()
    assert paid(result) == {"stop_not_served": 50}  # no train can head north there
    assert result.steps == 32 + 4


def test_search_passes_a_stop_that_costs_more_than_it_saves():
    railway = line(train(stops=[(4, 0, 0)], departure=150, due=300))
    assert paid(played(load_policy("safe"), railway).result()) == {"stop_late": 77}
    assert paid(played(SEARCH, railway).result()) == {"stop_not_served": 50}


@pytest.mark.parametrize("name", ["safe", "search", "flatland"])
def test_no_policy_collides_or_deadlocks_and_its_actions_give_its_result(name):
    for seed in range(4):
        railway = generated(seed, size=4, max_steps=4000)
        simulation = Simulation(railway, 0, safety=name != "search")
        (SEARCH if name == "search" else load_policy(name)).play(simulation)
        result = simulation.result()
        assert (result.arrived, result.penalties["collision"]) == (1, 0)
        assert result.served > 0.9
        again = replayed(railway, run_of(simulation).actions)
        assert (again.score, again.served, again.penalties) == (result.score, result.served, result.penalties)


def test_random_moves_under_the_mask_never_deadlock():
    for seed in range(6):
        simulation = Simulation(generated(seed, size=3), seed, safety=True)
        load_policy("random").play(simulation)
        assert not simulation.result().deadlocked
        assert simulation.result().served > 0.1


@pytest.mark.parametrize("policy", [load_policy("safe"), SEARCH])
def test_policies_brake_in_time(policy):
    railway = generated(1, acceleration=Fraction(1, 4), braking=Fraction(-1, 2), max_steps=3000)
    result = played(policy, railway).result()
    assert (result.arrived, result.served, result.penalties["collision"]) == (1, 1, 0)


def test_later_events_change_no_earlier_action_of_search():
    level = generated(0, breakdown_rate=0.01, delay_rate=0.2).level
    draws = [(step, step % len(level.trains), 9) for step in range(1, 200)]
    one, other = (
        run_of(played(SEARCH, saved(replace(level, breakdowns=draws[:end:7], delays=draws[:end])))).actions
        for end in (49, 200)
    )
    assert np.array_equal(one[:50], other[:50])
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland", "graph", "routes", "tree", "ways", "paths"])
def test_every_observation_stays_in_its_space(obs):
    env = marl_rail.parallel_env(generated(0, size=3), obs, choices_only=True, safety=True)
    seen, _ = env.reset(seed=0)
    for _ in range(40):
        seen, *_ = env.step({agent: own["action_mask"][1] for agent, own in seen.items() if agent in env.agents})
    assert all(env.observation_space(agent).contains(own) for agent, own in seen.items())


def test_a_train_sees_its_next_stop_and_the_window():
    simulation = Simulation(line(train(stops=[(4, 24, 64)], due=200)))
    stop = simulation.observe("ways", stops=True)[ways.FEATURES :]
    assert stop.tolist() == pytest.approx([0, 1 / 3, 3 / 23, 20 / 40, 60 / 80])
    assert np.argwhere(simulation.observe("image")[2]).tolist() == [[0, 4]]


def test_the_replay_shows_the_next_stop_as_the_live_picture_does():
    live = StepByStep(line(train(stops=[(4, 5, 7), (6, 9, 9)])))
    shown = {}
    while not live.done:
        live.step(np.array([GO]))
        shown[live.now] = scene_of(live).next_stops
    assert [shown[step].get(0, (None,))[0] for step in (1, 3, 5, 8)] == [None, 4, 6, None]
    recording = kind_of(live.railway).record(live)
    assert {step: recording.scene(step).next_stops for step in shown} == shown


def drawing():
    lines = {"agent_positions": [[[[0, 1]], [[0, 4]], [[0, 9]]]], "agent_directions": [[[1], [1]]]}
    times = {"earliest_departures": [[1, 9, None]], "latest_arrivals": [[None, 7, 30]], "max_episode_steps": 60}
    return {
        "grid": [[0x0004, *[EAST_WEST] * 9, 0x0100]],
        "overpasses": [],
        "stations": [{"id": column, "r": 0, "c": column} for column in (1, 4, 6, 9)],
        "flatlandLine": lines | {"agent_targets": [[0, 9]], "agent_speeds": [0.8]},
        "flatlandTimetable": times,
    }


def test_a_drawing_is_a_level_and_convert_writes_it_as_one():
    Path("drawn.json").write_text(json.dumps(drawing()))
    expected = train(speed="4/5", stops=[(4, 7, 9)], due=30)._replace(targets=((0, 9, 1), (0, 9, 3)))
    for path in ("drawn.json", convert(ConvertConfig("drawn.json", out="level.json.gz"))):
        level = load_railway(path).level
        assert (level.trains, level.max_steps, level.weights) == ((expected,), 60, ECML_WEIGHTS)
    with pytest.raises(InputError, match="would replace the source"):
        convert(ConvertConfig("drawn.json", out="drawn.json"))
    assert [speed_from(speed) for speed in (0.33, 0.15, 0.6, 1)] == [Fraction(1, 3), Fraction(1, 7), Fraction(3, 5), 1]


def test_trains_draws_new_services_on_a_map():
    Path("map.json").write_text(json.dumps({key: drawing()[key] for key in ("grid", "overpasses", "stations")}))
    with pytest.raises(InputError, match=r"no trains.*trains=N"):
        load_railway("map.json")
    railway = load_railway("map.json", trains=6)
    levels = [Simulation(railway, 0, split=split).railway.level for split in ("train", "validation", "test")]
    assert len({level.trains for level in levels}) == 3
    assert any(train.stops for level in levels for train in level.trains)
    assert played(load_policy("safe"), saved(replace(levels[0], max_steps=5000))).result().served == 1


@pytest.mark.parametrize(
    ("group", "key", "value", "message"),
    [
        ("flatlandLine", "agent_directions", [[[1], [-1]]], "train 0: the drawing tool has found no route from stop 1"),
        ("flatlandLine", "agent_targets", [[0, 11]], r"train 0: agent_targets\[1\]"),
        ("flatlandLine", "agent_speeds", [0], "train 0: agent_speeds"),
        ("flatlandLine", "agent_speeds", [1, 1], "agent_speeds has 2 trains"),
        ("flatlandTimetable", "latest_arrivals", [[None, None, 30]], r"train 0: latest_arrivals\[1\]"),
    ],
)
def test_a_broken_drawing_names_the_train(group, key, value, message):
    content = drawing()
    content[group][key] = value
    Path("bad.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        load_railway("bad.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"braking": [1, 2]}, "braking must be below 0"),
        ({"weights": {}}, "weights lacks cancellation"),
        ({"level_free": [[3, 0]]}, r"level_free\[0\]"),
        ({"delays": [[1, 1, 5]]}, r"delays\[0\]: the train"),
        ({"delays": [[1, 0, True]]}, r"delays\[0\]: the duration"),
        ({"speed": [6, 5]}, r"trains\[0\].speed must be above 0 and at most 1"),
        ({"targets": [[0, 9, 0]]}, r"trains\[0\].targets: no train can be at \[0, 9\]"),
        ({"stops": [{"platforms": []}]}, r"trains\[0\].stops\[0\] lacks latest_arrival"),
    ],
)
def test_a_broken_level_names_the_train_or_the_field(change, message):
    content = level_content(line(train()).level)
    (content if change.keys() <= content.keys() else content["trains"][0]).update(change)
    Path("bad.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        load_railway("bad.json")


def test_train_learns_on_levels_with_stops_and_reports_them():
    keys = {"size": 2, "steps": 1, "episodes": 2, "figures": [], "compare": ["safe"], "wandb": {"mode": "disabled"}}
    run = marl_rail.train_policy(env="flatland_stops", algo={"name": "ppo", "envs": 4, "rollout": 8}, **keys)
    assert run.policy.obs_options["stops"] is True
    safe = json.loads((run.folder / "results.json").read_text())["policies"]["safe"]
    assert (safe["served"], safe["penalties"]["collision"], len(safe["penalties"])) == (1, 0, 7)


def test_the_public_levels_run_and_a_drawing_equals_its_level(shared):
    folder = shared / "data" / "flatland" / "stops"
    for path in sorted((folder / "public").iterdir()):
        result = played(load_policy("safe"), load_railway(path)).result()
        assert (result.deadlocked, result.penalties["collision"]) == ((), 0), path
        assert result.arrived > 0.8, path
    drawn, converted = (load_railway(folder / part / "example_3.json.gz").level for part in ("drawn", "public"))
    assert json.dumps(level_content(drawn)) == json.dumps(level_content(converted))
