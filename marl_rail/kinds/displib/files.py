"""DISPLIB's problems and solutions."""

import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.formats.files.json_files import as_dict, as_int, as_list, describe
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.kinds.displib.problem import MAX_SUCCESSORS, Charge, DispatchingProblem, Operation, ResourceUse
from marl_rail.notices import some_of, warn_of

MAX_TRAINS = 5000
MAX_OPERATIONS = 500_000
MAX_USES = 2_000_000
LATEST = 4 * 10**9  # of any time, in seconds; Unix time fits
MAX_PRICE = 10**9  # of all `coeff` together, and of each `increment`, so that any cost fits in 64 bits
OPTIONAL = "min_duration", "start_lb", "start_ub", "resources"


def is_problem(content: Any) -> bool:
    """Tell whether a JSON file's content is a problem. A Flatland level has trains too, but not as lists."""
    if not isinstance(content, dict) or "format" in content:
        return False
    trains = content.get("trains")
    return "objective" in content or (isinstance(trains, list) and any(isinstance(train, list) for train in trains))


def is_solution(content: Any) -> bool:
    """Tell whether a JSON file's content is a solution."""
    return isinstance(content, dict) and "events" in content and "trains" not in content


def problem_of(content: Any, name: str) -> DispatchingProblem:
    """Check a JSON file's content, and return it as a problem."""
    as_dict(content, "the problem", ("trains", "objective"))
    entries = as_list(content["trains"], "trains", 1, MAX_TRAINS)
    sizes = [len(as_list(train, f"train {k}", 1, MAX_OPERATIONS)) for k, train in enumerate(entries)]
    require(sum(sizes) <= MAX_OPERATIONS, f"trains: more than {MAX_OPERATIONS:,} operations")
    charges = _charges(content["objective"], sizes)
    resources = dict[str, int]()
    trains = tuple(_train(entry, number, charges, resources) for number, entry in enumerate(entries))
    uses = sum(len(operation.uses) for train in trains for operation in train)
    require(uses <= MAX_USES, f"trains: more than {MAX_USES:,} uses of resources")
    _warn_of_lookalikes(resources, name)
    return DispatchingProblem(name, tuple(resources), trains)


def _train(
    entries: list[Any], train: int, charges: dict[tuple[int, int], list[Charge]], resources: dict[str, int]
) -> tuple[Operation, ...]:
    """Read a train's operations. Each resource that is new gets its number in `resources`."""
    operations = []
    for index, entry in enumerate(entries):
        operation = _operation(entry, f"train {train}, operation {index}", index, len(entries), resources)
        operations.append(operation._replace(charges=tuple(charges.get((train, index), ()))))
    reached = {successor for operation in operations for successor in operation.successors}
    for index in range(1, len(operations)):
        cause = "only the first operation may have no predecessor"
        require(index in reached, f"train {train}, operation {index} is no operation's successor; {cause}")
    return tuple(operations)


def _warn_of_lookalikes(resources: Iterable[str], problem: str) -> None:
    """Warn of names that differ only in their spaces. The format tells them apart, so trains could share a track."""
    alike = defaultdict(list)
    for name in resources:
        alike["".join(filter(str.isprintable, name)).replace(" ", "")].append(repr(name))
    warn_of([f"{problem}: {some_of(names)} count as different resources" for names in alike.values() if names[1:]])


def _time(entry: dict[str, Any], key: str, where: str) -> int:
    return as_int(entry.get(key, 0), f"{where}: {key}", 0, LATEST)


def _operation(entry: Any, where: str, index: int, size: int, resources: dict[str, int]) -> Operation:
    as_dict(entry, where, ("successors",), OPTIONAL)
    successors = as_list(entry["successors"], f"{where}: successors", 0, MAX_SUCCESSORS)
    if index + 1 == size:
        require(not successors, f"{where}: the train's last operation cannot have successors")
    else:
        require(successors, f"{where} has no successors, but it is not the train's last operation")
    ways = (
        as_int(successor, f"{where}: a successor, which is a later operation,", index + 1, size - 1)
        for successor in successors
    )
    earliest = _time(entry, "start_lb", where)
    latest = _time(entry, "start_ub", where) if "start_ub" in entry else None
    releases: dict[int, int] = {}
    for use in as_list(entry.get("resources", []), f"{where}: resources", 0, MAX_USES):
        name = as_dict(use, f"{where}: a resource", ("resource",), ("release_time",))["resource"]
        if not isinstance(name, str):
            raise InputError(f"{where}: a resource's name must be text, not {describe(name)}")
        number = resources.setdefault(name, len(resources))
        releases[number] = max(releases.get(number, 0), _time(use, "release_time", where))
    uses = tuple(ResourceUse(resource, release) for resource, release in releases.items())
    return Operation(tuple(dict.fromkeys(ways)), _time(entry, "min_duration", where), earliest, latest, uses)


def _charges(value: Any, sizes: list[int]) -> dict[tuple[int, int], list[Charge]]:
    """Read the objective as charges by train and operation. `sizes` has each train's number of operations."""
    charges = defaultdict(list)
    for k, entry in enumerate(as_list(value, "objective", 0, MAX_OPERATIONS)):
        as_dict(entry, f"objective[{k}]", ("type", "train", "operation"), Charge._fields)
        train = as_int(entry["train"], f"objective[{k}]: train", 0, len(sizes) - 1)
        index = as_int(entry["operation"], f"objective[{k}]: an operation of train {train}", 0, sizes[train] - 1)
        where = f"objective[{k}], of train {train}, operation {index}"
        require(entry["type"] == "op_delay", f'{where}: type must be "op_delay", not {describe(entry["type"])}')
        prices = (as_int(entry.get(key, 0), f"{where}: {key}", 0, MAX_PRICE) for key in ("coeff", "increment"))
        charges[train, index].append(Charge(_time(entry, "threshold", where), *prices))
    total = sum(charge.coeff for of_operation in charges.values() for charge in of_operation)
    require(total <= MAX_PRICE, f"objective: all coeff together are limited to {MAX_PRICE:,}")
    return charges


def write_solution(path: Path, cost: int, events: Iterable[tuple[int, int, int]]) -> None:
    """Write a solution in DISPLIB's format. Each event is a time, a train and an operation."""
    lines = (json.dumps(dict(zip(("time", "train", "operation"), event, strict=True))) for event in events)
    write_atomically(path, (f'{{"objective_value": {cost}, "events": [\n' + ",\n".join(lines) + "\n]}\n").encode())
