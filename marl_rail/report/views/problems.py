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
    """Return each train's seconds past a threshold of the objective, at the operation where they are most."""
    rulebook = simulation.rulebook
    started = simulation.passages()
    times = np.full(len(rulebook.own.operations), -1)
    times[started["place"]] = started["time"]
    charged = np.repeat(
        np.arange(len(times)), rulebook.own.operations["end_charge"] - rulebook.own.operations["first_charge"]
    )
    charges = rulebook.own.charges
    late = np.where(charges["coeff"] > 0, times[charged] - charges["threshold"], 0)
    delays = np.zeros(len(rulebook.services), np.int64)
    np.maximum.at(delays, rulebook.own.operations["train"][charged], late)
    return delays


def cost_charts(simulation: Simulation) -> list[Chart]:
    """Chart the delay of every train, however many there are, and the costs of the dearest ones."""
    delays = train_delays(simulation)
    costs = simulation.state.trains["delay"]
    trains = np.arange(len(costs))
    alone = costs_alone(simulation.rulebook)
    hover = [f"Train {train}: {delays[train]} s late, cost {costs[train]}" for train in trains]
    stems = np.repeat(trains, 3), np.ravel([(0, delay / 60, np.nan) for delay in delays])
    series = [Series("", *stems, PALE), Series("", trains, delays / 60, PALETTE[0], "circles", 1.2, hover)]
    note = f"{np.count_nonzero(delays)} of {len(delays)} trains are late."
    charts = [Chart("delay_by_train", "Delay by train", Axis("Train"), Axis("Minutes late"), series, note=note)]
    dearest = np.argsort(-costs, kind="stable")[: min(BUSIEST, np.count_nonzero(costs))]
    if len(dearest):
        unavoidable = np.minimum(alone, costs)[dearest]
        parts = {"Even if it ran alone": unavoidable, "Added in this episode": costs[dearest] - unavoidable}
        charts.append(
            bar_chart("cost_by_train", "The dearest trains", "Cost", [f"Train {train}" for train in dearest], parts)
        )
    return charts


def occupation_charts(simulation: Simulation, stays: Array, period: tuple[int, int]) -> list[Chart]:
    """Chart who holds the busiest resources when, unless no train has held any."""
    shares = utilisation(simulation, stays, period)
    busiest = np.argsort(-shares, kind="stable")[: min(BUSIEST, np.count_nonzero(shares))].tolist()
    rows = np.full(len(shares), -1)
    rows[busiest] = range(len(busiest))
    shown = stays[rows[stays["resource"]] >= 0]
    series = []
    for colour in range(len(PALETTE)):
        in_colour = shown[shown["train"] % len(PALETTE) == colour]
        x = np.column_stack(
            [in_colour["entered"] / HOUR, in_colour["left"] / HOUR, np.full(len(in_colour), np.nan)]
        ).ravel()
        hover = [
            f"Train {k}, from {since} s to {until} s" for k, since, until in in_colour[["train", "entered", "left"]]
        ]
        y = np.repeat(rows[in_colour["resource"]], 3)
        series.append(Series("", x, y, colour_of(colour), width=11, hover=np.repeat(hover, 3).tolist()))
    resources = simulation.railway.layout.resources
    names = {float(row): f"{resources[k].name} ({shares[k]:.0%})" for row, k in enumerate(busiest)}
    axes = Axis("Hours from time 0"), Axis(ticks=names, view=(len(names) - 0.4, -0.6))
    note = "Each bar is a train's stay, without its release time. A train keeps its colour."
    chart = Chart("occupation", "The busiest resources", *axes, series, 130 + 20 * len(names), wide=True, note=note)
    return [chart] if busiest else []
