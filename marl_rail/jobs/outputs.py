"""A job's folder. No input in it is lost, and no result of an earlier job stays beside the new ones."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from marl_rail.formats.checkpoint import FILE_NAME
from marl_rail.formats.files import backup_of, identity, is_input, writing
from marl_rail.notices import some_of
from marl_rail.report.page import FIGURE_FORMATS

RESULTS = (
    *("results.json", "report.html", "train_log.csv", "network_log.csv", "operations.xlsx", "evaluate.yaml"),
    *("schedule.csv", "conflicts.csv", "changes.csv", "actions.csv", "actions/*/*.csv", "level.json.gz"),
    "solution.json",
)
OTHER_FILES = "config.yaml", FILE_NAME, "learning_curve.png"
SIGNS_OF_A_JOB = "results.json", "report.html"


@contextmanager
def replacing_results(folder: Path) -> Iterator[None]:
    """Around a job's work, once it has read its input. If it writes nothing, nothing changes."""
    results = [path for pattern in RESULTS for path in sorted(folder.glob(pattern)) if path.is_file()] + _figures(
        folder
    )
    before = {path: identity(path) for path in (*results, *(folder / name for name in OTHER_FILES)) if path.is_file()}
    had_a_job = {folder / "results.json", folder / FILE_NAME} & before.keys() or b"marl_rail-format" in _page(folder)
    copies = {path: _copy(path) for path in before if is_input(path) or not had_a_job}
    try:
        yield
    finally:
        same = {path for path in before if path.is_file() and identity(path) == before[path]}
        log = logging.getLogger("marl_rail")
        for path, copy in copies.items():
            if path in same:
                copy.unlink()
            else:
                log.warning("%s is yours, and a result takes its name. It is kept as %s.", path, copy.name)
        wrote = len(same) < len(before) or any(
            (folder / name).exists() for name in {*SIGNS_OF_A_JOB} - {p.name for p in before}
        )
        stale = [path for path in results if path in same and had_a_job and wrote]
        moved = [path for path in stale if path not in copies]
        for path in moved:
            with suppress(OSError):
                path.rename(backup_of(path))
        if moved:
            log.warning(
                "Left by an earlier run, and renamed to .bak: %s.", some_of(p.relative_to(folder) for p in moved)
            )
        for path in stale:
            if path in copies:
                log.warning("%s is an input and stays. It is no result of this run.", path)


def _page(folder: Path) -> bytes:
    return (folder / "report.html").read_bytes() if (folder / "report.html").is_file() else b""


def _figures(folder: Path) -> list[Path]:
    """Those of the report that is there. Any other file is the user's."""
    page = _page(folder)
    pictures = (path for suffix in FIGURE_FORMATS for path in sorted(folder.glob(f"figures/*.{suffix}")))
    return [path for path in pictures if f'"{path.stem}"'.encode(errors="replace") in page]


def _copy(path: Path) -> Path:
    with writing(copy := backup_of(path)):
        shutil.copyfile(path, copy)
    return copy
