"""Put together what each command shows."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.jobs.comparing.comparison import WORST_SHOWN, Examples, FirstDeadlock
from marl_rail.jobs.comparing.replays import CHANNELS, clip_of, shown_part
from marl_rail.jobs.comparing.seed_folders import members_of
from marl_rail.jobs.kind import Sweep, kind_of
from marl_rail.observations import make_observation
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.render.player import Player
from marl_rail.report.charts import Chart, Panels
from marl_rail.report.comparison import comparison_notes, comparison_rows, print_table
from marl_rail.report.curves import comparison_charts
from marl_rail.report.measure import Measure, Summaries
from marl_rail.report.page import Part, Report, ReportTable
from marl_rail.report.views.deadlock import deadlock_chart
from marl_rail.report.views.delays import bottleneck_charts
from marl_rail.report.views.stays import shown_episode, write_logs
from marl_rail.sim.simulation import Simulation

MAX_CHANNELS = 9  # of an observation that are shown
COLUMN_NOTES = {
    "mask": "Mask: whether the safety mask was on, which forbids any move that could lead to a deadlock.",
    "choose": (
        "Choose: in turn, each train sees the moves that others have made at the same tick;"
        " at once, all choose before any moves."
    ),
}


def episode_parts(folder: Path, simulation: Simulation, player: Player) -> list[Part]:
    """Return the report's parts about the episode that the player shows first, and write its logs."""
    kind = kind_of(simulation.railway)
    waits = player.first.recording.waits
    episode = shown_episode(simulation, partial(kind.shown_period, simulation.railway))._replace(waits=waits)
    write_logs(folder, simulation, episode.stays)
    replay: list[Part] = [player, *bottleneck_charts(player.first.recording)]
    return kind.episode_views(episode, replay) if len(episode.stays) else replay


def player_of_one(simulation: Simulation, policy: str) -> Player:
    """Return the replay of a schedule."""
    return Player({"The schedule": {policy: clip_of(simulation)}})


def _deadlock_title(deadlock: FirstDeadlock) -> str:
    railway = deadlock.simulation.railway
    return f"{kind_of(railway).episode_title(railway, deadlock.number)}: the first deadlock under {deadlock.policy}"


def _policy_table(summaries: Summaries, measure: Measure) -> ReportTable:
    """Return the console's table with its notes. The page has room for each column's unit."""
    header, rows = comparison_rows(summaries, measure)
    with_units = {
        measure.heading: measure.unit + measure.axis_note,
        "win/lose/tie": "Episodes won/lost/tied",
        "seconds": "Seconds of computing",
    }
    notes = " ".join(f"{note.removesuffix('.')}." for note in comparison_notes(summaries, measure))
    notes += "".join(
        f" {meaning}" for name, meaning in {**COLUMN_NOTES, **measure.column_notes}.items() if name in header
    )
    return ReportTable("Policies", [with_units.get(name, name.capitalize()) for name in header], rows, notes)


def _player(policies: Mapping[str, Policy], examples: Examples) -> Player:
    """Return the replay of the first episode, then of the worst ones, then of the first deadlock."""
    first_policy = next(iter(policies))
    ranked = list(examples.shown)
    episodes = {}
    by_number = {}
    for number in sorted(ranked, key=lambda number: number != 0):
        simulations = examples.shown[number]
        clips = {name: clip_of(simulation, policies[name]) for name, simulation in simulations.items()}
        by_number[number] = clips
        railway = simulations[first_policy].railway
        title = kind_of(railway).episode_title(railway, number)
        rank = ranked.index(number)
        if rank < WORST_SHOWN and len(ranked) > 1:
            title += f", {('the', 'second', 'third')[rank]} worst for {first_policy}"
        episodes[f"{title}: {clips[first_policy].verdict}"] = clips
    player = Player(episodes)
    if examples.deadlock:
        number, simulation, name = examples.deadlock
        if examples.shown.get(number, {}).get(name) is simulation:
            player.deadlock = by_number[number][name]
        else:
            player.deadlock = clip_of(simulation, policies[name])
            episodes[_deadlock_title(examples.deadlock)] = {name: player.deadlock}
    return player


def report_comparison(
    folder: Path,
    policies: Mapping[str, Policy],
    summaries: Summaries,
    examples: Examples,
    figures: Sequence[str],
    curves: Sequence[Chart] = (),
    sweep: Sweep | None = None,
) -> Player:
    """Write the report of a comparison, and return its replay. Of a folder of seeds, that shows the first."""
    policies = {name: members_of(policy)[0] for name, policy in policies.items()}
    name, policy = next(iter(policies.items()))
    simulation = examples.first
    assert simulation
    railway = simulation.railway
    kind = kind_of(railway)
    about = f"{summaries[name]['episodes']} episodes each. The charts of one episode show the first, under {name}."
    report = Report(Path(railway.name).resolve().name, [about])
    report.parts.append(_policy_table(summaries, kind.measure))
    report.parts += curves
    report.parts += comparison_charts(summaries, kind.measure)
    report.parts += kind.comparison_views(folder, summaries, sweep)
    player = _player(policies, examples)
    if examples.deadlock and player.deadlock:
        title = _deadlock_title(examples.deadlock)
        report.parts.append(deadlock_chart(examples.deadlock.simulation, title, player.deadlock.recording))
    report.parts += episode_parts(folder, simulation, player)
    obs = policy.obs or kind.shown_observation
    if obs:
        start = Simulation(railway, simulation.seed, split=simulation.split)
        report.parts += _first_observation(start, obs, policy.obs_options)
    report.write(folder, figures)
    return player


def print_results(railway: Railway, env: str, summaries: Summaries, sweep: Sweep | None = None) -> None:
    """Print the table of a comparison, with all that the railway's kind adds to it."""
    kind = kind_of(railway)
    print(f"\n{env}, {next(iter(summaries.values()))['episodes']} episodes")
    print_table(*comparison_rows(summaries, kind.measure))
    print(*comparison_notes(summaries, kind.measure), "", sep="\n")
    kind.print_details(summaries, sweep)


def _first_observation(start: Simulation, obs: str, options: Mapping[str, Any]) -> list[Panels]:
    """Show what the first train to decide sees."""
    if start.done or not OBSERVATIONS[obs].has_picture:
        return []
    observation = make_observation(obs, start.railway, options)
    seen = shown_part(observation.seen_by(start.memory, np.array([start.turn])), obs)
    values = np.nan_to_num(seen[0] / max(1, float(np.abs(seen).max())))
    if values.ndim == 3:
        names = CHANNELS.get(obs, [f"Channel {k + 1}" for k in range(len(values))])
        images = dict(zip(names[:MAX_CHANNELS], values, strict=False))
    else:
        images = {CHANNELS.get(obs, [""])[0]: values.reshape(len(values) if values.ndim > 1 else 1, -1)}
    train = start.railway.trains[start.turn].name
    return [Panels("observation", f"What train {train} sees at first, with obs={obs}", images)]
