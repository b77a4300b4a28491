"""Where a train's head was at each moment, and how fast it ran."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from marl_rail.kinds.signalled.compiling.journeys import Timing
from marl_rail.kinds.signalled.compiling.movements import Movement
from marl_rail.kinds.signalled.compiling.track_interlocking import TrackInterlocking, TrackPlace, tracks_run
from marl_rail.kinds.signalled.physics import POSITION, SPEED
from marl_rail.kinds.signalled.plans import ServiceRun
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array

SPEED_STEP = 2.5  # metres a second from one point to the next, while the speed changes


class Trajectory(NamedTuple):
    """Points of a train's run, between which it may be drawn at an even speed."""

    tracks: list[int]  # in running order. Positions count from the beginning of the first
    direction: int
    times: Array
    positions: Array
    speeds: Array
    held: list[tuple[float, float]]  # from when until when it stood at a signal unplanned


def trajectory_of(interlocking: TrackInterlocking, run: ServiceRun) -> Trajectory:
    """Join the profiles of a train's movements, each up to where the next one takes over."""
    first = run.movements[0].movement.start
    assert isinstance(first, TrackPlace)
    tracks = list(first.behind)
    end = sum(interlocking.plan.tracks[track].metres for track in tracks)
    parts = []
    held = []
    for each, following in zip(run.movements, [*run.movements[1:], None], strict=True):
        way = tracks_run(each.movement)
        tracks += way
        end += sum(interlocking.plan.tracks[track].metres for track in way)
        runs_on = following is not None and following.timing.approach is not None
        points = _points(interlocking, each.movement, each.timing, runs_on) + np.array([[each.start], [end], [0]])
        parts.append(points)
        if following and not runs_on and each.movement.platform == NONE:
            held.append((float(points[0, -1]), float(following.start)))
    times, positions, speeds = np.concatenate(parts, axis=1)
    return Trajectory(tracks, first.direction, np.maximum.accumulate(times), positions, speeds, held)


@lru_cache(maxsize=4096)
def _points(interlocking: TrackInterlocking, movement: Movement, timing: Timing, runs_on: bool) -> Array:
    """Return times, positions from the movement's end, and speeds: where the speed changes, and where tracks do."""
    profile, _, ends = interlocking.run(timing.stock, movement, timing.approach)
    positions = profile.points[POSITION, : profile.brakes_at + 1]
    speeds = profile.points[SPEED, : profile.brakes_at + 1]
    bends = (np.diff(speeds // SPEED_STEP) != 0) | (np.diff(np.sign(np.diff(speeds).round(6)), append=0) != 0)
    last = positions[-1] if runs_on else profile.points[POSITION, -1]
    braking = last - np.arange(0, 0 if runs_on else speeds[-1], SPEED_STEP) ** 2 / (2 * timing.stock.braking)
    borders = np.array([0, *ends])[:, None] + [0, timing.stock.metres]
    chosen = np.concatenate([positions[[0, -1]], positions[1:][bends], braking, borders.ravel()])
    chosen = np.unique(chosen[(positions[0] <= chosen) & (chosen <= last)])
    times, speeds = profile.at(chosen)
    return np.array([times, chosen - ends[-1], speeds])
