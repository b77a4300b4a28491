"""What the console shows while a learner trains: a progress bar, and a line for each validation."""

import sys
from typing import Any, Self

from tqdm import tqdm

from marl_rail.report.measure import Measure, Summary

PERCENT = 100


class TrainingConsole:
    def __init__(self, measure: Measure, progress: float) -> None:
        self._measure = measure
        self._has_heading = False
        self._bar_ended_at: float | None = None
        interval = 1 if sys.stderr.isatty() else 10  # a log file needs few lines
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self._bar: tqdm[Any] = tqdm(
            desc="Training", total=PERCENT, initial=int(PERCENT * progress), bar_format=layout, mininterval=interval
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def show_progress(self, progress: float, updates: int, decisions_per_second: float | None) -> None:
        speed = f", {decisions_per_second:,.0f} decisions/s" if decisions_per_second else ""
        self._bar.set_postfix_str(f"{updates:,} updates{speed}", refresh=False)
        self._bar.update(int(PERCENT * progress) - self._bar.n)

    def show_validation(self, updates: int, latest: Summary, best: Summary, baseline: Summary) -> None:
        measure = self._measure
        if not self._has_heading:
            success = measure.success.replace("_", " ")
            coverage = "" if measure.values_unsolved else " of those solved"
            self._write(f"Validation on {latest['episodes']:,} episodes: {success}, and {measure.heading}{coverage}")
            self._has_heading = True
        summaries = {"latest": latest, "best": best, "safe": baseline}
        cells = [f"{name} {self._figures(summary)}" for name, summary in summaries.items()]
        self._write(" | ".join([f"{updates:>7,} updates", *cells]))

    def _figures(self, summary: Summary) -> str:
        mean = summary[self._measure.name]
        mean_text = "-" if mean is None else f"{mean:.{self._measure.digits}f}"
        return f"{summary[self._measure.success]:6.1%} {mean_text:>5}"

    def _write(self, line: str) -> None:
        if sys.stderr.isatty():
            self._bar.write(line, file=sys.stderr)
            return
        start = "\n" if self._bar.last_print_t != self._bar_ended_at else ""  # the bar leaves its line open
        self._bar_ended_at = self._bar.last_print_t
        print(start + line, file=sys.stderr)
