"""Freight operations: the workbook, the rules of a meet, and what is reported."""

import json
import random
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, parallel_api_test

from marl_rail import InputError, Simulation, aec_env, load_policy, load_railway, meet_env, parallel_env
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.playing import Episode
from marl_rail.jobs.policies import named_policy
from marl_rail.jobs.template import TemplateConfig, template
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.kinds.circuits.building import circuit_railway, overfull
from marl_rail.kinds.circuits.freight_plan import Circuit, CircuitStep, FreightPlan, Position, Station
from marl_rail.kinds.circuits.learners.actor_critic import lambda_returns
from marl_rail.kinds.circuits.rules import CircuitRules
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.rules import RULES
from marl_rail.report.wandb_runs import WandbOptions

FIRST_COME = RULES["first_come"]


def operation(*circuits, tracks=1, switches=(0, 0), **rules):
    names = {name for circuit in circuits for step in circuit.steps for name in step[:2]}
    stations = {name: Station(name, tracks, *switches, {}) for name in sorted(names)}
    own = CircuitRules(**{"headway": 0, "reward": "delay", "days": 1, "crew_minutes": 0, **rules})
    return circuit_railway(FreightPlan(stations, circuits), own, "test")


def once(name, route, first, **step):
    return Circuit(
        name, tuple(CircuitStep(*hop, **{"travel": 10, **step}) for hop in pairwise(route)), 1, 10_000, first
    )


def shuttle(trains=1, **step):
    return Circuit("shuttle", (CircuitStep("A", "B", 20, **step), CircuitStep("B", "A", 30)), trains)


def run(railway, action=1):
    """Return the simulation, and how many meets were decided."""
    simulation, meets = Simulation(railway, logged=True), 0
    while not simulation.done:
        simulation.act(action)
        meets += 1
    return simulation, meets


def waits(simulation):
    return (-simulation.scores()).tolist()


def summary(railway, episodes=1, policy=FIRST_COME):
    return compare({"": policy}, [Episode(railway, seed) for seed in range(episodes)], False)[""]


@pytest.mark.parametrize(("action", "expected"), [(1, [0, 6]), (0, [14, 0])])
def test_the_action_says_who_goes_first(action, expected):
    simulation, meets = run(operation(once("up", "AB", 5), once("down", "BA", 9)), action)
    assert (waits(simulation), meets) == (expected, 1)


@pytest.mark.parametrize(("favoured", "expected"), [("up", [0, 6]), ("down", [14, 0])])
def test_operator_priority_settles_a_meet_unasked(favoured, expected):
    circuits = (
        once(name, route, first, favoured=name == favoured)
        for name, route, first in (("up", "AB", 5), ("down", "BA", 9))
    )
    simulation, meets = run(operation(*circuits))
    assert (waits(simulation), meets) == (expected, 0)


def test_double_track_has_no_meets_but_holds_one_train_each_way():
    trains = (
        once(name, route, first, double=True) for name, route, first in (("a", "AB", 5), ("b", "BA", 9), ("c", "AB", 6))
    )
    simulation, meets = run(operation(*trains, tracks=2))
    assert (waits(simulation), meets) == ([0, 0, 9], 0)


def test_switch_times_fall_on_both_trains_of_a_meet():
    simulation, _ = run(operation(once("up", "AB", 5), once("down", "BA", 9), switches=(4, 3)))
    assert waits(simulation) == [3, 6 + 4]


@pytest.mark.parametrize("tracks", [1, 2])
def test_a_terminal_processes_one_train_and_is_then_blocked(tracks):
    railway = operation(
        *(once(name, "AB", first, process=30, block=15) for name, first in (("a", 0), ("b", 1))), tracks=tracks
    )
    stays = run(railway)[0].stays()
    _, segment, terminal = stays[stays["train"] == 1]
    # With one track, the second train may not even set off before the first has left.
    assert (segment["entered"], terminal["left"]) == (10 if tracks == 2 else 40, 10 + 30 + 15 + 30)


