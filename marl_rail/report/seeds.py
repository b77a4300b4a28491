"""The table and the plot of a multirun, across its seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.render.look import PALETTE, colour_of
from marl_rail.report.charts import GREY, Axis, Chart, Series
from marl_rail.report.comparison import way_text
from marl_rail.report.curves import LABELS

Row = Mapping[str, Any]
History = Sequence[Mapping[str, float]]


def _name(row: Row) -> str:
    return str(row["setting"] if row["policy"] == "trained" and row["setting"] else f"{row['policy']} {row['setting']}")


def _cells(figures: Row | None, shape: str) -> list[str]:
    if not figures:
        return ["-"] * 3
    interval = " to ".join(f"{end:{shape}}" for end in figures["mean_interval"] or ()) or "-"
    return [f"{figures['mean']:{shape}}", f"{figures['iqm']:{shape}}", interval]


def _success(rows: Sequence[Row]) -> str:
    return "arrived" if all("arrived" in row for row in rows) else "success_rate"


def seed_rows(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    measures = " or ".join(
        dict.fromkeys(row["measure"].removeprefix("mean_").replace("_", " ").replace("steps", "ticks") for row in rows)
    )
    success, by_episode = _success(rows), _success(rows) == "success_rate"
    outcomes = ["solved", "IQM", "interval", "time-out"] if by_episode else ["arrived", "IQM", "interval"]
    return ["policy", "mask", "choose", "seeds", *outcomes, measures, "IQM", "interval"], [
        [
            *(_name(row).strip(), "on" if row["safety"] else "off", way_text(row), str(len(row["seeds"]))),
            *_cells(row[success], ".1%"),
            *[f"{row['timeout_rate']['mean']:.1%}"] * by_episode,
            *_cells(row[row["measure"]], ".4f" if row["measure"] == "score" else ".2f"),
        ]
        for row in rows
    ]


def seed_charts(rows: Sequence[Row], histories: Mapping[str, Sequence[History]]) -> list[Chart]:
    charts = [_curves(histories)]
    for key in (_success(rows), *dict.fromkeys(row["measure"] for row in rows)):
        if shown := [row for row in rows if row.get(key)]:
            charts.append(_intervals(key, shown))
    return charts


def _intervals(key: str, rows: Sequence[Row]) -> Chart:
    figures, at = [row[key] for row in rows], np.arange(len(rows))
    seeds = [(value, k + 0.2) for k, own in enumerate(figures) for value in own["by_seed"]]
    ends = [end for own in figures for end in (*(own["mean_interval"] or (np.nan, np.nan)), np.nan)]
    series = [
        Series("a seed", [value for value, _ in seeds], [y for _, y in seeds], GREY, "crosses", 0.8),
        Series("95% interval", ends, np.repeat(at, 3), PALETTE[0], width=3),
        Series("mean", [own["mean"] for own in figures], at, PALETTE[0], "circles", 1.2),
        Series("IQM", [own["iqm"] for own in figures], at - 0.2, PALETTE[1], "squares", 1),
    ]
    names = {float(k): f"{_name(row).strip()}, {way_text(row)}" for k, row in enumerate(rows)}
    title = "Test episodes" if key in ("success_rate", "arrived", "score") else "Unsolved counts as the worst solved"
    unit = LABELS[key].removesuffix(", mean of solved episodes")
    return Chart(f"seeds_{key}", title, Axis(unit), Axis(ticks=names, view=(len(rows) - 0.4, -0.6)), series)


def _curves(histories: Mapping[str, Sequence[History]]) -> Chart:
    key, series = "validation/episode_return", []
    for number, (setting, runs) in enumerate(histories.items()):
        curves = [np.array([(row["step"], row[key]) for row in run if key in row]).reshape(-1, 2).T for run in runs]
        if curves := [curve for curve in curves if curve.size]:
            series += [Series("", x, y, colour_of(number), width=0.5) for x, y in curves]
            steps = np.linspace(max(curve[0, 0] for curve in curves), min(curve[0, -1] for curve in curves), 50)
            mean = np.mean([np.interp(steps, *curve) for curve in curves], axis=0)
            series.append(Series(setting or "mean of the seeds", steps, mean, colour_of(number), width=2.5))
    return Chart("seeds_curves", "Validation, each seed", Axis("Updates"), Axis(LABELS["episode_return"]), series)
