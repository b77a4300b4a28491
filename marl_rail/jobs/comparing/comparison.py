"""Run policies on the same seeded episodes, and sum up how they did."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from marl_rail.jobs.comparing.seed_folders import SeedFolder, members_of
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.playing import Episode, play
from marl_rail.planners.policy import Policy, takes_turns
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TEST_START
from marl_rail.report.measure import Measure, Summary, standard_error
from marl_rail.runtime.cluster import Cluster
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.runtime.torch_threads import sharing_cores
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.reader import Result
from marl_rail.sim.registry import rulebook_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import PASSAGE_WORDS, state_words

EPISODES_AT_ONCE = 200
WORDS_AT_ONCE = 25_000_000
CHUNKS_PER_CORE = 4
WORST_SHOWN = 3
POLICIES_SHOWN = 5


class FinishedEpisode(NamedTuple):
    """A finished episode that the report may show."""

    simulation: Simulation
    result: Result


class FirstDeadlock(NamedTuple):
    """The first episode that ended in a deadlock under a policy."""

    number: int
    simulation: Simulation
    policy: str = ""


@dataclass
class Examples:
    """The episodes that the report shows: the first, and those in which the first policy did worst."""

    first: Simulation | None = None  # of the first policy
    deadlock: FirstDeadlock | None = None
    shown: dict[int, dict[str, Simulation]] = field(default_factory=dict)  # by number, then by policy
    kept: dict[str, list[Any]] = field(default_factory=dict)  # for each policy, what the kind keeps of each episode

    def wanted(self) -> Collection[int] | None:
        """Return the numbers of the episodes to show of the next policy, or None if it is the one that chooses them."""
        policies = len(self.shown.get(0, ()))
        if not policies:
            return None
        return set(self.shown) if policies < POLICIES_SHOWN else set()

    def add(self, name: str, played: "ChunkResult") -> None:
        """Take note of all that one policy has played."""
        for number, episode in played.shown.items():
            self.shown.setdefault(number, {}).setdefault(name, episode.simulation)
        self.first = self.first or played.shown[0].simulation
        if played.deadlock and not self.deadlock:
            self.deadlock = played.deadlock._replace(policy=name)
        self.kept.setdefault(name, []).extend(played.kept)


class PlayConditions(NamedTuple):
    """The conditions that the user has asked for. Some policies and some rulebooks have their own way."""

    safety: bool
    in_turn: bool
    split: int
    actions: str


class Chunk(NamedTuple):
    """Episodes that are played together, here or on one worker."""

    episodes: Sequence[Episode]
    start: int  # the number of its first
    wanted: Collection[int] | None  # the numbers of the report's episodes; None while they are to be chosen


@dataclass
class ChunkResult:
    """What is kept of the episodes of one chunk, or of several."""

    results: list[Result] = field(default_factory=list)
    kept: list[Any] = field(default_factory=list)
    shown: dict[int, FinishedEpisode] = field(default_factory=dict)
    deadlock: FirstDeadlock | None = None
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)  # the policy's, as they were where it ran

    def extend(self, later: "ChunkResult") -> None:
        """Add the episodes of a later chunk."""
        self.results += later.results
        self.kept += later.kept
        self.shown |= later.shown
        self.deadlock = self.deadlock or later.deadlock
        self.seconds += later.seconds
        self.settings = self.settings or later.settings


def compare(
    policies: Mapping[str, Policy],
    episodes: Sequence[Episode],
    safety: bool,
    examples: Examples | None = None,
    cluster: Cluster | None = None,
    in_turn: bool = True,
    split: int = TEST_START,
    actions: str = MOVES,
) -> dict[str, Summary]:
    """Return each policy's summary. Its wins, losses and ties are against the first policy."""
    railway = episodes[0].railway
    kind = kind_of(railway)
    asked = PlayConditions(safety, in_turn, split, actions)
    summaries: dict[str, Summary] = {}
    for name, policy in policies.items():
        own_examples = examples or Examples()
        first, *others = members_of(policy)
        played = _play_all(name, first, episodes, asked, own_examples.wanted(), cluster)
        own_examples.add(name, played)
        summary = _summary(railway, first, asked, played)
        if isinstance(policy, SeedFolder):
            by_seed = [summary]
            for member in others:
                more = _play_all(name, member, episodes, asked, (), cluster)
                by_seed.append(_summary(railway, member, asked, more))
                played.extend(more)
            summary = _pooled(_summary(railway, first, asked, played), policy.seeds, by_seed, kind.measure)
        if summaries:
            reference = next(iter(summaries))
            counts = kind.measure.paired(summary["by_episode"], summaries[reference]["by_episode"])
            summary["paired"] = {"against": reference, **counts}
        summaries[name] = summary
    return summaries


