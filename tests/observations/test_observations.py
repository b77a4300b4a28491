"""Observations on cases worked out from the papers' definitions."""

import numpy as np
import pytest
from gymnasium.spaces import Box

import marl_rail
from helpers import seen
from marl_rail import InputError, Observation, Simulation, load_railway
from marl_rail.formats.environments.request import bundled_names
from railways import call_at, make_line, run_greedy, station_with, timetabled

NAMES = ["local", "vector", "image", "flatland"]


def cells(channel):
    return {(int(row), int(column)): float(channel[row, column]) for row, column in np.argwhere(channel)}


@pytest.fixture
def busy_line():
    """At tick 5: `me` in B (3 tracks), `behind` in A-B, `coming` and `going` in C (2 tracks), `far` in D (2)."""
    line = make_line([2, 3, 2, 2])
    trains = (
        call_at(line, "me", "BCD", halt=5, priority=2),
        call_at(line, "behind", "AB"),
        call_at(line, "coming", "CB", halt=20),
        call_at(line, "going", "CD", halt=20),
        call_at(line, "far", "DC", halt=20),
    )
    return run_greedy(Simulation(timetabled(line, *trains)), until=5)


@pytest.mark.needs("lines")
def test_local_statuses_run_from_behind_to_ahead(busy_line):
    #                                    A  AB  B  BC  C  CD  D  past the end, priority
    assert seen("local", busy_line, 0).tolist() == [0, 2, 0, 1, 2, 1, 1, 0, 0, 2]
    #                                    D  CD  C  BC  B
    assert seen("local", busy_line, 2).tolist() == [1, 1, 2, 1, 0, 0, 0, 0, 0, 1]


@pytest.mark.needs("lines")
def test_local_weighs_converging_and_diverging_trains(busy_line):
    ignoring_converging = seen("local", busy_line, 0, converging=0, ahead=4, behind=1)
    assert ignoring_converging.tolist() == [1, 0, 1, 1, 1, 0, 2]
    assert seen("local", busy_line, 0, converging=0.5, diverging=0.4)[4] == 1  # floor(2 - 0.9) free


@pytest.mark.needs("lines")
def test_vector_on_a_line_holds_shares_of_tracks(busy_line):
    own, goal, same, opposing = seen("vector", busy_line, 0).reshape(4, 7)  # A B C D AB BC CD
    assert (own.tolist(), goal.tolist()) == ([0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0, 0])
    assert (same.tolist(), opposing.tolist()) == ([0, 0, 0.5, 0, 1, 0, 0], [0, 0, 0.5, 0.5, 0, 0, 0])


def three_trains(env, ends):
    west, other_west, east, other_east = ends
    railway = station_with(env, (west, east), (other_west, other_east, 1), (other_east, west))
    return run_greedy(Simulation(railway), until=2)


@pytest.mark.needs("stations")
def test_vector_on_the_station_has_four_maps_of_18_signals():
    maps = seen("vector", three_trains("station", ("1", "2", "17", "18")), 0).reshape(4, 18)
    assert [(np.flatnonzero(each) + 1).tolist() for each in maps] == [[5], [17], [4], [14]]


@pytest.mark.needs("stations")
def test_image_channels_on_the_grid():
    walls, own, goal, same, opposing = seen("image", three_trains("station_grid", "ABCD"), 0)
    picture = ["".join("#" if wall else "." for wall in row) for row in walls]
    assert picture == ["##....####", "#.........", "..#....#.."]  # A, behind the train, is a wall
    assert [cells(each) for each in (own, goal, same, opposing)] == [{(1, 1): 1}, {(1, 9): 1}, {(2, 0): 1}, {(2, 8): 1}]


@pytest.mark.needs("stations")
def test_the_mirror_station_gives_the_mirror_image():
    for env, ends in (("station", ("1", "2", "17", "18")), ("station_grid", "ABCD")):
        plain, mirror = (Simulation(station_with(name, (ends[0], ends[3]))) for name in (env, env + "_mirror"))
        assert np.array_equal(seen("image", plain, 0)[:, :, ::-1], seen("image", mirror, 0))


@pytest.mark.needs("lines")
def test_image_shows_each_train_on_its_track(busy_line):
    walls, own, _, same, opposing = seen("image", busy_line, 0)
    assert walls.tolist() == [[0, 1, 0, 0, 0, 0, 0], [0, 1, 0, 1, 0, 1, 0], [1, 1, 0, 1, 1, 1, 1]]
    assert (set(cells(own)), set(cells(same)), set(cells(opposing))) == ({(0, 2)}, {(0, 1), (0, 4)}, {(1, 4), (1, 6)})


@pytest.mark.needs("lines")
def test_a_small_frame_is_a_window_with_the_goal_on_its_border(busy_line):
    _, own, goal, same, opposing = seen("image", busy_line, 0, columns=5)
    assert (set(cells(own)), set(cells(goal))) == ({(0, 2)}, {(0, 4)})
    assert (set(cells(same)), set(cells(opposing))) == ({(0, 1), (0, 4)}, {(1, 4)})
    walls, own, *_ = seen("image", busy_line, 4, columns=5)
    assert set(cells(own)) == {(1, 2)}
    assert walls[:, 3:].all()  # beyond the end of the railway


@pytest.mark.needs("stations")
def test_flatland_has_headings_and_no_track():
    own, others = seen("flatland", three_trains("station_grid", "ABCD"), 0)
    assert (cells(own), cells(others)) == ({(1, 1): 0.5}, {(2, 0): 0.5, (2, 8): 1.0})


@pytest.mark.needs("lines")
def test_flatland_with_five_channels():
    line = make_line([2, 2])
    trains = call_at(line, "broken", "AB", halt=4), call_at(line, "ready", "BA", start=2)
    railway = timetabled(line, *trains, breakdown_rate=1, breakdown_min=8, breakdown_max=8)
    *_, breakdown, speed, ready = seen("flatland", run_greedy(Simulation(railway), until=2), 0, channels=5)
    assert (cells(breakdown), cells(speed), cells(ready)) == ({(0, 0): 0.75}, {(0, 0): 0.25}, {(0, 2): 1.0})


@pytest.mark.parametrize("env", bundled_names())
def test_every_observation_works_on_every_railway(env):
    simulation = Simulation(load_railway(env), safety=True)
    for until in (0, 3, 70, None):
        run_greedy(simulation, until)
        assert all(seen(name, simulation, train).any() for name in NAMES for train in range(4))


class Crowding(Observation):
    def __init__(self, railway, scale=1.0):
        super().__init__(railway)
        self.scale, self.space = scale, Box(0, 100, (2,), np.float32)

    def observe(self, snapshot, train):
        return np.array([snapshot.held.sum() * self.scale, snapshot.place[train] == snapshot.goal[train]])


@pytest.mark.needs("stations")
def test_a_user_registers_an_observation():
    marl_rail.register_observation("crowding", Crowding)
    observations, _ = marl_rail.parallel_env(obs="crowding", obs_options={"scale": 2}).reset(seed=0)
    assert observations["train_0"]["observation"][0] == 8
    with pytest.raises(InputError, match="built in"):
        marl_rail.register_observation("image", Crowding)
    with pytest.raises(InputError, match="colour"):
        marl_rail.parallel_env(obs="crowding", obs_options={"colour": 1})
