"""Cycle times and utilisation on circuits, after the warm-up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from marl_rail.kinds.circuits.freight_plan import Circuit
from marl_rail.kinds.circuits.rules import warm_up_minutes
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Layout
from marl_rail.report.views.stays import utilisation
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

PARTS = ("running", "processing", "waiting", "crew_changes")
PERCENTILES = (5, 50, 95)
BATCHES = 10
# The 97.5% quantiles of Student's t distribution, for 1 to 10 degrees of freedom.
T_QUANTILES = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class CycleLog(NamedTuple):
    """A cycle log is what is kept of an episode on circuits."""

    cycles: list[Array]  # for each circuit: a row for each cycle in the order of time, with a column for each of PARTS
    laps: Array  # how many cycles each circuit has run, with parts of one
    utilisation: Array
    days: float


def cycle_log_of(simulation: Simulation, circuits: int) -> CycleLog:
    """Find the cycles of each circuit in the log of an episode."""
    rulebook = simulation.rulebook
    log = simulation.passages()
    start = warm_up_minutes(simulation.railway)
    rows: list[list[Array]] = [[] for _ in range(circuits)]
    laps = np.zeros(len(rows))
    for number, train in enumerate(simulation.railway.trains):
        passages = log[log["train"] == number]
        # A train that starts in the middle of a leg has not begun a cycle there.
        if train.repeats or train.own.start_leg != NONE:
            passages = passages[1:]
        begins = np.flatnonzero(
            (passages["leg"] == rulebook.services["first_leg"][number]) & (passages["place"] != NONE)
        )
        ends = begins[1:] if train.repeats else np.flatnonzero(passages["place"] == NONE)
        ends = ends[ends > begins[0]] if len(begins) else begins
        begins = begins[: len(ends)]
        clock = rulebook.reader.clock_time(passages["time"])
        in_station = rulebook.resources["is_station"][rulebook.legs["resource"][passages["leg"]]]
        running = _sums_between(np.where(in_station, 0, passages["stay"]), begins, ends)
        processing = _sums_between(np.where(in_station, passages["stay"], 0), begins, ends)
        working = passages["time"][ends] - passages["time"][begins]
        whole = clock[ends] - clock[begins]
        cycles = np.column_stack([clock[begins], running, processing, working - running - processing, whole - working])
        # Legs, not whole cycles, or the unfinished ones at both ends would be lost.
        runs = np.count_nonzero((in_station == 0) & (clock >= start))
        laps[train.own.circuit] += runs / (len(train.itinerary) // 2)
        rows[train.own.circuit].append(cycles[cycles[:, 0] >= start])
    merged = [np.concatenate(of_circuit) for of_circuit in rows]
    in_order = [cycles[cycles[:, 0].argsort(), 1:] for cycles in merged]
    end = max(start + 1, int(rulebook.reader.clock_time(simulation.now)))
    shares = utilisation(simulation, simulation.stays(), (start, end))
    return CycleLog(in_order, laps, shares, (end - start) / MINUTES_A_DAY)


def _sums_between(stays: Array, begins: Array, ends: Array) -> Array:
    """Add up the stays from each index of `begins` to just before that of `ends`."""
    before = np.cumsum(stays) - stays
    sums: Array = before[ends] - before[begins]
    return sums


def confidence_half_width(samples: Sequence[float]) -> float | None:
    """Return the half-width of the mean's 95% Student's t confidence interval, or None with fewer than two samples."""
    degrees = len(samples) - 1
    if degrees < 1:
        return None
    quantile = T_QUANTILES[degrees - 1] if degrees <= len(T_QUANTILES) else 1.96 + 2.6 / degrees
    return float(quantile * np.std(samples, ddof=1) / np.sqrt(len(samples)))


def cycle_summary(layout: Layout, circuits: Sequence[Circuit], episodes: Sequence[CycleLog]) -> dict[str, Any]:
    """Return the fields that circuits add to results.json."""
    details = {circuit.name: _circuit_figures(circuit, number, episodes) for number, circuit in enumerate(circuits)}
    shares = np.mean([episode.utilisation for episode in episodes], axis=0).tolist()
    resources = zip(layout.resources, shares, strict=True)
    return {
        "cycle_minutes": {name: figures.get("mean") for name, figures in details.items()},
        "free_cycle_minutes": {name: figures["free"] for name, figures in details.items()},
        "cycles": details,
        "utilisation": {resource.name: share for resource, share in resources if not resource.is_station},
    }


def _circuit_figures(circuit: Circuit, number: int, episodes: Sequence[CycleLog]) -> dict[str, Any]:
    cycles = np.concatenate([episode.cycles[number] for episode in episodes])
    minutes = cycles.sum(axis=1)
    days = sum(episode.days for episode in episodes)
    laps = float(sum(episode.laps[number] for episode in episodes))
    figures = {"free": circuit.free_cycle, "count": len(minutes), "per_day": laps / days}
    if not len(minutes):
        return figures
    # Cycles of one episode depend on each other, so the interval rests on episodes, or on batch means within one.
    if len(episodes) > 1:
        groups = [episode.cycles[number].sum(axis=1) for episode in episodes]
    else:
        groups = np.array_split(minutes, BATCHES)
    return {
        **figures,
        "mean": float(minutes.mean()),
        "interval": confidence_half_width([group.mean() for group in groups if len(group)]),
        **{f"p{share}": float(np.percentile(minutes, share)) for share in PERCENTILES},
        **dict(zip(PARTS, cycles.mean(axis=0).tolist(), strict=True)),
    }
