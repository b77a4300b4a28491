"""Under precedence, a train that is far ahead of its time may hold back, and a planner teaches when it should."""

import json
from pathlib import Path

import pytest

import marl_rail
from marl_rail import Simulation, load_policy, load_railway

HOUR = 3600


def yard(slack):
    """Train 0 could reach the yard's only track `slack` seconds before it may leave. Train 1 needs it in between."""

    def operation(number, resource, seconds, start=0):
        resources = [{"resource": resource}]
        return {"start_lb": start, "min_duration": seconds, "resources": resources, "successors": [number + 1]}

    entry = {"start_ub": 0, "successors": [1]}
    parked = [operation(1, "siding", 100), operation(2, "loop", 100), operation(3, "yard", 100)]
    through = [operation(1, "main", 1800), operation(2, "yard", 100)]
    trains = [[entry, *parked, {"start_lb": 300 + slack, "successors": []}], [entry, *through, {"successors": []}]]
    charges = [(0, 4, 300 + slack), (1, 3, 1900)]
    objective = [
        {"type": "op_delay", "train": train, "operation": last, "threshold": due, "coeff": 1}
        for train, last, due in charges
    ]
    Path("yard.json").write_text(json.dumps({"trains": trains, "objective": objective}))
    return load_railway("yard.json")


def decisions_of_train_0(railway, choose):
    simulation = Simulation(railway, safety=True, actions="precedence")
    masks = []
    while not simulation.done:
        if simulation.turn == 0:
            masks.append(simulation.mask)
        simulation.act(choose(simulation))
    assert simulation.outcome == "solved"
    return masks, simulation.result().objective


def go(simulation):
    return 1


def wait_wherever_it_is_offered(simulation):
    return 0 if simulation.mask[0] else 1


@pytest.mark.parametrize(("slack", "may_hold_back"), [(HOUR - 1, False), (5 * HOUR, True)])
def test_only_a_train_with_over_an_hour_to_spare_may_wait_without_a_rival(slack, may_hold_back):
    masks, cost = decisions_of_train_0(yard(slack), go)
    assert any(mask[0] for mask in masks) == may_hold_back
    assert cost == 300 + slack - 1800  # train 1 stands outside the yard until train 0 has left


def test_holding_back_costs_the_train_nothing_and_ends_once_no_other_train_runs():
    assert decisions_of_train_0(yard(5 * HOUR), wait_wherever_it_is_offered)[1] == 0


def test_the_planner_holds_back_under_precedence_and_a_network_learns_that_from_it():
    railway = yard(5 * HOUR)
    assert decisions_of_train_0(railway, load_policy("search", search={"iterations": 50}).on(railway).decide)[1] == 0

    algo = {"name": "rollout", "teacher": "search", "envs": 8, "batch_size": 32, "width": 16, "learning_rate": 0.01}
    keys = {"episodes": 1, "compare": ["first_come"], "figures": [], "wandb": {"mode": "disabled"}}
    run = marl_rail.train_policy(
        env="yard.json", rules={"shift": 0}, algo=algo, search={"iterations": 50}, steps=40, out="run", **keys
    )
    assert run.results["trained"]["objective"] == 0
    assert run.results["first_come"]["objective"] == 5 * HOUR - 1500
