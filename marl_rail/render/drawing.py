"""The geometry of a railway: its track as curves, and the way that a train takes from one place to the next."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from marl_rail.kind_registry import has_module, kind_module
from marl_rail.railway.model import EAST, NONE, STEPS, Railway, opposite
from marl_rail.render.curves import Pose, Spot, bend, distances, joined, line, pose_on, s_curve, split
from marl_rail.render.schematic import has_stations, require_map, schematic_of, signals_of
from marl_rail.sim.tables import Array

MARGIN = 0.9
MAX_ROW_WIDTH = 48.0  # a longer line is folded into rows, as text is
MAX_NAMED_SIGNALS = 40  # among more, only the ends get a label


class Stand(NamedTuple):
    """A stand is one track of a place, where a train is drawn."""

    place: int
    track: int = 0
    onward: int = NONE  # the next place, where that is known


class Label(NamedTuple):
    """A label is a text that is centred on a spot."""

    spot: Spot
    text: str


@dataclass(frozen=True)
class Fold:
    """A fold breaks a long drawing into rows of this width and height. The default leaves it whole."""

    left: float = 0.0
    width: float = 1e9
    height: float = 0.0

    def row_of(self, x: float) -> int:
        return max(0, math.floor((x - self.left) / self.width))

    def moved(self, spot: Spot, row: int | None = None) -> Spot:
        """Return where a spot lies after folding: in its own row, unless another is given."""
        row = self.row_of(spot[0]) if row is None else row
        return spot[0] - row * self.width, spot[1] + row * self.height


class Drawing:
    """A drawing has a railway's geometry. A subclass fills the lists, and says how a train gets to its stand."""

    def __init__(self, railway: Railway) -> None:
        self.layout = railway.layout
        self.tracks: list[Array] = []
        self.platforms: list[Array] = []
        self.bridges: list[Array] = []  # track that passes over other track
        self.buffers: list[Pose] = []  # where track ends, facing outwards
        self.signals: list[Spot] = []
        self.labels: list[Label] = []
        self.fold = Fold()
        self._runs: dict[tuple[Stand | None, Stand], Array] = {}

    def halves(self, stand: Stand) -> tuple[Array, Array]:
        """Return the track of a place in two parts: up to where a train stands in it, and from there on."""
        raise NotImplementedError

    def takes_its_stay(self, place: int) -> bool:
        """Tell whether a train runs through the place during its stay, and does not just step into it."""
        return False

    def goal(self, place: int) -> Spot:
        """Return the spot at which a place is marked as a train's goal."""
        raise NotImplementedError

    def spot_of(self, resource: int) -> Spot | None:
        """Return the middle of a resource's first track before folding, or None if it is not drawn."""
        place = self._first_places.get(resource)
        return None if place is None else self.pose(Stand(place), 0.5 if self.takes_its_stay(place) else 1)[:2]

    @cached_property
    def _first_places(self) -> dict[int, int]:
        return {place.resource: number for number, place in reversed(list(enumerate(self.layout.places)))}

    def lead(self, stay_before: int) -> float:
        """Return how long a train is shown to take for a step."""
        return max(1, stay_before)

    def run(self, before: Stand | None, stand: Stand) -> Array:
        """Return the curve that a train follows to a stand, from the one before it if there is one."""
        if (before, stand) not in self._runs:
            self._runs[before, stand] = self._run(before, stand)
        return self._runs[before, stand]

    def _run(self, before: Stand | None, stand: Stand) -> Array:
        return joined(self.halves(before)[1], self.halves(stand)[0]) if before else self.halves(stand)[0]

    def pose(self, stand: Stand, share: float = 1.0) -> Pose:
        """Return the pose of a train that has covered this share of the way into its stand."""
        run = self.run(None, stand)
        return pose_on(run, distances(run), share)

    def folded(self, curve: Array) -> list[Array]:
        """Return the parts of a curve that runs from west to east, each moved to its row."""
        if not self.fold.height:
            return [curve]
        rows = range(self.fold.row_of(curve[0, 0] + 1e-6), self.fold.row_of(curve[-1, 0] - 1e-6) + 1)
        parts = []
        for row in rows:
            edge = self.fold.left + (row + 1) * self.fold.width
            part, curve = split(curve, float(np.interp(edge, curve[:, 0], distances(curve))))
            parts.append(part + self.fold.moved((0, 0), row))
        return parts or [curve]

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """Return the left, top, right and bottom of the folded drawing."""
        spots = np.concatenate([part for curve in self.tracks for part in self.folded(curve)])
        spots = np.concatenate([spots, *([self.fold.moved(label.spot)] for label in self.labels)])
        left, top = (spots.min(axis=0) - MARGIN).tolist()
        right, bottom = (spots.max(axis=0) + MARGIN).tolist()
        return left, top, right, bottom


