"""Run policies on the same seeded episodes, and sum up how they did."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from marl_rail.cluster import Cluster
from marl_rail.cores import core_count
from marl_rail.jobs.level_runs import LevelRun, run_of
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TEST_START
from marl_rail.report.cycles import Operation, cycle_summary, operation_of
from marl_rail.sim.result import Result
from marl_rail.sim.rulebooks import rail_of, rulebook_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import PASSAGE_WORDS, state_words
from marl_rail.stopwatch import stopwatch
from marl_rail.torch_threads import sharing_cores

EPISODES_AT_ONCE, WORDS_AT_ONCE = 200, 25_000_000
SHARES_PER_CORE = 4
TIE = 1e-9
WORST_SHOWN, POLICIES_SHOWN = 3, 5
ARRIVAL_WEIGHT = 0.3  # beside the score, in judging a policy on Flatland
UNSOLVED = 10_000.0  # what such an episode counts for in the objective

Summary = dict[str, Any]


class Episode(NamedTuple):
    railway: Railway
    seed: int


@dataclass
class Examples:
    """Episodes for the report: the first, and those in which the first policy did worst."""

    first: Simulation | None = None  # of the first policy
    deadlock: tuple[Simulation, str] | None = None  # with the policy's name
    shown: dict[int, dict[str, Simulation]] = field(default_factory=dict)  # by number, then by policy
    runs: dict[str, list[LevelRun]] = field(default_factory=dict)  # of each policy, on Flatland levels


class Conditions(NamedTuple):
    """What was asked for. Some policies and some rulebooks have their own way."""

    safety: bool
    in_turn: bool
    split: int


class Share(NamedTuple):
    """Episodes that are played together, here or on one worker."""

    episodes: Sequence[Episode]
    start: int  # the number of its first
    wanted: Collection[int] | None  # the numbers of the report's episodes; None while they are to be chosen


class Played(NamedTuple):
    results: list[Result]
    operations: list[Operation]
    runs: list[LevelRun]
    shown: dict[int, Simulation]
    deadlock: Simulation | None
    seconds: float
    settings: dict[str, Any]  # as they were where it ran


def play(
    policy: Policy,
    episodes: Sequence[Episode],
    safety: bool,
    split: int = TEST_START,
    logged: int = 0,
    in_turn: bool = True,
) -> list[Simulation]:
    """The first `logged` episodes keep their moves."""
    simulations = [
        Simulation(
            railway,
            seed,
            policy.masked(railway, safety),
            split=split,
            in_turn=policy.takes_turns(railway, in_turn),
            logged=number < logged,
        )
        for number, (railway, seed) in enumerate(episodes)
    ]
    policy.play(simulations)
    return simulations


def compare(
    policies: Mapping[str, Policy],
    episodes: Sequence[Episode],
    safety: bool,
    examples: Examples | None = None,
    cluster: Cluster | None = None,
    in_turn: bool = True,
    split: int = TEST_START,
) -> dict[str, Summary]:
    """Wins, losses and ties are each policy's against the first."""
    summaries: dict[str, Summary] = {}
    for name, policy in policies.items():
        summary = _judge(name, policy, episodes, Conditions(safety, in_turn, split), examples or Examples(), cluster)
        if summaries:
            rival = next(iter(summaries))
            pair = summary["by_episode"], summaries[rival]["by_episode"]
            summary["paired"] = {"against": rival, **paired(*pair, higher_wins="score" in summary)}
        summaries[name] = summary
    return summaries


