"""What a multirun needs beyond a single job: its folder, its launcher, and a note from each job."""

import math
import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from marl_rail.cli.quoting import quoted
from marl_rail.errors import InputError, require
from marl_rail.formats.sweep_jobs import FILE_NAME, SweepJob, read_job, write_job
from marl_rail.runtime.cluster import connect, join_as_worker

MULTIRUN = re.compile(r"-m|--m\w*|\+*hydra\.mode=.?MULTIRUN.?")  # argparse takes any abbreviation


class SweepFolder(Callback):
    """This callback notes where a multirun writes, which Hydra tells only its callbacks."""

    found: ClassVar["SweepFolder | None"] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.folder = Path(config.out or config.hydra.sweep.dir).expanduser()
        self._earlier = self._notes()
        SweepFolder.found = self

    def _notes(self) -> set[tuple[Path, int]]:
        paths = self.folder.glob(f"*/{FILE_NAME}")
        return {(path.parent, path.stat().st_mtime_ns) for path in paths if path.parent.name.isdigit()}

    def jobs(self) -> list[SweepJob]:
        """Return the jobs that have finished since the multirun began."""
        folders = [folder for folder, _ in self._notes() - self._earlier]
        return [read_job(folder) for folder in sorted(folders, key=lambda folder: int(folder.name))]


def is_multirun() -> bool:
    """Tell whether the command line asks Hydra for a multirun."""
    return any(MULTIRUN.fullmatch(word) for word in sys.argv[1:])


def prepare_multirun() -> None:
    """Complete the quoted command line of a multirun, before Hydra reads it."""
    lacks_optuna = "hydra/sweeper=optuna" in sys.argv and not find_spec("hydra_plugins.hydra_optuna_sweeper")
    require(not lacks_optuna, 'hydra/sweeper=optuna needs the extra: pip install "marl_rail[optuna]"')
    _send_hydra_to_out()
    _choose_launcher()


def _send_hydra_to_out() -> None:
    """Have Hydra and its sweeper write their own files into `out`, and so keep the best keys beside the runs."""
    positions = [position for position, word in enumerate(sys.argv) if word.startswith("out=")]
    if not positions or any(word.lstrip("+").startswith("hydra.sweep.dir=") for word in sys.argv):
        return
    (out,) = OverridesParser.create().parse_overrides([sys.argv[positions[-1]]])
    if out.is_sweep_override() or not out.value():
        return
    folder = Path(str(out.value()).replace("\\${", "${")).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"out={folder}: cannot write there: {cause}") from None
    require(os.access(folder, os.W_OK), f"out={folder}: cannot write there: Permission denied")
    word = quoted(f"out={folder}", sweep=False, known=["out"])
    sys.argv.insert(positions[-1], word.replace("out", "hydra.sweep.dir", 1))


def _choose_launcher() -> None:
    """Turn `ray=` into Hydra's Ray launcher, which runs each job as one task over the connection that it finds."""
    for position, word in enumerate(sys.argv):
        if word.startswith("ray=") and word != "ray=null":
            connect(word.removeprefix("ray=").strip("'\""))
            sys.argv[position] = "hydra/launcher=ray"
            return
    # Left to itself, the launcher would start a Ray that listens to the network and reports its usage.
    if "hydra/launcher=ray" in sys.argv and not any("hydra.launcher.ray.init" in word for word in sys.argv):
        connect("auto" if os.environ.get("RAY_ADDRESS") else "local")


def join_sweep(config: DictConfig, drivers_release: str) -> None:
    """Give a job of a multirun its own folder, and prepare its process if that is a worker of Ray."""
    launch = HydraConfig.get()
    if launch.runtime.choices["hydra/launcher"] == "ray":
        join_as_worker(drivers_release)
        folder = launch.runtime.cwd
        require(Path(folder).is_dir(), f"a multirun on Ray needs the working folder {folder} on every node")
        os.chdir(folder)
    config.out = str(Path(config.out or launch.sweep.dir, str(launch.job.num)))


def note_job(config: DictConfig, objective: float | None) -> None:
    """Write the job's keys and objective into its folder, from which the sweep is summed up wherever the job ran."""
    launch = HydraConfig.get()
    tunes = launch.runtime.choices["hydra/sweeper"] != "basic"
    require(objective is not None or not tunes, "a sweeper must not tune on test episodes; add split=validation")
    overrides = OverridesParser.create().parse_overrides(list(launch.overrides.task))
    keys = {override.key_or_group: _text(override.value()) for override in overrides}
    finite = objective is not None and math.isfinite(objective)
    write_job(SweepJob(Path(config.out).expanduser(), keys, objective if finite else None))


def _text(value: Any) -> str:
    """Write a key's value as a command line has it, without quotes."""
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value).replace("\\${", "${")
