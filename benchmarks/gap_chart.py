"""Draw the README's chart from the tables of the manual, so that the two cannot disagree."""

import argparse

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from marl_rail.render.style import PALETTE
from support.common import image_path, parse_arguments, read_table

LEVELS_IN_A_TEST = 10
BAR = 0.38


def share_in(page: str, name: str, label: str, column: str) -> float:
    """Return the percentage with which a cell begins, in the row whose first cell has this label."""
    (row,) = (row for row in read_table(page, name) if label in next(iter(row.values())))
    return float(row[column].partition("%")[0])


def flatland_share(policy: str) -> float:
    rows = {row["Policy"].strip("`"): row for row in read_table("results/gap.md", "flatland")}
    tests = read_table("railways/flatland.md", "scores")[: int(rows[policy]["Levels"]) // LEVELS_IN_A_TEST]
    planner = LEVELS_IN_A_TEST * sum(float(test["`search`: score"]) for test in tests)
    rule = float(rows["safe"]["Score"])
    return 100 * (float(rows[policy]["Score"]) - rule) / (planner - rule)


def displib_share(policy: str) -> float:
    return share_in("results/gap.md", "displib", "All of those", f"Share of `{policy}`")


def main() -> None:
    lines, signalled = "Lines with a timetable", "Signalled railways"
    displib, flatland = "DISPLIB problems", "Flatland levels"
    shipped = {
        lines: share_in("results/gap.md", "lines", "policy=timeline", "Mean of the five"),
        signalled: share_in("results/signalling.md", "learning", "policy=timeline", "Share of the gap closed"),
        "Unseen stations": share_in("results/gap.md", "kinds", "Unseen stations", "Share of the gap"),
        "Freight circuits": share_in("results/gap.md", "kinds", "Circuits", "Share of the gap"),
        displib: displib_share("timeline"),
        flatland: flatland_share("timeline"),
    }
    trained = {
        lines: share_in("results/gap.md", "lines", "algo=rollout", "Mean of the five"),
        signalled: share_in("results/signalling.md", "learning", "algo=rollout", "Share of the gap closed"),
        displib: displib_share("timeline_displib"),
        flatland: flatland_share("timeline_flatland"),
    }
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.add_subplot(xlim=(-20, 108), xlabel="Share of the gap that the network closes")
    rows = [row - BAR / 2 * (kind in trained) for row, kind in enumerate(shipped)]
    trained_rows = [row + BAR / 2 for row, kind in enumerate(shipped) if kind in trained]
    series = {
        "One shipped network for all (policy=timeline)": (rows, shipped),
        "The same learner, trained for that kind (algo=rollout)": (trained_rows, trained),
    }
    for colour, (label, (positions, shares)) in zip(PALETTE, series.items(), strict=False):
        bars = axes.barh(positions, list(shares.values()), BAR, color=colour, label=label)
        axes.bar_label(bars, fmt="{:.0f}%", padding=3)
    for share, name in ((0, "First come, first served"), (100, "The planner")):
        axes.axvline(share, color="black", linewidth=1)
        axes.text(share, 1.02, name, transform=axes.get_xaxis_transform(), ha="center")
    axes.set_yticks(range(len(shipped)), list(shipped))
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter(PercentFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside lower center", ncols=2, fontsize=9)
    figure.savefig(image_path("gap"), dpi=120)


if __name__ == "__main__":
    parse_arguments(argparse.ArgumentParser(description=__doc__))
    main()
