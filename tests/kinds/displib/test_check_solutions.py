"""The check of a DISPLIB solution."""

import json
import random
import runpy
from pathlib import Path

import pytest

from displib_reference import random_problem
from marl_rail.checking.verdict import BrokenRuleError
from marl_rail.kinds.displib.checking import check_solution
from marl_rail.kinds.displib.files import problem_of


def train(seconds):
    line = {"successors": [2], "min_duration": seconds, "resources": [{"resource": "line", "release_time": 5}]}
    return [{"successors": [1], "start_ub": 0}, line | {"start_lb": 10}, {"successors": []}]


CHARGE = {"type": "op_delay", "train": 1, "operation": 2, "threshold": 100, "coeff": 2, "increment": 7}
PROBLEM = {"trains": [train(60), train(30)], "objective": [CHARGE]}
EVENTS = [(0, 0, 0), (0, 1, 0), (10, 0, 1), (70, 0, 2), (75, 1, 1), (105, 1, 2)]
COST = 7 + 2 * 5


def solution_of(events, cost):
    listed = [dict(zip(("time", "train", "operation"), event, strict=True)) for event in events]
    return {"objective_value": cost, "events": listed}


def files(events=EVENTS, cost=COST):
    Path("problem.json").write_text(json.dumps(PROBLEM))
    Path("solution.json").write_text(json.dumps(solution_of(events, cost)))
    return "problem.json", "solution.json"


def test_a_valid_solution_has_its_cost(check):
    assert check(*files()) == "valid: cost 17\n"
    assert "objective_value is 16, but the events cost 17" in check(*files(cost=16), status=1)


@pytest.mark.parametrize(
    ("position", "events", "message"),
    [
        (4, [(74, 1, 1)], "events[4]: train 1 starts operation 1 at 74, but train 0 releases line only at 75"),
        (3, [(20, 1, 1)], "events[3]: train 1 starts operation 1 at 20, but train 0 holds the resource line"),
        (3, [(69, 0, 2)], "the min_duration of operation 1 lasts until 70"),
        (2, [(9, 0, 1)], "its start_lb is 10"),
        (1, [(1, 1, 0)], "its start_ub is 0"),
        (4, [(60, 1, 1)], "the event before it is later, at 70"),
        (4, [], "it is no successor of operation 0"),
        (1, [], "a train must begin with operation 0"),
        (5, [], "train 1 never reaches its last operation, 2"),
        (5, [(105, -1, 2)], "the problem's trains are 0 to 1"),
    ],
)
def test_a_broken_rule_is_named_with_its_event(check, position, events, message):
    assert message in check(*files([*EVENTS[:position], *events, *EVENTS[position + 1 :]]), status=1)


def test_bad_input_has_status_2(check):
    assert "solution.json: events[1].time must be a whole number" in check(*files([(0, 0, 0), (0.5, 1, 0)]), status=2)
    assert "give its problem first" in check(*reversed(files()), status=2)
    assert "give its solution" in check("problem.json", "problem.json", status=2)
    assert "rules.headway does not apply to a DISPLIB problem" in check(*files(), "rules.headway=0", status=2)


def random_events(problem, chance):
    """Each train takes a random route, with random waits, and without regard for the others."""
    events = []
    for number, operations in enumerate(problem["trains"]):
        time = 0
        ways = [0]
        while ways:
            index = chance.choice(ways)
            time = max(time, operations[index].get("start_lb", 0)) + chance.choice([0, 0, 0, 1, 6])
            events.append((time, number, index))
            time += operations[index].get("min_duration", 0)
            ways = operations[index]["successors"]
    return sorted(events, key=lambda event: event[0])


def test_it_agrees_with_another_checker_on_random_solutions(shared):
    other = runpy.run_path(str(shared / "tools" / "check_displib.py"))
    valid = 0
    for seed in range(400):
        problem = random_problem(seed)
        solution = solution_of(random_events(problem, random.Random(seed)), 0)
        Path("solution.json").write_text(json.dumps({"events": solution["events"]}))
        try:
            cost = check_solution(problem_of(problem, "random"), Path("solution.json")).value
        except BrokenRuleError:
            with pytest.raises(other["Infeasible"]) as refusal:
                other["cost"](problem, solution)
            assert "objective" not in str(refusal.value)
        else:
            assert other["cost"](problem, solution | {"objective_value": cost}) == cost
            valid += 1
    assert 40 < valid < 360
