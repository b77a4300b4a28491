"""A job's folder. No input in it is lost, and no result of an earlier job stays beside the new ones."""

import logging
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from marl_rail.formats.checkpoint import FILE_NAME
from marl_rail.formats.files.safekeeping import backup_of, identity, is_input, writing
from marl_rail.notices import some_of
from marl_rail.report.page import FIGURE_FORMATS

RESULTS = (
    *("results.json", "report.html", "train_log.csv", "network_log.csv", "operations.xlsx", "evaluate.yaml"),
    *("schedule.csv", "conflicts.csv", "changes.csv", "actions.csv", "actions/*/*.csv", "level.json.gz"),
    "solution.json",
)
OTHER_FILES = "config.yaml", FILE_NAME, "learning_curve.png"
SIGNS_OF_A_JOB = "results.json", "report.html"

_log = logging.getLogger("marl_rail")


@contextmanager
def replacing_results(folder: Path) -> Iterator[None]:
    """Guard a job's work in its folder, once it has read its input. If it writes nothing, nothing changes."""
    earlier_results = _results_in(folder)
    other_files = [folder / name for name in OTHER_FILES if (folder / name).is_file()]
    before = {path: identity(path) for path in (*earlier_results, *other_files)}
    had_a_job = _has_had_a_job(folder)
    # In a folder that no job has used, every file is the user's.
    copies = {path: _copy(path) for path in before if is_input(path) or not had_a_job}
    try:
        yield
    finally:
        untouched = {path for path in before if path.is_file() and identity(path) == before[path]}
        _keep_copies_of_overwritten(copies, untouched)
        has_new_sign = any((folder / name).exists() and folder / name not in before for name in SIGNS_OF_A_JOB)
        has_written = has_new_sign or len(untouched) < len(before)
        if had_a_job and has_written:
            _set_aside(folder, [path for path in earlier_results if path in untouched], inputs=copies.keys())


def _results_in(folder: Path) -> list[Path]:
    named = [path for pattern in RESULTS for path in sorted(folder.glob(pattern)) if path.is_file()]
    return named + _figures(folder)


def _has_had_a_job(folder: Path) -> bool:
    return (folder / "results.json").is_file() or (folder / FILE_NAME).is_file() or b"marl_rail-format" in _page(folder)


def _keep_copies_of_overwritten(copies: Mapping[Path, Path], untouched: Collection[Path]) -> None:
    for path, copy in copies.items():
        if path in untouched:
            copy.unlink()
        else:
            _log.warning("%s is yours, and a result takes its name. It is kept as %s.", path, copy.name)


def _set_aside(folder: Path, stale: Sequence[Path], inputs: Collection[Path]) -> None:
    """Rename an earlier job's results, so that nobody takes them for this one's. Those that it has read stay."""
    moved = [path for path in stale if path not in inputs]
    for path in moved:
        with suppress(OSError):
            path.rename(backup_of(path))
    if moved:
        names = some_of(path.relative_to(folder) for path in moved)
        _log.warning("Left by an earlier run, and renamed to .bak: %s.", names)
    for path in stale:
        if path in inputs:
            _log.warning("%s is an input and stays. It is no result of this run.", path)


def _page(folder: Path) -> bytes:
    return (folder / "report.html").read_bytes() if (folder / "report.html").is_file() else b""


def _figures(folder: Path) -> list[Path]:
    """Return the pictures of the report that is there. Any other file is the user's."""
    page = _page(folder)
    pictures = (path for suffix in FIGURE_FORMATS for path in sorted(folder.glob(f"figures/*.{suffix}")))
    return [path for path in pictures if f'"{path.stem}"'.encode(errors="replace") in page]


def _copy(path: Path) -> Path:
    copy = backup_of(path)
    with writing(copy):
        shutil.copyfile(path, copy)
    return copy
