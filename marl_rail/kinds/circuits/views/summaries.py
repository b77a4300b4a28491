"""The tables and charts of a freight operation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.kinds.circuits.freight_plan import CircuitStep, FreightPlan
from marl_rail.kinds.circuits.sim.times import clock_time, working_time
from marl_rail.kinds.circuits.views.cycles import PARTS, PERCENTILES
from marl_rail.render.style import PALETTE, colour_of
from marl_rail.report.charts import GREY, RED, Axis, Chart, Series, bar_chart
from marl_rail.report.measure import Summaries
from marl_rail.report.page import ReportTable
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

HOUR = 60
PART_NAMES = [part.replace("_", " ").capitalize() for part in PARTS]


def cycle_table(summaries: Summaries) -> ReportTable:
    """Tabulate each circuit's cycle times under each policy, and what they consist of."""
    keys = ("free", "mean", "interval", *(f"p{share}" for share in PERCENTILES), *PARTS, "per_day")
    header = [
        "Policy",
        "Circuit",
        "Free",
        "Mean",
        "± (95%)",
        *(f"{share}%" for share in PERCENTILES),
        *PART_NAMES,
        "Cycles a day",
    ]
    rows = [
        [policy, circuit, *map(cycles.get, keys)]
        for policy, summary in summaries.items()
        for circuit, cycles in summary["cycles"].items()
    ]
    return ReportTable("Cycle times", header, rows, "In minutes, after the warm-up.")


def utilisation_table(summaries: Summaries) -> ReportTable:
    """Tabulate the share of the time for which each segment has a train on it, under each policy."""
    segments = next(iter(summaries.values()))["utilisation"]
    rows = [[name, *(100 * summary["utilisation"][name] for summary in summaries.values())] for name in segments]
    return ReportTable("Utilisation", ["Segment", *(f"{policy}, %" for policy in summaries)], rows)


def waiting_table(summaries: Summaries) -> ReportTable:
    """Tabulate the minutes a day that trains wait under each policy."""
    rows = [
        [name, summary["waiting_per_day"], summary["standard_error"], summary["episodes"]]
        for name, summary in summaries.items()
    ]
    return ReportTable("Waiting", ["Policy", "Minutes a day", "Standard error", "Episodes"], rows)


def sweep_table(sweep: Mapping[str, Any]) -> ReportTable:
    """Tabulate what a circuit carries with each number of trains."""
    keys = ("trains", "cycles_per_day", "cycle_minutes", "other_cycles_per_day", "waiting_per_day")
    header = ["Trains", "Cycles a day", "Mean cycle, min", "Cycles a day of the others", "Waiting a day, min"]
    return ReportTable("Sweep", header, [[row[key] for key in keys] for row in sweep["rows"]], sweep_verdict(sweep))


def sweep_verdict(sweep: Mapping[str, Any]) -> str:
    """Say from how many trains a circuit gains little by one more."""
    if sweep["enough_trains"] is None:
        return (
            f"{sweep['circuit']} still gains from each train, up to the {sweep['rows'][-1]['trains']} that were tried."
        )
    return f"Beyond {sweep['enough_trains']} trains, one more adds under a tenth of what the first carries."


def sweep_chart(sweep: Mapping[str, Any]) -> Chart:
    """Chart a circuit's cycles a day against its number of trains."""
    trains = [row["trains"] for row in sweep["rows"]]
    cycles = [row["cycles_per_day"] for row in sweep["rows"]]
    series = [
        Series("In proportion to one train", trains, [cycles[0] * n for n in trains], GREY, "dashes"),
        Series("Simulated", trains, cycles, PALETTE[0], "curve"),
    ]
    if enough := sweep["enough_trains"]:
        series.append(Series("Enough trains", [enough], [cycles[enough - 1]], RED, "circles"))
    x = Axis("Trains", {n: str(n) for n in trains})
    y = Axis("Cycles a day", view=(0, 1.4 * max(1, *cycles)))
    return Chart("sweep", f"Throughput of {sweep['circuit']}", x, y, series)


def summary_charts(summaries: Summaries) -> list[Chart]:
    """Chart what the cycles consist of, and the segments' utilisation under the first policy."""
    cycles = {
        f"{circuit}, {policy}" if len(summaries) > 1 else circuit: summary["cycles"][circuit]
        for circuit in next(iter(summaries.values()))["cycles"]
        for policy, summary in summaries.items()
    }
    parts = {
        name: [cycle.get(part, 0) for cycle in cycles.values()] for name, part in zip(PART_NAMES, PARTS, strict=True)
    }
    policy, shares = next((name, summary["utilisation"]) for name, summary in summaries.items())
    percent = {"": [100 * share for share in shares.values()]}
    return [
        bar_chart("cycle_parts", "What a cycle consists of", "Minutes", list(cycles), parts),
        bar_chart("utilisation", f"Utilisation under {policy}", "Time with a train on it, %", list(shares), percent),
    ]


