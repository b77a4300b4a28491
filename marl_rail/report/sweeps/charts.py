"""The charts of a sweep, with bootstrap confidence intervals over its seeds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.render.style import PALETTE, colour_of
from marl_rail.report.charts import GREY, Axis, Chart, Series
from marl_rail.report.comparison import way_text
from marl_rail.report.curves import LABELS, SHARE_VIEW, History
from marl_rail.report.sweeps.statistics import mean_curve
from marl_rail.report.sweeps.tables import Measures, Row, short, short_setting, success_key
from marl_rail.sim.tables import Array

MAX_LINES = 8
MAX_PROFILES = 3
CURVE_POINTS = 50
MAX_VALUES = 12  # of the key along the axis
LINE_OFFSET = 0.25  # of the lines around one value of the key, so that their intervals do not hide each other


def sweep_charts(rows: Sequence[Row], swept: Sequence[str], measures: Measures) -> list[Chart]:
    """Chart the success rate and each measure: along a swept key if they suit that, or else row by row."""
    success = success_key(measures)
    metrics = {success: (success.replace("_", " ").capitalize(), LABELS[success])}
    for name, measure in measures.items():
        note = "" if measure.values_unsolved else "; unsolved counts as the worst solved"
        metrics[name] = measure.heading.capitalize() + note, measure.unit
    axis_key = _axis_key(rows, swept)
    charts = []
    for metric, (title, unit) in metrics.items():
        shown = [row for row in rows if row.get(metric)]
        if shown and axis_key:
            charts.append(_along_key(metric, title, unit, shown, axis_key))
        elif shown:
            charts.append(_row_by_row(metric, title, unit, shown))
    return charts


def _number(value: str) -> float | None:
    try:
        return float(value)
    except ValueError:
        return None


def _values_of(rows: Sequence[Row], key: str) -> list[str]:
    """Return the values that a key takes, in their order if they are numbers."""
    values = list(dict.fromkeys(row["keys"][key] for row in rows if key in row["keys"]))
    return values if None in map(_number, values) else sorted(values, key=float)


def _axis_key(rows: Sequence[Row], swept: Sequence[str]) -> str | None:
    """Return the key for the horizontal axis: one with numbers if there is any. A sweep that is no grid has none."""
    suitable = [
        key for key in swept if len(_values_of(rows, key)) <= MAX_VALUES and len(_lines(rows, key)) <= MAX_LINES
    ]
    return min(suitable, key=lambda key: None in map(_number, _values_of(rows, key)), default=None)


def row_name(row: Row, rows: Sequence[Row], without: str | None = None) -> str:
    """Name a row by what sets it apart from the others."""
    setting = short_setting({key: value for key, value in row["keys"].items() if key != without})
    name = setting if row["policy"] == "trained" and setting else f"{row['policy']} {setting}".strip()
    ways = {each["in_turn"] for each in rows if each["policy"] == row["policy"]}
    return f"{name}, {way_text(row)}" if len(ways) > 1 else name


def _lines(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    lines = defaultdict(list)
    for row in rows:
        lines[row_name(row, rows, without=key)].append(row)
    return lines


def _interval_ends(metrics: Sequence[Row]) -> list[float]:
    """Return the ends of each interval, with a break after it."""
    return [end for metric in metrics for end in (*(metric["mean_interval"] or (np.nan, np.nan)), np.nan)]


def _along_key(metric: str, title: str, unit: str, rows: Sequence[Row], key: str) -> Chart:
    """Draw a line for each policy and setting. A baseline that does not depend on the key is a horizontal one."""
    values = _values_of(rows, key)
    shape = "circles" if None in map(_number, values) else "curve"
    lines = _lines(rows, key)
    series = []
    for number, (name, own) in enumerate(lines.items()):
        by_value = {row["keys"].get(key): row[metric] for row in own}
        points = {place: by_value.get(value, by_value.get(None)) for place, value in enumerate(values)}
        metrics = [point for point in points.values() if point]
        offset = LINE_OFFSET * ((number + 0.5) / len(lines) - 0.5)
        at = np.array([place for place, point in points.items() if point]) + offset
        means = [each["mean"] for each in metrics]
        series.append(Series(name, at, means, colour_of(number), "dashes" if None in by_value else shape))
        series.append(Series("", np.repeat(at, 3), _interval_ends(metrics), colour_of(number), width=2.5))
    series.append(Series("95% interval", [np.nan], [np.nan], GREY, width=2.5))
    x = Axis(key, {place: short(value) for place, value in enumerate(values)}, (-0.5, len(values) - 0.5))
    return Chart(f"seeds_{metric}", title, x, Axis(unit), series)


def _row_by_row(metric: str, title: str, unit: str, rows: Sequence[Row]) -> Chart:
    metrics = [row[metric] for row in rows]
    at = np.arange(len(rows))
    seeds = [(value, index + 0.2) for index, each in enumerate(metrics) for value in each["by_seed"]]
    series = [
        Series("a seed", [value for value, _ in seeds], [y for _, y in seeds], GREY, "crosses", 0.8),
        Series("95% interval", _interval_ends(metrics), np.repeat(at, 3), PALETTE[0], width=3),
        Series("mean", [each["mean"] for each in metrics], at, PALETTE[0], "circles", 1.2),
        Series("IQM", [each["iqm"] for each in metrics], at - 0.2, PALETTE[1], "squares", 1),
    ]
    y = Axis(ticks={float(index): row_name(row, rows) for index, row in enumerate(rows)}, view=(len(rows) - 0.4, -0.6))
    return Chart(f"seeds_{metric}", title, Axis(unit), y, series, height=max(380, 100 + 18 * len(rows)))


def improvement_charts(pairs: Sequence[Mapping[str, Any]], rows: Sequence[Row]) -> list[Chart]:
    """Chart the probability of improvement of those pairs of rows in which at least one has several seeds."""
    pairs = [pair for pair in pairs if pair["interval"]][:MAX_VALUES]
    if not pairs:
        return []
    at = np.arange(len(pairs))
    ends = [end for pair in pairs for end in (*pair["interval"], np.nan)]
    series = [
        Series("no difference", [0.5, 0.5], [-0.6, len(pairs) - 0.4], GREY, "dashes"),
        Series("95% interval", ends, np.repeat(at, 3), PALETTE[0], width=3),
        Series("probability", [pair["probability"] for pair in pairs], at, PALETTE[0], "circles", 1.2),
    ]
    leaders = list(dict.fromkeys(row_name(rows[pair["row"]], rows) for pair in pairs))
    subject = leaders[0] if len(leaders) == 1 else "each railway's first row"
    names = {float(index): row_name(rows[pair["over"]], rows) for index, pair in enumerate(pairs)}
    x = Axis("Probability of improvement", view=SHARE_VIEW)
    y = Axis(ticks=names, view=(len(pairs) - 0.4, -0.6))
    return [Chart("seeds_improvement", f"How likely {subject} is to beat the others", x, y, series)]


def _line_with_band(name: str, x: Any, curve: Mapping[str, Any], colour: str) -> list[Series]:
    return [
        Series("", x, curve["low"], colour, "band", ends=curve["high"]),
        Series(name, x, curve["mean"], colour, width=2),
    ]


def profile_charts(railways: Sequence[Sequence[Row]], measures: Measures) -> list[Chart]:
    """Chart the performance profiles of the first few railways' rows."""
    charts = []
    for rows in railways[:MAX_PROFILES]:
        measure = measures[rows[0]["measure"]]
        series = []
        for number, row in enumerate(rows[:MAX_LINES]):
            profile = row["profile"]
            series += _line_with_band(row_name(row, rows), profile["thresholds"], profile, colour_of(number))
        y = Axis(
            f"Share of episodes with {'at least' if measure.higher_is_better else 'at most'} that", view=SHARE_VIEW
        )
        charts.append(Chart("seeds_profile", "Performance profile, with 95% intervals", Axis(measure.unit), y, series))
    return charts


