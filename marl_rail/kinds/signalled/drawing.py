"""The track plan as a picture. It is a schematic: every track has about the same length."""

import math
from itertools import pairwise

import numpy as np

from marl_rail.kinds.signalled.compiling.parts import track_graph
from marl_rail.kinds.signalled.compiling.problem import SignalledProblem
from marl_rail.kinds.signalled.compiling.track_interlocking import TrackPlace, tracks_run
from marl_rail.kinds.signalled.model import TrackLayout
from marl_rail.railway.drawing import lanes_of
from marl_rail.railway.model import EAST, Railway
from marl_rail.render.curves import Spot, distances, joined, line, pose_on, s_curve, split
from marl_rail.render.drawing import MAX_ROW_WIDTH, Drawing, Fold, Label, Stand
from marl_rail.sim.tables import Array

ACROSS = 1.0  # from one layer to the next, which is half a track
DOWN = 1.0


class TrackDrawing(Drawing):
    """`tracks` has a curve from west to east for each track of the plan."""

    def __init__(self, railway: Railway) -> None:
        super().__init__(railway)
        problem: SignalledProblem = railway.problem
        plan = problem.railway.infrastructure
        assert isinstance(plan, TrackLayout)
        self._movements = [stage.movement for working in problem.workings for stage in working.journey.stages]
        self._a_track_of = {track.section: number for number, track in enumerate(plan.tracks)}
        nodes, links = track_graph(plan)
        layers, lanes, ways = lanes_of(len(plan.tracks) + len(nodes), links)
        spots = [(ACROSS * layer, DOWN * lane) for layer, lane in zip(layers, lanes, strict=True)]
        for western, eastern in zip(ways[::2], ways[1::2], strict=True):
            self.tracks.append(joined(*(s_curve(spots[a], spots[b]) for a, b in pairwise(western + eastern[1:]))))
        for node, direction in plan.ends.items():
            x, y = spots[nodes[node]]
            self.buffers.append((x, y, math.pi if direction == EAST else 0.0))
            self.labels.append(Label((x, y - 0.55), node))
        self.signals = [spots[nodes[node]] for node in sorted({node for node, _ in plan.signals} - plan.ends.keys())]
        self._add_platforms(plan)
        width = ACROSS * max(layers)
        rows = math.ceil(width / max(MAX_ROW_WIDTH, math.sqrt(6 * width)) - 0.1)
        if rows > 1:
            self.fold = Fold(0.0, ACROSS * (1 + max(layers) // rows), DOWN * max(lanes) + 2.6)

    def _add_platforms(self, plan: TrackLayout) -> None:
        names = dict[str, Spot]()
        for platform in plan.platforms:
            curve = joined(*(self.tracks[track] for track in platform.tracks))
            (left, _), (right, _) = curve[[0, -1]].tolist()
            y = float(np.interp((left + right) / 2, *curve.T))
            self.platforms.append(line((left + 0.2, y - 0.42), (right - 0.2, y - 0.42)))
            spot = (left + right) / 2, y - 0.9
            names[platform.station] = min(names.get(platform.station, spot), spot, key=lambda each: each[1])
        self.labels += [Label(spot, name) for name, spot in names.items()]

    def curve_of(self, track: int, direction: int) -> Array:
        """Return a track's curve in the direction of travel."""
        return self.tracks[track][:: 1 if direction == EAST else -1]

    def halves(self, stand: Stand) -> tuple[Array, Array]:
        """A train is drawn just before the signal or the end of the platform up to which it may run."""
        movement = self._movements[stand.place]
        assert isinstance(movement.start, TrackPlace)
        curve = self.curve_of((*movement.start.behind, *tracks_run(movement))[-1], movement.direction)
        return split(curve, distances(curve)[-1] - 0.6)

    def spot_of(self, resource: int) -> Spot | None:
        if resource not in self._a_track_of:  # a connection
            return None
        curve = self.tracks[self._a_track_of[resource]]
        return pose_on(curve, distances(curve), 0.5)[:2]

    def goal(self, place: int) -> Spot:
        x, y = self.halves(Stand(place))[1][-1].tolist()
        return x, y


DRAWING = TrackDrawing
