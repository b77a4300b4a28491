"""Write the files that say how each policy did, and what was assumed about the input."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from marl_rail.assumptions import Assumption
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.tables.csv_files import csv_text

FORMAT = 1


def write_results(folder: Path, policies: Mapping[str, Any], **context: Any) -> None:
    """Write results.json. `context` holds the fields that stand beside the policies, such as `env`."""
    content = {"format": FORMAT, **context, "policies": policies}
    write_atomically(folder / "results.json", json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_assumptions(path: Path, assumptions: Iterable[Assumption]) -> None:
    """Write a row for each assumption, once, although a file may have been read several times."""
    write_atomically(path, csv_text(Assumption._fields, dict.fromkeys(assumptions)))
