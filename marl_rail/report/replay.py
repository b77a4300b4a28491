"""The network's drawing, and where each train is on it at any time."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from marl_rail.railway.model import EAST, NONE, Railway
from marl_rail.report.charts import GREY, PALE, Axis, Chart, Series, Spot
from marl_rail.report.stays import busiest_period
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

HALF = 0.32  # of the length of a station's or section's track, in cells
MOST_CAPTIONS = 70
BREAK = (np.nan, np.nan)


@dataclass
class Replay:
    chart: Chart  # the empty network
    names: list[str]
    paths: list[Array]  # for each train: rows of time, x and y, between which it moves evenly
    period: tuple[int, int]
    highlight: tuple[int, int]
    epoch: datetime | None
    unit: str

    def positions(self, time: float) -> Array:
        def position(path: Array) -> list[float]:
            return [float(np.interp(time, path[:, 0], path[:, k], np.nan, np.nan)) for k in (1, 2)]

        return np.array([position(path) if len(path) else BREAK for path in self.paths])

    def clock(self, time: float) -> str:
        return f"{self.epoch + timedelta(minutes=time):%Y-%m-%d %H:%M}" if self.epoch else f"{self.unit} {int(time)}"


def replay_of(simulation: Simulation, stays: Array, period: tuple[int, int]) -> Replay:
    railway = simulation.railway
    own = np.split(stays, np.searchsorted(stays["train"], np.arange(1, len(railway.trains))))
    paths = [_path(simulation, each) for each in own]
    highlight = busiest_period(simulation, stays, period)
    names, unit = [train.name for train in railway.trains], simulation.rail.tick_name
    return Replay(_network(railway), names, paths, period, highlight, railway.epoch, unit)


def _has_tracks(railway: Railway) -> bool:
    """Whether a resource is drawn as parallel tracks, and not as a point."""
    return any(resource.is_station for resource in railway.layout.resources)


def _path(simulation: Simulation, stays: Array) -> Array:
    places = simulation.rail.places[stays["place"]]
    x, y = places["column"].astype(float), (places["row"] + stays["track"] % places["rows"]).astype(float)
    entered, left, there = stays["entered"], stays["left"], np.clip(stays["ready"], stays["entered"], stays["left"])
    if _has_tracks(simulation.railway):
        runs = 1 - simulation.rail.resources["is_station"][stays["resource"]]
        reach = 2 * HALF * runs * np.where(places["direction"] == EAST, 1, -1)
        frames = [(entered, x - reach, y), (there, x + reach, y), (left, x + reach, y)]
    else:
        frames = [(entered, np.append(x[:1], x[:-1]), np.append(y[:1], y[:-1])), (there, x, y), (left, x, y)]
    path = np.array(frames, float).transpose(2, 0, 1)
    gaps = np.flatnonzero(entered[1:] > left[:-1])  # a train of an open circuit leaves and comes back
    away = np.column_stack([left[gaps], np.full((len(gaps), 2), np.nan)])
    return np.insert(path.reshape(-1, 3), len(frames) * (gaps + 1), away, axis=0)


def _network(railway: Railway) -> Chart:
    layout, half = railway.layout, HALF * _has_tracks(railway)
    links, platforms, seen = list[Spot](), list[Spot](), set[object]()

    def tracks(place: int) -> list[tuple[int, int]]:
        own = layout.places[place]
        row, column = layout.points[own.point].cell
        return [(column, row + k) for k in range(layout.resources[own.resource].tracks if half else 1)]

    for k, place in enumerate(layout.places):
        for x, y in tracks(k) if half and place.point not in seen else ():
            (platforms if layout.resources[place.resource].is_station else links).extend(
                [(x - half, y), (x + half, y), BREAK]
            )
        seen.add(place.point)
        for successor in (each for each in place.successors if each != NONE):
            west, east = sorted((tracks(k), tracks(successor)))
            if (pair := (west[0], east[0])) not in seen:
                seen.add(pair)
                for n in range(max(len(west), len(east))):
                    (x, y), (to_x, to_y) = west[min(n, len(west) - 1)], east[min(n, len(east) - 1)]
                    links += [(x + half, y), (to_x - half, to_y), BREAK]
    series = [
        Series("", [x for x, _ in spots], [y for _, y in spots], colour, width=width)
        for spots, colour, width in ((links, PALE, 2), (platforms, GREY, 4))
    ]
    (rows, columns), captions = layout.shape, _captions(railway)
    longest = max((len(name) for _, name in captions), default=0)
    height = int(np.clip(rows * min(36, 1000 / columns + 8), 90, 800))
    above = (25 + 4.5 * min(longest, 38)) * rows / height
    x_axis = Axis(view=(-0.6 - 0.01 * columns, columns * (1.01 + min(longest, 38) / 300)), hidden=True)
    y_axis = Axis(view=(rows + 0.2, -0.5 - above), hidden=True)
    return Chart(
        "replay", "Replay", x_axis, y_axis, series, int(80 + height * (1 + above / rows)), True, captions=captions
    )


def _captions(railway: Railway) -> list[tuple[Spot, str]]:
    layout = railway.layout
    if not _has_tracks(railway):
        named = [layout.points[end] for end in layout.ends]
    else:
        named = [layout.points[k] for k, resource in enumerate(layout.resources) if resource.is_station]
    spots: dict[str, Spot] = {}
    for point in named:
        stations = railway.operations.stations if railway.operations else ()
        name = max((each for each in stations if point.name.startswith(f"{each} from ")), key=len, default=point.name)
        spots.setdefault(name, point.cell[::-1])
    return [(spot, name) for name, spot in spots.items()][:: 1 + len(spots) // MOST_CAPTIONS]
