"""Turn a problem of Schutt et al. (2025), which is MiniZinc data, into a table of routes and a table of trains."""

import csv
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from marl_rail.formats.tables.csv_files import write_rows

ZERO = datetime(2025, 1, 1, 6)  # their second 0
ROUTE_HEADER = "route", "stock", "from", "to", "seconds", "station", "section", "released"
TRAIN_HEADER = "train", "stock", "from", "to", "enters", "due", "follows", "in_place"

Data = dict[str, list[str]]


class Block(NamedTuple):
    section: str
    locked: int  # from the train's start, without its halt
    released: int
    is_stop: bool


def read_data(path: Path) -> Data:
    """Return each array of the file. A set counts as one value."""
    arrays = re.findall(r"(\w+) = \[(.*)\];", path.read_text())
    return {name: [value.strip('"') for value in re.findall(r'{.*?}|"[^"]*"|[^\s,]+', text)] for name, text in arrays}


def blocks_of(data: Data, route: int) -> list[Block]:
    blocks = []
    end = 0
    for k in range(int(data["r_block_start"][route]) - 1, int(data["r_block_end"][route])):
        start = end + int(data["b_start_offset"][k])
        end = start + int(data["b_dur"][k])
        blocks.append(Block(data["e_name"][int(data["b_edge"][k]) - 1], start, end, data["b_stop"][k] == "true"))
    return blocks


def route_rows(data: Data, route: int, train: str, kind: str) -> Iterator[tuple[object, ...]]:
    """Yield a route to the platform and one from it. Each train is its own stock. The first includes the halt."""
    name = data["r_name"][route]
    platform = data["r_platform_name"][route]
    blocks = blocks_of(data, route)
    running = int(data["r_dur_min"][route])
    halt = int(data["r_dwell_min"][route])
    last_stop = max(k for k, block in enumerate(blocks) if block.is_stop)
    inward = blocks[: last_stop + 1]
    outward = blocks[last_stop + 1 :]
    leaves = outward[0].locked if outward else running
    assert {block.locked for block in inward} == {0}
    assert {block.locked for block in outward} <= {leaves}
    start = "" if kind == "origin" else "outside"
    for block in inward:
        released = "" if block.is_stop else block.released
        yield f"{name} in", train, start, platform, leaves + halt, "Station", block.section, released
    for block in [*(block for block in inward if block.is_stop), *outward] if outward else ():
        yield f"{name} out", train, platform, "outside", running - leaves, "", block.section, block.released - leaves


def write_tables(path: Path, folder: Path) -> None:
    """Every train is due when it may start, so the least delay is the least sum of the end times."""
    data = read_data(path)
    routes = []
    trains = []
    stops = []
    last_to_enter = dict[str, str]()
    for number in sorted(range(len(data["t_name"])), key=lambda number: int(data["t_est"][number])):
        name = data["t_name"][number]
        kind = data["t_type"][number]
        own = [int(route) - 1 for route in re.findall(r"\d+", data["t_routes"][number])]
        routes += [row for route in own for row in route_rows(data, route, name, kind)]
        time = (ZERO + timedelta(seconds=int(data["t_est"][number]))).isoformat()
        origin = data["r_platform_name"][own[0]] if kind == "origin" else "outside"
        entry = blocks_of(data, own[0])[0].section
        follows = "" if kind == "origin" else last_to_enter.get(entry, "")
        last_to_enter[entry] = name
        destination = "Station" if kind == "vanish" else "outside"
        trains.append((name, name, origin, destination, time, time, follows, "yes" if kind == "origin" else ""))
        if kind == "pass":
            stops.append((name, "Station"))
    folder.mkdir(parents=True, exist_ok=True)
    write_rows(folder / "routes.csv", ROUTE_HEADER, routes)
    write_rows(folder / "trains.csv", TRAIN_HEADER, trains)
    write_rows(folder / "stops.csv", ("train", "station"), stops)


def sum_of_end_times(schedule: Path) -> int:
    """Return their objective, from the last row of each train in a schedule.csv."""
    with schedule.open(newline="") as file:
        ends = {row["train"]: datetime.fromisoformat(row["arrival"]) for row in csv.DictReader(file)}
    return sum(int((end - ZERO).total_seconds()) for end in ends.values())


def sum_alone(path: Path) -> int:
    """Return the sum of the end times if no train were delayed."""
    data = read_data(path)
    least = [int(running) + int(halt) for running, halt in zip(data["r_dur_min"], data["r_dwell_min"], strict=True)]
    of_trains = (min(least[int(route) - 1] for route in re.findall(r"\d+", routes)) for routes in data["t_routes"])
    return sum(of_trains) + sum(map(int, data["t_est"]))
