"""results.json: how each policy did."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marl_rail.formats.files.safekeeping import write_atomically

FORMAT = 1


def write_results(folder: Path, policies: Mapping[str, Any], **context: Any) -> None:
    """Write results.json. `context` holds the fields that stand beside the policies, such as `env`."""
    content = {"format": FORMAT, **context, "policies": policies}
    write_atomically(folder / "results.json", json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
