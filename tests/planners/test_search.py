"""The search and the exact planner."""

import itertools
import os
import signal
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_rail import InputError, Simulation, load_railway
from marl_rail._compile.cache import source_digest
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.policies import KindPlanner
from marl_rail.planners.rules import RULES
from marl_rail.planners.search import reservations
from marl_rail.planners.search.annealing import Annealer
from marl_rail.planners.search.planner import SearchOptions
from railways import call_at, make_line, networks, timetabled, visits
from remembered import remembered


def run(policy, railway, seed=0):
    return play(policy, [Episode(railway, seed)], safety=False)[0]


def searching(iterations):
    return KindPlanner("search", SearchOptions(iterations, warm_start=False), seconds=0)


def goods_before_express():
    line = make_line([2, 2, 2])
    return timetabled(line, call_at(line, "goods", "AB", run=30, priority=3), call_at(line, "express", "ABC", start=1))


@pytest.mark.needs("lines")
def test_search_starts_from_safe_and_lets_the_express_pass():
    railway = goods_before_express()
    assert run(searching(0), railway).result().delay == run(RULES["safe"], railway).result().delay == 18
    improved = run(searching(200), railway)
    assert (visits(improved, 1)[1][0], visits(improved, 0)[1][0]) == (1, 12)


@pytest.mark.needs("lines")
@settings(max_examples=150)
@given(networks(max_trains=8, rules={"headway": st.integers(1, 3)}))
def test_the_simulator_accepts_every_plan_with_its_delay(railway):
    from marl_rail.kinds.lines.planners.search import carry_out, safe_plan
    from marl_rail.kinds.lines.planners.search_moves import delay_of

    problem, start = safe_plan(Simulation(railway))
    spans, bound = searching(300).on(railway).improve(problem, start, 0, threading.Event())
    assert bound - 1e-9 <= delay_of(problem, spans) <= delay_of(problem, start) + 1e-9
    simulation = Simulation(railway)
    carry_out(simulation, problem, spans)
    assert simulation.outcome == "solved"
    assert simulation.result().delay == pytest.approx(delay_of(problem, spans))


@pytest.mark.needs("lines")
def test_the_replay_rejects_a_plan_that_breaks_a_rule():
    from marl_rail.kinds.lines.planners.search import carry_out, safe_plan

    simulation = Simulation(goods_before_express())
    problem, spans = safe_plan(simulation)
    spans["entered"][4] -= 1  # the express enters the section within the headway
    with pytest.raises(RuntimeError, match="rejects"):
        carry_out(simulation, problem, spans)


@pytest.mark.needs("lines")
@pytest.mark.parametrize("rules", [{"headway": 0}, {"breakdown_rate": 0.05, "slow_rate": 0.2}])
def test_a_plan_survives_what_it_does_not_model(rules):
    result = run(searching(2000), load_railway("line120", rules=rules)).result()
    assert (result.outcome, result.lower_bound) == ("solved", None)


