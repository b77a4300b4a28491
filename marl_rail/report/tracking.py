"""Metrics go to metrics.jsonl and to Weights & Biases alike, and to TensorBoard if that is asked for."""

import json
import math
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

from marl_rail.formats.files.safekeeping import backup_of, write_atomically, writing
from marl_rail.notices import some_of, warn
from marl_rail.render.animation import save_animation
from marl_rail.render.player import Clip
from marl_rail.report.comparison import both_ways
from marl_rail.report.measure import Measure, Summaries
from marl_rail.report.tensorboard import TensorBoardLog
from marl_rail.report.wandb_runs import WandbOptions, options_to_resume, tolerated, wandb_run

METRICS_FORMAT = 1
REPLAY_FRAMES = 80
REPLAY_PIXELS = 900


class Tracker:
    """A tracker logs one job. A W&B run that it has opened is finished however its `with` block ends.

    `earlier` is the folder of a run that this one resumes.
    """

    def __init__(
        self,
        folder: Path,
        options: WandbOptions,
        config: dict[str, Any],
        step: int = 0,
        earlier: Path | None = None,
        tensorboard: bool = False,
    ) -> None:
        self._path = folder / "metrics.jsonl"
        self.history = read_metrics(earlier / self._path.name, step) if earlier else []
        write_atomically(self._path, "".join(json.dumps(row) + "\n" for row in self.history))
        with ExitStack() as stack:
            self._board = stack.enter_context(closing(TensorBoardLog(folder))) if tensorboard else None
            for row in self.history:
                self._log_to_board(row)
            self._run = stack.enter_context(wandb_run(options, folder, config))
            self._wandb = sys.modules["wandb"]
            self.options = options_to_resume(options, self._run)
            for curves in ("train/*", "validation/*"):
                self._run.define_metric(curves, step_metric="step")
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._closing.__exit__(*failure)

    def log(self, metrics: Mapping[str, float]) -> None:
        """Add a row to metrics.jsonl and to the W&B run. It must have a `step`."""
        metrics = {name: value for name, value in metrics.items() if math.isfinite(value)}  # JSON has no NaN
        self.history.append({"format": METRICS_FORMAT, **metrics})
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(self.history[-1]) + "\n")
        self._log_to_board(metrics)
        with tolerated():
            # W&B drops a row whose step it has passed, as it may have in a run that is resumed or was already open.
            has_other_rows = self._run.resumed or self._run is self._wandb.run
            self._run.log(dict(metrics), step=None if has_other_rows else int(metrics["step"]), commit=True)

    def _log_to_board(self, metrics: Mapping[str, float]) -> None:
        if self._board:
            self._board.log(metrics)

    def log_table(self, name: str, columns: list[str], rows: list[list[Any]]) -> None:
        self._run.log({name: self._wandb.Table(columns=list(columns), data=rows)})

    def log_picture(self, name: str, path: Path) -> None:
        self._run.log({name: self._wandb.Image(str(path))})

    def log_outcome(
        self, summaries: Summaries, measure: Measure, curve: Path, checkpoint: Path, clip: Clip | None
    ) -> None:
        """Give W&B the final comparison, the learning curve, the checkpoint, and a replay if there is a clip."""
        if self._run.disabled:
            return
        with tolerated(), tempfile.TemporaryDirectory() as folder:
            self._log_outcome(summaries, measure, curve, checkpoint)
            if clip:
                path = Path(folder, "replay.gif")
                save_animation(path, clip.recording, clip.highlight, REPLAY_FRAMES, REPLAY_PIXELS)
                self._run.log({"replay": self._wandb.Video(str(path), format="gif")})

    def _log_outcome(self, summaries: Summaries, measure: Measure, curve: Path, checkpoint: Path) -> None:
        columns = ["safety", "in_turn", "episodes", "success_rate", "deadlock_rate", "timeout_rate"]
        columns = list(dict.fromkeys([*columns, measure.name, measure.success, "mean_return", "seconds"]))
        rows = [[name, *(summary[column] for column in columns)] for name, summary in both_ways(summaries)]
        self.log_table("comparison", ["policy", *columns], rows)
        self.log_picture("learning_curve", curve)
        self._run.summary.update({f"test/{column}": summaries["trained"][column] for column in columns})
        if at_once := summaries["trained"].get("at_once"):
            self._run.summary.update({f"test_at_once/{column}": at_once[column] for column in columns})
        self._run.log_artifact(checkpoint, name=f"checkpoint-{self._run.id}", type="model")


def read_metrics(path: Path, last_step: float) -> list[dict[str, Any]]:
    """Return the rows up to the checkpoint. A kill may have left later ones, and half of the last."""
    content = path.read_bytes() if path.is_file() else b""
    rows = []
    damaged = []
    for number, line in enumerate(content.split(b"\n"), 1):
        try:
            row = json.loads(line)
            is_valid = row["format"] == METRICS_FORMAT and {"step", "seconds"} <= row.keys()
            is_valid = is_valid and all(type(value) in (int, float) for value in row.values())
        except (ValueError, TypeError, KeyError, RecursionError):
            is_valid = False
        if is_valid and row["step"] <= last_step:
            rows.append(row)
        elif not is_valid and line.strip() and number <= content.count(b"\n"):
            damaged.append(number)
    if damaged:
        kept = backup_of(path)
        write_atomically(kept, content)
        warn(f"{path}: row {some_of(damaged)} is damaged, and is left out. The file is kept as {kept.name}.")
    return rows
