"""Turn a timetable, disturbed or not, into a conflict-free schedule."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from marl_rail.assumptions import collecting_assumptions
from marl_rail.errors import InputError, NoScheduleError, require
from marl_rail.formats.results import write_results
from marl_rail.jobs.comparing.reporting import episode_parts, player_of_one
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.config.idle_keys import naming_idle_keys, note_conditions, note_rules
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.scheduler import Inputs, Scheduler
from marl_rail.planners.policy import Policy
from marl_rail.report.page import Report
from marl_rail.report.views.deadlock import deadlock_chart
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.reader import Result
from marl_rail.sim.simulation import Simulation


@dataclass
class ScheduleConfig(JobConfig):
    env: Any = "toy"
    policy: str = "search"  # the policy that makes the schedule
    priorities: str = "table"
    safety: bool = True
    # The pictures beside the report, which take longer than a rule needs for the schedule.
    figures: list[str] = field(default_factory=list)
    state: str | None = None  # a table of what has happened so far
    disruptions: str | None = None  # a table of late trains, closed tracks and slow orders


def schedule(config: ScheduleConfig) -> Result:
    """Write a schedule with its report, and return how it ends."""
    return _schedule(config).result()


def schedule_for_sweep(config: ScheduleConfig) -> float:
    """Write a schedule with its report, and return what a sweep should make small."""
    simulation = _schedule(config)
    return float(kind_of(simulation.railway).measure.loss(simulation.result()))


@collecting_assumptions()
def _schedule(config: ScheduleConfig) -> Simulation:
    with naming_idle_keys(config):
        simulation = _plan_and_write(config)
        note_rules(simulation.railway, has_rewards=False)
        note_conditions(config, [{"safety": simulation.safety}])
    return simulation


def _plan_and_write(config: ScheduleConfig) -> Simulation:
    require(not config.ray, "schedule plans on one machine; ray= serves it only in a multirun, with -m")
    scheduler = _scheduler(config)
    railway = scheduler.railway
    policy = config.policies([config.policy], railway)[config.policy]
    config.mention_unused_device([policy])
    folder = config.output_folder("schedule")
    with replacing_results(folder) as make_room:
        with stopwatch() as watch:
            simulation = scheduler.play(policy, config.episode_seeds(1)[0], config.safety)
        make_room()
        if not (simulation.result().solved or simulation.rulebook.ends_for_good):
            _give_up(config, scheduler, simulation, folder)
        _write(config, scheduler, policy, simulation, watch.seconds, folder)
    return simulation


def _scheduler(config: ScheduleConfig) -> Scheduler:
    """Read all input."""
    railway = config.railway(shift=0)
    require(not railway.rules.shift, "schedule runs the timetable as it is; rules.shift is for train and evaluate")
    scheduler_class = kind_of(railway).scheduler
    if scheduler_class is None:
        raise InputError(f"env={config.env_name} has no timetable; schedule needs a line, so use evaluate")
    inputs = Inputs(_path(config.state), _path(config.disruptions), config.dates, config.encoding)
    return scheduler_class(railway, inputs)


def _path(given: str | None) -> Path | None:
    return Path(given).expanduser() if given else None


def _write(
    config: ScheduleConfig, scheduler: Scheduler, policy: Policy, simulation: Simulation, seconds: float, folder: Path
) -> None:
    """Write the schedule, results.json and the report."""
    measure = kind_of(scheduler.railway).measure
    result = simulation.result()
    summary = measure.summarise([result])
    bound = f"; {measure.bound_text(summary)}" if "gap" in summary else ""
    written = scheduler.write(folder, simulation, bound)
    own_figures = {key: getattr(result, key) for key in simulation.rulebook.reader.own_figures}
    if result.penalties:
        own_figures |= {"served": result.served, "penalties": result.penalties}
    conditions = {"safety": simulation.safety, "in_turn": True, "actions": simulation.action_space.name}
    conditions["settings"] = policy.settings(scheduler.railway)
    summary |= {"seconds": seconds, **written.figures, **conditions, **own_figures}
    write_results(folder, {config.policy: summary}, env=config.env_name, seed=config.seed, **own_figures)
    lines = [f"{config.policy} {written.headline}", *written.details]
    print(*lines, sep="\n")
    _write_report(config, simulation, folder, [*lines, *written.notes])
    print(f"Wrote {written.path} and {folder / 'report.html'}")


def _give_up(config: ScheduleConfig, scheduler: Scheduler, simulation: Simulation, folder: Path) -> NoReturn:
    """Write a report that shows how the policy has failed, and raise NoScheduleError."""
    cause = f"policy={config.policy} finds no {scheduler.plan_name}: {simulation.explain()}."
    if config.policy not in ("safe", "search", "exact"):
        cause += " Try policy=search."
    _write_report(config, simulation, folder, [cause])
    raise NoScheduleError(f"{cause} See {folder / 'report.html'}")


def _write_report(config: ScheduleConfig, simulation: Simulation, folder: Path, summary: list[str]) -> None:
    report = Report(Path(config.env_name).resolve().name, summary)
    player = player_of_one(simulation, config.policy)
    if simulation.deadlocked().any():
        report.parts.append(deadlock_chart(simulation, f"Deadlock under {config.policy}", player.first.recording))
    report.parts += episode_parts(folder, simulation, player)
    report.write(folder, config.figures)