def _judge(
    name: str,
    policy: Policy,
    episodes: Sequence[Episode],
    asked: Conditions,
    examples: Examples,
    cluster: Cluster | None,
) -> Summary:
    railway, played = episodes[0].railway, list[Played]()
    rail = rail_of(railway)
    words = state_words(rail, journal=True) + PASSAGE_WORDS * rail.most_moves() * (not railway.level)
    at_once = int(np.clip(WORDS_AT_ONCE // words, core_count(), EPISODES_AT_ONCE))
    # A network rounds differently in a batch of another size, which could tip a close decision.
    if cluster and not policy.plays_in_batches(railway):
        at_once = min(at_once, math.ceil(len(episodes) / (SHARES_PER_CORE * cluster.cores)))
    starts = range(0, len(episodes), at_once)
    policies = len(examples.shown.get(0, ()))
    wanted = set(examples.shown if policies < POLICIES_SHOWN else ()) if policies else None
    shares, shown = (
        [Share(episodes[start : start + at_once], start, wanted) for start in starts],
        dict[int, Simulation](),
    )
    with stopwatch() as watch, tqdm(total=len(episodes), desc=name, unit="episode", leave=False, disable=None) as bar:
        for part in (cluster.map if cluster else map)(partial(_play_share, policy, asked), shares):
            shown = _worst(shown | part.shown) if wanted is None else shown | part.shown
            if part.deadlock and not examples.deadlock:
                examples.deadlock = part.deadlock, name
            examples.runs.setdefault(name, []).extend(part.runs)
            played.append(part._replace(deadlock=None, shown={}))
            bar.update(len(part.results))
    for number, simulation in shown.items():
        examples.shown.setdefault(number, {}).setdefault(name, simulation)
    examples.first = examples.first or shown[0]
    summary = summarise([result for part in played for result in part.results], rail.measure)
    if "cycles" in rail.views:
        summary |= cycle_summary(railway, [operation for part in played for operation in part.operations])
    return summary | {
        "seconds": watch.seconds if cluster else sum(part.seconds for part in played),
        "safety": policy.masked(railway, asked.safety),
        "in_turn": policy.takes_turns(railway, asked.in_turn),
        "settings": played[0].settings,
    }


def _worst(simulations: Mapping[int, Simulation], results: Mapping[int, Result] | None = None) -> dict[int, Simulation]:
    """The first episode, if it is among them, and then the worst ones."""

    def badness(number: int) -> tuple[float, ...]:
        result = results[number] if results else simulations[number].result()
        if result.score is not None:
            return (-result.score,)
        return (
            not result.solved,
            len(result.deadlocked),
            result.figure(simulations[number].rail.measure) if result.solved else 0,
        )

    worst = sorted(sorted(simulations), key=badness, reverse=True)[:WORST_SHOWN]
    return {number: simulations[number] for number in [*worst, *[0] * (0 in simulations)]}


def _play_share(policy: Policy, asked: Conditions, share: Share) -> Played:
    railway = share.episodes[0].railway
    cycles = "cycles" in rulebook_of(railway).views
    with stopwatch() as watch, sharing_cores():
        # Any may be among the worst. A level keeps its actions anyway, and has the first log for the event files.
        logged = not (share.start or share.wanted) if railway.family and railway.level else len(share.episodes)
        simulations = play(policy, share.episodes, asked.safety, asked.split, logged, asked.in_turn)
        results = [each.result() for each in simulations]
    numbered = dict(enumerate(simulations, share.start))
    wanted = _worst(numbered, dict(enumerate(results, share.start))) if share.wanted is None else share.wanted
    return Played(
        results,
        operations=[operation_of(each) for each in simulations if cycles],
        runs=[run_of(each) for each in simulations if each.railway.level and each.split == TEST_START],
        shown={number: numbered[number] for number in wanted if number in numbered},
        deadlock=next((each for each, result in zip(simulations, results, strict=True) if result.deadlocked), None),
        seconds=watch.seconds,
        settings=policy.settings(railway),
    )


def summarise(results: Sequence[Result], measure: str) -> Summary:
    """A mean of delays or steps covers the solved episodes, and is None if there are none. Other means cover all."""
    values = [result.figure(measure) if result.solved or result.score is not None else None for result in results]
    solved = [value for value in values if value is not None]
    outcomes = [result.outcome for result in results]
    return {
        "episodes": len(results),
        "success_rate": sum(result.solved for result in results) / len(results),
        "deadlock_rate": outcomes.count("deadlock") / len(results),
        "timeout_rate": outcomes.count("timed_out") / len(results),
        measure: float(np.mean(solved)) if solved else None,
        "standard_error": float(np.std(solved, ddof=1) / np.sqrt(len(solved))) if len(solved) > 1 else None,
        "mean_return": float(np.mean([result.episode_return for result in results])),
        "unfinished_trains": {
            fate: sum(len(getattr(result, fate)) for result in results)
            for fate in ("deadlocked", "waiting", "never_departed")
        },
        "by_episode": values,
    } | (_arrivals(results) if measure == "score" else _bounds(results, measure))


def objective_of(summary: Summary, measure: str) -> float:
    """What a sweeper should make small."""
    if measure == "score":
        return float(1 - summary["score"] + ARRIVAL_WEIGHT * (1 - summary["arrived"]))
    return float(np.mean([UNSOLVED if each is None else each for each in summary["by_episode"]]))


def _arrivals(results: Sequence[Result]) -> Summary:
    """Shares of the trains, as means over the levels."""
    arrived = [result.arrived or 0.0 for result in results]
    stuck = [
        (1 - share) * len(each.deadlocked) / max(1, len(each.deadlocked + each.waiting + each.never_departed))
        for each, share in zip(results, arrived, strict=True)
    ]
    return {"arrived": float(np.mean(arrived)), "deadlocked": float(np.mean(stuck)), "arrived_by_episode": arrived}


def _bounds(results: Sequence[Result], measure: str) -> Summary:
    """`gap` is the share of the mean delay or steps that might still be saved."""
    bounded = [each for each in results if each.solved and each.lower_bound is not None]
    pairs = [(each.figure(measure), each.lower_bound) for each in bounded]
    if not pairs:
        return {}
    delays, bounds = np.array(pairs).T
    bounds = np.minimum(bounds, delays)  # they differ only by rounding
    gap = 1 - bounds.sum() / delays.sum() if delays.sum() else 0.0
    return {
        "lower_bound": float(bounds.mean()),
        "gap": float(gap),
        "proven_optimal": int((delays - bounds <= TIE).sum()),
    }


def paired(own: Sequence[float | None], rival: Sequence[float | None], higher_wins: bool = False) -> dict[str, int]:
    """An unsolved episode (None) loses to a solved one and ties with another unsolved one."""
    sign = -1 if higher_wins else 1
    ours, theirs = (np.array([np.inf if value is None else sign * value for value in each]) for each in (own, rival))
    wins, losses = int((ours < theirs - TIE).sum()), int((theirs < ours - TIE).sum())
    return {"wins": wins, "losses": losses, "ties": len(ours) - wins - losses}
