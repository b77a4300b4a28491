"""report.html, which holds all that it needs, and the same charts as files."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.notices import each_once
from marl_rail.render.animation import save_animation
from marl_rail.render.player import Player
from marl_rail.report import interactive
from marl_rail.report.charts import Chart, Panels
from marl_rail.report.comparison import cell_text

FIGURE_FORMATS = ("png", "svg", "gif", "mp4")


class ReportTable(NamedTuple):
    """A table in the report."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""


Part = Chart | Panels | ReportTable | Player


@dataclass
class Report:
    """A report is a title, some lines of summary, and its charts, tables and replays in order."""

    title: str
    summary: list[str] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)

    def write(self, folder: Path, formats: Sequence[str]) -> None:
        """Write report.html, and each chart and replay under figures/ in those of the formats that suit it."""
        write_atomically(folder / "report.html", self._page())
        with each_once():
            for part in self.parts if formats else ():
                _save_figure(folder / "figures", part, set(formats))

    def _page(self) -> str:
        content = {
            "figures": {part.key: interactive.figure(part) for part in self.parts if isinstance(part, Chart | Panels)}
        }
        package = files("marl_rail.report")
        return Template((package / "page.html").read_text("utf-8")).substitute(
            title=escape(self.title),
            summary="\n".join(f"<p>{escape(line)}</p>" for line in self.summary),
            sections="\n".join(map(_section, self.parts)),
            # No name can then end the script.
            content=json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
            plotly=plotly_script(),
            script="".join((package / name).read_text("utf-8") for name in ("page.js", "phones.js", "linking.js")),
        )


def plotly_script() -> str:
    """Return the library that draws the charts. Each page holds a copy, so that it needs no network."""
    return (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")


def _save_figure(folder: Path, part: Part, formats: set[str]) -> None:
    from marl_rail.report import still  # matplotlib is slow to import

    if isinstance(part, Player) and part.first.recording.has_map:
        for suffix in sorted(formats - {"svg"}):
            save_animation(folder / f"replay.{suffix}", part.first.recording, part.first.highlight)
    elif isinstance(part, Chart | Panels):
        for suffix in sorted(formats & {"png", "svg"}):
            still.save(folder / f"{part.key}.{suffix}", part if isinstance(part, Panels) else [part.with_first_rows()])


def _section(part: Part) -> str:
    if isinstance(part, Player):
        title = "Replay" if part.first.recording.has_map else "Trains and their waits"
        return f'<section class="wide"><h2>{title}</h2>{part.html()}</section>'
    if isinstance(part, ReportTable):
        rows = [f"<tr>{''.join(f'<td>{escape(cell_text(cell))}</td>' for cell in row)}</tr>" for row in part.rows]
        header = "".join(f"<th>{escape(name)}</th>" for name in part.header)
        table = f"<table><tr>{header}</tr>{''.join(rows)}</table>"
        body = f'<p class="more" hidden></p><div class="scroll" tabindex="0">{table}</div>'
    else:
        options = "".join(f"<option>{escape(name)}</option>" for name in getattr(part, "row_choices", ()))
        choice = f'<select id="{part.key}-rows" aria-label="What the chart shows">{options}</select>' if options else ""
        body = f'{choice}<div class="plot" id="{part.key}"></div>'
    width = ' class="wide"' if getattr(part, "wide", True) else ""
    note = escape(getattr(part, "note", ""))
    return f"<section{width}><h2>{escape(part.title)}</h2><p>{note}</p>{body}</section>"
