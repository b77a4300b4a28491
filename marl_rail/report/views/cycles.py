"""Cycle times and utilisation on circuits, after the warm-up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from marl_rail.railway.freight.plan import Circuit
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Layout
from marl_rail.report.views.stays import utilisation
from marl_rail.sim.rulebooks.circuits.rulebook import warm_up_minutes
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

PARTS = ("running", "processing", "waiting", "crew_changes")
PERCENTILES = (5, 50, 95)
BATCHES = 10
STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)  # 97.5%, for 1 to 10 degrees


class CycleLog(NamedTuple):
    """What is kept of an episode."""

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
    for k, train in enumerate(simulation.railway.trains):
        own = log[log["train"] == k]
        # A train that starts in the middle of a leg has not begun a cycle there.
        own = own[int(train.repeats or train.start_leg != NONE) :]
        begins = np.flatnonzero((own["leg"] == rulebook.services["first_leg"][k]) & (own["place"] != NONE))
        ends = begins[1:] if train.repeats else np.flatnonzero(own["place"] == NONE)
        ends = ends[ends > begins[0]] if len(begins) else begins
        begins = begins[: len(ends)]
        clock = rulebook.clock_time(own["time"])
        in_station = rulebook.resources["is_station"][rulebook.legs["resource"][own["leg"]]]
        totals = [np.cumsum(stay) - stay for stay in (own["stay"] * (1 - in_station), own["stay"] * in_station)]
        running, processing, working, whole = (each[ends] - each[begins] for each in (*totals, own["time"], clock))
        cycles = np.column_stack([clock[begins], running, processing, working - running - processing, whole - working])
        # Legs, not whole cycles, or the unfinished ones at both ends would be lost.
        runs = np.count_nonzero((in_station == 0) & (clock >= start))
        laps[train.circuit] += runs / (len(train.itinerary) // 2)
        rows[train.circuit].append(cycles[cycles[:, 0] >= start])
    merged = [np.concatenate(own) for own in rows]
    end = max(start + 1, int(rulebook.clock_time(simulation.now)))
    shares = utilisation(simulation, simulation.stays(), (start, end))
    return CycleLog([own[own[:, 0].argsort(), 1:] for own in merged], laps, shares, (end - start) / MINUTES_A_DAY)


def half_interval(samples: Sequence[float]) -> float | None:
    """Of the mean's 95% confidence interval."""
    degrees = len(samples) - 1
    if degrees < 1:
        return None
    quantile = STUDENT[degrees - 1] if degrees <= len(STUDENT) else 1.96 + 2.6 / degrees
    return float(quantile * np.std(samples, ddof=1) / np.sqrt(len(samples)))


def cycle_summary(layout: Layout, circuits: Sequence[Circuit], episodes: Sequence[CycleLog]) -> dict[str, Any]:
    """The fields that circuits add to results.json."""
    details = {}
    for k, circuit in enumerate(circuits):
        cycles = np.concatenate([episode.cycles[k] for episode in episodes])
        minutes = cycles.sum(axis=1)
        days = sum(episode.days for episode in episodes)
        laps = float(sum(episode.laps[k] for episode in episodes))
        # Cycles of one episode depend on each other, so the interval rests on episodes, or on long stretches of one.
        groups = (
            [each.cycles[k].sum(axis=1) for each in episodes] if len(episodes) > 1 else np.array_split(minutes, BATCHES)
        )
        details[circuit.name] = {"free": circuit.free_cycle, "count": len(minutes), "per_day": laps / days} | (
            {
                "mean": float(minutes.mean()),
                "interval": half_interval([group.mean() for group in groups if len(group)]),
                **{f"p{share}": float(np.percentile(minutes, share)) for share in PERCENTILES},
                **dict(zip(PARTS, cycles.mean(axis=0).tolist(), strict=True)),
            }
            if len(minutes)
            else {}
        )
    shares = np.mean([episode.utilisation for episode in episodes], axis=0).tolist()
    return {
        "cycle_minutes": {name: own.get("mean") for name, own in details.items()},
        "free_cycle_minutes": {name: own["free"] for name, own in details.items()},
        "cycles": details,
        "utilisation": {
            each.name: share for each, share in zip(layout.resources, shares, strict=True) if not each.is_station
        },
    }
