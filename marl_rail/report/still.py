"""Charts as PNG or SVG files. None needs a display."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.notices import warn
from marl_rail.railway.model import MINUTES_A_DAY
from marl_rail.render.style import ink_on
from marl_rail.report.charts import Axis, Chart, Panels, Series

PIXELS_AN_INCH = 100
DPI = 130
MAX_NAME_LENGTH = 38
LETTERS_ACROSS = 150  # of a span's label, in the width of a wide chart
MAX_COLUMNS = 3  # of charts in one picture
LEGEND_LETTERS = 85  # that fit across a narrow chart
TITLE_LETTERS = 52  # in one line
MARKERS = {"crosses": "x", "circles": "o", "squares": "s"}
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.titlesize": 11,
    "axes.axisbelow": True,
}


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True, action="always") as caught:
        yield
    if any("Glyph" in str(warning.message) for warning in caught or ()):
        warn("Matplotlib's font lacks some letters. The page and figures=svg show them.")


def _printable(name: str) -> str:
    """Replace control characters, which would spoil an SVG file."""
    return "".join(char if char.isprintable() else " " for char in name)


def _short(name: str) -> str:
    return _printable(name if len(name) <= MAX_NAME_LENGTH else name[: MAX_NAME_LENGTH - 1] + "…")


def _values(values: Any, axis: Axis) -> Any:
    numbers = np.asarray(values, float)
    return numbers if axis.epoch is None else dates.date2num(axis.epoch) + numbers / MINUTES_A_DAY  # type: ignore[no-untyped-call]


def _set_axis(axes: Any, name: str, axis: Axis) -> None:
    drawn = getattr(axes, f"{name}axis")
    drawn.set_label_text(_printable(axis.title))
    if axis.ticks is not None:
        drawn.set_ticks(list(axis.ticks), [_short(label) for label in axis.ticks.values()], fontsize=8)
    if axis.epoch is not None:
        locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
        drawn.set_major_locator(locator)
        drawn.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    if axis.view is not None:
        getattr(axes, f"set_{name}lim")(*_values(axis.view, axis))


def _draw_spans(axes: Any, series: Series, axis: Axis) -> None:
    half = series.width / 2
    boxes = [
        [(start, y - half), (end, y - half), (end, y + half), (start, y + half)]
        for start, end, y in zip(_values(series.x, axis), _values(series.ends, axis), series.y, strict=True)
    ]
    colours = series.colours or series.colour
    axes.add_collection(PolyCollection(boxes, facecolors=colours, label=_short(series.name) or None))
    axes.autoscale_view()
    first, last = _values(axis.view, axis) if axis.view else axes.get_xlim()
    for label, colour, ((start, y), (end, _), *_) in zip(
        series.labels or (), series.colours or (), boxes, strict=False
    ):
        if first <= start < end <= last and (end - start) / (last - first) * LETTERS_ACROSS > len(label) + 1:
            axes.text((start + end) / 2, y + half, _short(label), c=ink_on(colour), ha="center", va="center", size=7)


def _draw_series(axes: Any, series: Series, x: Any, stacked: Any) -> None:
    style = {"color": series.colour, "label": _short(series.name) or None}
    if series.kind == "band":
        axes.fill_between(x, series.y, series.ends, alpha=0.2, linewidth=0, **style)
    elif series.kind == "bars":
        axes.barh(series.y, x, 0.7, stacked, xerr=series.errors, error_kw={"lw": 1, "capsize": 3}, **style)
    elif series.kind in MARKERS:
        axes.plot(x, series.y, MARKERS[series.kind], markersize=5 * series.width, zorder=3, **style)
    else:
        shape = {"dashes": "--", "curve": "-o"}.get(series.kind, "-")
        axes.plot(x, series.y, shape, linewidth=0.8 * series.width, markersize=3, solid_capstyle="butt", **style)
    for label, *spot in zip(series.labels or (), x, series.y, strict=False):
        axes.annotate(_short(label), spot, (0, 9), textcoords="offset points", ha="center", fontsize=8)


def _draw(axes: Any, chart: Chart) -> None:
    stacked = 0
    for series in chart.series:
        if series.kind == "spans":
            _draw_spans(axes, series, chart.x)
            continue
        x = _values(series.x, chart.x)
        _draw_series(axes, series, x, stacked)
        stacked = stacked + x if series.kind == "bars" else stacked
    for start, end, colour in chart.arrows:
        axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 9, "shrinkB": 9})
    _set_axis(axes, "x", chart.x)
    _set_axis(axes, "y", chart.y)
    axes.grid(axis="x" if chart.series and chart.series[0].kind == "bars" else "both", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if chart.x.hidden:
        axes.set_axis_off()
    named = sum(bool(series.name) for series in chart.series)
    longest = max((len(_short(series.name)) for series in chart.series), default=0)
    columns = int(np.clip((LEGEND_LETTERS * (2 if chart.wide else 1)) // (longest + 7), 1, 9))
    rows = math.ceil(named / columns)
    title = textwrap.fill(_printable(chart.title), TITLE_LETTERS * (2 if chart.wide else 1))
    axes.set_title(title, loc="left", pad=6 + 14 * rows)
    if named:
        axes.legend(
            frameon=False,
            ncols=columns,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            borderpad=0,
            columnspacing=1.2,
            fontsize=8,
        )


def _figure(charts: Sequence[Chart]) -> Figure:
    columns = min(len(charts), MAX_COLUMNS)
    rows = math.ceil(len(charts) / columns)
    width = sum(11 if chart.wide else 6 for chart in charts[:columns])
    height = rows * max(chart.height for chart in charts) / PIXELS_AN_INCH
    figure = Figure(figsize=(width, height), layout="constrained")
    for number, chart in enumerate(charts, 1):
        _draw(figure.add_subplot(rows, columns, number), chart)
    return figure


def _panel_figure(panels: Panels) -> Figure:
    columns = min(3, len(panels.images))
    rows = math.ceil(len(panels.images) / columns)
    figure = Figure(figsize=(11, 0.5 + 1.7 * rows), layout="constrained")
    figure.suptitle(_printable(panels.title), x=0.01, ha="left")
    for k, (name, image) in enumerate(panels.images.items()):
        axes = figure.add_subplot(rows, columns, k + 1, title=name, xticks=[], yticks=[])
        axes.imshow(
            image, cmap="Blues", vmin=0, vmax=1, aspect="equal" if columns > 1 else "auto", interpolation="none"
        )
    return figure


def save(path: Path, content: Panels | Sequence[Chart]) -> Path:
    """Save panels, or charts side by side, in the format that the suffix names."""
    picture = io.BytesIO()
    with _style():
        figure = _panel_figure(content) if isinstance(content, Panels) else _figure(content)
        figure.savefig(picture, format=path.suffix[1:], dpi=DPI)
    write_atomically(path, picture.getvalue())
    return path
