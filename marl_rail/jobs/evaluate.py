"""Compare policies on the same episodes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from marl_rail.assumptions import collecting_assumptions
from marl_rail.errors import require
from marl_rail.formats import checkpoint
from marl_rail.formats.files.safekeeping import in_natural_order
from marl_rail.formats.results import write_results
from marl_rail.formats.tables.sheets import tables_in
from marl_rail.jobs.comparing.comparison import Examples, compare
from marl_rail.jobs.comparing.reporting import print_results, report_comparison
from marl_rail.jobs.config import settings, stored
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.config.idle_keys import naming_idle_keys, note_conditions, note_rules
from marl_rail.jobs.kind import Sweep, kind_of
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.playing import Episode
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TEST_START, split_number
from marl_rail.report.measure import Summary
from marl_rail.sim.action_spaces import MOVES, action_space_named


@dataclass
class EvaluateConfig(JobConfig):
    # A name, a run's folder, a folder of seeds, or a list of them; Python may also give policies, or a dict of them.
    policy: Any = "safe"
    # How many episodes each policy plays; by default 1,000 on a station, 100 on corridors, 10 on a line, 4 on circuits,
    # and one for each file.
    episodes: int | None = None
    timetables: str | None = None  # a folder of timetables, which are run as they are, in the order of their names
    state: str | None = None  # a table that says where the trains of circuits start
    sweep: str | None = None  # the circuit whose number of trains is varied
    in_turn: bool = True  # each train sees the moves that were made before its own; with `false`, all choose at once
    # `moves` or `precedence`, for `random` and for plug-ins; other policies have their own.
    actions: str = field(default=MOVES, kw_only=True)
    split: str = "test"  # which episodes to play: `test`, or `validation` or `train` for tuning

    def __post_init__(self) -> None:
        super().__post_init__()
        action_space_named(self.actions)


@collecting_assumptions()
def evaluate(config: EvaluateConfig) -> dict[str, Summary]:
    """Compare the policies, write results.json and the report, and return each policy's summary."""
    split = split_number(config.split)
    with naming_idle_keys(config):
        return _evaluate(config, _episodes(config), split)


@collecting_assumptions()
def evaluate_for_sweep(config: EvaluateConfig) -> float | None:
    """Evaluate, and return what a sweep should make small. It gets nothing to tune on from test episodes."""
    split = split_number(config.split)
    with naming_idle_keys(config):
        episodes = _episodes(config)
        summaries = _evaluate(config, episodes, split)
    if split == TEST_START:
        return None
    railway = episodes[0].railway
    return kind_of(railway).measure.objective(next(iter(summaries.values())), railway)


def _evaluate(config: EvaluateConfig, episodes: list[Episode], split: int) -> dict[str, Summary]:
    railway = episodes[0].railway
    policies = config.policies(config.policy, railway)
    config.mention_unused_device(policies.values())
    require(policies, "policy names no policy")
    first_policy = next(iter(policies.values()))
    run_sweep = kind_of(railway).sweeper(railway, config.sweep, first_policy) if config.sweep else None
    cluster = config.cluster()

    def judge(changed: Railway, title: str) -> Summary:
        same_seeds = [Episode(changed, episode.seed) for episode in episodes]
        return compare({title: first_policy}, same_seeds, config.safety, cluster=cluster, actions=config.actions)[title]

    folder = config.output_folder("evaluate")
    with replacing_results(folder) as make_room:
        examples = Examples()
        summaries = compare(policies, episodes, config.safety, examples, cluster, config.in_turn, split, config.actions)
        sweep = run_sweep(judge) if run_sweep else None
        make_room()
        _write(config, folder, railway, policies, summaries, examples, sweep)
    note_rules(railway)
    note_conditions(config, summaries.values())
    return summaries


def _write(
    config: EvaluateConfig,
    folder: Path,
    railway: Railway,
    policies: dict[str, Policy],
    summaries: dict[str, Summary],
    examples: Examples,
    sweep: Sweep | None,
) -> None:
    context: dict[str, Any] = {"env": config.env_name, "seed": config.seed, "split": config.split}
    if sweep:
        context["sweep"] = sweep
    context |= kind_of(railway).write_episodes(folder, railway, examples.kept)
    write_results(folder, summaries, **context)
    # A run needs its own config.yaml to be resumed.
    name = "evaluate.yaml" if (folder / checkpoint.FILE_NAME).exists() else stored.FILE_NAME
    stored.write_settings(folder / name, settings.settings_of(config, policy=list(policies)))
    print_results(railway, config.env_name, summaries, sweep)
    report_comparison(folder, policies, summaries, examples, config.figures, sweep=sweep)
    print(f"Wrote {folder / 'results.json'} and {folder / 'report.html'}")


def _episodes(config: EvaluateConfig) -> list[Episode]:
    """Return the seeded episodes of the railway, or those of a folder of timetables, which take turns."""
    if config.timetables is None:
        railway = config.railway(state=config.state)
        count = kind_of(railway).test_episodes(railway) if config.episodes is None else config.episodes
        return [Episode(railway, seed) for seed in config.episode_seeds(count)]
    require(config.timetable is None, "give timetable= or timetables=, not both")
    paths = _timetables_in(Path(config.timetables).expanduser())
    seeds = config.episode_seeds(len(paths) if config.episodes is None else config.episodes)
    railways = [config.railway(path, shift=0) for path in paths[: len(seeds)]]
    return [Episode(railways[k % len(railways)], seed) for k, seed in enumerate(seeds)]


def _timetables_in(folder: Path) -> list[Path]:
    """Return a folder's .csv files, or its other tables if it has none."""
    require(folder.is_dir(), f"timetables={folder} is not a folder")
    tables = [table.path for table in tables_in(folder)]
    require(tables, f"timetables={folder} holds no .csv or .xlsx file")
    return in_natural_order([path for path in tables if path.suffix.lower() == ".csv"] or tables)
