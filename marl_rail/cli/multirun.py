"""What a multirun needs beyond a single job: its folder, its launcher, and a note from each job."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from marl_rail.cli.quoting import quoted
from marl_rail.errors import require
from marl_rail.formats.sweep_jobs import FILE_NAME, SweepJob, read_job, write_job
from marl_rail.jobs.config.common import make_output_folder
from marl_rail.jobs.config.keys import as_word
from marl_rail.runtime.cluster import connect, join_as_worker

MULTIRUN = re.compile(r"-m|--m\w*|\+*hydra\.mode=.?MULTIRUN.?")  # argparse takes any abbreviation


class SweepFolder(Callback):
    """A Hydra callback that notes where a multirun writes, which Hydra tells only its callbacks."""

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


def is_multirun(words: Sequence[str]) -> bool:
    """Tell whether a command line asks Hydra for a multirun."""
    return any(MULTIRUN.fullmatch(word) for word in words)


def prepare_multirun(words: list[str]) -> list[str]:
    """Return the quoted command line of a multirun with the keys that Hydra's launcher and sweeper need."""
    lacks_optuna = "hydra/sweeper=optuna" in words and not find_spec("hydra_plugins.hydra_optuna_sweeper")
    require(not lacks_optuna, 'hydra/sweeper=optuna needs the extra: pip install "marl_rail[optuna]"')
    return _with_launcher(_with_sweep_dir(words))


def _with_sweep_dir(words: list[str]) -> list[str]:
    """Have Hydra and its sweeper write their own files into `out`, and so keep the best keys beside the runs."""
    positions = [position for position, word in enumerate(words) if word.startswith("out=")]
    if not positions or any(word.lstrip("+").startswith("hydra.sweep.dir=") for word in words):
        return words
    last = positions[-1]
    (out,) = OverridesParser.create().parse_overrides([words[last]])
    if out.is_sweep_override() or not out.value():
        return words
    folder = make_output_folder(Path(str(out.value()).replace("\\${", "${")).expanduser())
    sweep_dir = quoted(f"out={folder}", sweep=False, known=["out"]).replace("out", "hydra.sweep.dir", 1)
    return [*words[:last], sweep_dir, *words[last:]]  # Hydra takes keys only in one unbroken row


def _with_launcher(words: list[str]) -> list[str]:
    """Turn `ray=` into Hydra's Ray launcher, which runs each job as one task over the connection that it finds."""
    for position, word in enumerate(words):
        if word.startswith("ray=") and word != "ray=null":
            connect(word.removeprefix("ray=").strip("'\""))
            return [*words[:position], "hydra/launcher=ray", *words[position + 1 :]]
    # Left to itself, the launcher would start a Ray that listens to the network and reports its usage.
    if "hydra/launcher=ray" in words and not any("hydra.launcher.ray.init" in word for word in words):
        connect("auto" if os.environ.get("RAY_ADDRESS") else "local")
    return words


def join_sweep(config: DictConfig, driver_hash: str) -> None:
    """Give a job of a multirun its own folder, and prepare its process if that is a worker of Ray."""
    launch = HydraConfig.get()
    if launch.runtime.choices["hydra/launcher"] == "ray":
        join_as_worker(driver_hash)
        folder = launch.runtime.cwd
        require(Path(folder).is_dir(), f"a multirun on Ray needs the working folder {folder} on every node")
        os.chdir(folder)
    sweep_folder = Path(config.out or launch.sweep.dir)
    is_stored_study = bool(launch.sweeper.get("storage"))
    config.out = str(_next_free(sweep_folder) if is_stored_study else sweep_folder / str(launch.job.num))


def _next_free(sweep_folder: Path) -> Path:
    """Make a job's folder after those of the study's earlier trials. Hydra counts each multirun's jobs from 0."""
    parent = make_output_folder(sweep_folder.expanduser())
    for number in count():
        with suppress(FileExistsError):
            (parent / str(number)).mkdir()
            break
    return parent / str(number)


def note_job(config: DictConfig, objective: float | None) -> None:
    """Write the job's keys and objective into its folder, from which the sweep is summed up wherever the job ran."""
    launch = HydraConfig.get()
    tunes = launch.runtime.choices["hydra/sweeper"] != "basic"
    require(objective is not None or not tunes, "a sweeper must not tune on test episodes; add split=validation")
    keys = {key: as_word(value) for key, value in job_overrides().items()}
    finite = objective is not None and math.isfinite(objective)
    write_job(SweepJob(Path(config.out).expanduser(), keys, objective if finite else None))


def job_overrides() -> dict[str, Any]:
    """Return the keys and values of the running job's command line, with interpolations as they were typed."""
    words = cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))
    overrides = OverridesParser.create().parse_overrides(words)
    return {override.key_or_group: override.value() for override in overrides}