def test_an_open_circuit_leaves_out_departures_while_it_is_at_its_limit():
    circuit = Circuit("open", (CircuitStep("A", "B", 10), CircuitStep("B", "C", 150)), 2, frequency=60, first=30)
    stays = run(operation(circuit, tracks=2))[0].stays()
    assert sorted(stays["entered"][stays["leg"] % 5 == 0])[:4] == [30, 90, 210, 390]


def test_crew_changes_lengthen_cycles_and_are_no_waiting():
    result = summary(operation(shuttle(process=10), days=40, crew_minutes=15))
    cycle = result["cycles"]["shuttle"]
    assert (result["waiting_per_day"], cycle["free"], cycle["running"], cycle["processing"], cycle["waiting"]) == (
        0,
        60,
        50,
        10,
        0,
    )
    assert cycle["mean"] == pytest.approx(60 * 480 / 465, rel=1e-3) == 60 + cycle["crew_changes"]
    assert cycle["per_day"] == pytest.approx(24 * 465 / 480, abs=0.03)
    assert (cycle["p50"], cycle["p95"]) == (60, 75)
    assert result["utilisation"]["A-B"] == pytest.approx(5 / 6, abs=0.01)


def test_random_times_have_their_mean_and_spread_and_follow_the_seed():
    railway = operation(shuttle(process=40, travel_spread=3.0, process_spread=8.0), days=100)
    log = run(railway)[0].passages()[1:]
    for leg, mean, spread in ((0, 20, 3), (1, 40, 8), (2, 30, 0)):
        stays = log["stay"][log["leg"] == leg]
        assert (stays.mean(), stays.std()) == pytest.approx((mean, spread), abs=0.6)
    assert summary(railway, 2)["cycles"] == summary(railway, 2)["cycles"] != summary(railway, 3)["cycles"]
    assert 0 < summary(railway, 3)["cycles"]["shuttle"]["interval"] < 2


@st.composite
def crowded_operations(draw):
    """Closed walks on a few stations, with nearly as many trains as fit."""
    circuits, doubled = [], draw(st.sets(st.sampled_from(["AB", "BC", "CD"])))
    for k in range(draw(st.integers(1, 3))):
        route = draw(st.lists(st.sampled_from("ABCDE"), min_size=2, max_size=4, unique=True))
        closed = not k or draw(st.booleans())
        route += (route[-2::-1] if draw(st.booleans()) else route[:1]) if closed else []
        steps = tuple(
            CircuitStep(
                a,
                b,
                draw(st.integers(3, 30)),
                draw(st.sampled_from([0, 0, 20])),
                5,
                draw(st.booleans()),
                "".join(sorted(a + b)) in doubled,
            )
            for a, b in pairwise(route)
        )
        circuits.append(Circuit(f"c{k}", steps, draw(st.integers(1, len(steps))), 0 if closed else 40))
    return circuits, draw(st.sampled_from([1, 1, 2]))


@settings(max_examples=200)
@given(crowded_operations(), st.integers(0, 1000))
def test_long_runs_never_deadlock_or_overfill_whatever_is_decided(drawn, seed):
    circuits, tracks = drawn
    if standing_trains(circuits, tracks, seed):  # only operator priority may keep a train out for good
        equals = [replace(own, steps=tuple(step._replace(favoured=False) for step in own.steps)) for own in circuits]
        assert not standing_trains(equals, tracks, seed)


def standing_trains(circuits, tracks, seed):
    """Those that no longer move on the third day."""
    railway, chance = operation(*circuits, tracks=tracks, switches=(2, 1), days=3), random.Random(seed)
    assume(not overfull(railway.operations))
    try:
        simulation = Simulation(railway, seed, logged=True)
    except InputError:
        assume(False)
    while not simulation.done:
        simulation.act(chance.randrange(2))
    stays = simulation.stays()
    moving = set(stays["train"][stays["entered"] > 2 * 1440].tolist())
    assert simulation.result().solved
    assert moving
    in_order = np.sort(stays, order=["resource", "track", "entered", "left"])
    same_track = (np.diff(in_order["resource"]) == 0) & (np.diff(in_order["track"]) == 0)
    assert (in_order["entered"][1:] >= in_order["left"][:-1])[same_track].all()
    return set(range(len(railway.trains))) - moving


