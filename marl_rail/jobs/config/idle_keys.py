"""Name each key that the user gave, and that the job has had no use for."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.text import ReadOptions
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.config.keys import dotted
from marl_rail.key_reads import note_read, noting_reads, watch_attributes, watch_fields
from marl_rail.notices import warn
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.railway.model import Railway

CONDITIONS = "safety", "in_turn", "actions"  # a policy may have its own
WATCHED = "algo", "mcts", "search", "validation", "rules", "seconds", "priorities", "dates", "encoding", *CONDITIONS
ON_WORKERS = "algo", "mcts", "search"  # with `ray`, other processes read these

watch_fields(MCTSOptions, "mcts.")
watch_fields(SearchOptions, "search.")
watch_attributes(ReadOptions, {"dates": "dates", "encoding": "encoding"})
watch_attributes(Request, {"priorities": "priorities"})


@contextmanager
def naming_idle_keys(config: JobConfig, given: Iterable[str] | None = None) -> Iterator[set[str]]:
    """Watch a job, and warn once it has succeeded. By default, the keys that differ from their defaults were `given`.

    The job may add to the set of read keys that it gets. Keys that are not WATCHED are read, or refused, by every job.
    """
    keys = [key for key in (changed_keys(config) if given is None else given) if key.partition(".")[0] in WATCHED]
    with noting_reads() as read:
        yield read
    read_elsewhere = ON_WORKERS if config.ray else ()
    idle = [key for key in keys if key not in read and key != "algo.name" and not key.startswith(read_elsewhere)]
    for key in idle:
        warn(f"{key} has no effect, since nothing in this job reads it.")


def changed_keys(config: JobConfig) -> list[str]:
    """Return the dotted keys whose values differ from the defaults."""
    defaults = _watched_values(type(config)())
    return [key for key, value in _watched_values(config).items() if value != defaults.get(key)]


def _watched_values(config: JobConfig) -> dict[str, Any]:
    values = {each.name: getattr(config, each.name) for each in fields(config) if each.name in WATCHED}
    return dotted({key: asdict(value) if is_dataclass(value) else value for key, value in values.items()})  # type: ignore[arg-type]


def note_rules(railway: Railway, has_rewards: bool = True) -> None:
    """Count the rules as read that matter on this railway. Kernels read them, where nothing can watch.

    The bounds of a random disturbance matter only if its rate is above 0. A rule of another kind has its own message.
    """
    rules = vars(railway.rules)
    idle = {name for name in rules if name.endswith(("_min", "_max")) and rules.get(f"{name[:-4]}_rate") == 0}
    if not has_rewards:
        idle |= {"reward", "deadlock_penalty"}
    if railway.rules.reward == "paper":
        idle.add("deadlock_penalty")
    if railway.random_starts:
        idle.add("shift")
    for name in JobConfig().rules.keys() - idle:
        note_read(f"rules.{name}")


def note_conditions(config: JobConfig, summaries: Collection[Mapping[str, Any]]) -> None:
    """Count each of the CONDITIONS as read under which some policy has played."""
    for key in CONDITIONS:
        if any(summary.get(key) == getattr(config, key, None) for summary in summaries):
            note_read(key)
