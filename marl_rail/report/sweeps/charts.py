"""The charts of a sweep, with bootstrap confidence intervals over its seeds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from marl_rail.render.style import PALETTE, colour_of
from marl_rail.report.charts import GREY, Axis, Chart, Series
from marl_rail.report.comparison import way_text
from marl_rail.report.curves import LABELS, History
from marl_rail.report.sweeps.tables import Measures, Row, short, short_setting, success_key

MAX_LINES = 8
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


def _name(row: Row, rows: Sequence[Row], without: str | None = None) -> str:
    """Name a row by what sets it apart from the others."""
    setting = short_setting({key: value for key, value in row["keys"].items() if key != without})
    name = setting if row["policy"] == "trained" and setting else f"{row['policy']} {setting}".strip()
    ways = {each["in_turn"] for each in rows if each["policy"] == row["policy"]}
    return f"{name}, {way_text(row)}" if len(ways) > 1 else name


def _lines(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    lines = defaultdict(list)
    for row in rows:
        lines[_name(row, rows, without=key)].append(row)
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
    y = Axis(ticks={float(index): _name(row, rows) for index, row in enumerate(rows)}, view=(len(rows) - 0.4, -0.6))
    return Chart(f"seeds_{metric}", title, Axis(unit), y, series, height=max(380, 100 + 18 * len(rows)))


def validation_curves(histories: Mapping[str, Sequence[History]]) -> list[Chart]:
    """Chart the validation of each run of the first settings, and its mean over the seeds, unless none was trained."""
    key = "validation/episode_return"
    series = []
    for number, (setting, runs) in enumerate(list(histories.items())[:MAX_LINES]):
        curves = [np.array([(row["step"], row[key]) for row in run if key in row]).reshape(-1, 2).T for run in runs]
        curves = [curve for curve in curves if curve.size]
        if curves:
            series += [Series("", x, y, colour_of(number), width=0.5) for x, y in curves]
            steps = np.linspace(max(curve[0, 0] for curve in curves), min(curve[0, -1] for curve in curves), 50)
            mean = np.mean([np.interp(steps, *curve) for curve in curves], axis=0)
            series.append(Series(setting or "mean of the seeds", steps, mean, colour_of(number), width=2.5))
    chart = Chart("seeds_curves", "Validation, each seed", Axis("Updates"), Axis(LABELS["episode_return"]), series)
    return [chart] if series else []
