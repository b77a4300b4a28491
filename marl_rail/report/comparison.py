"""The table that compares policies."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from marl_rail.report.measure import Measure, Summaries

LOG_WIDTH = 200


def way_text(summary: Mapping[str, Any]) -> str:
    """Say how the trains chose."""
    return "in turn" if summary["in_turn"] else "at once"


def both_ways(summaries: Summaries) -> list[tuple[str, Mapping[str, Any]]]:
    """List the summaries with their names. A policy that was also tested at once stands twice."""
    return [(name, way) for name, summary in summaries.items() for way in (summary, summary.get("at_once")) if way]


def comparison_rows(summaries: Summaries, measure: Measure) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table that compares policies."""
    rows = [
        {
            "policy": name,
            "mask": "on" if summary["safety"] else "off",
            "choose": way_text(summary),
            **measure.cells(summary),
            "win/lose/tie": "{wins}/{losses}/{ties}".format(**summary["paired"]) if "paired" in summary else "",
            "seconds": f"{summary['seconds']:.2f}",
        }
        for name, summary in both_ways(summaries)
    ]
    return list(rows[0]), [list(row.values()) for row in rows]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column(header[0], overflow="fold")
    for name in header[1:]:
        table.add_column(name, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell_text(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, LOG_WIDTH)
    console.print(table)


def cell_text(value: object) -> str:
    """Write a table's cell, with a dash for None and one decimal for a fraction."""
    if value is None:
        return "-"
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def comparison_notes(summaries: Summaries, measure: Measure) -> list[str]:
    """Return the sentences without which the table that compares policies would mislead."""
    notes = [f"{name}: {measure.bound_text(summary)}" for name, summary in summaries.items() if "gap" in summary]
    against = f" Wins are against {next(iter(summaries))}." if len(summaries) > 1 else ""
    notes.append(f"Means (+- standard error) cover {measure.coverage}.{against}")
    for name, summary in summaries.items():
        if 0 < summary["success_rate"] < 1 and not measure.values_unsolved:
            unsolved = 1 - summary["success_rate"]
            notes.append(f"The mean of {name} leaves out the {unsolved:.1%} of episodes that it did not solve.")
        if "seeds" in summary:
            notes.append(f"{name} is the mean of {len(summary['seeds'])} seeds, with the standard error over those.")
    return notes
