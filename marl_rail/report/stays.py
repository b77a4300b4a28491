"""What the report takes from an episode's stays: periods, utilisation and logs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from marl_rail.formats.schedule import timestamp, write_rows
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array


def shown_period(simulation: Simulation, stays: Array) -> tuple[int, int]:
    end = int(stays["left"].max(initial=0))
    return simulation.rail.shown_period(simulation.railway, int(stays["entered"].min(initial=end)), end)


def busiest_period(simulation: Simulation, stays: Array, period: tuple[int, int]) -> tuple[int, int]:
    """The close-up with the most moves."""
    times, length = np.sort(stays["entered"][stays["entered"] >= period[0]]), simulation.rail.close_up
    if length is None or period[1] - period[0] <= 1.5 * length or not len(times):
        return period
    start = int(times[(np.searchsorted(times, times + length) - np.arange(len(times))).argmax()])
    start = min(start, period[1] - length)
    return start, start + length


def within(stays: Array, period: tuple[int, int]) -> Array:
    overlapping: Array = stays[(stays["left"] >= period[0]) & (stays["entered"] <= period[1])]
    return overlapping


def utilisation(simulation: Simulation, stays: Array, period: tuple[int, int]) -> Array:
    """The share of each resource's track time that trains take."""
    held, tracks = (
        np.clip(stays["left"], *period) - np.clip(stays["entered"], *period),
        simulation.rail.resources["tracks"],
    )
    shares: Array = np.bincount(stays["resource"], held, len(tracks)) / tracks / max(1, period[1] - period[0])
    return shares


def write_logs(folder: Path, simulation: Simulation, stays: Array) -> None:
    railway = simulation.railway
    ticks = np.unique([stays["entered"], stays["left"]]).tolist()
    times = {tick: timestamp(railway, tick) if railway.epoch else tick for tick in ticks}
    columns = stays[["train", "resource", "track", "entered", "left", "ready", "open"]].tolist()
    rows = [
        (railway.trains[k].name, railway.layout.resources[r].name, track + 1, *rest) for k, r, track, *rest in columns
    ]
    by_train = [
        (*who, times[entered], "" if still_there else times[left], max(0, left - ready))
        for *who, entered, left, ready, still_there in rows
    ]
    write_rows(folder / "train_log.csv", ("train", "resource", "track", "entered", "left", "waited"), by_train)

    def events() -> Iterator[tuple[int, int, int, str]]:
        for k, (*_, entered, left, _, still_there) in enumerate(rows):
            yield entered, 1, k, "enters"
            if not still_there:
                yield left, 2 * (left == entered), k, "leaves"

    by_time = [(times[tick], rows[k][1], rows[k][2], event, rows[k][0]) for tick, _, k, event in sorted(events())]
    write_rows(folder / "network_log.csv", ("time", "resource", "track", "event", "train"), by_time)
