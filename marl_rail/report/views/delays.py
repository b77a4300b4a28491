"""Where the delay of an episode fell, and how busy the tracks were."""

import numpy as np

from marl_rail.render.recording import Recording
from marl_rail.render.scene import clock_text
from marl_rail.render.waits import waiting_caused
from marl_rail.report.charts import Chart, bar_chart
from marl_rail.report.views.stays import utilisation
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

MAX_BARS = 25


def largest_bars(key: str, title: str, unit: str, names: list[str], values: Array, chosen: Array) -> Chart:
    """Chart the values at the `chosen` indices: in their own order if all fit, and otherwise the largest."""
    if len(chosen) > MAX_BARS:
        title += f": the {MAX_BARS} highest of {len(chosen)}"
        chosen = chosen[np.argsort(-values[chosen], kind="stable")[:MAX_BARS]]
    return bar_chart(key, title, unit, [names[k] for k in chosen], {"": values[chosen]})


def train_bars(key: str, title: str, unit: str, trains: list[str], values: Array, chosen: Array) -> Chart:
    """Return `largest_bars` of trains, in which a click on a bar chooses its train."""
    chart = largest_bars(key, title, unit, trains, values, chosen)
    chart.y.title = "Train"
    chart.series[0].trains = list((chart.y.ticks or {}).values())
    return chart


def bottleneck_charts(recording: Recording) -> list[Chart]:
    """Rank the resources by the waiting that they cause, unless no train was held up."""
    names = [resource.name for resource in recording.railway.layout.resources]
    caused = waiting_caused(recording.waits, len(names))
    ranked = np.argsort(-caused, kind="stable")[: np.count_nonzero(caused)]
    chart = largest_bars("bottlenecks", "Bottlenecks", f"Waiting caused, {recording.unit}s", names, caused, ranked)
    chart.note = "The time for which trains waited until another train had cleared the resource."
    if recording.is_excerpt:
        first, last = (clock_text(recording.railway, recording.unit, time) for time in recording.period)
        chart.note += f" It covers only the part of the episode from {first} to {last}."
    if recording.has_map:
        chart.note += " Click a bar to see the place on the map."
        chart.series[0].resources = ranked[:MAX_BARS].tolist()
    return [chart] if len(ranked) else []


def utilisation_charts(simulation: Simulation, stays: Array, period: tuple[int, int]) -> list[Chart]:
    """Chart the share of the period for which tracks are taken, for stations and for the rest."""
    percent = 100 * utilisation(simulation, stays, period)
    stations = simulation.rulebook.resources["is_station"] > 0
    names = [resource.name for resource in simulation.railway.layout.resources]
    kinds = (("track" if not stations.any() else "section", ~stations), ("station", stations))
    unit = "Track time taken, %"
    return [
        largest_bars(f"utilisation_by_{what}", f"Utilisation by {what}", unit, names, percent, np.flatnonzero(chosen))
        for what, chosen in kinds
        if chosen.any()
    ]
