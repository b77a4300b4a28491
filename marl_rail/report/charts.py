"""A chart as plain data. still.py draws it with matplotlib, and interactive.py with Plotly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    resources: Sequence[int] | None = None  # each point's resource, which a click on it marks on the map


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
    # Of a chart of spans: the reader chooses one of these by its name, and sees those values of y as the rows.
    row_choices: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def with_first_rows(self) -> "Chart":
        """Return the chart as the first of `row_choices` shows it, or as it is if there are none."""
        if not self.row_choices:
            return self
        name, chosen = next(iter(self.row_choices.items()))
        rows = {value: row for row, value in enumerate(chosen)}
        series = []
        for each in self.series:
            kept = [k for k, value in enumerate(each.y) if value in rows]
            keys = "x", "ends", "colours", "labels"
            columns: dict[str, Any] = {key: [getattr(each, key)[k] for k in kept] for key in keys}
            series.append(replace(each, y=[rows[each.y[k]] for k in kept], **columns))
        ticks = {float(row): (self.y.ticks or {})[value] for value, row in rows.items()}
        y = replace(self.y, ticks=ticks, view=(len(rows) - 0.4, -0.6))
        return replace(self, title=f"{self.title}. {name}", y=y, series=series, row_choices={})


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
