"""Put together what each command shows."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.jobs.comparison import WORST_SHOWN, Examples
from marl_rail.jobs.takes import CHANNELS, take_of
from marl_rail.observations import make_observation
from marl_rail.planners.policy import Policy
from marl_rail.render.player import Player
from marl_rail.report import circuits
from marl_rail.report.charts import Chart, Panels
from marl_rail.report.comparison import Summaries, comparison_rows
from marl_rail.report.curves import comparison_charts
from marl_rail.report.deadlock import deadlock_chart
from marl_rail.report.delays import lateness_charts, lost_step_charts, penalty_chart, utilisation_charts
from marl_rail.report.diagram import time_distance
from marl_rail.report.page import Grid, Part, Report
from marl_rail.report.problems import cost_charts, occupation_charts
from marl_rail.report.stays import shown_period, within, write_logs
from marl_rail.sim.simulation import Simulation


def episode_parts(folder: Path, simulation: Simulation, player: Player | None) -> list[Part]:
    """Also write the episode's logs."""
    with_closures = simulation.stays()
    stays = with_closures[simulation.rail.services["is_closure"][with_closures["train"]] == 0]
    period = shown_period(simulation, stays)
    stays = within(stays, period)
    write_logs(folder, simulation, stays)
    replay: list[Part] = [player] if player else []
    if not len(stays):
        return replay
    views: dict[str, Callable[[], Sequence[Part]]] = {
        "time_distance": lambda: [time_distance(simulation, with_closures, period)],
        "train_graphs": lambda: circuits.train_graphs(simulation, stays, period),
        "replay": lambda: replay,
        "lateness": lambda: lateness_charts(simulation, stays),
        "lost_steps": lambda: lost_step_charts(simulation),
        "penalties": lambda: [penalty_chart(simulation)],
        "costs": lambda: cost_charts(simulation),
        "occupation": lambda: occupation_charts(simulation, stays, period),
        "utilisation": lambda: utilisation_charts(simulation, stays, period),
    }
    return [part for view in simulation.rail.views if view in views for part in views[view]()]


def player_of_one(simulation: Simulation, policy: str) -> Player | None:
    return Player({"The schedule": {policy: take_of(simulation)}}) if simulation.rail.has_map else None


def _player(policies: Mapping[str, Policy], examples: Examples) -> Player:
    """The first episode, then the worst ones, then a deadlock if those have none."""
    episodes, first = {}, next(iter(policies))
    for number, simulations in sorted(examples.shown.items(), key=lambda item: item[0] != 0):
        takes = {name: take_of(simulation, policies[name]) for name, simulation in simulations.items()}
        rank, level = list(examples.shown).index(number), simulations[first].railway.level
        worst = rank < WORST_SHOWN and len(examples.shown) > 1
        about = f", {('the', 'second', 'third')[rank]} worst for {first}" if worst else ""
        episodes[f"{level.name if level else f'Episode {number}'}{about}: {takes[first].verdict}"] = takes
    if examples.deadlock and not any(
        take.recording.deadlocks for takes in episodes.values() for take in takes.values()
    ):
        simulation, name = examples.deadlock
        episodes[f"A deadlock under {name}"] = {name: take_of(simulation, policies[name])}
    return Player(episodes)


def report_comparison(
    folder: Path,
    policies: Mapping[str, Policy],
    summaries: Summaries,
    examples: Examples,
    figures: Sequence[str],
    curves: Sequence[Chart] = (),
    sweep: Mapping[str, Any] | None = None,
) -> Player | None:
    (name, policy), simulation = next(iter(policies.items())), examples.first
    assert simulation
    about = f"{summaries[name]['episodes']} episodes each. The charts of one episode show the first, under {name}."
    report = Report(Path(simulation.railway.name).resolve().name, [about])
    report.parts += [Grid("Policies", *comparison_rows(summaries)), *curves, *comparison_charts(summaries)]
    if "cycles" in simulation.rail.views:
        from marl_rail.formats.workbooks import write_workbook  # openpyxl is slow to import

        tables = [
            circuits.cycle_table(summaries),
            circuits.utilisation_table(summaries),
            circuits.waiting_table(summaries),
        ]
        tables += [circuits.sweep_table(sweep)] if sweep else []
        write_workbook(folder / "operations.xlsx", {table.title: [table.header, *table.rows] for table in tables})
        report.parts += [tables[0], *circuits.summary_charts(summaries)]
        report.parts += [tables[-1], circuits.sweep_chart(sweep)] if sweep else []
    if examples.deadlock:
        report.parts.append(deadlock_chart(*examples.deadlock))
    player = _player(policies, examples) if simulation.rail.has_map else None
    report.parts += episode_parts(folder, simulation, player)
    if policy.obs or "image" in simulation.rail.views:
        report.parts += _observation(Simulation(simulation.railway, simulation.seed, split=simulation.split), policy)
    report.write(folder, figures)
    return player


def _observation(start: Simulation, policy: Policy) -> list[Panels]:
    """What the first train to decide sees."""
    obs, options = (policy.obs, policy.obs_options) if policy.obs else ("image", {})
    if start.done or obs in ("routes", "meet", "traffic", "tree", "ways", "contests"):  # these make no picture
        return []
    seen = make_observation(obs, start.railway, options).seen_by(start.memory, np.array([start.turn]))
    values = np.nan_to_num(seen[0] / max(1, float(np.abs(seen).max())))
    if values.ndim == 3:
        names = CHANNELS.get(obs, [f"Channel {k + 1}" for k in range(len(values))])
        images = dict(zip(names[:9], values, strict=False))
    elif obs == "vector":
        images = {CHANNELS[obs][0]: values.reshape(4, -1)}
    else:
        images = {"": values.reshape(len(values) if values.ndim > 1 else 1, -1)}
    return [
        Panels(
            "observation", f"What train {start.railway.trains[start.turn].name} sees at first, with obs={obs}", images
        )
    ]
