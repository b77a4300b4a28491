"""Measure AlphaZero and guided MCTS, for the tables and the chart of docs/teaching.md.

This takes about 25 minutes. Start it with OMP_NUM_THREADS=1, under `taskset -c 0`.
"""

import argparse
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.render.style import PALETTE
from support.common import evaluated, fill_page, image_path, kept, parse_arguments, table, trained

UNSEEN: dict[str, Any] = {"size": 5, "trains": 6}
EPISODES = 500
GUIDED_ITERATIONS = 8, 32, 128
PLAIN_ITERATIONS = 80, 320, 1280


def station() -> str:
    run = trained("alphazero-station", algo="alphazero", minutes=10)
    rows = []
    for name, policy in (("The network alone", str(run)), ("The optimum", "exact")):
        summary = kept(f"station-{name}", partial(evaluated, "station", policy))
        rows.append([name, f"{summary['success_rate']:.1%}", f"{summary['mean_steps']:.3f}"])
    return table(["Policy", "Solved", "Mean ticks"], rows)


def on_unseen(name: str, policy: str, **options: Any) -> dict[str, Any]:
    measure = partial(evaluated, "generated", policy, EPISODES, mcts=MCTSOptions(**options), **UNSEEN)
    evaluated("generated", policy, 1, mcts=MCTSOptions(**options), **UNSEEN)  # loads the kernels, off the clock
    return dict(kept(f"unseen-{name}", measure))


def unseen() -> str:
    run = str(trained("alphazero-generated", env="generated", algo="alphazero", minutes=10, **UNSEEN))
    groups = {
        "`safe`, with the mask": {"": on_unseen("safe", "safe")},
        "The network alone": {"": on_unseen("alone", run)},
        "Guided MCTS": {str(n): on_unseen(f"guided-{n}", "mcts", guide=run, iterations=n) for n in GUIDED_ITERATIONS},
        "Plain MCTS": {str(n): on_unseen(f"plain-{n}", "mcts", iterations=n) for n in PLAIN_ITERATIONS},
    }
    chart(groups)
    rival = groups["`safe`, with the mask"][""]
    rows = [
        [name, budget, f"{own['success_rate']:.1%}", f"{more_ticks(own, rival):+.2f}", f"{milliseconds(own):.0f}"]
        for name, group in groups.items()
        for budget, own in group.items()
    ]
    return table(["Policy", "Iterations", "Solved", "Ticks against `safe`", "Milliseconds an episode"], rows)


def milliseconds(summary: dict[str, Any]) -> float:
    return float(1000 * summary["seconds"] / EPISODES)


def more_ticks(summary: dict[str, Any], rival: dict[str, Any]) -> float:
    """Return the mean difference in ticks, over the episodes that both solve."""
    pairs = [pair for pair in zip(summary["by_episode"], rival["by_episode"], strict=True) if None not in pair]
    return float(sum(own - theirs for own, theirs in pairs) / len(pairs))


def chart(groups: dict[str, dict[str, dict[str, Any]]]) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    solved, ticks = figure.subplots(1, 2)
    rival = groups["`safe`, with the mask"][""]
    for colour, (name, group) in zip(PALETTE, groups.items(), strict=False):
        times = [milliseconds(own) for own in group.values()]
        shares = [100 * own["success_rate"] for own in group.values()]
        solved.plot(times, shares, "o-", color=colour, label=name.replace("`", ""))
        ticks.plot(times, [more_ticks(own, rival) for own in group.values()], "o-", color=colour)
        for budget, spot in zip(group, zip(times, shares, strict=True), strict=True):
            solved.annotate(budget, spot, (4, -11), textcoords="offset points", fontsize=8)
    solved.set(xscale="log", xlabel="Milliseconds an episode", ylabel="Episodes solved, %", title="Success")
    ticks.set(
        xscale="log", xlabel="Milliseconds an episode", ylabel="Ticks more than safe", title="Speed, where solved"
    )
    solved.margins(0.1)
    figure.legend(*solved.get_legend_handles_labels(), loc="outside lower center", ncols=len(groups))
    figure.savefig(image_path("guided"), dpi=110)


if __name__ == "__main__":
    parse_arguments(argparse.ArgumentParser(description=__doc__))
    fill_page("teaching.md", {part.__name__: part() for part in (station, unseen)})