def _summary(railway: Railway, policy: Policy, asked: PlayConditions, played: ChunkResult) -> Summary:
    kind = kind_of(railway)
    return {
        **kind.measure.summarise(played.results),
        **kind.sum_up(railway, played.kept),
        "seconds": played.seconds,
        "safety": policy.masked(railway, asked.safety),
        "in_turn": takes_turns(policy, railway, asked.in_turn, asked.actions),
        "actions": policy.chosen_actions(railway, asked.actions),
        "settings": played.settings,
    }


def _pooled(of_all: Summary, seeds: Sequence[int], by_seed: Sequence[Summary], measure: Measure) -> Summary:
    """Turn the summary of all that a folder of seeds has played into one with a mean for each episode."""
    means = [each[measure.name] for each in by_seed]
    pooled = of_all | {
        "episodes": by_seed[0]["episodes"],
        "standard_error": standard_error([mean for mean in means if mean is not None]),
        "seeds": [{"seed": seed, **summary} for seed, summary in zip(seeds, by_seed, strict=True)],
    }
    for key in of_all:
        if key.endswith("by_episode"):
            of_episodes = zip(*(each[key] for each in by_seed), strict=True)
            pooled[key] = [None if None in values else float(np.mean(values)) for values in of_episodes]
    return pooled


def _play_all(
    name: str,
    policy: Policy,
    episodes: Sequence[Episode],
    asked: PlayConditions,
    wanted: Collection[int] | None,
    cluster: Cluster | None,
) -> ChunkResult:
    """Play the episodes chunk by chunk, and keep no more of them in memory than the report can show."""
    railway = episodes[0].railway
    size = _chunk_size(policy, railway, len(episodes), cluster)
    chunks = [Chunk(episodes[start : start + size], start, wanted) for start in range(0, len(episodes), size)]
    play_each = cluster.map if cluster else map
    played = ChunkResult()
    with stopwatch() as watch, tqdm(total=len(episodes), desc=name, unit="episode", leave=False, disable=None) as bar:
        for part in play_each(partial(_play_chunk, policy, asked), chunks):
            played.extend(part)
            if wanted is None:
                played.shown = _worst_and_first(played.shown, kind_of(railway).measure)
            bar.update(len(part.results))
    if cluster:
        played.seconds = watch.seconds  # the chunks ran side by side
    return played


def _chunk_size(policy: Policy, railway: Railway, episodes: int, cluster: Cluster | None) -> int:
    """Return how many episodes are played together: as many as fit into memory, and enough chunks for a cluster."""
    rulebook = rulebook_of(railway)
    words = state_words(rulebook, journal=True)
    if kind_of(railway).logs_every_episode:
        words += PASSAGE_WORDS * rulebook.reader.max_moves()
    size = int(np.clip(WORDS_AT_ONCE // words, core_count(), EPISODES_AT_ONCE))
    # A network rounds differently in a batch of another size, which could tip a close decision.
    if cluster and not policy.plays_in_batches(railway):
        size = min(size, math.ceil(episodes / (CHUNKS_PER_CORE * cluster.cores)))
    return size


def _play_chunk(policy: Policy, asked: PlayConditions, chunk: Chunk) -> ChunkResult:
    railway = chunk.episodes[0].railway
    kind = kind_of(railway)
    logged = 1 if chunk.start == 0 and chunk.wanted is None else 0
    if kind.logs_every_episode:
        logged = len(chunk.episodes)  # any of them may turn out to be among the worst
    with stopwatch() as watch, sharing_cores():
        simulations = play(policy, chunk.episodes, asked.safety, asked.split, logged, asked.in_turn, asked.actions)
        finished = [FinishedEpisode(simulation, simulation.result()) for simulation in simulations]
    numbered = dict(enumerate(finished, chunk.start))
    if chunk.wanted is None:
        shown = _worst_and_first(numbered, kind.measure)
    else:
        shown = {number: numbered[number] for number in chunk.wanted if number in numbered}
    deadlocks = (FirstDeadlock(number, each.simulation) for number, each in numbered.items() if each.result.deadlocked)
    return ChunkResult(
        results=[episode.result for episode in finished],
        kept=[kind.keep(simulation) for simulation in simulations],
        shown=shown,
        deadlock=next(deadlocks, None),
        seconds=watch.seconds,
        settings=policy.settings(railway),
    )


def _worst_and_first(episodes: Mapping[int, FinishedEpisode], measure: Measure) -> dict[int, FinishedEpisode]:
    """Return the worst episodes, from the very worst on, and then episode 0 if it is among those given."""
    numbers = sorted(sorted(episodes), key=lambda number: measure.badness(episodes[number].result), reverse=True)
    chosen = numbers[:WORST_SHOWN]
    if 0 in episodes:
        chosen.append(0)
    return {number: episodes[number] for number in chosen}