def test_the_gymnasium_environment_pays_minus_the_waiting():
    check_env(meet_env(rules={"days": 3}))
    env, total, truncated = meet_env(rules={"days": 3}), 0, False
    seen, info = env.reset(seed=1)
    assert info["train"] != info["rival"]
    while not truncated:
        assert env.observation_space.contains(seen)
        seen, reward, terminated, truncated, info = env.step(1)
        assert reward <= 0
        assert not terminated
        total += reward
    assert -total / 3 == pytest.approx(summary(env.railway, 2)["by_episode"][1])


@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland", "meet"])
def test_pettingzoo_runs_on_circuits(obs):
    parallel_api_test(parallel_env("circuits", obs, rules={"days": 1}), num_cycles=100)
    api_test(aec_env("circuits", obs, rules={"days": 1}, mask="info"), num_cycles=20)


def test_mcts_waits_less_than_first_come():
    railway = load_railway("circuits", rules={"days": 10})
    assert (
        summary(railway, 2, named_policy("mcts", None, MCTSOptions()))["waiting_per_day"]
        < 0.95 * summary(railway, 2)["waiting_per_day"]
    )


def test_lambda_returns():
    rewards, values = np.array([1.0, 2.0]), np.array([10.0, 20.0])
    assert lambda_returns(rewards, values, 0.5, 1).tolist() == [1 + 0.5 * (2 + 0.5 * 20), 2 + 0.5 * 20]
    assert lambda_returns(rewards, values, 0.5, 0).tolist() == [1 + 0.5 * 10, 2 + 0.5 * 20]


def test_the_actor_critic_learns_to_let_the_short_run_go_first(monkeypatch):
    monkeypatch.setattr("marl_rail.jobs.training.loop.DEFAULT_TIMES", 1)
    slow, quick = (
        replace(once(name, route, first, travel=travel), frequency=120)
        for name, route, first, travel in (("slow", "AB", 0, 60), ("quick", "BA", 2, 5))
    )
    railway = operation(slow, quick, days=4)
    monkeypatch.setattr(TrainConfig, "railway", lambda _: railway)
    algo = {"name": "actor_critic", "envs": 8}
    config = TrainConfig(
        obs="meet", algo=algo, steps=40, compare=["first_come"], figures=[], wandb=WandbOptions("disabled"), out="run"
    )
    learned, first_come = (each["waiting_per_day"] for each in train(config).results.values())
    assert (learned, first_come) == pytest.approx((12 * 7, 12 * 58), rel=0.05)
    with pytest.raises(InputError, match="trained on other circuits"):
        load_policy("run").check(load_railway("circuits"))


def test_dqn_trains_on_circuits(monkeypatch):
    monkeypatch.setattr("marl_rail.jobs.training.loop.DEFAULT_TIMES", 1)
    algo = {"name": "dqn", "envs": 4, "warm_up": 16}
    config = TrainConfig(
        "circuits", days=1, obs="local", algo=algo, steps=5, compare=[], figures=[], wandb=WandbOptions("disabled")
    )
    assert train(config).results["trained"]["waiting_per_day"] > 0


@pytest.fixture
def book():
    return openpyxl.load_workbook(template(TemplateConfig(out="book.xlsx")))


