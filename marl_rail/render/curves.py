"""Lines as arrays of x and y. A train is about one unit long, and y grows downwards."""

import numpy as np

from marl_rail.sim.tables import Array

Spot = tuple[float, float]
Pose = tuple[float, float, float]  # a spot, and the angle of travel
SHARES = np.linspace(0, 1, 9)[:, None]


def line(*spots: Spot) -> Array:
    """Return the curve that runs straight from spot to spot."""
    return np.array(spots, float)


def bend(start: Spot, corner: Spot, end: Spot) -> Array:
    """Return a quadratic Bezier curve that rounds off a corner."""
    curve: Array = (1 - SHARES) ** 2 * start + 2 * SHARES * (1 - SHARES) * corner + SHARES**2 * end
    return curve


def s_curve(start: Spot, end: Spot) -> Array:
    """Return a curve between two spots that is level at both ends."""
    if start[1] == end[1]:
        return line(start, end)
    shares = np.linspace(0, 1, 13)
    return np.column_stack(
        [start[0] + shares * (end[0] - start[0]), start[1] + (1 - np.cos(np.pi * shares)) / 2 * (end[1] - start[1])]
    )


def joined(*parts: Array) -> Array:
    """Join curves end to end, without repeating the spots at which they meet."""
    spots = np.concatenate(parts)
    distinct: Array = spots[np.append(True, np.abs(np.diff(spots, axis=0)).sum(axis=1) > 1e-9)]
    return distinct


def distances(curve: Array) -> Array:
    """Return how far along a curve each of its spots lies."""
    return np.append(0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T)))


def split(curve: Array, distance: float) -> tuple[Array, Array]:
    """Cut a curve in two, this far along it."""
    along = distances(curve)
    spot = np.array([[np.interp(distance, along, curve[:, k]) for k in (0, 1)]])
    return joined(curve[along < distance], spot), joined(spot, curve[along > distance])


def between(curve: Array, start: float, end: float) -> Array:
    """Return the part of a curve between two distances along it, from west to east."""
    part = split(split(curve, end)[0], start)[1]
    return part if part[0, 0] <= part[-1, 0] else part[::-1]


def pose_on(curve: Array, along: Array, share: float) -> Pose:
    """Return the pose at this share of a curve's length. `along` has the curve's `distances`."""
    distance = share * along[-1]
    after = min(max(1, int(np.searchsorted(along, distance))), len(curve) - 1)
    x, y = curve[after - 1].tolist()
    to_x, to_y = curve[after].tolist()
    part = float((distance - along[after - 1]) / ((along[after] - along[after - 1]) or 1))
    return x + part * (to_x - x), y + part * (to_y - y), float(np.arctan2(to_y - y, to_x - x))
