"""Trains run on a Flatland level, under Flatland's rules, and are judged by its score."""

import re
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from marl_rail.errors import InputError, naming, require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.json_railways import parts_and_family
from marl_rail.formats.environments.request import Request
from marl_rail.jobs.kind import Kind, Validation
from marl_rail.jobs.scheduler import Scheduler, Written
from marl_rail.kinds.flatland.formats.drawings import level_in, map_in
from marl_rail.kinds.flatland.formats.saving import write_actions, write_level
from marl_rail.kinds.flatland.generators.random_levels import RandomLevels
from marl_rail.kinds.flatland.generators.random_services import RandomServices
from marl_rail.kinds.flatland.parallel_env import FlatlandParallelEnv
from marl_rail.kinds.flatland.planners.search import LevelSearch
from marl_rail.kinds.flatland.railway.breakdowns import has_own_rate, level_as_played
from marl_rail.kinds.flatland.railway.level import Level
from marl_rail.kinds.flatland.railway.transitions import level_parts
from marl_rail.kinds.flatland.recording import record_level
from marl_rail.kinds.flatland.sim.penalties import PENALTIES
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.kinds.flatland.sim.step import actions_so_far
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.railway.model import Family, Parts, Railway, Rules
from marl_rail.railway.splits import TEST_START
from marl_rail.render.recording import Recording
from marl_rail.report.charts import Chart
from marl_rail.report.measure import Measure, Shares, Summary
from marl_rail.report.page import Part
from marl_rail.report.views.delays import train_bars
from marl_rail.report.views.stays import ShownEpisode
from marl_rail.sim.action_spaces import PRECEDENCE
from marl_rail.sim.reader import Result
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

DEFAULT_RULES = Rules(reward="flatland", wait=3)
GENERATED_TESTS = 50
VALIDATIONS = 24
ARRIVAL_WEIGHT = 0.3  # beside the score, which alone would reward dispatching nobody


