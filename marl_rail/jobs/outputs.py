"""A job's folder. No input in it is lost, and no result of an earlier job stays beside the new ones."""

import logging
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from marl_rail.assumptions import assumed_so_far
from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import FILE_NAME
from marl_rail.formats.files.safekeeping import backup_of, identity, is_input, writing
from marl_rail.formats.results import write_assumptions
from marl_rail.notices import some_of
from marl_rail.report.page import FIGURE_FORMATS

RESULTS = (
    *("results.json", "report.html", "train_log.csv", "network_log.csv", "operations.xlsx", "evaluate.yaml"),
    *("schedule.csv", "conflicts.csv", "changes.csv", "actions.csv", "actions/*/*.csv", "level.json.gz"),
    *("solution.json", "blocking.csv", "assumptions.csv"),
)
OTHER_FILES = "config.yaml", FILE_NAME, "learning_curve.png"

_log = logging.getLogger("marl_rail")


@contextmanager
def replacing_results(folder: Path) -> Iterator[Callable[[], None]]:
    """Guard a job's work in its folder, once it has read its input. If it writes nothing, nothing changes.

    The job calls the function that it gets before it writes. Then not even a kill leaves the results of two jobs.
    That function also writes assumptions.csv, if the job has collected any assumptions.
    """
    with _alone_in(folder):
        earlier_results = _results_in(folder)
        other_files = [folder / name for name in OTHER_FILES if (folder / name).is_file()]
        before = {path: identity(path) for path in (*earlier_results, *other_files)}
        had_a_job = _has_had_a_job(folder)
        # In a folder that no job has used, every file is the user's.
        copies = {path: _copy(path) for path in before if is_input(path) or not had_a_job}
        set_aside: dict[Path, Path] = {}

        def make_room() -> None:
            for path in earlier_results:
                if path not in copies:
                    with suppress(OSError):
                        set_aside[path] = path.rename(backup_of(path))
            if assumptions := assumed_so_far():
                write_assumptions(folder / "assumptions.csv", assumptions)

        try:
            yield make_room
        finally:
            untouched = {path for path in before if path.is_file() and identity(path) == before[path]}
            _keep_copies_of_overwritten(copies, untouched)
            _drop_replaced(folder, set_aside)
            for path in earlier_results:
                if set_aside and path in untouched and path in copies:
                    _log.warning("%s is an input and stays. It is no result of this run.", path)


def keep_users_files(paths: Iterable[Path]) -> None:
    """Keep a copy of each of these files that exists, before a result takes its name."""
    _keep_copies_of_overwritten({path: _copy(path) for path in paths if path.is_file()}, ())


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Refuse a folder in which another job is at work. The system lifts the lock however this process ends."""
    if sys.platform == "win32":  # it cannot lock a folder
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"out={folder} is in use by another run; wait for it, or choose another folder") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_UN)  # a forked worker may hold the handle too
        os.close(handle)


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


def _drop_replaced(folder: Path, set_aside: Mapping[Path, Path]) -> None:
    """Delete the earlier results that this job has written anew, and name those that stay as backups."""
    kept = []
    for path, backup in set_aside.items():
        if path.exists():
            backup.unlink(missing_ok=True)
        else:
            kept.append(path.relative_to(folder))
    if kept:
        _log.warning("Left by an earlier run, and renamed to .bak: %s.", some_of(kept))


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
