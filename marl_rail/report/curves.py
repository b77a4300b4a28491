"""Learning curves, and the comparison of policies as charts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_rail.render.style import PALETTE, colour_of
from marl_rail.report.charts import GREY, PALE, RED, Axis, Chart, Series, bar_chart
from marl_rail.report.comparison import both_ways, way_text
from marl_rail.report.measure import Measure, Summaries, seeds_of, standard_error

MOSTLY_SOLVED = 0.95
OUTCOME_COLOURS = PALETTE[0], RED, GREY  # the good outcome, a deadlock, and time running out
SHARE_VIEW = -0.02, 1.02
LABELS = {
    "episode_return": "Return, mean over the trains",
    "success_rate": "Share of episodes solved",
    "arrived": "Share of the trains that arrive",
    "reward": "Reward for a meet, in minutes",
}

History = Sequence[Mapping[str, Any]]  # the rows of metrics.jsonl


def learning_curves(history: History, summaries: Summaries, measure: Measure) -> list[Chart]:
    """Chart the success rate, the measure and the return over a training. Other policies are dashed lines."""
    last_step = max((row["step"] for row in history), default=1)
    mask = f"safety mask {'on' if summaries['trained']['safety'] else 'off'}"
    charts = []

    def add(key: str, subject: str, y_axis: Axis, series: list[Series]) -> None:
        title = f"Learning curve: {subject}, {mask}"
        if series:
            charts.append(Chart(f"learning_{key}", title, Axis("Updates", view=(0, 1.02 * last_step)), y_axis, series))

    def baselines(key: str) -> list[Series]:
        return [
            Series(f"{name} (test)", [0, last_step], [summary[key]] * 2, colour_of(number), "dashes")
            for number, (name, summary) in enumerate(summaries.items())
            if name != "trained" and (measure.values_unsolved or summary["success_rate"] == 1)
        ]

    if not measure.values_unsolved and any("train/reward" in row for row in history):
        add("reward", "reward", Axis(LABELS["reward"]), _curves(history, "reward", exploring_colour=PALETTE[0]))
    else:
        shares = _curves(history, measure.success)
        if measure.values_unsolved:
            shares += baselines(measure.success)
        add(measure.success, measure.success.replace("_", " "), Axis(LABELS[measure.success], view=SHARE_VIEW), shares)
    # A mean over only the easy episodes is no yardstick.
    min_solved = 0 if measure.values_unsolved else MOSTLY_SOLVED
    means = _curves(history, measure.name, min_solved)
    add(measure.name, measure.heading, Axis(measure.unit + measure.axis_note), means + baselines(measure.name))
    if charts and min_solved:
        charts[-1].note = _gap_note(history, measure, is_empty=not means)
    add("episode_return", "return", Axis(LABELS["episode_return"]), _curves(history, "episode_return"))
    return charts


def _gap_note(history: History, measure: Measure, is_empty: bool) -> str:
    """Say why the curve of the measure has gaps, or is missing."""
    note = (
        f"The curve of {measure.heading} has points only where at least {MOSTLY_SOLVED:.0%} of the episodes were"
        " solved, since a mean over the easy ones alone would mislead."
    )
    rates = [rate for row in history for key, rate in row.items() if key.endswith("/success_rate")]
    return f"{note} It is empty, because this run solved {max(rates):.1%} at most." if is_empty and rates else note


def _curves(history: History, key: str, min_solved: float = 0, exploring_colour: str = PALE) -> list[Series]:
    """Return a metric's curves in training and in validation, where enough episodes were solved."""
    series = []
    for phase, name, colour, shape in (
        ("train", "while exploring", exploring_colour, "line"),
        ("validation", "validation", PALETTE[0], "curve"),
    ):
        column = f"{phase}/{key}"
        rows = [row for row in history if column in row and row.get(f"{phase}/success_rate", 1) >= min_solved]
        if rows:
            series.append(Series(name, [row["step"] for row in rows], [row[column] for row in rows], colour, shape))
    return series


def comparison_charts(summaries: Summaries, measure: Measure) -> list[Chart]:
    """Chart each policy's mean, and how its episodes ended unless all were solved."""
    rows = both_ways(summaries)
    names = [f"{name} (mask {'on' if summary['safety'] else 'off'}, {way_text(summary)})" for name, summary in rows]
    some_count_as_worst = any(None in summary["by_episode"] for _, summary in rows)
    charts = []
    if len(rows) > 1:
        by_seed = iter(measure.imputed([seed["by_episode"] for _, summary in rows for seed in seeds_of(summary)]))
        values = [np.array([next(by_seed) for _ in seeds_of(summary)]) for _, summary in rows]
        samples = [of_policy[0] if len(of_policy) == 1 else of_policy.mean(axis=1) for of_policy in values]
        means = np.array([sample.mean() for sample in samples])
        errors = np.nan_to_num([standard_error(sample) or 0 for sample in samples])
        title = "Policies compared, with standard errors"
        charts.append(bar_chart("comparison", title, measure.unit, names, {"": means}, errors))
        if some_count_as_worst:
            charts[0].title += "; unsolved counts as the worst solved"
    if some_count_as_worst or measure.values_unsolved:
        shares = [measure.outcome_shares(summary) for _, summary in rows]
        percent = {outcome: [100 * of_policy[outcome] for of_policy in shares] for outcome in shares[0]}
        charts.append(bar_chart("outcomes", measure.outcome_title, measure.outcome_unit, names, percent))
        for series, colour in zip(charts[-1].series, OUTCOME_COLOURS, strict=False):
            series.colour = colour
    return charts
