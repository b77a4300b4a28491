"""Learning curves, and the comparison of policies as charts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.render.look import PALETTE, colour_of
from marl_rail.report.charts import PALE, Axis, Chart, Series, bar_chart
from marl_rail.report.comparison import Summaries, both_ways, measure_of, way_text

MOSTLY_SOLVED = 0.95
LABELS = {
    "episode_return": "Return, mean over the trains",
    "success_rate": "Share of episodes solved",
    "mean_steps": "Ticks, mean of solved episodes",
    "mean_delay": "Delay in minutes, mean of solved episodes",
    "objective": "Cost, mean of solved episodes",
    "waiting_per_day": "Minutes of waiting a day",
    "score": "Score, mean over the levels",
    "arrived": "Share of the trains that arrive",
    "reward": "Reward for a meet, in minutes",
}


def learning_curves(history: Sequence[Mapping[str, Any]], summaries: Summaries) -> list[Chart]:
    charts, measure = [], measure_of(summaries)
    covers_all = measure == "score"
    success = "arrived" if covers_all else "reward" if any("train/reward" in row for row in history) else "success_rate"
    for key in (success, measure, "episode_return"):
        series = []
        for phase, name, colour, kind in (
            ("train", "while exploring", PALE, "line"),
            ("validation", "validation", PALETTE[0], "curve"),
        ):
            # A mean over only the easy episodes is no yardstick.
            least = MOSTLY_SOLVED if key == measure and not covers_all else 0
            rows = [row for row in history if row.get(f"{phase}/success_rate", 1) >= least]
            if points := [(row["step"], row[f"{phase}/{key}"]) for row in rows if f"{phase}/{key}" in row]:
                x, y = zip(*points, strict=True)
                series.append(Series(name, x, y, PALETTE[0] if key == "reward" else colour, kind))
        last = max((row["step"] for row in history), default=1)
        for number, (name, summary) in enumerate(summaries.items()):
            if key in (measure, "arrived") and name != "trained" and (covers_all or summary["success_rate"] == 1):
                series.append(Series(f"{name} (test)", [0, last], [summary[key]] * 2, colour_of(number), "dashes"))
        y_axis = Axis(LABELS[key], view=(-0.02, 1.02) if key in ("success_rate", "arrived") else None)
        title = f"Learning curve, safety mask {'on' if summaries['trained']['safety'] else 'off'}"
        if series:
            charts.append(Chart(f"learning_{key}", title, Axis("Updates", view=(0, 1.02 * last)), y_axis, series))
    return charts


def charged(by_episode: Sequence[Sequence[float | None]]) -> list[Any]:
    """Each policy's episodes. An unsolved one counts as the worst of all that any policy has solved."""
    worst = max((value for own in by_episode for value in own if value is not None), default=np.nan)
    return [np.array([worst if value is None else value for value in own], float) for own in by_episode]


def comparison_charts(summaries: Summaries) -> list[Chart]:
    measure, own = measure_of(summaries), [summary for _, summary in both_ways(summaries)]
    names = [
        f"{name} (mask {'on' if each['safety'] else 'off'}, {way_text(each)})" for name, each in both_ways(summaries)
    ]
    values, charts = charged([summary["by_episode"] for summary in own]), []
    some_fail = measure != "score" and any(summary["success_rate"] < 1 for summary in own)
    if len(names) > 1:
        means = np.array([each.mean() for each in values])
        errors = np.nan_to_num([each.std(ddof=1) / np.sqrt(len(each)) if len(each) > 1 else 0 for each in values])
        unit = LABELS[measure].removesuffix(", mean of solved episodes")
        if some_fail:
            unit += "; an unsolved episode counts as the worst solved one"
        charts.append(
            bar_chart("comparison", "Policies compared, with standard errors", unit, names, {"": means}, errors)
        )
    if measure == "score":
        shares = {key.capitalize(): [100 * summary[key] for summary in own] for key in ("arrived", "deadlocked")}
        shares["Still running, or outside"] = [100 * (1 - each["arrived"] - each["deadlocked"]) for each in own]
        charts.append(bar_chart("outcomes", "What became of the trains", "Trains, %", names, shares))
    if some_fail:
        fates = {"Solved": "success_rate", "Deadlock": "deadlock_rate", "Time-out": "timeout_rate"}
        shares = {name: [100 * summary[key] for summary in own] for name, key in fates.items()}
        charts.append(bar_chart("outcomes", "How the episodes ended", "Episodes, %", names, shares))
    if measure == "mean_steps" and len(steps := [n for each in own for n in each["by_episode"] if n is not None]) > 50:
        edges = np.unique(np.linspace(min(steps), np.percentile(steps, 99) + 1, 40).astype(int))
        series = []
        for number, (name, summary) in enumerate(summaries.items()):
            counts = np.histogram([n for n in summary["by_episode"] if n is not None], edges - 0.5)[0]
            outline = np.repeat(edges - 0.5, 2), np.pad(np.repeat(100 * counts / summary["episodes"], 2), 1)
            series.append(Series(name, *outline, colour_of(number)))
        charts.append(Chart("steps", "Ticks needed", Axis("Ticks"), Axis("Episodes, %"), series))
    return charts
