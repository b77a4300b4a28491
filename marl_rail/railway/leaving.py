"""When a train may leave a place. The simulator, its forecasts and the planners all ask here."""

from typing import Any

import numpy as np

from marl_rail._compile.jit import inline


@inline
def may_leave(entered: Any, stay: Any, earliest: Any) -> Any:
    """After its least stay, and never before its timetabled departure. It takes numbers or, from Python, arrays."""
    return np.maximum(entered + stay, earliest)
