"""The learning curve."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from marl_rail.formats.files import write_atomically
from marl_rail.report.comparison import Summaries, measure_of

LABELS = {
    "success_rate": "Share of episodes solved",
    "mean_steps": "Steps, mean of solved episodes",
    "mean_delay": "Delay in minutes, mean of solved episodes",
}


def plot_learning_curve(path: Path, history: Sequence[Mapping[str, Any]], summaries: Summaries, title: str) -> Path:
    from matplotlib.figure import Figure  # slow to import, and needs no display

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    figure.suptitle(f"{title}, safety mask {'on' if summaries['trained']['safety'] else 'off'}", parse_math=False)
    left, right = figure.subplots(1, 2, sharex=True)
    for axes, measure in ((left, "success_rate"), (right, measure_of(summaries))):
        for phase, label, colour, marker in (
            ("train", "while exploring", "0.7", ""),
            ("validation", "validation", "C0", "o"),
        ):
            points = [(row["step"], row[f"{phase}/{measure}"]) for row in history if f"{phase}/{measure}" in row]
            if points:
                axes.plot(*zip(*points, strict=True), color=colour, marker=marker, markersize=3, label=label)
        axes.set(xlabel="Training step", ylabel=LABELS[measure])
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    for number, (name, summary) in enumerate(summaries.items()):
        # A mean over only the easy episodes is no yardstick.
        if name != "trained" and summary["success_rate"] >= 0.95:
            right.axhline(summary[measure_of(summaries)], color=f"C{number}", linestyle="--", label=f"{name} (test)")
    left.set(ylim=(-0.02, 1.02), xlim=(0, None))
    for axes in (left, right):
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    write_atomically(path, picture.getvalue())
    return path