def test_the_template_is_the_example_with_a_comment_on_every_column(book):
    assert all(cell.comment.text for sheet in book for cell in sheet[1])
    written, bundled = (load_railway(env).operations.circuits for env in ("book.xlsx", "circuits"))
    assert written == bundled
    with pytest.raises(InputError, match="exists"):
        template(TemplateConfig(out="book.xlsx"))


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "message"),
    [
        ("Ore", "B3", "Rige", "sheet Ore, row 3, cell B3: unknown station Rige; is it Ridge"),
        ("Ore", "A4", "Summit", "sheet Ore, row 4, cell A4: the circuit is broken"),
        ("Coal", "B11", "Ridge", "sheet Coal, row 2, cell A2: the circuit is broken"),
        ("Coal", "C5", "slow", "sheet Coal, row 5, cell C5: Travel tm 'slow' is not a number"),
        ("Coal", "D6", "=2*60", "cell D6: Process tm holds a formula that was never calculated"),
        ("Open circuits", "B1", "Frequency (min)", "is in hours"),
        ("Coal", "G3", "Yes", "cell G3: Saltflat to Ridge is single track in .*sheet Ore"),
        ("Coal", "F3", "perhaps", "cell F3: Priority operator is Yes or No"),
        ("Closed circuits", "B2", 40, "sheet Closed circuits, row 2, cell B2: more trains than fit"),
        ("Open circuits", "B2", 0, "cell B2: the frequency must be"),
        ("Stations", "D3", 0, "sheet Stations, row 3, cell D3: .* 1 or more"),
        ("Stations", "F2", "0", "cell F2: 2 graph sections need as many locations"),
        ("Coal", None, None, "sheet Closed circuits, row 3, cell A3: the sheet Coal, with its itinerary, is missing"),
        ("Stations", None, None, "the sheet Stations is missing"),
        ("Open circuits", None, None, "the sheet Open circuits, which would list Supplies, is missing"),
    ],
)
def test_a_wrong_workbook_names_sheet_cell_and_cause(book, sheet, cell, value, message):
    if cell:
        book[sheet][cell] = value
    else:
        del book[sheet]
    book.save("book.xlsx")
    with pytest.raises(InputError, match=message):
        load_railway("book.xlsx")


def test_trains_start_where_the_user_says():
    header = "circuit,origin,destination,minutes to arrival,minutes to departure\n"
    Path("now.csv").write_text(header + "Ore,Ridge,Junction,7,\nSupplies,Junction,Dry Creek,,4\n")
    railway = load_railway("circuits", state="now.csv", rules={"days": 1})
    assert railway.operations.circuits[0].positions == (Position(2, True, 7),)
    stays = run(railway)[0].stays()
    firsts = [stays[stays["train"] == k][0] for k in (0, 6)]
    names = [railway.layout.resources[stay["resource"]].name for stay in firsts]
    assert (names, [stay["ready"] for stay in firsts]) == (["Ridge-Junction", "Junction from Ridge"], [7, 4])
    Path("now.csv").write_text(header + "Ore,Ridge,Junction,7,\nCoal,Junction,Ridge,3,\n")
    with pytest.raises(InputError, match="row 3: another train is between"):
        load_railway("circuits", state="now.csv")


def test_evaluate_sweeps_the_trains_and_writes_the_workbook_and_graphs():
    evaluate(EvaluateConfig("circuits", policy="first_come", days=12, episodes=2, sweep="Coal", out="out"))
    results = json.loads(Path("out/results.json").read_text())
    cycles, enough = [row["cycles_per_day"] for row in results["sweep"]["rows"]], results["sweep"]["enough_trains"]
    assert cycles[enough] - cycles[enough - 1] < 0.1 * cycles[0] < min(np.diff(cycles[:enough]))
    sheets = openpyxl.load_workbook("out/operations.xlsx")
    assert sheets.sheetnames == ["Cycle times", "Utilisation", "Waiting", "Sweep"]
    assert sheets["Cycle times"]["D2"].value == round(results["policies"]["first_come"]["cycle_minutes"]["Ore"], 2)
    assert {"train_graph_1", "train_graph_2", "cycle_parts", "utilisation"} < {
        path.stem for path in Path("out/figures").iterdir()
    }


def test_first_come_agrees_with_the_original_simulator(shared):
    result = summary(load_railway(shared / "data" / "circuits" / "Input example.xlsx"), 2)
    assert list(result["free_cycle_minutes"].values()) == [571, 283, 147]
    assert list(result["cycle_minutes"].values()) == pytest.approx([671, 350, 164], rel=0.04)
    assert 1345 < result["waiting_per_day"] < 1491
