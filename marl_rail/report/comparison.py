"""The table that compares policies."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

WIDEST_LOG = 200

Summaries = Mapping[str, Mapping[str, Any]]


def measure_of(summaries: Summaries) -> str:
    return next(key for key in ("waiting_per_day", "mean_delay", "mean_steps") if key in next(iter(summaries.values())))


def bound_text(summary: Mapping[str, Any]) -> str:
    if summary["proven_optimal"] == summary["episodes"]:
        return "proven optimal"
    if not summary["lower_bound"]:
        return "no lower bound above 0 is known"
    return f"no schedule can beat {summary['lower_bound']:.4f}, a gap of {summary['gap']:.1%}"


def way_text(summary: Mapping[str, Any]) -> str:
    """How the trains chose."""
    return "in turn" if summary["in_turn"] else "at once"


def both_ways(summaries: Summaries) -> list[tuple[str, Mapping[str, Any]]]:
    """A policy that was also tested at once stands twice."""
    return [(name, each) for name, own in summaries.items() for each in (own, own.get("at_once")) if each]


def comparison_rows(summaries: Summaries) -> tuple[list[str], list[list[str]]]:
    measure, rows = measure_of(summaries), []
    for name, summary in both_ways(summaries):
        mean, error, paired = summary[measure], summary["standard_error"], summary.get("paired")
        rows.append(
            [
                name,
                "on" if summary["safety"] else "off",
                way_text(summary),
                *(f"{summary[key]:.1%}" for key in ("success_rate", "deadlock_rate", "timeout_rate")),
                "-" if mean is None else f"{mean:.2f}" + ("" if error is None else f" +-{error:.2f}"),
                "{wins}/{losses}/{ties}".format(**paired) if paired else "",
                f"{summary['seconds']:.2f}",
            ]
        )
    outcomes = "solved", "deadlock", "time-out"
    return ["policy", "mask", "choose", *outcomes, measure.replace("_", " "), "win/lose/tie", "seconds"], rows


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
    print(f"Means (+- standard error) cover solved episodes.{against}\n")
    if "cycles" in first:
        keys = ("free", "mean", "interval", "p5", "p95", "per_day")
        cycles = [(name, key, own) for name, summary in summaries.items() for key, own in summary["cycles"].items()]
        header = ["policy", "circuit", "free cycle", "mean", "+- (95%)", "5%", "95%", "a day"]
        print_table(header, [[name, circuit, *map(own.get, keys)] for name, circuit, own in cycles])
        print()
