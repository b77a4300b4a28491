"""Generated DISPLIB problems and circuits, on which the shipped policy `timeline` trains."""

import gzip
import json
import random
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.formats.tables.csv_files import write_rows

Operation = dict[str, Any]

STEP_COLUMNS = (
    *("Origin", "Destination", "Travel tm", "Process tm", "Terminal block tm"),
    *("Priority operator", "Double track", "Travel tm sd"),
)


class Track(NamedTuple):
    """One of the tracks that run side by side in a part of a corridor."""

    resource: str
    seconds: float  # that the fastest train takes
    is_short: bool  # a long train does not fit


class Section(NamedTuple):
    """The track between two stations of a mine railway."""

    minutes: float
    is_double: bool


def _corridor(rng: random.Random, is_freight: bool) -> list[list[Track]]:
    """Return the parts of a line from west to east: passing places, and the single track between them."""
    run = rng.uniform(300, 900) if is_freight else rng.uniform(120, 400)
    double_share = rng.choice([0, 0, 0.2, 0.5])
    short_share = rng.choice([0, 0.2, 0.4]) if is_freight else 0
    parts: list[list[Track]] = []
    for _ in range(rng.randint(4, 11)):
        is_double = rng.random() < double_share
        through = run * rng.uniform(0.2, 0.5) if is_freight else rng.choice([0, 0, 30, 60])
        through = run * rng.uniform(0.6, 1.3) if is_double else through
        slowness = [1.0, *(rng.uniform(1, 1.7) if is_freight else 1.0 for _ in range(rng.choice([1, 1, 1, 2, 3])))]
        name = f"p{len(parts)}"
        parts.append(
            [
                Track(f"{name}.{k}", through * each, k > 0 and rng.random() < short_share)
                for k, each in enumerate(slowness)
            ]
        )
        blocks = 1 if is_double else rng.choice([1, 1, 2, 3])
        for _ in range(blocks):
            seconds = rng.uniform(2, 30) if is_double else run * rng.uniform(0.5, 1.5) / blocks
            parts.append([Track(f"s{len(parts)}", seconds, False)])
    return parts


def _journey(
    rng: random.Random, parts: list[list[Track]], start: int, release: int, is_freight: bool
) -> tuple[list[Operation], int]:
    """Return the operations of a train over these parts, and when it could start the last. At 0 it is on the line."""
    slowness = rng.uniform(1, 1.6)
    is_long = rng.random() < 0.4
    choices = [[track for track in part if not (is_long and track.is_short)] for part in parts]
    loops = [number for number, tracks in enumerate(choices[1:], 1) if len(tracks) > 1]
    long_stop = rng.choice(loops) if loops and is_freight and rng.random() < 0.25 else None
    if start == 0:
        choices[0] = [rng.choice(choices[0])]
    layers: list[list[Operation]] = [] if start == 0 else [[{"min_duration": 0}]]
    time = start
    for number, tracks in enumerate(choices):
        dwell = rng.randint(1000, 15_000) if number == long_stop else 0
        durations = [round(track.seconds * slowness) + dwell for track in tracks]
        uses = [[{"resource": track.resource, "release_time": release}] for track in tracks]
        layers.append(
            [
                {"start_lb": time, "min_duration": each, "resources": use}
                for each, use in zip(durations, uses, strict=True)
            ]
        )
        time += min(durations)
    layers.append([{"min_duration": 0, "successors": []}])
    layers[0][0]["start_ub"] = 0
    first = 0
    for layer, following in pairwise(layers):
        first += len(layer)
        for operation in layer:
            operation["successors"] = list(range(first, first + len(following)))
    return [operation for layer in layers for operation in layer], time


def _problem(rng: random.Random) -> dict[str, Any]:
    is_freight = rng.random() < 0.65
    parts = _corridor(rng, is_freight)
    length = sum(part[0].seconds for part in parts)
    count = rng.randint(4, 12)
    period = count * length / len(parts) * rng.uniform(1.5, 6)
    release = rng.choice([0, rng.randint(60, 400)]) if is_freight else 0
    slack = rng.choice([0, 0, 0.1, 0.4]) * length
    trains = []
    objective = []
    for number in range(count):
        route = parts[:: rng.choice([1, -1])]
        start = 0 if rng.random() < 0.35 else 1 + round(rng.random() * period)
        first = rng.randrange(len(route) - 2) if start == 0 else 0
        end = rng.randint(first + 2, len(route)) if rng.random() < 0.25 else len(route)
        operations, arrival = _journey(rng, route[first:end], start, release, is_freight)
        threshold = round(arrival + slack * rng.uniform(-0.5, 2))
        charge = {"type": "op_delay", "train": number, "operation": len(operations) - 1, "coeff": 1}
        objective.append(charge | {"threshold": max(0, threshold)})
        trains.append(operations)
    return {"trains": trains, "objective": objective}


