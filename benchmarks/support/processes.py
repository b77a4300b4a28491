"""Time and memory of whole commands, and lines enlarged to see how both grow."""

import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from marl_rail import Railway
from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.railway.model import MINUTES_A_DAY, Train

# A child inherits its parent's peak memory, so a small process in between does the measuring.
METER = """import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"""
SHIFT = 30  # minutes either way, so that there are conflicts to resolve


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # at the peak


def cost_of(command: str, *words: object, cold: bool = False) -> Cost:
    """`cold` starts with nothing compiled."""
    line = [sys.executable, "-m", f"marl_rail.{command}", *map(str, words)]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        done = subprocess.run(
            [sys.executable, "-c", METER, *line], cwd=folder, env=environment, capture_output=True, text=True
        )
    if done.returncode:
        raise SystemExit(f"{' '.join(line)} failed:\n{done.stderr}")
    return Cost(*map(float, done.stdout.splitlines()[-1].split()))


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Child processes inherit it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def write_enlarged(railway: Railway, folder: Path, repeats: int = 1, stretch: int = 1) -> None:
    """The timetable runs `repeats` times, one after the other. Each section becomes `stretch` equal ones in a row."""
    resources = railway.layout.resources
    places = railway.layout.places
    stations = {each.name: each.tracks for each in resources if each.is_station}
    sections = []
    for place in places:
        for section in (places[k] for k in place.successors if resources[place.resource].is_station):
            ends = resources[place.resource].name, resources[places[section.successors[0]].resource].name
            if ends[0] < ends[1]:
                chain = _chain(*ends, stretch)
                stations |= dict.fromkeys(chain[1:-1], stations[ends[0]])
                sections += [(*pair, resources[section.resource].tracks) for pair in pairwise(chain)]
    starts = [train.start for train in railway.trains]
    chance = random.Random(0)
    period = MINUTES_A_DAY * (1 + (max(starts) - min(starts)) // MINUTES_A_DAY)
    rows = [
        (f"{train.name}/{k}", station, railway.timestamp(arrival), railway.timestamp(departure), *rest)
        for k in range(repeats)
        for train in railway.trains
        for station, arrival, departure, *rest in _stops(
            railway, train, k * period + chance.randint(-SHIFT, SHIFT), stretch
        )
    ]
    folder.mkdir()
    write_rows(folder / "stations.csv", ("station", "tracks"), list(stations.items()))
    write_rows(folder / "sections.csv", ("from", "to", "tracks"), sections)
    header = "train", "station", "arrival", "departure", "min_halt", "min_run", "priority"
    write_rows(folder / "timetable.csv", header, rows)


def _chain(one: str, other: str, stretch: int) -> list[str]:
    between = [f"{min(one, other)}+{max(one, other)}+{k}" for k in range(1, stretch)]
    return [one, *(between if one < other else between[::-1]), other]


def _stops(railway: Railway, train: Train, later: int, stretch: int) -> Iterator[tuple[str, int, int, int, int, int]]:
    legs = train.itinerary
    layout = railway.layout
    names = [layout.resources[layout.places[leg.place].resource].name for leg in legs]
    for k in range(0, len(legs), 2):
        last = k == len(legs) - 1
        departure = legs[k].due or 0
        least = 0 if last else legs[k + 1].duration
        yield names[k], later + (legs[k].arrival or 0), later + departure, legs[k].duration, least, train.priority
        for station in [] if last else _chain(names[k], names[k + 2], stretch)[1:-1]:
            later += (legs[k + 2].arrival or 0) - departure
            yield station, later + departure, later + departure, 0, least, train.priority
