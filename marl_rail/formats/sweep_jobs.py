"""job.json says which keys a job of a sweep was given, and what it gave the sweeper."""

import json
from pathlib import Path
from typing import NamedTuple

from marl_rail.formats.files.safekeeping import write_atomically

FORMAT = 1
FILE_NAME = "job.json"


class SweepJob(NamedTuple):
    """A job of a sweep that has finished."""

    folder: Path
    keys: dict[str, str]  # those of its command line
    objective: float | None  # lower is better; it never comes from test episodes


def write_job(job: SweepJob) -> None:
    """Write job.json into the job's folder."""
    content = {"format": FORMAT, "keys": job.keys, "objective": job.objective}
    write_atomically(job.folder / FILE_NAME, json.dumps(content, indent=1) + "\n")


def read_job(folder: Path) -> SweepJob:
    """Read the job.json that this sweep has written into the folder."""
    content = json.loads((folder / FILE_NAME).read_text(encoding="utf-8"))
    return SweepJob(folder, content["keys"], content["objective"])