def validation_curves(histories: Mapping[str, Sequence[History]]) -> list[Chart]:
    """Chart the validation of the first settings, as the mean over the seeds with its interval.

    Updates differ in size between learners, so the axis counts decisions if all of them have logged those.
    """
    shown = dict(list(histories.items())[:MAX_LINES])
    has_decisions = all(run and "train/decisions" in run[-1] for runs in shown.values() for run in runs)
    x_key, x_title = ("train/decisions", "Decisions in training") if has_decisions else ("step", "Updates")
    charts = []
    for key in ("success_rate", "arrived", "episode_return"):
        series = []
        for number, (setting, runs) in enumerate(shown.items()):
            curves = [_points(run, x_key, f"validation/{key}") for run in runs]
            if curves := [curve for curve in curves if curve.size]:
                start = max(curve[0, 0] for curve in curves)
                x = np.linspace(start, max(start, min(curve[0, -1] for curve in curves)), CURVE_POINTS)
                mean = mean_curve(np.array([np.interp(x, *curve) for curve in curves]))
                series += _line_with_band(setting or "mean of the seeds", x, mean, colour_of(number))
        if series:
            title = "Learning curves in validation, with 95% intervals"
            charts.append(Chart(f"seeds_curves_{key}", title, Axis(x_title), Axis(LABELS[key]), series))
    return charts


def _points(run: History, x_key: str, y_key: str) -> Array:
    """Return the x and the y of the rows that have both."""
    return np.array([(row[x_key], row[y_key]) for row in run if x_key in row and y_key in row]).reshape(-1, 2).T
