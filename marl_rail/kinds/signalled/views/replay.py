"""The replay of a signalled railway, in which trains have their length and locked sections are lit."""

from collections import defaultdict
from functools import partial

import numpy as np

from marl_rail.kinds.displib.waits import lateness_at_last_threshold
from marl_rail.kinds.signalled.compiling.track_interlocking import TrackInterlocking
from marl_rail.kinds.signalled.drawing import TrackDrawing
from marl_rail.kinds.signalled.plans import ServiceRun, train_runs
from marl_rail.kinds.signalled.sim.tables import margins
from marl_rail.kinds.signalled.views.trajectories import trajectory_of
from marl_rail.kinds.signalled.views.waits import SignalWaitFinder
from marl_rail.render.curves import distances, joined
from marl_rail.render.recording import EXTENT, MOVE, LitTrack, Recording, record
from marl_rail.render.style import colour_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array, table_of


def record_signalled(simulation: Simulation) -> Recording:
    """Record an episode. Each train has its own colour, so that its routes can be told from those of the others."""
    recording = record(simulation, finder_class=SignalWaitFinder, add_moves=partial(_add_moves, simulation))
    recording.lateness = lateness_at_last_threshold(simulation)
    setup, _ = margins(simulation.railway)
    recording.arrivals = {train: tick + setup for train, tick in recording.arrivals.items()}
    if recording.has_map:
        recording.markers = recording.markers._replace(
            colours=list(map(colour_of, range(len(simulation.railway.trains))))
        )
    return recording


def _add_moves(simulation: Simulation, recording: Recording, stays: Array) -> None:
    drawing = recording.drawing
    interlocking = simulation.railway.problem.interlocking
    assert isinstance(drawing, TrackDrawing)
    recording.runs = list(drawing.tracks)
    ways = dict[tuple[int, ...], int]()
    parts = defaultdict[int, list[tuple[Array, Array]]](list)
    for run in train_runs(simulation):
        parts[run.agent].append(_moves_of(run, interlocking, recording, ways))
    for agent, own in parts.items():
        recording.moves[agent] = np.concatenate([moves for moves, _ in own])
        recording.extents[agent] = np.concatenate([extents for _, extents in own])


def _moves_of(
    run: ServiceRun, interlocking: TrackInterlocking, recording: Recording, ways: dict[tuple[int, ...], int]
) -> tuple[Array, Array]:
    """Return a train's moves and their extents, and add its way and its lit tracks to the recording."""
    drawing = recording.drawing
    assert isinstance(drawing, TrackDrawing)
    tracks, direction, times, positions, _, held = trajectory_of(interlocking, run)
    curves = [drawing.curve_of(track, direction) for track in tracks]
    key = direction, *tracks
    if key not in ways:
        ways[key] = len(recording.runs)
        recording.runs.append(joined(*curves))
    rows = [interlocking.plan.tracks[track] for track in tracks]
    for section, locked, released in run.locks:
        lit = (track for track, row in zip(tracks, rows, strict=True) if row.section == section)
        recording.lit += [LitTrack(run.agent, track, locked, released) for track in lit]

    metres = np.cumsum([0, *(row.metres for row in rows)])
    drawn = np.cumsum([0, *(distances(curve)[-1] for curve in curves)])
    first = min(len(times) - 1, int(np.searchsorted(positions, -1e-6)))
    chosen = [*range(first, len(times)), len(times) - 1]
    times = times[chosen]
    heads = np.interp(positions[chosen], metres, drawn)
    tails = np.interp(positions[chosen] - run.service.stock.metres, metres, drawn)
    is_held = np.isin(times[:-1], [since for since, _ in held])
    is_gone = run.ends_at is not None and not run.service.forms
    until = max(times[-1], run.ends_at or 0) if is_gone else np.inf
    ready = np.where(is_held, times[:-1], np.inf)
    moves = table_of(MOVE, run=ways[key], start=times[:-1], end=times[1:], ready=ready, until=until)
    return moves, table_of(EXTENT, head=heads[:-1], head_to=heads[1:], tail=tails[:-1], tail_to=tails[1:])
