"""Generated DISPLIB problems and circuits, on which the shipped policy `timeline` trains."""

import json
import random
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.formats.tables.csv_files import write_rows

Operation = dict[str, Any]


class Track(NamedTuple):
    """One of the tracks that run side by side in a part of a corridor."""

    resource: str
    seconds: float  # that the fastest train takes
    is_short: bool  # a long train does not fit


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


def _circuit_rows(rng: random.Random, route: list[str], runs: dict[frozenset[str], int], double: set[Any]) -> list[Any]:
    """Return the steps of a circuit out along the route and back, with a terminal at each end."""
    slowness = rng.uniform(0.8, 1.4)
    loaded = rng.uniform(0.7, 1.4)  # multiplies the running times of the way back
    favoured = rng.random() < 0.1
    spread = rng.choice([0, 0, 0, 0.05])
    rows = []
    for step, (origin, destination) in enumerate(pairwise([*route, *route[-2::-1]]), 1):
        ends = frozenset((origin, destination))
        travel = round(runs[ends] * slowness * (loaded if step >= len(route) else 1) * rng.uniform(0.8, 1.2))
        process = rng.randint(10, 60) if destination in (route[0], route[-1]) else 0
        block = rng.choice([0, 0, 5, 10]) if process else 0
        flags = ["Yes" if flag else "No" for flag in (favoured, ends in double)]
        rows.append((origin, destination, travel, process, block, *flags, round(spread * travel)))
    return rows


def write_circuits(folder: Path, seed: int) -> None:
    """Write the tables of a mine railway: a main line with a branch, and two or three closed circuits on it."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(seed)
    main_line = [f"M{k}" for k in range(rng.randint(7, 14))]
    junction = rng.randint(2, len(main_line) - 3)
    branch = [*main_line[: junction + 1], *(f"B{k}" for k in range(rng.randint(1, 3)))]
    first = rng.randrange(len(main_line) - 3)
    routes = [main_line, branch, main_line[first : first + rng.randint(3, 5)]][: rng.randint(2, 3)]
    run = rng.uniform(10, 28)
    sections = [frozenset(ends) for route in (main_line, branch) for ends in pairwise(route)]
    runs = {ends: round(run * rng.uniform(0.4, 1.6)) for ends in sections}
    double = {ends for ends in sections if rng.random() < 0.1}
    terminals = {route[end] for route in routes for end in (0, -1)}
    stations = [
        (name, rng.choice([0, 3, 5]), rng.choice([0, 0, 2]), 3 if name in terminals else rng.choice([1, 1, 2]))
        for name in dict.fromkeys([*main_line, *branch])
    ]
    switch_times = "Switch tm waiting train", "Switch tm priority train"
    write_rows(folder / "Stations.csv", ("Station name", *switch_times, "Trains in station by direction"), stations)
    fleets = [(f"C{k}", max(1, round(len(route) * rng.uniform(0.2, 0.5)))) for k, route in enumerate(routes)]
    write_rows(folder / "Closed circuits.csv", ("Circuit name", "N trains"), fleets)
    header: tuple[str, ...] = "Origin", "Destination", "Travel tm", "Process tm", "Terminal block tm"
    header += "Priority operator", "Double track", "Travel tm sd"
    for (name, _), route in zip(fleets, routes, strict=True):
        write_rows(folder / f"{name}.csv", header, _circuit_rows(rng, route, runs, double))
