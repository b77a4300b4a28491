"""Compare policies on the same episodes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.results import write_results
from marl_rail.jobs.comparison import Episode, Summary, compare, usual_episodes
from marl_rail.jobs.config import JobConfig
from marl_rail.report.comparison import print_comparison


@dataclass
class EvaluateConfig(JobConfig):
    policy: Any = "safe"  # a name or a list of names
    episodes: int | None = None
    timetables: str | None = None


def evaluate(config: EvaluateConfig) -> dict[str, Summary]:
    names = [str(name) for name in (config.policy if isinstance(config.policy, list | tuple) else [config.policy])]
    require(names, "policy names no policy")
    episodes = _episodes(config)
    policies = config.policies(names, episodes[0].railway)
    folder = config.output_folder("evaluate")
    summaries = compare(policies, episodes, config.safety)
    write_results(folder, summaries, env=config.env, seed=config.seed)
    print_comparison(summaries, config.env)
    print(f"Wrote {folder / 'results.json'}")
    return summaries


def _episodes(config: EvaluateConfig) -> list[Episode]:
    if config.timetables is None:
        railway = config.railway()
        seeds = config.episode_seeds(usual_episodes(railway) if config.episodes is None else config.episodes)
        return [Episode(railway, seed) for seed in seeds]
    require(config.timetable is None, "give timetable= or timetables=, not both")
    folder = Path(config.timetables).expanduser()
    require(folder.is_dir(), f"timetables={folder} is not a folder")
    files = (path for path in folder.iterdir() if path.suffix.lower() == ".csv" and not path.name.startswith("."))
    paths = sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
    require(paths, f"timetables={folder} holds no .csv file")
    seeds = config.episode_seeds(len(paths) if config.episodes is None else config.episodes)
    railways = [config.railway(path, shift=0) for path in paths[: len(seeds)]]
    return [Episode(railways[k % len(railways)], seed) for k, seed in enumerate(seeds)]
