"""The table and the plot of a multirun, across its seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.render.look import PALETTE, colour_of
from marl_rail.report.charts import GREY, Axis, Chart, Series
from marl_rail.report.comparison import way_text
from marl_rail.report.curves import LABELS
from marl_rail.report.measure import Measure

Row = Mapping[str, Any]
Measures = Mapping[str, Measure]  # those that the rows have, by name
History = Sequence[Mapping[str, float]]


def _name(row: Row) -> str:
    return str(row["setting"] if row["policy"] == "trained" and row["setting"] else f"{row['policy']} {row['setting']}")


def _cells(figures: Row | None, shape: str) -> list[str]:
    if not figures:
        return ["-"] * 3
    interval = " to ".join(f"{end:{shape}}" for end in figures["mean_interval"] or ()) or "-"
    return [f"{figures['mean']:{shape}}", f"{figures['iqm']:{shape}}", interval]


def _success(measures: Measures) -> str:
    """Return the key of the share that went well. Rows with different measures have only the solved share in common."""
    keys = {measure.success for measure in measures.values()}
    return keys.pop() if len(keys) == 1 else Measure.success


def seed_rows(rows: Sequence[Row], measures: Measures) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table across seeds."""
    success = _success(measures)
    counts_episodes = success == Measure.success
    header = ["policy", "mask", "choose", "seeds"]
    header += ["solved", "IQM", "interval", "time-out"] if counts_episodes else [success, "IQM", "interval"]
    header += [" or ".join(measure.heading.removeprefix("mean ") for measure in measures.values()), "IQM", "interval"]
    table = []
    for row in rows:
        cells = [_name(row).strip(), "on" if row["safety"] else "off", way_text(row), str(len(row["seeds"]))]
        cells += _cells(row[success], ".1%")
        if counts_episodes:
            cells.append(f"{row['timeout_rate']['mean']:.1%}")
        measure = measures[row["measure"]]
        cells += _cells(row[measure.name], f".{measure.digits}f")
        table.append(cells)
    return header, table


def seed_charts(rows: Sequence[Row], measures: Measures, histories: Mapping[str, Sequence[History]]) -> list[Chart]:
    """Chart each seed's validation, then the share that went well and each measure, with their intervals."""
    success = _success(measures)
    charts = [_curves(histories), _intervals(success, "Test episodes", LABELS[success], rows)]
    for name, measure in measures.items():
        title = "Test episodes" if measure.values_unsolved else "Unsolved counts as the worst solved"
        shown = [row for row in rows if row.get(name)]
        if shown:
            charts.append(_intervals(name, title, measure.unit, shown))
    return charts


def _intervals(key: str, title: str, unit: str, rows: Sequence[Row]) -> Chart:
    figures = [row[key] for row in rows]
    at = np.arange(len(rows))
    seeds = [(value, index + 0.2) for index, figure in enumerate(figures) for value in figure["by_seed"]]
    ends = [end for figure in figures for end in (*(figure["mean_interval"] or (np.nan, np.nan)), np.nan)]
    series = [
        Series("a seed", [value for value, _ in seeds], [y for _, y in seeds], GREY, "crosses", 0.8),
        Series("95% interval", ends, np.repeat(at, 3), PALETTE[0], width=3),
        Series("mean", [figure["mean"] for figure in figures], at, PALETTE[0], "circles", 1.2),
        Series("IQM", [figure["iqm"] for figure in figures], at - 0.2, PALETTE[1], "squares", 1),
    ]
    names = {float(index): f"{_name(row).strip()}, {way_text(row)}" for index, row in enumerate(rows)}
    return Chart(f"seeds_{key}", title, Axis(unit), Axis(ticks=names, view=(len(rows) - 0.4, -0.6)), series)


def _curves(histories: Mapping[str, Sequence[History]]) -> Chart:
    key = "validation/episode_return"
    series = []
    for number, (setting, runs) in enumerate(histories.items()):
        curves = [np.array([(row["step"], row[key]) for row in run if key in row]).reshape(-1, 2).T for run in runs]
        curves = [curve for curve in curves if curve.size]
        if curves:
            series += [Series("", x, y, colour_of(number), width=0.5) for x, y in curves]
            steps = np.linspace(max(curve[0, 0] for curve in curves), min(curve[0, -1] for curve in curves), 50)
            mean = np.mean([np.interp(steps, *curve) for curve in curves], axis=0)
            series.append(Series(setting or "mean of the seeds", steps, mean, colour_of(number), width=2.5))
    return Chart("seeds_curves", "Validation, each seed", Axis("Updates"), Axis(LABELS["episode_return"]), series)