def _stopping_points(railway: Railway) -> set[int]:
    """Return the points at which trains set off or arrive, and those of a level's stations."""
    layout = railway.layout
    origins = {layout.places[train.origin].point for train in railway.trains if train.origin != NONE}
    stations = {place.point for place in layout.places if layout.resources[place.resource].is_station}
    return origins | stations | {train.destination for train in railway.trains}


class GridDrawing(Drawing):
    """The drawing of a grid or a Flatland level. Track runs from one side of a cell to another."""

    def __init__(self, railway: Railway) -> None:
        super().__init__(railway)
        sides = self._add_track()
        self._add_labels()
        if not self.layout.ends:
            for point in sorted(_stopping_points(railway) & sides.keys()):
                self._add_platform(point, level=EAST in sides[point])
        self._add_bridges()

    def _add_track(self) -> dict[int, set[int]]:
        """Add the track of all cells, and return the sides of each cell that it touches."""
        ends = self.layout.ends
        pieces = {}  # one for both directions
        for number, place in enumerate(self.layout.places):
            if place.point in ends or any(onward != NONE for onward in place.successors):
                for way in self._ways_out(number):
                    pieces[place.point, frozenset((opposite(place.heading), way))] = place.heading, way
        sides = defaultdict[int, set[int]](set)
        through = set()
        for (point, joined_sides), (heading, way) in pieces.items():
            sides[point] |= joined_sides
            if way != opposite(heading) and point not in ends:
                self.tracks.append(self._piece(point, heading, way))
                through.add(point)
        for point in sides.keys() - through:
            self._end(point)
        return sides

    def _add_bridges(self) -> None:
        """Add a bridge to each cell with two resources. The track from west to east is the upper one."""
        resources = defaultdict[int, set[int]](set)
        for place in self.layout.places:
            resources[place.point].add(place.resource)
        for x, y in (self._centre(point) for point, own in resources.items() if len(own) > 1):
            self.bridges.append(line((x - 0.5, y), (x + 0.5, y)))

    def _add_labels(self) -> None:
        for point, resource in enumerate(self.layout.resources[: len(self.layout.points)]):  # a bridge has one more
            name = self.layout.points[point].name
            x, y = self._beyond(point, 1.4)
            if resource.tracks > 1:
                self.labels.append(Label((x, y - 0.7), f"{resource.tracks} tracks"))
            elif point in self.layout.ends and len(name) == 1:
                self.labels.append(Label((x, y), name))

    def _add_platform(self, point: int, level: bool) -> None:
        x, y = self._centre(point)
        if level:
            self.platforms.append(line((x - 0.5, y - 0.42), (x + 0.5, y - 0.42)))
        else:
            self.platforms.append(line((x + 0.42, y - 0.5), (x + 0.42, y + 0.5)))

    def _end(self, point: int) -> None:
        """Add a stub of track with buffers, for each heading in which trains come into a dead end."""
        x, y = self._centre(point)
        for heading in self._arrivals[point]:
            down, right = STEPS[heading]
            self.tracks.append(line((x - right / 2, y - down / 2), (x + 0.45 * right, y + 0.45 * down)))
            self.buffers.append((x + 0.45 * right, y + 0.45 * down, math.atan2(down, right)))

    @cached_property
    def _arrivals(self) -> dict[int, set[int]]:
        """Return the headings in which trains come into each cell."""
        headings = defaultdict(set)
        for place in self.layout.places:
            for to in (self.layout.places[to] for to in place.successors if to != NONE):
                headings[to.point].add(to.heading)
                headings[place.point].add(opposite(to.heading))
        return headings

    def _centre(self, point: int) -> Spot:
        return self.layout.points[point].cell[::-1]

    def _beyond(self, point: int, distance: float) -> Spot:
        """Return a spot this far past the buffers of a grid's end. Any other cell gives its centre."""
        x, y = self._centre(point)
        is_end = point in self.layout.ends and self.layout.points[point].name.isalpha()
        down, right = STEPS[min(self._arrivals[point])] if is_end and self._arrivals[point] else (0, 0)
        return x + distance * right, y + distance * down

    def _ways_out(self, place: int) -> list[int]:
        """Return the headings in which a train may leave a place, or its own heading at a dead end."""
        places = self.layout.places
        ways = [places[onward].heading for onward in places[place].successors if onward != NONE]
        return ways or [places[place].heading]

    def _piece(self, point: int, heading: int, way: int) -> Array:
        x, y = self._centre(point)
        start = (x - STEPS[heading][1] / 2, y - STEPS[heading][0] / 2)
        end = (x + STEPS[way][1] / 2, y + STEPS[way][0] / 2)
        if way == heading:
            return line(start, end)
        if start == end:  # the train turns back
            return line(start, (x, y), end)
        return bend(start, (x, y), end)

    def halves(self, stand: Stand) -> tuple[Array, Array]:
        place = self.layout.places[stand.place]
        ways = self._ways_out(stand.place)
        if stand.onward != NONE:
            way = self.layout.places[stand.onward].heading
        elif place.heading in ways:
            way = place.heading
        else:
            way = ways[0]
        # Trains that share a cell stand side by side.
        aside = 0.3 * (stand.track - (self.layout.resources[place.resource].tracks - 1) / 2)
        piece = self._piece(place.point, place.heading, way) + np.array([0, aside])
        return split(piece, distances(piece)[-1] / 2)

    def goal(self, place: int) -> Spot:
        return self._beyond(self.layout.places[place].point, 0.9)


