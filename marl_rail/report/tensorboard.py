"""Metrics for TensorBoard, which is an optional extra."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from marl_rail.errors import require
from marl_rail.formats.files.safekeeping import writing

FOLDER = "tensorboard"


def require_tensorboard() -> None:
    """Raise InputError unless TensorBoard is installed."""
    require(find_spec("tensorboard"), 'tensorboard=true needs the extra: pip install "marl_rail[tensorboard]"')


class TensorBoardLog:
    """A writer of the rows of metrics.jsonl as scalars, into the folder tensorboard/ of a run."""

    def __init__(self, run: Path) -> None:
        from tensorboard.summary import Writer

        self._folder = run / FOLDER
        with writing(self._folder):
            # A resumed run logs its past again, up to the checkpoint. Earlier files may reach beyond that.
            for earlier in self._folder.glob("events.out.tfevents.*"):
                earlier.unlink()
            self._writer = Writer(str(self._folder))

    def log(self, metrics: Mapping[str, float]) -> None:
        """Add a row, which must have a `step`."""
        with writing(self._folder):
            for name, value in metrics.items():
                if name not in ("format", "step"):
                    self._writer.add_scalar(name, value, int(metrics["step"]))
            self._writer.flush()

    def close(self) -> None:
        self._writer.close()
