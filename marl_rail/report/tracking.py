"""Metrics go to metrics.jsonl and to Weights & Biases alike, and to TensorBoard if that is asked for."""

import json
import math
import os
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self, cast, get_args

from marl_rail.errors import InputError, naming, require_one_of
from marl_rail.formats.files.safekeeping import backup_of, write_atomically, writing
from marl_rail.notices import some_of, warn
from marl_rail.render.animation import save_animation
from marl_rail.render.player import Clip
from marl_rail.report.comparison import both_ways
from marl_rail.report.measure import Measure, Summaries
from marl_rail.report.tensorboard import TensorBoardLog

METRICS_FORMAT = 1
REPLAY_FRAMES = 80
REPLAY_PIXELS = 900
Mode = Literal["offline", "online", "disabled"]
VARIABLES = {key: f"WANDB_{key.upper()}" for key in ("mode", "project", "entity", "name", "dir")}
VARIABLES["group"] = "WANDB_RUN_GROUP"
OLD_MODES = {"dryrun": "offline", "run": "online"}


@dataclass
class WandbOptions:
    """The keys `wandb.*`."""

    mode: str = "offline"  # needs no login and no network; `wandb sync` uploads the run later
    project: str = "marl_rail"
    entity: str | None = None
    group: str | None = None
    name: str | None = None  # by default that of the run's folder
    dir: str | None = None  # in which W&B makes its own folder; by default the run's

    def __post_init__(self) -> None:
        require_one_of("wandb.mode", self.mode, get_args(Mode))

    def located(self) -> "WandbOptions":
        """Return the options with `dir` as an absolute path, so that `resume` works from any folder."""
        return replace(self, dir=self.dir and str(Path(self.dir).expanduser().resolve()))


def wandb_variables(given: Collection[str]) -> dict[str, str]:
    """Return the keys `wandb.*` that W&B's own environment variables set, apart from those that were `given`."""
    keys = {f"wandb.{key}": os.environ.get(name, "") for key, name in VARIABLES.items()}
    keys["wandb.mode"] = OLD_MODES.get(keys["wandb.mode"], keys["wandb.mode"])
    found = {key: value for key, value in keys.items() if value and key not in given}
    with naming("WANDB_MODE"):
        require_one_of("wandb.mode", found.get("wandb.mode", "offline"), get_args(Mode))
    return found


class Tracker:
    """A tracker is one W&B run, which is finished however its `with` block ends.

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
        home = Path(options.dir or folder).resolve()
        with ExitStack() as stack:
            self._board = stack.enter_context(closing(TensorBoardLog(folder))) if tensorboard else None
            for row in self.history:
                self._log_to_board(row)
            stack.enter_context(_variables(_own_variables(options.mode, home)))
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
                    dir=home,
                    config=config,
                    reinit="create_new",
                    settings=wandb.Settings(silent=options.mode != "online", console="off"),
                )
            except (wandb.Error, ValueError) as error:
                raise InputError(f"wandb.mode={options.mode}: {error}") from None
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._closing, _tolerated():
            self._run.finish(exit_code=int(failure is not None))
            # `finish` returns before W&B's service has closed the offline log. Only stopping it waits for that.
            if self._stops_service and self._wandb.run is None:
                self._wandb.teardown()

    def log(self, metrics: Mapping[str, float]) -> None:
        """Add a row to metrics.jsonl and to the W&B run. It must have a `step`."""
        metrics = {name: value for name, value in metrics.items() if math.isfinite(value)}  # JSON has no NaN
        self.history.append({"format": METRICS_FORMAT, **metrics})
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(self.history[-1]) + "\n")
        self._log_to_board(metrics)
        with _tolerated():
            self._run.log(dict(metrics), step=int(metrics["step"]))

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
        with _tolerated(), tempfile.TemporaryDirectory() as folder:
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


def _own_variables(mode: str, home: Path) -> dict[str, str]:
    """Return the settings that W&B takes only from the environment.

    Without them it would stage an offline run's artifacts in the home folder.
    """
    folders = {f"WANDB_{name.upper()}_DIR": str(home / "wandb" / name) for name in ("data", "cache")}
    homeless = not os.access(os.path.expanduser("~"), os.W_OK)  # noqa: PTH111 (Path.home raises where there is none)
    homes = {name: folder for name, folder in folders.items() if homeless and name not in os.environ}
    # The client reports its own errors over the network, offline too, unless this is set before it starts.
    offline = {"WANDB_ERROR_REPORTING": "false", "WANDB_DATA_DIR": folders["WANDB_DATA_DIR"]}
    return homes if mode == "online" else homes | offline


@contextmanager
def _variables(values: dict[str, str]) -> Iterator[None]:
    """Set these environment variables within the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _tolerated() -> Iterator[None]:
    """Turn a failure of W&B into a warning. All that it gets is in the run's folder too."""
    import wandb

    try:
        yield
    except (OSError, wandb.Error) as error:
        warn(f"W&B could not record everything: {error}")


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