@pytest.mark.needs("lines")
def test_iterations_and_a_seed_reproduce_the_schedule():
    railway = load_railway("line60", rules={"shift": 0})
    first, again, other = (run(searching(3000), railway, seed).state.journal for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.needs("lines")
def test_ctrl_c_keeps_the_best_schedule(monkeypatch):
    rounds, meet = itertools.count(), Annealer._synchronise

    def meet_then_interrupt(*arguments):
        if next(rounds) == 12:
            os.kill(os.getpid(), signal.SIGINT)
        return meet(*arguments)

    monkeypatch.setattr(Annealer, "_synchronise", meet_then_interrupt)
    railway = load_railway("line120")
    result = run(KindPlanner("search", SearchOptions(10**11), 0), railway).result()
    assert result.solved
    assert result.delay <= run(RULES["safe"], railway).result().delay


def best_by_trying_everything(simulation, last_tick):
    """Every choice of waiting and going, through the simulator alone."""
    best, seen, pending = np.inf, set(), [simulation]
    while pending:
        state = pending.pop()
        trains = state.state.trains[["status", "leg", "ready", "delay"]]
        key = state.now, trains.tolist().__repr__(), np.sort(state.state.due[: state.state.clock["due"][0]]).tobytes()
        key += (np.maximum(state.state.tracks["free_at"], state.now).tobytes(),)
        if state.done:
            best = min(best, state.result().delay if state.result().solved else np.inf)
        elif key not in seen and state.now < last_tick and -state.scores().mean() < best:
            seen.add(key)
            for action in (0, 1):
                pending.append(state.copy())
                pending[-1].act(action)
    return best


@pytest.mark.needs("lines")
def test_exact_agrees_with_trying_every_decision():
    from marl_rail.kinds.lines.planners import exact
    from marl_rail.kinds.lines.planners.search import safe_plan
    from marl_rail.kinds.lines.planners.search_moves import delay_of

    pytest.importorskip("ortools")
    line = make_line([2, 1, 2])
    trains = [call_at(line, "slow", "ABC", run=3, priority=2), call_at(line, "fast", "ABC", start=1, run=1)]
    railway = timetabled(line, *trains, call_at(line, "back", "CB", start=1, run=2))
    problem, start = safe_plan(Simulation(railway))
    spans, bound = exact.solve(problem, start, 60, threading.Event())
    optimum = best_by_trying_everything(Simulation(railway), 30)
    assert delay_of(problem, spans) == pytest.approx(optimum) == pytest.approx(bound)
    assert optimum < delay_of(problem, start)


@pytest.mark.needs("lines")
@pytest.mark.parametrize("seed", range(4))
def test_search_reaches_the_proven_optimum(seed):
    from marl_rail.kinds.lines.kind import MeanDelay
    from marl_rail.kinds.lines.planners import exact

    ortools = pytest.importorskip("ortools")
    railway = load_railway("toy", trains=6)
    solver = source_digest(exact.__name__), ortools.__version__, railway.parts, railway.rules
    proven = remembered(("proven", seed), solver, lambda: run(exact.Exact(120), railway, seed).result())
    assert MeanDelay().summarise([proven])["proven_optimal"] == 1
    assert proven.delay > 0
    assert run(searching(20_000), railway, seed).result().delay == pytest.approx(proven.delay)


@given(st.integers(1, 3), st.lists(st.tuples(st.integers(0, 11), st.integers(0, 30), st.integers(1, 9)), max_size=60))
def test_reservations_agree_with_counting_every_tick(tracks, wishes):
    (lane,), events = reservations.no_reservations(np.array([tracks]), np.array([12]))
    lane, load, held = np.rec.array(lane[None])[0], np.zeros(60, int), {}
    for step, begin, length in wishes:
        if step in held:
            reservations.cancel(events, lane, step, held[step].start)
            load[held.pop(step)] -= 1
            continue
        fitting = next(t for t in range(begin, 50) if load[t : t + length].max() < tracks)
        assert (
            reservations.blocked_until(events, lane, begin, begin + length, length) == (fitting, -1)[fitting == begin]
        )
        assert reservations.reserve(events, lane, step, begin, begin + length) == (fitting == begin)
        if fitting == begin:
            held[step] = slice(begin, begin + length)
            load[held[step]] += 1


@pytest.mark.parametrize("env", ["station", "station_grid", "station_seconds", "generated", "corridors", "junctions"])
def test_on_a_station_search_lies_between_the_bound_and_safe(env):
    railway, steps = load_railway(env, trains=6), []
    for seed in range(25):
        found, safe = (run(policy, railway, seed).result() for policy in (searching(400), RULES["safe"]))
        assert found.solved
        assert found.lower_bound <= found.steps <= safe.steps
        steps.append(safe.steps - found.steps)
    assert sum(steps) > 0


@pytest.mark.needs("stations")
def test_with_no_headway_search_is_still_no_worse_than_safe():
    railway = load_railway("station", rules={"headway": 0})
    assert all(run(searching(100), railway, seed).now <= run(RULES["safe"], railway, seed).now for seed in range(30))


@pytest.mark.needs("stations")
def test_a_route_survives_what_it_does_not_model():
    railway = load_railway("station", rules={"breakdown_rate": 0.2, "headway": 0})
    assert all(run(searching(400), railway, seed).outcome == "solved" for seed in range(30))


@pytest.mark.needs("lines")
def test_exact_names_its_extra(monkeypatch):
    from marl_rail.kinds.lines.planners import exact

    monkeypatch.setattr(exact.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"\[exact\]"):
        exact.Exact(1).check(load_railway("toy"))


@pytest.mark.needs("lines")
@pytest.mark.parametrize("name", ["Konkan", "Ajmer", "Kanpur", "HYP-4", "HYP-6"])
def test_searched_schedules_pass_the_independent_check(lines, check_schedule, tmp_path, name):
    from marl_rail.kinds.lines.scheduling.listings import write_schedule

    railway = load_railway(lines / name, priorities="table", rules={"shift": 0})
    simulation = run(searching(10_000), railway)
    write_schedule(tmp_path / "schedule.csv", railway, simulation.state.journal)
    delay = check_schedule(lines / name, lines / name / f"{name}-Timetable.csv", tmp_path / "schedule.csv")
    assert delay == pytest.approx(simulation.result().delay)
    assert delay < run(RULES["safe"], railway).result().delay


@pytest.mark.needs("lines")
def test_exact_copes_with_a_priority_for_every_train():
    from marl_rail.kinds.lines.planners import exact
    from marl_rail.kinds.lines.planners.search import safe_plan
    from marl_rail.kinds.lines.planners.search_moves import delay_of

    pytest.importorskip("ortools")
    line = make_line([2, 2])
    railway = timetabled(line, *(call_at(line, str(k), "AB", start=8 * k, priority=k + 1) for k in range(45)))
    problem, start = safe_plan(Simulation(railway))
    spans, bound = exact.solve(problem, start, 0.5, threading.Event())
    assert bound <= delay_of(problem, spans) <= delay_of(problem, start)


@pytest.mark.needs("lines")
def test_an_episode_without_a_schedule_counts_as_unsolved():
    assert run(searching(10), load_railway("toy", rules={"time_limit": 40})).outcome == "timed_out"


@pytest.mark.needs("lines")
def test_a_plan_is_played_although_the_callers_mask_would_refuse_it():
    line = make_line([2, 1, 1, 2])
    railway = timetabled(line, call_at(line, "down", "ABCD"), call_at(line, "local", "DC"))
    free, masked = Simulation(railway), Simulation(railway, safety=True)
    KindPlanner("search", SearchOptions(iterations=20, warm_start=False), None).play([free, masked])
    cautious = Simulation(railway, safety=True)
    RULES["safe"].play(cautious)
    assert masked.result().delay == free.result().delay < cautious.result().delay