def train_graphs(simulation: Simulation, plan: FreightPlan, stays: Array, period: tuple[int, int]) -> list[Chart]:
    """Draw the trains' distance against time, in one chart for each section of the plan."""
    charts = []
    for number, (section, kilometres) in enumerate(_sections(plan).items(), 1):
        series = []
        for index, train in enumerate(simulation.railway.trains):
            steps = plan.circuits[train.own.circuit].steps
            if points := _train_line(simulation, index, steps, stays[stays["train"] == index], kilometres):
                minutes, y, hover = zip(*points, strict=True)
                hours = np.array(minutes) / HOUR
                series.append(Series(train.name, hours, y, colour_of(index), hover=hover, trains=[train.name] * len(y)))
        low = min(kilometres.values())
        high = max(kilometres.values())
        x = Axis("Hour", view=(period[0] / HOUR, period[1] / HOUR), ticks_in_a_unit=HOUR)
        ticks = {km: f"{name} ({km:g})" for name, km in kilometres.items()}
        margin = 0.03 * (high - low) + 0.01
        y_axis = Axis("Station (km)", ticks, (low - margin, high + margin))
        height = min(900, 240 + 26 * len(ticks))
        charts.append(Chart(f"train_graph_{number}", f"Train graph: {section}", x, y_axis, series, height, True))
    return charts


def _sections(plan: FreightPlan) -> dict[str, dict[str, float]]:
    """Return the stations' kilometres in each graph section.

    Where the workbook names none, each circuit's way out is one, with minutes for kilometres.
    """
    sections: dict[str, dict[str, float]] = {}
    for station in plan.stations.values():
        for section, kilometre in station.kilometres.items():
            sections.setdefault(section, {})[station.name] = kilometre
    if sections:
        return sections
    for circuit in plan.circuits:
        way = {circuit.steps[0].origin: 0.0}
        for step in circuit.steps:
            way.setdefault(step.destination, way[step.origin] + step.travel)
        sections[f"{circuit.name}, by running time"] = way
    return sections


def _train_line(
    simulation: Simulation, number: int, steps: Sequence[CircuitStep], stays: Array, kilometres: Mapping[str, float]
) -> Sequence[tuple[float, float, str]]:
    """Return the minute, kilometre and hover text of each corner of a train's line in one graph section."""
    train = simulation.railway.trains[number]
    rules = simulation.rulebook.rules[0]
    first_leg = simulation.rulebook.services["first_leg"][number]
    if not train.repeats:  # an open circuit has a leg in its first station before its first step
        first_leg += 1
    points = list[tuple[float, float, str]]()
    for leg, entered, left, ready, still_there in stays[["leg", "entered", "left", "ready", "open"]].tolist():
        step = steps[max(0, leg - first_leg) // 2]
        origin, destination = _ends_of_leg(step, leg - first_leg)
        if origin not in kilometres or destination not in kilometres:
            continue
        if still_there:
            left = max(left, ready)
        began = working_time(rules, entered)
        ended = working_time(rules, left)
        if entered == 0 and origin != destination:  # it was already on its way
            began = min(0, ended - step.travel)
        if points and points[-1][:2] != (entered, kilometres[origin]):
            points.append((np.nan, np.nan, ""))
        for time in (entered, *_crew_changes(rules, began, ended), left):
            kilometre = kilometres[origin]
            if origin != destination:
                share = (working_time(rules, time) - began) / max(1, ended - began) if time < left else 1
                kilometre = (1 - share) * kilometres[origin] + share * kilometres[destination]
            hover = f"{train.name}\nday {1 + time // HOUR // 24}, {time // HOUR % 24:02}:{time % HOUR:02}"
            points.append((time, kilometre, hover))
    return points


def _ends_of_leg(step: CircuitStep, position: int) -> tuple[str, str]:
    """Return the stations between which a leg runs. Even positions are segments, and odd ones stations."""
    if position < 0:
        return step.origin, step.origin
    if position % 2:
        return step.destination, step.destination
    return step.origin, step.destination


def _crew_changes(rules: Any, began: int, ended: int) -> list[int]:
    """Return the clock's minutes at which a train stops and goes on again, between two working times."""
    minutes = clock_time(rules, np.arange(max(0, began), ended + 1))
    gaps = np.flatnonzero(np.diff(minutes) > 1)
    return [time for gap in gaps for time in (minutes[gap] + 1, minutes[gap + 1])]
