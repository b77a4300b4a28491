"""What the report takes from an episode's stays: periods, utilisation and logs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.render.recording import Period, whole_period
from marl_rail.render.waits import Wait
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

CLOSE_UP = 6 * 60  # minutes that a picture of a long episode shows at first


class ShownEpisode(NamedTuple):
    """An episode as the report's views get it."""

    simulation: Simulation
    stays: Array  # those of real trains, within the period
    all_stays: Array  # also outside the period, and those of the trains that stand in for closed tracks
    period: Period
    waits: Sequence[Wait] = ()


def shown_episode(simulation: Simulation, shown_period: Callable[[int, int], Period] = whole_period) -> ShownEpisode:
    """Collect an episode's stays. `shown_period` chooses what is shown of the time from the first to the last."""
    all_stays = simulation.stays()
    stays = all_stays[simulation.rulebook.services["is_closure"][all_stays["train"]] == 0]
    end = int(stays["left"].max(initial=0))
    period = shown_period(int(stays["entered"].min(initial=end)), end)
    return ShownEpisode(simulation, within(stays, period), all_stays, period)


def busiest_period(stays: Array, period: Period, length: int) -> Period:
    """Return the stretch of this length that has the most moves, or the whole period if it is hardly longer."""
    times = np.sort(stays["entered"][stays["entered"] >= period[0]])
    if period[1] - period[0] <= 1.5 * length or not len(times):
        return period
    start = int(times[(np.searchsorted(times, times + length) - np.arange(len(times))).argmax()])
    start = min(start, period[1] - length)
    return start, start + length


def within(stays: Array, period: Period) -> Array:
    """Return the stays that overlap the period."""
    overlapping: Array = stays[(stays["left"] >= period[0]) & (stays["entered"] <= period[1])]
    return overlapping


def utilisation(simulation: Simulation, stays: Array, period: Period) -> Array:
    """Return the share of each resource's track time that trains take within the period."""
    held = np.clip(stays["left"], *period) - np.clip(stays["entered"], *period)
    tracks = simulation.rulebook.resources["tracks"]
    shares: Array = np.bincount(stays["resource"], held, len(tracks)) / tracks / max(1, period[1] - period[0])
    return shares


def write_logs(folder: Path, simulation: Simulation, stays: Array) -> None:
    """Write the stays as train_log.csv, train by train, and as network_log.csv, in the order of time."""
    railway = simulation.railway
    ticks = np.unique([stays["entered"], stays["left"]]).tolist()
    times = {tick: railway.timestamp(tick) if railway.epoch else tick for tick in ticks}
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
                # Within a tick, trains leave before others enter, but none leaves before it has entered.
                yield left, 2 if left == entered else 0, k, "leaves"

    by_time = [(times[tick], rows[k][1], rows[k][2], event, rows[k][0]) for tick, _, k, event in sorted(events())]
    write_rows(folder / "network_log.csv", ("time", "resource", "track", "event", "train"), by_time)
