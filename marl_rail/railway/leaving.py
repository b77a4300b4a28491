"""When a train may leave a place. The simulator, its forecasts and the planners all ask here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE, SlowOrder, Train

# `others` counts the leg's orders that follow this one.
SLOW_ORDER = np.dtype(
    [("start", np.int64), ("end", np.int64), ("factor", np.float64), ("extra", np.int64), ("others", np.int64)]
)
LONGEST_RUN = 1e9  # ticks
ROUNDING = 1e-7


@inline
def may_leave(entered: Any, stay: Any, earliest: Any) -> Any:
    """After its least stay, and never before its timetabled departure. It takes numbers or, from Python, arrays."""
    return np.maximum(entered + stay, earliest)


@inline
def running_time(orders: Any, first: int, entered: int, usual: int) -> int:
    """Of a leg whose slow orders begin at row `first`. Only what is run while an order holds takes longer."""
    if first == NONE:
        return usual
    last = first + orders[first]["others"]
    time = 0.0
    left = float(usual)
    while left > ROUNDING and time < LONGEST_RUN:
        factor = 1.0
        change = LONGEST_RUN
        for k in range(first, last + 1):
            start = orders[k]["start"] - entered
            end = orders[k]["end"] - entered
            if time < start:
                change = min(change, start)
            elif time < end:
                factor = min(LONGEST_RUN, factor * orders[k]["factor"])
                change = min(change, end)
        until = min(time + left * factor, change)
        time, left = until, (left - (until - time) / factor) * (until == change)
    whole = math.ceil(time - ROUNDING)
    extra = 0
    for k in range(first, last + 1):
        if orders[k]["start"] < entered + max(1, whole) and entered < orders[k]["end"]:
            extra += orders[k]["extra"]
    return int(whole + extra)


def order_table(orders: Sequence[SlowOrder]) -> Any:
    return np.array([(*order, len(orders) - k) for k, order in enumerate(orders, 1)], SLOW_ORDER)


def longest_running_time(orders: Sequence[SlowOrder], usual: int) -> int:
    """An order slows a train for no longer than it holds."""
    slowest = min(LONGEST_RUN, usual * math.prod(min(LONGEST_RUN, order.factor) for order in orders) if usual else 0)
    held = sum(order.end - order.start for order in orders)
    return math.ceil(min(slowest, usual + held)) + sum(order.extra for order in orders)


def leaving_early(trains: tuple[Train, ...]) -> tuple[Train, ...]:
    """Under `rules.early_departures`, the timetable holds a train only where it has a minimum halt."""
    return tuple(
        replace(train, itinerary=tuple(leg if leg.duration else leg._replace(earliest=None) for leg in train.itinerary))
        for train in trains
    )
