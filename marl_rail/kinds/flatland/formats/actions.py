"""A file of actions, which flatland-rl can replay."""

from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from marl_rail.formats.files.safekeeping import write_atomically


def write_actions(path: Path, actions: npt.NDArray[Any]) -> None:
    """Write the actions as CSV: a row for each step, with a digit for each train."""
    marks = np.full((*actions.shape, 2), ord(","), np.uint8)
    marks[:, :, 0] = actions + ord("0")
    marks[:, -1, 1] = ord("\n")
    write_atomically(path, marks.tobytes())
