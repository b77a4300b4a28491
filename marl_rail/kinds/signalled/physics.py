"""The fastest run of a train over given track, by numerical integration of its speed over distance."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.signalled.model import GRAVITY, Stock, Stretch
from marl_rail.sim.tables import Array

STEP = 5.0  # metres
TINY = 1e-6
POSITION, SPEED, TIME, WORK = range(4)  # the rows of a profile
SEGMENT = np.dtype(
    [
        ("end", np.float64),
        ("gradient", np.float64),
        ("limit", np.float64),  # the square of the speed limit, as are the next
        ("exit_limit", np.float64),  # at its end, from which the train can still brake for the limits ahead
    ]
)
VEHICLE = np.dtype(
    [(name, np.float64) for name in ("kilograms", "inertia", "acceleration", "braking", "constant", "linear", "square")]
)


class StallError(Exception):
    """The train comes to a stand on a gradient, with its head at `position`."""

    def __init__(self, position: float) -> None:
        super().__init__(position)
        self.position = position


class SpeedProfile(NamedTuple):
    """A train's speed, time and work of traction, at positions between which its acceleration is constant."""

    points: Array  # [row, point]
    brakes_at: int  # the point at which it begins to brake for its stand, or the last if it does not stop

    def at(self, positions: Array) -> tuple[Array, Array]:
        """Return the times at which the head is at these positions, and its speeds there."""
        known, speeds, times, _ = self.points
        positions = positions.clip(known[0], known[-1])
        before = known.searchsorted(positions, "right") - 1
        speeds_there = np.sqrt(np.interp(positions, known, speeds**2))
        since = 2 * (positions - known[before]) / (speeds[before] + speeds_there + TINY)
        return times[before] + since, speeds_there

    def work_between(self, first: float, last: float) -> float:
        """Return the joules of traction between two positions."""
        before, after = np.interp((first, last), self.points[POSITION], self.points[WORK])
        return float(after - before)


def fastest_run(stock: Stock, stretches: Sequence[Stretch], start: float, speed: float, stops: bool) -> SpeedProfile:
    """Run from the position `start` to a stand at the end of the stretches, or else until the tail has left them.

    Positions are those of the head, from the beginning of the first stretch. Before that and after the last, the track
    is level and has the same limit. Raise StallError if the train is too weak for a gradient.
    """
    total = sum(stretch.metres for stretch in stretches)
    end = total if stops else total + stock.metres
    segments = _segments(stock, stretches, start, end)
    points = np.empty((4, int((end - start) / STEP) + len(segments) + 3))
    points[:, 0] = start, speed, 0, 0
    count = _integrate(*_traction(stock), segments, total if stops else math.inf, points)
    if count < 0:
        raise StallError(float(points[POSITION, -count - 1]))
    if not stops:
        return SpeedProfile(points[:, :count], count - 1)
    _, speed, time, work = points[:, count - 1]
    points[:, count] = total, 0, time + speed / stock.braking, work
    return SpeedProfile(points[:, : count + 1], count - 1)


def _segments(stock: Stock, stretches: Sequence[Stretch], start: float, end: float) -> Array:
    """Cut the way wherever the head meets a new stretch or the tail leaves one. The lowest limit under it holds."""
    ends = np.cumsum([stretch.metres for stretch in stretches]).tolist()
    cuts = sorted({cut for each in (0.0, *ends) for cut in (each, each + stock.metres) if start < cut < end} | {end})
    last = len(stretches) - 1
    head = tail = 0
    rows = []
    for begins, cut in zip([start, *cuts], cuts, strict=False):
        middle = (begins + cut) / 2
        while head < last and ends[head] < middle:
            head += 1
        while tail < last and ends[tail] < middle - stock.metres:
            tail += 1
        limit = min(stock.speed, *(stretch.speed for stretch in stretches[tail : head + 1]))
        gradient = stretches[head].gradient if 0 < middle < ends[-1] else 0.0
        rows.append((cut, gradient, limit**2, limit**2))
    return np.array(rows, SEGMENT)


@lru_cache(maxsize=256)
def _traction(stock: Stock) -> tuple[Array, Array]:
    """Return the stock's figures and its table of tractive effort, as the kernel reads them."""
    inertia = stock.kilograms * stock.rotating_mass_factor
    vehicle = np.array([(stock.kilograms, inertia, stock.acceleration, stock.braking, *stock.resistance)], VEHICLE)
    return vehicle, np.array(stock.effort, float).reshape(-1, 2)


@inline
def _resistance(vehicle: Array, speed: float, gradient: float) -> float:
    """Return the newtons that hold the train back."""
    running = vehicle[0].constant + speed * (vehicle[0].linear + speed * vehicle[0].square)
    return float(running + GRAVITY * vehicle[0].kilograms * gradient)


@inline
def _tractive_effort(effort: Array, speed: float) -> float:
    """Interpolate the table, which is found by bisection. Beyond its ends it stays level."""
    low = 0
    high = len(effort) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if effort[middle, 0] <= speed:
            low = middle
        else:
            high = middle
    share = min(1.0, max(0.0, (speed - effort[low, 0]) / max(TINY, effort[high, 0] - effort[low, 0])))
    return float(effort[low, 1] + share * (effort[high, 1] - effort[low, 1]))


@inline
def _acceleration(vehicle: Array, effort: Array, squared_speed: float, gradient: float) -> float:
    if len(effort) == 0:
        return float(vehicle[0].acceleration)
    speed = math.sqrt(max(0.0, squared_speed))
    return float((_tractive_effort(effort, speed) - _resistance(vehicle, speed, gradient)) / vehicle[0].inertia)


@kernel
def _integrate(vehicle: Array, effort: Array, segments: Array, stop: float, points: Array) -> int:
    """Add points to the first, by the midpoint method, up to the end or until the train must brake for `stop`.

    Return their number, which is negative if the train stalls.
    """
    twice_braking = 2 * vehicle[0].braking
    for number in range(len(segments) - 2, -1, -1):
        ahead = segments[number + 1]
        reach = ahead.exit_limit + twice_braking * (ahead.end - segments[number].end)
        segments[number].exit_limit = min(segments[number].limit, ahead.limit, reach)
    count = 1
    position = points[POSITION, 0]
    squared = points[SPEED, 0] ** 2
    for segment in segments:
        while position < segment.end - TINY:
            spare = twice_braking * (stop - position) - squared  # 0 on the braking curve for the stop
            if spare <= TINY:
                return count
            step = min(STEP, segment.end - position)
            halfway = squared + step * _acceleration(vehicle, effort, squared, segment.gradient)
            reached = squared + 2 * step * _acceleration(vehicle, effort, halfway, segment.gradient)
            if reached <= 0:
                return -count
            reached = min(reached, segment.limit, segment.exit_limit + twice_braking * (segment.end - position - step))
            used = twice_braking * step + reached - squared
            if used > spare:
                reached = squared + (reached - squared) * spare / used
                step *= spare / used
            mean_speed = (math.sqrt(squared) + math.sqrt(reached)) / 2
            resisting = _resistance(vehicle, mean_speed, segment.gradient)
            work = vehicle[0].inertia * (reached - squared) / 2 + resisting * step
            position += step
            squared = reached
            points[POSITION, count] = position
            points[SPEED, count] = math.sqrt(squared)
            points[TIME, count] = points[TIME, count - 1] + step / mean_speed
            points[WORK, count] = points[WORK, count - 1] + max(0.0, work)
            count += 1
    return count
