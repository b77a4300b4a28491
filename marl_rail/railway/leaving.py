"""When a train may leave a place. The simulator, its forecasts and the planners all ask here."""

from dataclasses import replace
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import Train


@inline
def may_leave(entered: Any, stay: Any, earliest: Any) -> Any:
    """After its least stay, and never before its timetabled departure. It takes numbers or, from Python, arrays."""
    return np.maximum(entered + stay, earliest)


def leaving_early(trains: tuple[Train, ...]) -> tuple[Train, ...]:
    """Under `rules.early_departures`, the timetable holds a train only where it has a minimum halt."""
    return tuple(
        replace(train, itinerary=tuple(leg if leg.duration else leg._replace(earliest=None) for leg in train.itinerary))
        for train in trains
    )
