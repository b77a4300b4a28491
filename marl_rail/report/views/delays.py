"""Where the delay of an episode fell, and how busy the tracks were."""

from collections.abc import Sequence

import numpy as np

from marl_rail.render.waits import Wait, waiting_caused
from marl_rail.report.charts import Chart, bar_chart
from marl_rail.report.views.stays import utilisation
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import NEVER, Array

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


def bottleneck_charts(simulation: Simulation, waits: Sequence[Wait]) -> list[Chart]:
    """Rank the resources by the waiting that they cause, unless no train was held up."""
    names = [resource.name for resource in simulation.railway.layout.resources]
    caused = waiting_caused(waits, len(names))
    ranked = np.argsort(-caused, kind="stable")[: np.count_nonzero(caused)]
    unit = f"Waiting caused, {simulation.rulebook.reader.tick_name}s"
    chart = largest_bars("bottlenecks", "Bottlenecks", unit, names, caused, ranked)
    chart.note = "The time for which trains waited because another train was there."
    return [chart] if len(ranked) else []


def _bars_of_all_trains(key: str, title: str, unit: str, simulation: Simulation, values: Array) -> Chart:
    trains = [train.name for train in simulation.railway.trains]
    return train_bars(key, title, unit, trains, values, np.arange(len(trains)))


def lost_step_charts(simulation: Simulation) -> list[Chart]:
    """Chart how many more ticks each train took than it would alone, if the episode was solved."""
    delays = simulation.state.trains["delay"]
    chart = _bars_of_all_trains("delay_by_train", "Delay by train", "Ticks more than alone", simulation, delays)
    return [chart] if simulation.outcome == "solved" else []


def penalty_chart(simulation: Simulation, level_name: str) -> Chart:
    """Chart what each train of a level loses of its reward."""
    title = f"Penalty by train on {level_name}"
    unit = "Taken from its reward; a tick of lateness at its target costs 1"
    return _bars_of_all_trains("penalty_by_train", title, unit, simulation, simulation.forecasts())


def lateness_charts(simulation: Simulation, stays: Array) -> list[Chart]:
    """Chart the mean lateness of departures by train, by station and by priority."""
    railway = simulation.railway
    rulebook = simulation.rulebook
    trains = [train.name for train in railway.trains]
    stays = stays[(rulebook.legs["due"][stays["leg"]] < NEVER) & (stays["open"] == 0)]
    late = np.maximum(
        0, stays["left"] - rulebook.legs["due"][stays["leg"]] - simulation.state.trains["shift"][stays["train"]]
    )
    levels, priorities = np.unique(rulebook.services["priority"][stays["train"]], return_inverse=True)
    charts = []
    for what, bars, names, groups in (
        ("train", train_bars, trains, stays["train"]),
        ("station", largest_bars, [resource.name for resource in railway.layout.resources], stays["resource"]),
        ("priority", largest_bars, [f"Priority {level}" for level in levels], priorities),
    ):
        counts = np.bincount(groups, minlength=len(names))
        means = np.bincount(groups, late, len(names)) / np.maximum(1, counts)
        unit = "Minutes late, mean over departures"
        charts.append(bars(f"delay_by_{what}", f"Delay by {what}", unit, names, means, np.flatnonzero(counts)))
    return charts if len(stays) else []


def utilisation_charts(simulation: Simulation, stays: Array, period: tuple[int, int]) -> list[Chart]:
    """Chart the share of the period for which tracks are taken, for stations and for the rest."""
    percent = 100 * utilisation(simulation, stays, period)
    stations = simulation.rulebook.resources["is_station"] > 0
    names = [resource.name for resource in simulation.railway.layout.resources]
    kinds = (("track" if not stations.any() else "section", ~stations), ("station", stations))
    return [
        largest_bars(
            f"utilisation_by_{what}",
            f"Utilisation by {what}",
            "Track time taken, %",
            names,
            percent,
            np.flatnonzero(chosen),
        )
        for what, chosen in kinds
        if chosen.any()
    ]
