"""The table that compares policies."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

Summaries = Mapping[str, Mapping[str, Any]]


def measure_of(summaries: Summaries) -> str:
    return "mean_delay" if "mean_delay" in next(iter(summaries.values())) else "mean_steps"


def bound_text(summary: Mapping[str, Any]) -> str:
    if summary["proven_optimal"] == summary["episodes"]:
        return "proven optimal"
    if not summary["lower_bound"]:
        return "no lower bound above 0 is known"
    return f"no schedule can beat {summary['lower_bound']:.4f}, a gap of {summary['gap']:.1%}"


def print_comparison(summaries: Summaries, env: str) -> None:
    (first_name, first), measure = next(iter(summaries.items())), measure_of(summaries)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("policy", overflow="fold")
    for header in ("mask", "solved", "deadlock", measure.replace("_", " "), "win/lose/tie", "seconds"):
        table.add_column(header, justify="right", no_wrap=True)
    for name, summary in summaries.items():
        mean, error, paired = summary[measure], summary["standard_error"], summary.get("paired")
        table.add_row(
            Text(name),
            "on" if summary["safety"] else "off",
            f"{summary['success_rate']:.1%}",
            f"{summary['deadlock_rate']:.1%}",
            "-" if mean is None else f"{mean:.2f}" + ("" if error is None else f" +-{error:.2f}"),
            "{wins}/{losses}/{ties}".format(**paired) if paired else "",
            f"{summary['seconds']:.2f}",
        )
    print(f"\n{env}, {first['episodes']} episodes")
    Console().print(table)
    for name, summary in summaries.items():
        if "gap" in summary:
            print(f"{name}: {bound_text(summary)}")
    against = f" Wins are against {first_name}." if len(summaries) > 1 else ""
    print(f"Means (+- standard error) cover solved episodes.{against}\n")