class SignalDrawing(Drawing):
    """The drawing of a station as a graph. A train stands just before its signal."""

    ACROSS = 1.5
    DOWN = 0.7
    SHORT = 0.62

    def __init__(self, railway: Railway) -> None:
        super().__init__(railway)
        schematic = schematic_of(railway)
        self._links = signals_of(self.layout)
        self._spots = [(self.ACROSS * column, self.DOWN * row) for row, column in schematic.cells]
        self._curves = {link: self._smooth(way) for link, way in schematic.ways.items()}
        self.tracks = list(self._curves.values())
        eastern = {east for _, east in self._curves}
        for number, (point, (x, y)) in enumerate(zip(self.layout.points, self._spots, strict=True)):
            if number in self.layout.ends:
                faces_east = number in eastern
                self.buffers.append((x, y, 0.0 if faces_east else math.pi))
                self.labels.append(Label((x + 0.4 if faces_east else x - 0.4, y - 0.45), point.name))
            else:
                self.signals.append((x, y))
                if len(self._spots) <= MAX_NAMED_SIGNALS:
                    self.labels.append(Label((x, y - 0.45), point.name))

    def _smooth(self, way: list[tuple[int, int]]) -> Array:
        """Turn a way through cells into a curve, with an S for each change of row."""
        turns = [k for k in range(1, len(way) - 1) if (way[k - 1][0] == way[k][0]) != (way[k][0] == way[k + 1][0])]
        bends = [(way[first], way[last]) for first, last in zip(turns[::2], turns[1::2], strict=False)]
        columns = [way[0][1], *(first[1] for first, _ in bends), way[-1][1]]
        parts = [line(way[0][::-1])]
        for k, (first, last) in enumerate(bends, 1):
            # Two bends share the straight between them.
            before = min(0.9, (columns[k] - columns[k - 1]) / (2 if k > 1 else 1))
            after = min(0.9, (columns[k + 1] - columns[k]) / (2 if k < len(bends) else 1))
            parts.append(s_curve((first[1] - before, first[0]), (last[1] + after, last[0])))
        curve: Array = joined(*parts, line(way[-1][::-1])) * (self.ACROSS, self.DOWN)
        return curve

    def halves(self, stand: Stand) -> tuple[Array, Array]:
        start, end = self._links[stand.place]
        curve = self._curves[start, end] if (start, end) in self._curves else self._curves[end, start][::-1]
        return split(curve, distances(curve)[-1] - self.SHORT)

    def takes_its_stay(self, place: int) -> bool:
        return True

    def goal(self, place: int) -> Spot:
        x, y = self._spots[self.layout.places[place].point]
        return x + (0.4 if self.layout.places[place].direction == EAST else -0.4), y


