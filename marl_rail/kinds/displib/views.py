"""Charts of an episode on a DISPLIB problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from marl_rail.kinds.displib.sim.operations import costs_alone
from marl_rail.railway.model import Railway
from marl_rail.render.style import PALETTE, colour_of
from marl_rail.render.waits import waiting_caused
from marl_rail.report.charts import PALE, RED, Axis, Chart, Series, bar_chart
from marl_rail.report.views.stays import ShownEpisode, utilisation
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

BUSIEST = 20
HOUR = 3600


class _Span(NamedTuple):
    """A train holds a resource, or waits for it, from one second to another."""

    train: int
    resource: int
    since: int
    until: int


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
    """Chart the delay of every train, however many there are, and the costs of the costliest ones."""
    delays = train_delays(simulation)
    costs = simulation.state.trains["delay"]
    trains = np.arange(len(costs))
    alone = costs_alone(simulation.rulebook)
    hover = [f"Train {train}: {delays[train]} s late, cost {costs[train]}" for train in trains]
    stems = np.repeat(trains, 3), np.ravel([(0, delay / 60, np.nan) for delay in delays])
    names = [train.name for train in simulation.railway.trains]
    series = [
        Series("", *stems, PALE),
        Series("", trains, delays / 60, PALETTE[0], "circles", 1.2, hover, trains=names),
    ]
    note = f"{np.count_nonzero(delays)} of {len(delays)} trains are late."
    charts = [Chart("delay_by_train", "Delay by train", Axis("Train"), Axis("Minutes late"), series, note=note)]
    costliest = np.argsort(-costs, kind="stable")[: min(BUSIEST, np.count_nonzero(costs))]
    if len(costliest):
        unavoidable = np.minimum(alone, costs)[costliest]
        parts = {"Even if it ran alone": unavoidable, "Added in this episode": costs[costliest] - unavoidable}
        labels = [f"Train {train}" for train in costliest]
        chart = bar_chart("cost_by_train", "The costliest trains", "Cost", labels, parts)
        for bars in chart.series:
            bars.trains = [names[train] for train in costliest]
        charts.append(chart)
    return charts


def occupation_charts(episode: ShownEpisode) -> list[Chart]:
    """Chart who holds the worst bottlenecks when, and who waits for them, unless no train has held any resource."""
    railway = episode.simulation.railway
    shares = utilisation(episode.simulation, episode.stays, episode.period)
    caused = waiting_caused(episode.waits, len(shares))
    ranked = [resource for resource in np.lexsort((-shares, -caused)).tolist() if shares[resource] or caused[resource]]
    rows = {resource: row for row, resource in enumerate(ranked[:BUSIEST])}
    if not rows:
        return []
    held = _holdings(episode.stays[np.isin(episode.stays["resource"], list(rows))])
    stays = _spans(railway, held, rows, "")
    stays.colours = [colour_of(span.train) for span in held]
    stays.labels = stays.trains
    stays.width = 0.62
    series = [stays]
    waited = [_Span(wait.train, wait.wanted, wait.since, wait.until) for wait in episode.waits if wait.wanted in rows]
    if waited:
        waits = _spans(railway, waited, {resource: row + 0.44 for resource, row in rows.items()}, " waits")
        series.append(replace(waits, name="A train waits for it", colour=RED, width=0.2))
    resources = railway.layout.resources
    names = {float(row): f"{resources[resource].name} ({caused[resource]} s)" for resource, row in rows.items()}
    x = Axis("Hours from time 0", ticks_in_a_unit=HOUR)
    y = Axis("Resource (waiting caused)", names, (len(names) - 0.3, -0.6))
    note = "Each bar is a train's stay, without its release time. Drag to zoom, and click a bar to choose its train."
    height = max(300, 130 + 26 * len(names))
    return [Chart("occupation", "Who holds the bottlenecks", x, y, series, height, wide=True, note=note)]


def _holdings(stays: Array) -> list[_Span]:
    """Join the stays in which a train keeps a resource from one operation to the next."""
    spans = list[_Span]()
    for row in sorted(stays[["train", "resource", "entered", "left"]].tolist()):
        span = _Span(*row)
        if spans and (spans[-1].train, spans[-1].resource, spans[-1].until) == (span.train, span.resource, span.since):
            span = span._replace(since=spans.pop().since)
        spans.append(span)
    return spans


def _spans(railway: Railway, spans: Sequence[_Span], heights: Mapping[int, float], verb: str) -> Series:
    trains = [railway.trains[span.train].name for span in spans]
    return Series(
        "",
        [span.since / HOUR for span in spans],
        [heights[span.resource] for span in spans],
        kind="spans",
        hover=[f"Train {span.train}{verb}, from {span.since} s to {span.until} s" for span in spans],
        ends=[span.until / HOUR for span in spans],
        trains=trains,
    )
