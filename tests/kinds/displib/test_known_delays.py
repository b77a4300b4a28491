"""On a DISPLIB problem, an observation knows of a delay only as far as it has shown."""

import json
from itertools import combinations
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import marl_rail
from displib_reference import single_track
from marl_rail import Simulation, load_policy, load_railway
from marl_rail.kinds.displib.observation import COMES_IN, OWN, SAVING
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import parts_of
from marl_rail.sim.events.wake_ups import TRAIN_BITS


class Onlooker(marl_rail.Observation):
    space = gymnasium.spaces.Box(0, np.inf, (2, 3))

    def observe(self, snapshot, train):
        return [snapshot.ready, snapshot.delay]


def at_the_meet(rivals_start):
    """Return episodes in which train 0, never late, may enter the line at second 100. Two others are late at random."""
    problem = single_track([(100, 1, 1), (rivals_start, -1, 5), (350, -1, 2)], stations=2)
    for operation in problem["trains"][0][1:3]:
        operation["start_ub"] = 100
    # Train 1 waits on a siding of its own, where a graph shows it.
    problem["trains"][1][0]["resources"] = [{"resource": "siding"}]
    Path("problem.json").write_text(json.dumps(problem))
    railway = load_railway("problem.json", rules={"shift": 200})
    episodes = [Simulation(railway, seed, safety=True) for seed in range(12)]
    late = [episode for episode in episodes if rivals_start + episode.state.trains["shift"][1] > 100]
    for episode in late:
        episode.act(load_policy("first_come").decide(episode))
        assert (episode.now, episode.turn) == (100, 0)
    assert len({episode.state.trains["shift"][1] for episode in late}) > 5
    return late


@pytest.mark.parametrize("rivals_start", [70, 130])
@pytest.mark.parametrize("obs", ["contests", "graph", "onlooker"])
def test_states_that_differ_only_in_delays_to_come_look_the_same(obs, rivals_start):
    episodes = at_the_meet(rivals_start)
    railway = episodes[0].railway
    observation = Onlooker(railway) if obs == "onlooker" else make_observation(obs, railway)
    seen = [parts_of(observation.seen_by(episode.memory, np.arange(3))) for episode in episodes]
    for one, other in combinations(seen, 2):
        assert all(np.array_equal(one[part], other[part]) for part in one)


@pytest.mark.parametrize(("rivals_start", "expected_in", "cost_so_far"), [(70, 1, 5 * 31), (130, 30, 0)])
def test_an_overdue_train_is_expected_at_once_and_any_other_on_time(rivals_start, expected_in, cost_so_far):
    episode = at_the_meet(rivals_start)[0]
    waiting = episode.observe("contests")[0]
    assert waiting[OWN + COMES_IN] == pytest.approx(expected_in / (expected_in + 300))
    assert waiting[SAVING] > 0
    ready, costs = Onlooker(episode.railway).seen_by(episode.memory, np.array([0]))[0]
    assert ready.tolist() == [100, 100 + expected_in, 350]
    assert costs.tolist() == [0, cost_so_far, 0]


class Spy(marl_rail.Policy):
    def __init__(self):
        self.shifts = []

    def decide(self, simulation):
        self.shifts.append(simulation.state.trains["shift"].tolist())
        return int(simulation.mask.nonzero()[0][-1])


class Onlooking(marl_rail.Policy):
    obs = "vector"

    def choose(self, observations, masks):
        return masks[:, 1:].argmax(axis=1) + 1


@pytest.mark.parametrize("guide", [None, Onlooking()], ids=["plain", "guided"])
def test_mcts_searches_alike_whatever_delays_are_still_to_show(guide):
    mcts = load_policy("mcts", mcts={"iterations": 40} | ({"guide": guide} if guide else {}))
    episodes = at_the_meet(90)
    for episode in episodes:
        episode.state.clock["stream"] = 0
    assert len({tuple(mcts.visits(episode)) for episode in episodes}) == 1


def test_a_users_planner_is_shown_no_delay_that_is_still_to_come():
    first_seen = set()
    for episode in at_the_meet(90):
        spy = Spy()
        spy.play(episode)
        first_seen.add(tuple(spy.shifts[0][1:]))
    assert len(first_seen) == 1


def searching():
    return load_policy("search", search={"iterations": 300, "chains": 1})


def test_search_moves_alike_until_a_delay_shows():
    departures = [(100, 1, 1), (130, -1, 5), (350, -1, 2), (500, 1, 9), (900, -1, 3)]
    Path("problem.json").write_text(json.dumps(single_track(departures)))
    railway = load_railway("problem.json", rules={"shift": 600})
    for train, (start, _, _) in enumerate(departures):
        episodes = [Simulation(railway, logged=True) for _ in range(2)]
        for episode, delay in zip(episodes, (20, 590), strict=True):
            late_by(episode, train, delay, start)
        searching().play(episodes)
        moves = [each.passages()[["train", "time", "place"]] for each in episodes]
        assert np.array_equal(*(each[each["time"] < start + 20] for each in moves))
        assert not np.array_equal(*moves)


def late_by(episode, train, delay, start):
    """Begin the episode again, with another delay for one train."""
    state = episode.state
    assert state.trains["moves"][train] == 1
    state.trains["shift"][train] = delay
    state.trains["ready"][train] = start + delay
    state.clock["now"] = state.clock["due"] = 0
    state.clock["queued"] = len(state.trains)
    state.queue[:] = np.sort(state.trains["ready"] << TRAIN_BITS | np.arange(len(state.trains)))
    episode.set_safety(False)


def test_search_beats_first_come_under_delays():
    departures = [(100, 1, 1), (130, -1, 5), (350, -1, 2), (500, 1, 9), (900, -1, 3)]
    Path("problem.json").write_text(json.dumps(single_track(departures)))
    railway = load_railway("problem.json", rules={"shift": 300})
    totals = []
    for policy in (searching(), load_policy("first_come")):
        episodes = [Simulation(railway, seed) for seed in range(10)]
        policy.play(episodes)
        assert all(each.outcome == "solved" for each in episodes)
        totals.append(sum(each.result().objective for each in episodes))
    assert totals[0] < 0.9 * totals[1]


def test_search_decides_alike_whatever_delays_are_still_to_show():
    scripts = set()
    for episode in at_the_meet(90):
        episode.state.clock["stream"] = 0
        scripts.add(searching().on(episode.railway).script_for(episode).moves.tobytes())
    assert len(scripts) == 1


def test_a_teacher_is_shown_no_delay_that_is_still_to_come():
    at_the_meet(90)
    spy = Spy()
    marl_rail.collect(env="problem.json", obs="contests", teacher=spy, decisions=1, rules={"shift": 200})
    assert spy.shifts[0][2] == 0