class LineDrawing(Drawing):
    """The drawing of a line or a freight railway. Each track of a station or a section has a row."""

    ACROSS = 2.4  # from one column to the next
    DOWN = 0.75  # from one row to the next
    HALF = 0.7  # of a track's length
    SIGNAL = 0.25  # a train waits so far past the middle of a section

    def __init__(self, railway: Railway) -> None:
        super().__init__(railway)
        layout = self.layout
        schematic = schematic_of(railway)
        self._cells = schematic.cells
        self._ways = schematic.ways
        resources = {place.point: layout.resources[place.resource] for place in layout.places}
        self._counts = {point: resource.tracks for point, resource in resources.items()}
        names: dict[str, Spot] = {}
        for point, resource in resources.items():
            for track in range(resource.tracks):
                x, y = self._spot(point, track)
                self.tracks.append(line((x - self.HALF, y), (x + self.HALF, y)))
                if resource.is_station:
                    self.platforms.append(line((x - self.HALF, y - self.DOWN / 2), (x + self.HALF, y - self.DOWN / 2)))
            if resource.is_station:
                name = resource.part_of or resource.name
                names[name] = min(names.get(name, (math.inf, math.inf)), self._spot(point, 0))
        self.labels = [Label((x, y - 0.8), name) for name, (x, y) in names.items()]
        self._names = names
        for west, east in self._ways:
            for k in range(max(self._counts[west], self._counts[east])):
                ends = (min(k, self._counts[point] - 1) for point in (west, east))
                self.tracks.append(self._throat(west, east, *ends))
        self._add_buffers()
        self._fold()

    def _add_buffers(self) -> None:
        for side, linked in ((1, {west for west, _ in self._ways}), (-1, {east for _, east in self._ways})):
            for point in self._counts.keys() - linked:
                spots = (self._spot(point, track) for track in range(self._counts[point]))
                angle = math.pi if side < 0 else 0.0
                self.buffers += [(x + side * self.HALF, y, angle) for x, y in spots]

    def _fold(self) -> None:
        columns = 1 + max(column for _, column in self._cells)
        rows = max(self._cells[k][0] + n for k, n in self._counts.items())
        height = self.DOWN * rows + 1.6
        longest = max(MAX_ROW_WIDTH, math.sqrt(1.6 * self.ACROSS * columns * height))
        count = math.ceil(self.ACROSS * columns / longest - 0.1)
        if count > 1:
            self.fold = Fold(-self.ACROSS / 2, self.ACROSS * math.ceil(columns / count), height)

    def _spot(self, point: int, track: int) -> Spot:
        row, column = self._cells[point]
        return self.ACROSS * column, self.DOWN * (row + track)

    def _throat(self, west: int, east: int, west_track: int, east_track: int) -> Array:
        """Return the curve from a track of one point to a track of the next one to the east."""
        x, y = self._spot(west, west_track)
        to_x, to_y = self._spot(east, east_track)
        way = self._ways[west, east]
        turn = next((cell[1] for cell, following in pairwise(way) if cell[0] != following[0]), way[-1][1])
        start = max(x, self.ACROSS * (turn - 2)) if way[0][0] != way[-1][0] else x
        return joined(line((x + self.HALF, y)), s_curve((start + self.HALF, y), (to_x - self.HALF, to_y)))

    def _run(self, before: Stand | None, stand: Stand) -> Array:
        place = self.layout.places[stand.place]
        if before:
            start = self.layout.places[before.place].point
            if (start, place.point) in self._ways:
                throat = self._throat(start, place.point, before.track, stand.track)
                return joined(line(self._halt(before, 1)), throat, line(self._halt(stand, 1)))
            if (place.point, start) in self._ways:
                throat = self._throat(place.point, start, stand.track, before.track)[::-1]
                return joined(line(self._halt(before, -1)), throat, line(self._halt(stand, -1)))
        x, y = self._spot(place.point, stand.track)
        side = 1 if place.direction == EAST else -1
        return line((x - side * self.HALF, y), self._halt(stand, side))

    def _halt(self, stand: Stand, side: int) -> Spot:
        """Return where a train comes to rest in a stand. `side` is 1 if it runs east, and -1 if it runs west."""
        x, y = self._spot(self.layout.places[stand.place].point, stand.track)
        if self.takes_its_stay(stand.place):
            x += side * self.SIGNAL
        return x, y

    def takes_its_stay(self, place: int) -> bool:
        return not self.layout.resources[self.layout.places[place].resource].is_station

    def lead(self, stay_before: int) -> float:
        return stay_before / 3

    def goal(self, place: int) -> Spot:
        x, y = self._spot(self.layout.places[place].point, 0)
        names_above = [top for across, top in self._names.values() if across == x and top <= y]
        return x, max(names_above, default=y) - 1.25


def _own_drawing(kind: str) -> type[Drawing] | None:
    return kind_module(kind, "drawing").DRAWING if has_module(kind, "drawing") else None


def is_drawn_by_its_kind(railway: Railway) -> bool:
    return has_module(railway.kind, "drawing")


@lru_cache(maxsize=16)
def drawing_of(railway: Railway) -> Drawing:
    """Return the kind of drawing that suits the railway's layout."""
    require_map(railway)
    own = _own_drawing(railway.kind)
    if own:
        return own(railway)
    if railway.layout.is_map:
        return GridDrawing(railway)
    return LineDrawing(railway) if has_stations(railway.layout) else SignalDrawing(railway)