def write_problems(folder: Path, count: int, seed: int) -> None:
    """Write so many problems on freight corridors and passenger lines. `first_come` solves each of them."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(seed)
    first_come = load_policy("first_come")
    written = 0
    while written < count:
        path = folder / f"problem_{written}.json"
        path.write_text(json.dumps(_problem(rng)))
        simulation = Simulation(load_railway(path), safety=True)
        first_come.play(simulation)
        written += simulation.result().solved


def _variant(rng: random.Random, problem: dict[str, Any], max_shift: int, kept_share: float) -> dict[str, Any]:
    """Return the problem with a share of its trains, each of which runs up to `max_shift` seconds earlier or later."""
    trains: list[list[Operation]] = []
    objective = []
    for number, operations in enumerate(problem["trains"]):
        if trains and rng.random() > kept_share:
            continue
        on_track = [operation for operation in operations if operation.get("resources")]
        start = min(operation.get("start_lb", 0) for operation in on_track)
        is_pinned = any("start_ub" in operation for operation in on_track)
        shift = 0 if is_pinned else max(-start, rng.randint(-max_shift, max_shift))
        for charge in problem["objective"]:
            if charge["train"] == number:
                threshold = max(0, charge.get("threshold", 0) + shift)
                objective.append(charge | {"train": len(trains), "threshold": threshold})
        trains.append([_shifted(operation, shift) for operation in operations])
    return {"trains": trains, "objective": objective}


def _shifted(operation: Operation, seconds: int) -> Operation:
    is_movable = operation.get("start_lb") and "start_ub" not in operation
    return operation | {"start_lb": operation["start_lb"] + seconds} if is_movable else operation


def write_variants(folder: Path, source: Path, count: int, max_shift: int, kept_shares: tuple[float, float]) -> None:
    """Write so many variants of a public problem, with fewer trains at other times."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(source.name)
    problem = json.loads(gzip.decompress(source.read_bytes()))
    for number in range(count):
        variant = _variant(rng, problem, max_shift, rng.uniform(*kept_shares))
        (folder / f"{source.name.partition('.')[0]}_{number}.json").write_text(json.dumps(variant))


def _circuit_rows(rng: random.Random, route: list[str], is_closed: bool, sections: dict[Any, Section]) -> list[Any]:
    """Return the steps of a circuit along the route. A closed one comes back, and has a terminal at each end."""
    slowness = rng.uniform(0.8, 1.4)
    way_back = rng.uniform(0.7, 1.4)  # multiplies the running times, since a train is loaded one way
    spread = rng.choice([0, 0, 0, 0.05])
    favoured_share = rng.choice([0, 0, 0.25])
    favoured = {frozenset(ends) for ends in pairwise(route) if rng.random() < favoured_share}
    stations = [*route, *route[-2::-1]] if is_closed else route
    rows = []
    for step, (origin, destination) in enumerate(pairwise(stations), 1):
        ends = frozenset((origin, destination))
        travel = round(
            sections[ends].minutes * slowness * (way_back if step >= len(route) else 1) * rng.uniform(0.8, 1.2)
        )
        process = rng.randint(10, 70) if is_closed and destination in (route[0], route[-1]) else 0
        block = rng.choice([0, 0, 10, rng.randint(0, 60)]) if process else 0
        flags = ["Yes" if flag else "No" for flag in (ends in favoured, sections[ends].is_double)]
        rows.append((origin, destination, travel, process, block, *flags, round(spread * travel)))
    return rows


def _side_route(rng: random.Random, main_line: list[str], name: str) -> list[str]:
    """Return a route that shares a part of the main line, and may come from a branch and leave by another."""
    first = rng.randrange(len(main_line) - 2)
    shared = main_line[first : rng.randint(first + 3, len(main_line))]
    before, after = ([f"{name}{side}{k}" for k in range(rng.randint(0, 2))] for side in "ab")
    return [*before, *shared, *after][:: rng.choice([1, -1])]


def write_circuits(folder: Path, seed: int) -> None:
    """Write the tables of a mine railway: a circuit on a main line, and one or two others that share a part of it."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(seed)
    main_line = [f"M{k}" for k in range(rng.randint(7, 13))]
    routes = {"Main": main_line} | {name: _side_route(rng, main_line, name) for name in "XY"[: rng.randint(1, 2)]}
    is_closed = {name: name != "Y" or rng.random() < 0.5 for name in routes}
    run = rng.uniform(12, 30)
    all_ends = [frozenset(ends) for route in routes.values() for ends in pairwise(route)]
    sections = {ends: Section(run * rng.uniform(0.4, 1.6), rng.random() < 0.1) for ends in all_ends}

    terminals = {route[end] for route in routes.values() for end in (0, -1)}
    switching = rng.choice([0, 0.3, 1])
    stations = []
    for name in dict.fromkeys(station for route in routes.values() for station in route):
        switch_times = (rng.randint(2, 5), rng.choice([0, 2, 5])) if rng.random() < switching else (0, 0)
        stations.append((name, *switch_times, 2 if name in terminals else rng.choice([1, 1, 1, 2])))
    header = "Station name", "Switch tm waiting train", "Switch tm priority train", "Trains in station by direction"
    write_rows(folder / "Stations.csv", header, stations)

    closed = [(name, max(1, round(len(routes[name]) * rng.uniform(0.2, 0.55)))) for name in routes if is_closed[name]]
    write_rows(folder / "Closed circuits.csv", ("Circuit name", "N trains"), closed)
    if opened := [(name, rng.randint(2, 6), "01:00", 2) for name in routes if not is_closed[name]]:
        header = "Circuit name", "Frequency (h)", "1st train schedule", "Max trains"
        write_rows(folder / "Open circuits.csv", header, opened)
    for name, route in routes.items():
        write_rows(folder / f"{name}.csv", STEP_COLUMNS, _circuit_rows(rng, route, is_closed[name], sections))
