"""A chart as plain data. still.py draws it with matplotlib, and interactive.py with Plotly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from marl_rail.render.style import PALETTE, colour_of

GREY = "#8a8f98"
PALE = "#c9cdd3"
RED = "#d7191c"

Values = Sequence[Any] | Any  # a list or an array; NaN breaks a line
Spot = tuple[float, float]


@dataclass
class Series:
    """A series is one line, or one set of marks or bars, in a chart."""

    name: str  # in the legend, unless it is empty
    x: Values
    y: Values
    colour: str = PALETTE[0]
    kind: str = "line"  # or dashes, curve (a line with points), crosses, circles, squares, bars, spans or band
    width: float = 1.5
    hover: Sequence[str] | None = None  # for each point
    labels: Sequence[str] | None = None  # drawn beside each point, or within each span
    errors: Values | None = None  # of bars
    ends: Values | None = None  # of spans, which begin at `x`; or the top of a band, which only a file can show
    colours: Sequence[str] | None = None  # of each span
    trains: Sequence[str] | None = None  # the name of each point's train, by which the page highlights a chosen one


@dataclass
class Axis:
    """An axis has a title, and may have its own ticks and range."""

    title: str = ""
    ticks: Mapping[float, str] | None = None
    view: Spot | None = None  # what is shown at first; from high to low reverses it
    epoch: datetime | None = None  # the values are minutes from then
    hidden: bool = False
    ticks_in_a_unit: float | None = None  # on the axis of an episode's time, along which the page goes to a wait


@dataclass
class Chart:
    """A chart has series over two axes. Bars lie along x, at the positions `y`, and are stacked."""

    key: str  # its file's name
    title: str
    x: Axis
    y: Axis
    series: list[Series]
    height: int = 380  # pixels
    wide: bool = False
    note: str = ""
    arrows: list[tuple[Spot, Spot, str]] = field(default_factory=list)  # from, to, colour


class Panels(NamedTuple):
    """Panels show arrays with values from 0 to 1 as images."""

    key: str
    title: str
    images: Mapping[str, Any]


def bar_chart(
    key: str, title: str, unit: str, names: Sequence[str], parts: Mapping[str, Values], errors: Values | None = None
) -> Chart:
    """Return a chart with a bar for each name, in which the `parts` are stacked."""
    rows = list(range(len(names)))
    series = [
        Series(name, values, rows, colour_of(k), "bars", errors=errors)
        for k, (name, values) in enumerate(parts.items())
    ]
    y = Axis(ticks=dict(zip(rows, names, strict=True)), view=(len(names) - 0.4, -0.6))
    return Chart(key, title, Axis(unit), y, series, height=130 + (32 if len(names) < 9 else 17) * len(names))