class Score(Measure):
    """Flatland's score, from 0 to 1. Every episode has one, however many trains arrive."""

    name = "score"
    field = "score"
    heading = "score"
    unit = "Score, mean over the levels"
    higher_is_better = True
    digits = 4
    values_unsolved = True
    coverage = "all levels; arrived and deadlocked are shares of the trains"
    axis_note = ""
    success = "arrived"
    outcome_title = "What became of the trains"
    outcome_unit = "Trains, %"
    column_notes: ClassVar = {"sum": "Sum: the scores of all levels added up."}

    def verdict(self, result: Result) -> str:
        served = "" if result.served is None else f", {result.served:.0%} of stops served"
        return f"score {result.score:.3f}, {result.arrived:.0%} arrived{served}"

    def loss(self, result: Result) -> float:
        return 1 - self.value(result)

    def badness(self, result: Result) -> tuple[float, ...]:
        return (-self.value(result),)

    def details(self, results: Sequence[Result]) -> Summary:
        """Return the shares of the trains that arrive and that deadlock, as means over the levels."""
        arrived = [result.arrived or 0.0 for result in results]
        deadlocked = []
        for result, share in zip(results, arrived, strict=True):
            unfinished = len(result.deadlocked + result.waiting + result.never_departed)
            deadlocked.append((1 - share) * len(result.deadlocked) / max(1, unfinished))
        return {
            "arrived": float(np.mean(arrived)),
            "deadlocked": float(np.mean(deadlocked)),
            "arrived_by_episode": arrived,
            **_stop_figures([result for result in results if result.penalties]),
        }

    def objective(self, summary: Mapping[str, Any], railway: Railway) -> float:
        return float(1 - summary["score"] + ARRIVAL_WEIGHT * (1 - summary["arrived"]))

    def merit(self, summary: Mapping[str, Any]) -> tuple[float, ...]:
        return (summary["score"] + ARRIVAL_WEIGHT * summary["arrived"],)

    def cells(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {
            "score": self.mean_text(summary),
            "sum": f"{summary['score'] * summary['episodes']:.2f}",
            "arrived": f"{summary['arrived']:.1%}",
            **({"served": f"{summary['served']:.1%}"} if "served" in summary else {}),
            "deadlocked": f"{summary['deadlocked']:.1%}",
        }

    def outcome_shares(self, summary: Mapping[str, Any]) -> Shares:
        return {
            "Arrived": summary["arrived"],
            "Deadlocked": summary["deadlocked"],
            "Still running, or outside": 1 - summary["arrived"] - summary["deadlocked"],
        }


def _stop_figures(results: Sequence[Result]) -> Summary:
    """Return the mean share of the stops that are served, and the sum of each kind of penalty."""
    if not results:
        return {}
    penalties = {kind: sum((result.penalties or {})[kind] for result in results) for kind in PENALTIES}
    return {"served": float(np.array([result.served for result in results], float).mean()), "penalties": penalties}


class LevelRun(NamedTuple):
    """What was done on a level, in the form that flatland-rl can replay."""

    level: Level
    actions: Array  # [step, train]


class LevelScheduler(Scheduler):
    """On a level, `schedule` writes the actions of each step."""

    members = "levels"

    def write(self, folder: Path, simulation: Simulation, bound: str) -> Written:
        run = run_of(simulation)
        write_actions(folder / "actions.csv", run.actions)
        if _has_no_file(self.railway):
            write_level(folder / "level.json.gz", run.level)
        result = simulation.result()
        return Written(folder / "actions.csv", f"scores {result.score:.4f}, and {result.arrived:.1%} of trains arrive")


def penalty_chart(simulation: Simulation, level_name: str) -> Chart:
    """Chart what each train of a level loses of its reward."""
    trains = [train.name for train in simulation.railway.trains]
    unit = "Taken from its reward; a tick of lateness at its target costs 1"
    title = f"Penalty by train on {level_name}"
    return train_bars("penalty_by_train", title, unit, trains, simulation.forecasts(), np.arange(len(trains)))


class FlatlandKind(Kind):
    name = "flatland"
    rulebook = Flatland
    measure = Score()
    has_published_rules = True
    presets = "flatland_gate", "flatland"
    baselines = "safe", "greedy", "random"
    scheduler = LevelScheduler
    parallel_env = FlatlandParallelEnv
    logs_every_episode = False
    planners: ClassVar = {"search": LevelSearch}

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        family: Family | None
        if request.path is None:
            request.refuse("generated levels", "timetable", "generate", "mirror", "either_way")
            with naming(request.name):
                family = changed(RandomLevels(), request.spec.random_levels)
                family = changed(family, {"trains": request.spec.trains})
                family = changed(family, {"trains": request.trains, "size": request.size})
                parts = family.build(family.largest)  # so that there is room for each train of any level
        else:
            request.refuse_size()
            request.refuse("Flatland levels", "timetable", "generate", "mirror", "either_way")
            parts, family = _from_files(request, request.path)
        rules = request.rules(DEFAULT_RULES)
        return Railway(**parts._asdict(), rules=rules, name=request.name, family=family, kind=self.name)

    def preset_traits(self, railway: Railway) -> Mapping[str, Any]:
        return {
            "stops": railway.level is not None and railway.level.version > 1,
            "all_sizes": isinstance(railway.family, RandomLevels) and railway.family.size is None,
        }

    def validation(self, railway: Railway) -> Validation:
        return Validation(railway, VALIDATIONS)

    def test_episodes(self, railway: Railway) -> int:
        return GENERATED_TESTS if railway.is_generated else railway.member_count

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        options = MCTSOptions(iterations=8, randomness=0.0, horizon=40, safety=True, persist=False, actions=PRECEDENCE)
        return MCTSDefaults(options, seconds=5.0)

    def keep(self, simulation: Simulation) -> LevelRun | None:
        """Keep only test episodes, since the others do not have the breakdowns that the level's file lists."""
        return run_of(simulation) if simulation.split == TEST_START else None

    def write_episodes(self, folder: Path, railway: Railway, kept: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
        """Write each policy's actions, and the levels if no file holds them. Of a level, the first run counts."""
        first_runs = next(iter(kept.values()))
        if None in first_runs:
            return {}
        for name, runs in zip(_folder_names(list(kept)), kept.values(), strict=True):
            for level_name, run in _first_by_level(runs).items():
                write_actions(folder / "actions" / name / f"{level_name}.csv", run.actions)
        if _has_no_file(railway):
            for level_name, run in _first_by_level(first_runs).items():
                write_level(folder / "levels" / f"{level_name}.json.gz", run.level)
        return {"levels": [run.level.name for run in first_runs]}

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        return [*replay, penalty_chart(episode.simulation, level_as_played(episode.simulation.railway).name)]

    def record(self, simulation: Simulation) -> Recording:
        return record_level(simulation)

    def episode_title(self, railway: Railway, number: int) -> str:
        return level_as_played(railway).name

    def action_names(self, railway: Railway) -> list[str]:
        return ["wait", "the shorter way", "the other way"]


def _from_files(request: Request, path: Path) -> tuple[Parts, Family | None]:
    """Read levels as they are. With `trains`, read one as a map, on which each episode has new services."""
    trains = request.spec.trains if request.trains is None else request.trains
    if trains is None:
        return parts_and_family(request.json_files, level_in, level_parts, path)
    require(not path.is_dir(), f"{request.name}: trains draws new services on one map, so name a file and no folder")
    if not isinstance(trains, int):
        raise InputError(f"{request.name}: on a map, trains is one number, not {trains}")
    (file,) = request.json_files
    with naming(file.path):
        family = RandomServices(map_in(file.content, file.name), trains)
        return family.build(family.largest), family


def level_railway(level: Level) -> Railway:
    """Return the railway of one level, under the default rules."""
    return Railway(**level_parts(level)._asdict(), rules=DEFAULT_RULES, name=level.name, kind=FlatlandKind.name)


def _has_no_file(railway: Railway) -> bool:
    """Tell whether the levels as they are played exist only here, so that they must be written beside the actions."""
    return railway.is_generated or has_own_rate(railway)


def run_of(simulation: Simulation) -> LevelRun:
    """Return the level of an episode, with Flatland's actions of each step so far."""
    actions = actions_so_far(simulation.rulebook, simulation.state)
    return LevelRun(level_as_played(simulation.railway), actions.astype(np.uint8))


def _first_by_level(runs: Sequence[LevelRun]) -> dict[str, LevelRun]:
    return {run.level.name: run for run in reversed(runs)}


def _folder_names(policies: Sequence[str]) -> list[str]:
    """Return a plain name for each policy's folder, with a number where two would be the same."""
    names: list[str] = []
    for policy in policies:
        stem = re.sub(r"[^\w.-]+", "_", Path(policy).name).strip(".") or "policy"
        candidates = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        names.append(next(name for name in candidates if name not in names))
    return names


KIND = FlatlandKind()
