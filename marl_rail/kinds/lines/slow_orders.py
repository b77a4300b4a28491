"""Slow orders that hold only for a time. A leg keeps those that it may meet as its `own`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE

# `others` counts the leg's orders that follow this one.
SLOW_ORDER = np.dtype(
    [("start", np.int64), ("end", np.int64), ("factor", np.float64), ("extra", np.int64), ("others", np.int64)]
)
MAX_RUN = 1e9  # ticks
ROUNDING = 1e-7


class SlowOrder(NamedTuple):
    """From `start` until just before `end`, running takes `factor` times as long, and a run `extra` ticks more."""

    start: int
    end: int
    factor: float
    extra: int


@inline
def running_time(orders: Any, first: int, entered: int, normal: int) -> int:
    """Return the ticks for a leg whose slow orders begin at row `first`.

    Only the part that is run while an order holds takes longer.
    """
    if first == NONE:
        return normal
    last = first + orders[first]["others"]
    time = 0.0
    left = float(normal)
    while left > ROUNDING and time < MAX_RUN:
        factor = 1.0
        change = MAX_RUN
        for row in range(first, last + 1):
            start = orders[row]["start"] - entered
            end = orders[row]["end"] - entered
            if time < start:
                change = min(change, start)
            elif time < end:
                factor = min(MAX_RUN, factor * orders[row]["factor"])
                change = min(change, end)
        until = min(time + left * factor, change)
        left = left - (until - time) / factor if until == change else 0.0
        time = until
    whole = math.ceil(time - ROUNDING)
    extra = 0
    for row in range(first, last + 1):
        if orders[row]["start"] < entered + max(1, whole) and entered < orders[row]["end"]:
            extra += orders[row]["extra"]
    return int(whole + extra)


def order_table(orders: Sequence[SlowOrder]) -> Any:
    """Return a leg's slow orders as the rows that `running_time` reads."""
    return np.array([(*order, len(orders) - k) for k, order in enumerate(orders, 1)], SLOW_ORDER)


def longest_running_time(orders: Sequence[SlowOrder], normal: int) -> int:
    """Return a bound on a leg's running time. An order slows a train for no longer than it holds."""
    slowest = min(MAX_RUN, normal * math.prod(min(MAX_RUN, order.factor) for order in orders) if normal else 0)
    held = sum(order.end - order.start for order in orders)
    return math.ceil(min(slowest, normal + held)) + sum(order.extra for order in orders)
