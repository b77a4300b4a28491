"""The table that compares policies."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

WIDEST_LOG = 200
MEASURES = "score", "objective", "waiting_per_day", "mean_delay", "mean_steps"

Summaries = Mapping[str, Mapping[str, Any]]


def measure_of(summaries: Summaries) -> str:
    return next(key for key in MEASURES if key in next(iter(summaries.values())))


def bound_text(summary: Mapping[str, Any]) -> str:
    if summary["proven_optimal"] == summary["episodes"]:
        return "proven optimal"
    if not summary["lower_bound"]:
        return "no lower bound above 0 is known"
    digits = 0 if "objective" in summary else 4
    return f"no schedule can beat {summary['lower_bound']:.{digits}f}, a gap of {summary['gap']:.1%}"


def way_text(summary: Mapping[str, Any]) -> str:
    """How the trains chose."""
    return "in turn" if summary["in_turn"] else "at once"


def both_ways(summaries: Summaries) -> list[tuple[str, Mapping[str, Any]]]:
    """A policy that was also tested at once stands twice."""
    return [(name, each) for name, own in summaries.items() for each in (own, own.get("at_once")) if each]


def _figures(summary: Mapping[str, Any], measure: str) -> dict[str, str]:
    mean, error, digits = summary[measure], summary["standard_error"], 4 if measure == "score" else 2
    text = "-" if mean is None else f"{mean:.{digits}f}" + ("" if error is None else f" +-{error:.{digits}f}")
    if measure == "score":
        shares = {key: f"{summary[key]:.1%}" for key in ("arrived", "deadlocked")}
        return {"score": text, "sum": f"{mean * summary['episodes']:.2f}", **shares}
    outcomes = {"solved": "success_rate", "deadlock": "deadlock_rate", "time-out": "timeout_rate"}
    return {name: f"{summary[key]:.1%}" for name, key in outcomes.items()} | {
        measure.replace("_", " ").replace("steps", "ticks"): text
    }


def comparison_rows(summaries: Summaries) -> tuple[list[str], list[list[str]]]:
    rows = [
        {
            "policy": name,
            "mask": "on" if summary["safety"] else "off",
            "choose": way_text(summary),
            **_figures(summary, measure_of(summaries)),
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
        console.width = max(console.width, WIDEST_LOG)
    console.print(table)


def cell_text(value: object) -> str:
    return "-" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def print_comparison(summaries: Summaries, env: str) -> None:
    first_name, first = next(iter(summaries.items()))
    print(f"\n{env}, {first['episodes']} episodes")
    print_table(*comparison_rows(summaries))
    for name, summary in summaries.items():
        if "gap" in summary:
            print(f"{name}: {bound_text(summary)}")
    against = f" Wins are against {first_name}." if len(summaries) > 1 else ""
    covered = "all levels; arrived and deadlocked are shares of the trains" if "score" in first else "solved episodes"
    print(f"Means (+- standard error) cover {covered}.{against}\n")
    if "cycles" in first:
        keys = ("free", "mean", "interval", "p5", "p95", "per_day")
        cycles = [(name, key, own) for name, summary in summaries.items() for key, own in summary["cycles"].items()]
        header = ["policy", "circuit", "free cycle", "mean", "+- (95%)", "5%", "95%", "a day"]
        print_table(header, [[name, circuit, *map(own.get, keys)] for name, circuit, own in cycles])
        print()
