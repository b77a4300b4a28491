"""Compare policies on the same episodes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marl_rail.errors import require
from marl_rail.formats import checkpoint
from marl_rail.formats.files import in_natural_order
from marl_rail.formats.results import write_results
from marl_rail.formats.sheets import tables_in
from marl_rail.jobs import settings
from marl_rail.jobs.circuit_sweep import check_sweep, sweep
from marl_rail.jobs.comparison import Episode, Examples, Summary, compare
from marl_rail.jobs.config import JobConfig
from marl_rail.jobs.level_runs import write_runs
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.reporting import report_comparison
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import split_number
from marl_rail.report.circuits import sweep_table
from marl_rail.report.comparison import print_comparison, print_table
from marl_rail.sim.rulebooks import rulebook_of


@dataclass
class EvaluateConfig(JobConfig):
    policy: Any = "safe"  # a name or a list of names; from Python also policies, or a dict of them
    episodes: int | None = None
    timetables: str | None = None
    state: str | None = None  # where the trains of circuits start
    sweep: str | None = None  # the circuit whose number of trains is varied
    in_turn: bool = True
    split: str = "test"  # validation is for tuning


def evaluate(config: EvaluateConfig) -> dict[str, Summary]:
    split, episodes = split_number(config.split), _episodes(config)
    policies = config.policies(config.policy, episodes[0].railway)
    require(policies, "policy names no policy")
    railway, first = episodes[0].railway, next(iter(policies.values()))
    if config.sweep:
        check_sweep(railway, config.sweep, first)
    cluster = config.cluster()
    with replacing_results(folder := config.output_folder("evaluate")):
        summaries = compare(policies, episodes, config.safety, examples := Examples(), cluster, config.in_turn, split)
        seeds = [each.seed for each in episodes]
        swept = sweep(railway, config.sweep, first, seeds, cluster) if config.sweep else None
        _write(config, folder, railway, policies, summaries, examples, swept)
    return summaries


def _write(
    config: EvaluateConfig,
    folder: Path,
    railway: Railway,
    policies: dict[str, Policy],
    summaries: dict[str, Summary],
    examples: Examples,
    swept: dict[str, Any] | None,
) -> None:
    context: dict[str, Any] = {
        "env": config.env_name,
        "seed": config.seed,
        "split": config.split,
        **({"sweep": swept} if swept else {}),
    }
    if runs := examples.runs[next(iter(policies))]:
        context["levels"] = [run.level.name for run in runs]
        write_runs(folder, railway, examples.runs)
    write_results(folder, summaries, **context)
    # A run needs its own config.yaml to be resumed.
    name = "evaluate.yaml" if (folder / checkpoint.FILE_NAME).exists() else settings.FILE_NAME
    settings.write_settings(folder / name, settings.settings_of(config, policy=list(policies)))
    print_comparison(summaries, config.env_name)
    if swept:
        print_table((table := sweep_table(swept)).header, table.rows)
        print(table.note)
    report_comparison(folder, policies, summaries, examples, config.figures, sweep=swept)
    print(f"Wrote {folder / 'results.json'} and {folder / 'report.html'}")


def _episodes(config: EvaluateConfig) -> list[Episode]:
    if config.timetables is None:
        railway = config.railway(state=config.state)
        seeds = config.episode_seeds(
            rulebook_of(railway).test_episodes(railway) if config.episodes is None else config.episodes
        )
        return [Episode(railway, seed) for seed in seeds]
    require(config.timetable is None, "give timetable= or timetables=, not both")
    folder = Path(config.timetables).expanduser()
    require(folder.is_dir(), f"timetables={folder} is not a folder")
    files = [where.path for where in tables_in(folder)]
    files = [path for path in files if path.suffix.lower() == ".csv"] or files
    paths = in_natural_order(files)
    require(paths, f"timetables={folder} holds no .csv or .xlsx file")
    seeds = config.episode_seeds(len(paths) if config.episodes is None else config.episodes)
    railways = [config.railway(path, shift=0) for path in paths[: len(seeds)]]
    return [Episode(railways[k % len(railways)], seed) for k, seed in enumerate(seeds)]
