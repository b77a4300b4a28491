"""Metrics go to metrics.jsonl and to Weights & Biases alike."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, cast

from marl_rail.errors import InputError, require_one_of
from marl_rail.formats.files import write_atomically
from marl_rail.formats.text import read_text
from marl_rail.report.comparison import Summaries, both_ways, measure_of

METRICS_FORMAT = 1
Mode = Literal["offline", "online", "disabled"]


@dataclass
class WandbOptions:
    mode: str = "offline"  # needs no login and no network; `wandb sync` uploads the run later
    project: str = "marl_rail"
    entity: str | None = None
    group: str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        require_one_of("wandb.mode", self.mode, ("offline", "online", "disabled"))


class Tracker:
    """One W&B run, finished however the `with` block ends. `earlier` is the folder of a run that this one resumes."""

    def __init__(
        self, folder: Path, options: WandbOptions, config: dict[str, Any], step: int = 0, earlier: Path | None = None
    ) -> None:
        self._path = folder / "metrics.jsonl"
        self.history = _read_metrics(earlier / self._path.name, step) if earlier else []
        if options.mode != "online":
            # The client reports its own errors over the network, offline too, unless this is set before it starts.
            os.environ["WANDB_ERROR_REPORTING"] = "false"
        import wandb

        self._wandb = wandb
        self._stops_service = options.mode != "online" and "WANDB_SERVICE" not in os.environ
        try:
            self._run = wandb.init(
                mode=cast(Mode, options.mode),
                project=options.project,
                entity=options.entity,
                group=options.group,
                name=options.name or folder.resolve().name,
                dir=folder.resolve(),
                config=config,
                reinit="create_new",
                settings=wandb.Settings(silent=options.mode != "online", console="off"),
            )
        except wandb.Error as error:
            raise InputError(f"wandb.mode={options.mode}: {error}") from None
        write_atomically(self._path, "".join(json.dumps(row) + "\n" for row in self.history))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._run.finish(exit_code=int(failure is not None))
        # `finish` returns before W&B's service has closed the offline log. Only stopping the service waits for that.
        if self._stops_service and self._wandb.run is None:
            self._wandb.teardown()

    def log(self, figures: Mapping[str, float]) -> None:
        self.history.append({"format": METRICS_FORMAT, **figures})
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(self.history[-1]) + "\n")
        self._run.log(dict(figures), step=int(figures["step"]))

    def log_table(self, name: str, columns: list[str], rows: list[list[Any]]) -> None:
        self._run.log({name: self._wandb.Table(columns=list(columns), data=rows)})

    def log_picture(self, name: str, path: Path) -> None:
        self._run.log({name: self._wandb.Image(str(path))})

    def log_outcome(self, summaries: Summaries, curve: Path, checkpoint: Path) -> None:
        columns = ["safety", "in_turn", "episodes", "success_rate", "deadlock_rate", "timeout_rate"]
        columns += [measure_of(summaries), *["arrived"] * ("arrived" in summaries["trained"]), "mean_return", "seconds"]
        rows = [[name, *(summary[column] for column in columns)] for name, summary in both_ways(summaries)]
        self.log_table("comparison", ["policy", *columns], rows)
        self.log_picture("learning_curve", curve)
        self._run.summary.update({f"test/{column}": summaries["trained"][column] for column in columns})
        if at_once := summaries["trained"].get("at_once"):
            self._run.summary.update({f"test_at_once/{column}": at_once[column] for column in columns})
        self._run.log_artifact(checkpoint, name=f"checkpoint-{self._run.id}", type="model")


def _read_metrics(path: Path, last_step: int) -> list[dict[str, Any]]:
    """The rows up to the checkpoint. A kill may have left later ones, and half of the last."""
    rows = []
    for line in read_text(path).splitlines() if path.exists() else []:
        try:
            row = json.loads(line)
        except json.JSONDecodeError:
            continue
        if isinstance(row, dict) and row.get("step", 0) <= last_step:
            rows.append(row)
    return rows
