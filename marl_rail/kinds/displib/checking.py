"""Check a DISPLIB solution event by event, under the rules of docs/railways/displib.md."""

from pathlib import Path
from typing import Any, NamedTuple

from marl_rail.checking.options import FOR_SIGNALS, FOR_TIMETABLES, CheckOptions
from marl_rail.checking.verdict import BrokenRuleError, Verdict, demand
from marl_rail.errors import naming, require
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.json_files import as_dict, as_int, as_list, read_json
from marl_rail.kinds.displib.files import is_problem, is_solution, problem_of
from marl_rail.kinds.displib.problem import DispatchingProblem, Operation

MAX_EVENTS = 10**7
MAX_EXACT_FLOAT = 2**53  # of the whole numbers that are written as decimals


class SolutionEvent(NamedTuple):
    """At this time the train starts this operation, and ends its last one."""

    time: int
    train: int
    operation: int


class Release(NamedTuple):
    """The train has left a resource, and keeps all others out of it until this time."""

    train: int
    time: int


class SolutionState:
    """Where the trains of a problem are, after the events so far."""

    def __init__(self, problem: DispatchingProblem) -> None:
        self.problem = problem
        self.now: int | None = None
        self.latest: dict[int, SolutionEvent] = {}  # of each train that has started
        self.holders: dict[int, int] = {}  # resource -> train
        self.releases: dict[int, Release] = {}
        self.cost = 0

    def play(self, event: SolutionEvent) -> None:
        """Let the event happen, or raise BrokenRuleError."""
        demand(self.now is None or self.now <= event.time, f"the event before it is later, at {self.now}")
        self.now = event.time
        operation = self._operation(event)
        demand(event.time >= operation.earliest, f"its start_lb is {operation.earliest}")
        demand(operation.latest is None or event.time <= operation.latest, f"its start_ub is {operation.latest}")
        if event.train in self.latest:
            self._leave(self.latest[event.train], event)
        else:
            demand(event.operation == 0, "a train must begin with operation 0")
        self._take(operation, event)
        self.latest[event.train] = event
        for threshold, coeff, increment in operation.charges:
            if event.time >= threshold:
                self.cost += increment + coeff * (event.time - threshold)

    def _operation(self, event: SolutionEvent) -> Operation:
        trains = self.problem.trains
        demand(0 <= event.train < len(trains), f"the problem's trains are 0 to {len(trains) - 1}")
        operations = trains[event.train]
        demand(0 <= event.operation < len(operations), f"the train's operations are 0 to {len(operations) - 1}")
        return operations[event.operation]

    def _leave(self, before: SolutionEvent, event: SolutionEvent) -> None:
        """End the operation that the train started with the event `before`."""
        ended = self._operation(before)
        demand(event.operation in ended.successors, f"it is no successor of operation {before.operation}")
        soonest = before.time + ended.duration
        demand(event.time >= soonest, f"the min_duration of operation {before.operation} lasts until {soonest}")
        for resource, seconds in ended.uses:
            del self.holders[resource]
            # An earlier release by the same train may last longer. One by another train is already over.
            earlier = self.releases.get(resource, Release(event.train, event.time))
            self.releases[resource] = Release(event.train, max(earlier.time, event.time + seconds))

    def _take(self, operation: Operation, event: SolutionEvent) -> None:
        for resource, _ in operation.uses:
            name = self.problem.resources[resource]
            demand(resource not in self.holders, f"train {self.holders.get(resource)} holds the resource {name}")
            release = self.releases.get(resource)
            if release and release.train != event.train:
                demand(event.time >= release.time, f"train {release.train} releases {name} only at {release.time}")
            self.holders[resource] = event.train


def check_solution(problem: DispatchingProblem, path: Path) -> Verdict:
    """Return the cost of the solution in this file, or raise BrokenRuleError for the first rule that it breaks."""
    content = read_json(path)
    with naming(path):
        events, stated = _solution_in(content)
    state = SolutionState(problem)
    for number, event in enumerate(events):
        try:
            state.play(event)
        except BrokenRuleError as broken:
            what = f"train {event.train} starts operation {event.operation} at {event.time}"
            raise BrokenRuleError(f"{path}, events[{number}]: {what}, but {broken}") from None
    for train, operations in enumerate(problem.trains):
        last = len(operations) - 1
        reached = train in state.latest and state.latest[train].operation == last
        demand(reached, f"{path}: train {train} never reaches its last operation, {last}")
    demand(stated in (None, state.cost), f"{path}: objective_value is {stated}, but the events cost {state.cost}")
    return Verdict("cost", state.cost, f"cost {state.cost}")


def _solution_in(content: Any) -> tuple[list[SolutionEvent], int | None]:
    """Return the events of a solution, and the cost that it states, if any."""
    require(not is_problem(content), "this is a DISPLIB problem; give its solution")
    as_dict(content, "the solution", ("events",), ("objective_value",))
    events = []
    for number, entry in enumerate(as_list(content["events"], "events", 0, MAX_EVENTS)):
        as_dict(entry, f"events[{number}]", SolutionEvent._fields)
        events.append(SolutionEvent(*(_whole(entry[key], f"events[{number}].{key}") for key in SolutionEvent._fields)))
    stated = _whole(content["objective_value"], "objective_value") if "objective_value" in content else None
    return events, stated


def _whole(value: Any, field: str) -> int:
    """Return any whole number. One that is out of place breaks a rule, and is no fault of the file's form."""
    return value if type(value) is int else as_int(value, field, 0, MAX_EXACT_FLOAT)


def check_plan(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    """Check a solution against the problem that the request names."""
    file = request.only_json_file()
    require(not is_solution(file.content), f"{file.path} is a DISPLIB solution; give its problem first")
    options.refuse("a DISPLIB problem", *FOR_SIGNALS, *FOR_TIMETABLES, "flatland_python")
    with naming(file.path):
        problem = problem_of(file.content, file.name)
    return check_solution(problem, plan)
