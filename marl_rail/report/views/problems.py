"""Charts of an episode on a DISPLIB problem."""

import numpy as np

from marl_rail.render.look import PALETTE, colour_of
from marl_rail.report.charts import PALE, Axis, Chart, Series, bar_chart
from marl_rail.report.views.stays import utilisation
from marl_rail.sim.rulebooks.displib.operations import costs_alone
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

BUSIEST = 20
HOUR = 3600


def train_delays(simulation: Simulation) -> Array:
    """Each train's seconds past a threshold of the objective, at the operation where they are most."""
    rulebook = simulation.rulebook
    started = simulation.passages()
    times = np.full(len(rulebook.own.operations), -1)
    times[started["place"]] = started["time"]
    charged = np.repeat(
        np.arange(len(times)), rulebook.own.operations["end_charge"] - rulebook.own.operations["first_charge"]
    )
    late = (times[charged] - rulebook.own.charges["threshold"]) * (rulebook.own.charges["coeff"] > 0)
    delays = np.zeros(len(rulebook.services), np.int64)
    np.maximum.at(delays, rulebook.own.operations["train"][charged], late)
    return delays


def cost_charts(simulation: Simulation) -> list[Chart]:
    """Every train has a mark, however many there are."""
    delays = train_delays(simulation)
    costs = simulation.state.trains["delay"]
    trains = np.arange(len(costs))
    alone = costs_alone(simulation.rulebook)
    hover = [f"Train {k}: {delays[k]} s late, cost {costs[k]}" for k in trains]
    stems = np.repeat(trains, 3), np.ravel([(0, delay / 60, np.nan) for delay in delays])
    series = [Series("", *stems, PALE), Series("", trains, delays / 60, PALETTE[0], "circles", 1.2, hover)]
    note = f"{np.count_nonzero(delays)} of {len(delays)} trains are late."
    charts = [Chart("delay_by_train", "Delay by train", Axis("Train"), Axis("Minutes late"), series, note=note)]
    if len(dearest := np.argsort(-costs, kind="stable")[: min(BUSIEST, np.count_nonzero(costs))]):
        own = np.minimum(alone, costs)[dearest]
        parts = {"Even if it ran alone": own, "Added in this episode": costs[dearest] - own}
        charts.append(bar_chart("cost_by_train", "The dearest trains", "Cost", [f"Train {k}" for k in dearest], parts))
    return charts


def occupation_charts(simulation: Simulation, stays: Array, period: tuple[int, int]) -> list[Chart]:
    shares = utilisation(simulation, stays, period)
    busiest = np.argsort(-shares, kind="stable")[: min(BUSIEST, np.count_nonzero(shares))].tolist()
    rows = np.full(len(shares), -1)
    rows[busiest] = range(len(busiest))
    shown = stays[rows[stays["resource"]] >= 0]
    series = []
    for colour in range(len(PALETTE)):
        own = shown[shown["train"] % len(PALETTE) == colour]
        x = np.column_stack([own["entered"] / HOUR, own["left"] / HOUR, np.full(len(own), np.nan)]).ravel()
        hover = [f"Train {k}, from {since} s to {until} s" for k, since, until in own[["train", "entered", "left"]]]
        y = np.repeat(rows[own["resource"]], 3)
        series.append(Series("", x, y, colour_of(colour), width=11, hover=np.repeat(hover, 3).tolist()))
    resources = simulation.railway.layout.resources
    names = {float(row): f"{resources[k].name} ({shares[k]:.0%})" for row, k in enumerate(busiest)}
    axes = Axis("Hours from time 0"), Axis(ticks=names, view=(len(names) - 0.4, -0.6))
    note = "Each bar is a train's stay, without its release time. A train keeps its colour."
    chart = Chart("occupation", "The busiest resources", *axes, series, 130 + 20 * len(names), wide=True, note=note)
    return [chart] if busiest else []
