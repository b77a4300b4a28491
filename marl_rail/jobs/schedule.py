"""Turn a timetable into a conflict-free schedule."""

from dataclasses import dataclass

from marl_rail.errors import NoScheduleError, require
from marl_rail.formats.results import write_results
from marl_rail.formats.schedule import write_schedule
from marl_rail.jobs.comparison import Episode, Summary, play, stopwatch, summarise
from marl_rail.jobs.config import JobConfig
from marl_rail.sim.simulation import Result


@dataclass
class ScheduleConfig(JobConfig):
    env: str = "toy"
    policy: str = "safe"
    priorities: str = "table"
    safety: bool = True


def schedule(config: ScheduleConfig) -> Result:
    railway = config.railway(shift=0)
    require(railway.timetabled, f"env={config.env} has no timetable; schedule needs a line")
    policy = config.policies([config.policy], railway)[config.policy]
    folder = config.output_folder("schedule")
    timing: Summary = {}
    with stopwatch(timing):
        (simulation,) = play(policy, [Episode(railway, config.episode_seeds(1)[0])], config.safety)
    result = simulation.result()
    if not result.solved:
        cause = f"trains {', '.join(result.deadlocked)} deadlock" if result.deadlocked else "it runs out of time"
        raise NoScheduleError(f"policy={config.policy} finds no schedule: {cause}. policy=safe always finds one.")
    write_schedule(folder / "schedule.csv", railway, simulation.state.journal)
    summary = summarise([result], timetabled=True) | timing | {"safety": simulation.safety}
    write_results(folder, {config.policy: summary}, env=config.env, seed=config.seed)
    print(
        f"{config.policy} (safety mask {'on' if simulation.safety else 'off'}) scheduled {len(railway.trains)} trains"
    )
    print(f"Priority-weighted delay: {result.delay:.4f} minutes")
    print(f"Wrote {folder / 'schedule.csv'}")
    return result
