"""Turn a timetable, disturbed or not, into a conflict-free schedule."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from marl_rail.errors import NoScheduleError, require
from marl_rail.formats.displib import write_solution
from marl_rail.formats.disruptions import read_disruptions
from marl_rail.formats.flatland import write_level
from marl_rail.formats.levels import write_actions
from marl_rail.formats.results import write_results
from marl_rail.formats.schedule import timestamp, write_rows, write_schedule
from marl_rail.formats.situation import read_state
from marl_rail.formats.text import reading
from marl_rail.jobs.comparison import Episode, Summary, play, summarise
from marl_rail.jobs.config import JobConfig
from marl_rail.jobs.idle_disruptions import idle_disruptions
from marl_rail.jobs.level_runs import is_generated, run_of
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.reporting import episode_parts, player_of_one
from marl_rail.jobs.rescheduling import dispatch
from marl_rail.notices import warn
from marl_rail.planners.policy import Policy
from marl_rail.planners.search.planner import Planner
from marl_rail.railway.model import Railway
from marl_rail.railway.situation import Past, Situation
from marl_rail.report.changes import Change, changes, conflicts
from marl_rail.report.comparison import bound_text
from marl_rail.report.deadlock import deadlock_chart
from marl_rail.report.page import Report
from marl_rail.sim.result import Result
from marl_rail.sim.rulebooks.displib.operations import events_of
from marl_rail.sim.simulation import Simulation
from marl_rail.stopwatch import stopwatch

MOST_SHOWN = 5


@dataclass
class ScheduleConfig(JobConfig):
    env: str = "toy"
    policy: str = "search"
    priorities: str = "table"
    safety: bool = True
    figures: list[str] = field(default_factory=list)  # they would take longer than a rule needs for the schedule
    state: str | None = None
    disruptions: str | None = None


def schedule(config: ScheduleConfig) -> Result:
    require(not config.ray, "schedule plans on one machine; ray= serves it only in a multirun, with -m")
    railway = config.railway(shift=0)
    require(not railway.rules.shift, "schedule runs the timetable as it is; rules.shift is for train and evaluate")
    if railway.kind in WRITERS:
        return _schedule_benchmark(config, railway)
    require(railway.kind in Planner.kinds, f"env={config.env} has no timetable; schedule needs a line, so use evaluate")
    with reading(config.dates, config.encoding):
        past = read_state(Path(config.state).expanduser(), railway) if config.state else Past()
        disruptions = (
            read_disruptions(Path(config.disruptions).expanduser(), railway, past) if config.disruptions else []
        )
    policy = config.policies([config.policy], railway)[config.policy]
    with replacing_results(folder := config.output_folder("schedule")):
        return _schedule_line(config, policy, Situation(railway, past, disruptions), folder)


def _schedule_line(config: ScheduleConfig, policy: Policy, situation: Situation, folder: Path) -> Result:
    railway = situation.timetable
    with stopwatch() as watch:
        simulation = dispatch(policy, situation, config.episode_seeds(1)[0], config.safety)
    result = simulation.result()
    report = Report(Path(config.env).resolve().name)
    if not result.solved:
        _give_up(config, simulation, report, folder)

    write_schedule(folder / "schedule.csv", railway, simulation.state.journal)
    counts = {
        "conflicts": _list_conflicts(folder, railway),
        "changed_trains": _list_changes(folder, railway, simulation),
    }
    _list_closures(situation, simulation)
    for message in idle_disruptions(situation, simulation.state.journal) if situation.disruptions else ():
        warn(message)
    summary = summarise([result], "mean_delay")
    summary.update(
        seconds=watch.seconds, **counts, safety=simulation.safety, in_turn=True, settings=policy.settings(railway)
    )
    write_results(folder, {config.policy: summary}, env=config.env, seed=config.seed)
    report.summary = [
        f"{config.policy} scheduled {len(railway.trains)} trains, with no conflict",
        f"Priority-weighted delay: {result.delay:.4f} minutes"
        + (f"; {bound_text(summary)}" if "gap" in summary else ""),
    ]
    print(*report.summary, sep="\n")
    report.summary.append(
        f"Conflicts in the timetable: {counts['conflicts']}. Trains changed: {counts['changed_trains']}."
    )
    report.parts = episode_parts(folder, simulation, player_of_one(simulation, config.policy))
    report.write(folder, config.figures)
    print(f"Wrote {folder / 'schedule.csv'} and {folder / 'report.html'}")
    return result


def _give_up(config: ScheduleConfig, simulation: Simulation, report: Report, folder: Path) -> NoReturn:
    advice = "" if config.policy in ("safe", "search", "exact") else " Try policy=search."
    report.summary = [f"policy={config.policy} finds no {simulation.rail.plan_name}: {simulation.explain()}.{advice}"]
    report.parts = [deadlock_chart(simulation, config.policy)] if simulation.deadlocked().any() else []
    report.parts += episode_parts(folder, simulation, player_of_one(simulation, config.policy))
    report.write(folder, config.figures)
    raise NoScheduleError(f"{report.summary[0]} See {folder / 'report.html'}")


def _schedule_benchmark(config: ScheduleConfig, railway: Railway) -> Result:
    what = "levels" if railway.level else "problems"
    require(
        getattr(railway.family, "count", 1) == 1, f"env={config.env} holds several {what}; name one, or use evaluate"
    )
    require(not (config.state or config.disruptions), f"state= and disruptions= are for a line, not for {what}")
    policy = config.policies([config.policy], railway)[config.policy]
    with replacing_results(folder := config.output_folder("schedule")):
        with stopwatch() as watch:
            (simulation,) = play(policy, [Episode(railway, config.episode_seeds(1)[0])], config.safety, logged=1)
        result, report = simulation.result(), Report(Path(config.env).resolve().name)
        if not (result.solved or simulation.rail.ends_for_good):
            _give_up(config, simulation, report, folder)
        summary = summarise([result], simulation.rail.measure)
        summary.update(seconds=watch.seconds, safety=simulation.safety, in_turn=True, settings=policy.settings(railway))
        path, line = WRITERS[railway.kind](folder, simulation, summary)
        own = {key: getattr(result, key) for key in simulation.rail.own_figures}
        write_results(folder, {config.policy: summary | own}, env=config.env, seed=config.seed, **own)
        report.summary = [f"{config.policy} {line}"]
        print(*report.summary)
        report.parts = episode_parts(folder, simulation, player_of_one(simulation, config.policy))
        report.write(folder, config.figures)
    print(f"Wrote {path} and {folder / 'report.html'}")
    return result


def _write_actions(folder: Path, simulation: Simulation, summary: Summary) -> tuple[Path, str]:
    run = run_of(simulation)
    write_actions(folder / "actions.csv", run.actions)
    if is_generated(simulation.source):
        write_level(folder / "level.json.gz", run.level)
    return folder / "actions.csv", f"scores {summary['score']:.4f}, and {summary['arrived']:.1%} of trains arrive"


def _write_solution(folder: Path, simulation: Simulation, summary: Summary) -> tuple[Path, str]:
    cost, bound = simulation.result().objective or 0, f"; {bound_text(summary)}" if "gap" in summary else ""
    write_solution(folder / "solution.json", cost, events_of(simulation.rail, simulation.passages()))
    return folder / "solution.json", f"scheduled {len(simulation.railway.trains)} trains at a cost of {cost}{bound}"


WRITERS = {"flatland": _write_actions, "displib": _write_solution}


def _show(title: str, lines: list[str], path: Path) -> None:
    print(f"{title}: {len(lines)}" + (f" (all in {path})" if lines else ""))
    for line in lines[:MOST_SHOWN]:
        print(f"  {line}")


def _list_conflicts(folder: Path, railway: Railway) -> int:
    rows = [
        (timestamp(railway, time), resource, train, "; ".join(others))
        for time, resource, train, others, _ in conflicts(railway)
    ]
    write_rows(folder / "conflicts.csv", ("time", "resource", "train", "held_by"), rows)
    lines = [f"{time} {train} needs {resource}, held by {others}" for time, resource, train, others in rows]
    _show("Conflicts in the timetable", lines, folder / "conflicts.csv")
    return len(rows)


def _list_changes(folder: Path, railway: Railway, simulation: Simulation) -> int:
    changed = sorted(changes(railway, simulation.state.journal), key=lambda change: -change.largest_delay)
    write_rows(
        folder / "changes.csv", Change._fields, [(*change[:-1], "; ".join(change.now_after)) for change in changed]
    )
    lines = [
        f"{change.train}: from {change.first_station}, up to {change.largest_delay} minutes late"
        + (f", now after {', '.join(change.now_after[:MOST_SHOWN])}" if change.now_after else "")
        for change in changed
    ]
    _show("Trains whose times or order changed", lines, folder / "changes.csv")
    return len(changed)


def _list_closures(situation: Situation, simulation: Simulation) -> None:
    railway, trains = simulation.railway, len(situation.timetable.trains)
    legs = simulation.rail.services["first_leg"][trains:]
    for closure, train, leg in zip(situation.closures, railway.trains[trains:], legs, strict=True):
        entered, _, track = simulation.state.journal[leg].item()
        start, end, began = (timestamp(railway, tick) for tick in (closure.start, closure.end, entered))
        if entered >= closure.end:
            print(f"The {train.name} from {start} until {end} gets no track: a train cannot clear it in that time")
        else:
            late = f", but only from {began}: it cannot be cleared sooner" * (entered > train.closes)
            print(f"The {train.name} takes track {track + 1} from {start} until {end}{late}")
