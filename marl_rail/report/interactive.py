"""Charts as Plotly's JSON. Its own figure classes would take longer to load than a whole schedule takes."""

import html
import math
from datetime import UTC
from typing import Any

import numpy as np

from marl_rail.report.charts import Axis, Chart, Panels, Series

SYMBOLS = {"crosses": "x-thin", "circles": "circle", "squares": "square"}
GRID = "#eceef1"

Figure = dict[str, Any]


def text(name: str) -> str:
    """Escape a name for Plotly, which reads tags in any text and knows only three entities."""
    return html.escape(name, quote=False).replace("\n", "<br>")


def _values(values: Any, axis: Axis) -> list[float | None]:
    numbers = np.asarray(values, float)
    if axis.epoch is not None:
        numbers = 1000 * (axis.epoch.replace(tzinfo=UTC).timestamp() + 60 * numbers)
    return [None if math.isnan(value) else value for value in numbers.round(5).tolist()]


def _axis(axis: Axis) -> Figure:
    keys: Figure = {
        "title": {"text": text(axis.title), "standoff": 14},
        "automargin": True,
        "gridcolor": GRID,
        "zeroline": False,
    }
    keys |= {"visible": not axis.hidden, "type": "linear" if axis.epoch is None else "date"}
    if axis.ticks is not None:
        keys |= {"tickvals": list(axis.ticks), "ticktext": [text(name) for name in axis.ticks.values()]}
        keys |= {"tickfont": {"size": 11}, "ticklabelstandoff": 5}
    return keys if axis.view is None else keys | {"range": _values(axis.view, axis)}


def _trace(series: Series, chart: Chart) -> Figure:
    trace: Figure = {"name": text(series.name), "showlegend": bool(series.name)}
    trace |= {"x": _values(series.x, chart.x), "y": _values(series.y, chart.y)}
    if series.hover is not None:
        trace |= {"hovertext": [text(words) for words in series.hover], "hoverinfo": "text"}
    else:
        trace["hoverinfo"] = "skip" if chart.x.hidden or not series.name else "x+y+name"
    if series.trains is not None:
        trace["customdata"] = list(series.trains)
    if series.resources is not None:
        trace["meta"] = {"resources": list(series.resources)}
    if series.kind == "spans":
        return trace | _spans(series, chart.x)
    if series.kind == "bars":
        if series.errors is not None:
            trace["error_x"] = {"array": _values(series.errors, Axis()), "color": "#333"}
        # Plotly's own tooltip would have the name as it is broken and cut on the axis.
        trace |= {"hovertext": _bar_texts(series, chart.y), "hoverinfo": "text"}
        return trace | {"type": "bar", "orientation": "h", "marker": {"color": series.colour}}
    if series.kind in SYMBOLS:
        outline = {"color": series.colour, "width": 1.5}
        marker = {"color": series.colour, "symbol": SYMBOLS[series.kind], "size": 6 * series.width, "line": outline}
        labels = {"text": [text(words) for words in series.labels or ()], "textposition": "top center"}
        return trace | labels | {"mode": "markers+text" if series.labels else "markers", "marker": marker}
    line = {"color": series.colour, "width": series.width, "dash": "4px,3px" if series.kind == "dashes" else "solid"}
    return trace | {"mode": "lines+markers" if series.kind == "curve" else "lines", "line": line}


def _bar_texts(series: Series, axis: Axis) -> list[str]:
    names = axis.ticks or {}
    part = f"{series.name}: " if series.name else ""
    return [
        text(f"{names.get(y, y)}\n{part}{round(float(x), 3):,.10g}") for x, y in zip(series.x, series.y, strict=True)
    ]


def _spans(series: Series, axis: Axis) -> Figure:
    """Draw spans as bars. Unlike thick lines, those answer to the pointer along their whole length."""
    lengths = np.array(_values(series.ends, axis), float) - np.array(_values(series.x, axis), float)
    return {
        "type": "bar",
        "orientation": "h",
        "base": _values(series.x, axis),
        "x": _values(lengths, Axis()),
        "width": series.width,
        "marker": {"color": list(series.colours or ()) or series.colour},
        "text": [text(words) for words in series.labels or ()],
        "textposition": "inside",
        "insidetextanchor": "middle",
        "textangle": 0,
    }


def _layout(height: int) -> Figure:
    return {
        "height": height + 20,
        "margin": {"l": 30, "r": 20, "t": 48, "b": 30},
        "font": {"family": "system-ui, sans-serif", "size": 12},
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 1,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "hovermode": "closest",
        "barmode": "stack",
        "uniformtext": {"mode": "hide", "minsize": 9},
    }


def figure(chart: Chart | Panels) -> Figure:
    """Return the data and the layout from which Plotly draws a chart."""
    if isinstance(chart, Panels):
        return _panels(chart)
    arrow = {"xref": "x", "yref": "y", "axref": "x", "ayref": "y", "arrowhead": 2, "standoff": 11, "startstandoff": 11}
    notes = [
        arrow | {"ax": start[0], "ay": start[1], "x": end[0], "y": end[1], "arrowcolor": colour, "text": ""}
        for start, end, colour in chart.arrows
    ]
    layout = _layout(chart.height) | {"xaxis": _axis(chart.x), "yaxis": _axis(chart.y), "annotations": notes}
    data = [_trace(series, chart) for series in chart.series]
    return {"data": data, "layout": layout, "clock": _clock(chart.x), "rowChoices": list(chart.row_choices.values())}


def _clock(axis: Axis) -> Figure | None:
    """Return where tick 0 lies on an axis of time, and how long a tick is there."""
    if axis.ticks_in_a_unit is None:
        return None
    zero, one = np.array(_values([0, 1], axis), float).tolist()
    return {"zero": zero, "tick": (one - zero) / axis.ticks_in_a_unit}


def _panels(panels: Panels) -> Figure:
    columns = min(3, len(panels.images))
    rows = math.ceil(len(panels.images) / columns)
    data = []
    layout: Figure = _layout(60 + 170 * rows) | {"annotations": []}
    layout["grid"] = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.06, "ygap": 0.3}
    for index, (name, image) in enumerate(panels.images.items()):
        number = str(index + 1) if index else ""
        scale = {"zmin": 0, "zmax": 1, "showscale": False, "colorscale": [[0, "#f1f5fa"], [1, "#08306b"]]}
        axes = {"xaxis": f"x{number}", "yaxis": f"y{number}", "hoverinfo": "z"}
        data.append({"type": "heatmap", "z": np.asarray(image, float).round(3).tolist(), **scale, **axes})
        layout[f"xaxis{number}"] = {"visible": False}
        layout[f"yaxis{number}"] = {"visible": False, "autorange": "reversed"}
        above = {"xref": f"x{number} domain", "yref": f"y{number} domain", "x": 0.5, "y": 1, "yanchor": "bottom"}
        layout["annotations"].append({"text": text(name), "showarrow": False, **above})
    return {"data": data, "layout": layout}
