"""Trains run from signal to signal, and are judged by their delay and their energy."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from marl_rail.errors import naming, require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import Request
from marl_rail.jobs.kind import Kind, Validation
from marl_rail.jobs.scheduler import Scheduler, Written
from marl_rail.kinds.signalled.compiling.parts import signalled_parts
from marl_rail.kinds.signalled.compiling.problem import compile_problem
from marl_rail.kinds.signalled.formats.reading import read_signalled
from marl_rail.kinds.signalled.generator import RandomSignalled
from marl_rail.kinds.signalled.plans import write_plan
from marl_rail.kinds.signalled.rules import DEFAULT_RULES
from marl_rail.kinds.signalled.search import SignalledSearch
from marl_rail.kinds.signalled.sim.rulebook import Signalled
from marl_rail.kinds.signalled.views.charts import signalled_charts
from marl_rail.kinds.signalled.views.replay import record_signalled
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import ANY_START
from marl_rail.render.recording import Recording
from marl_rail.report.measure import Measure, Summary
from marl_rail.report.page import Part
from marl_rail.report.views.stays import ShownEpisode
from marl_rail.sim.action_spaces import PRECEDENCE
from marl_rail.sim.reader import Result
from marl_rail.sim.simulation import Simulation

RANDOM_TESTS = 10
RANDOM_VALIDATIONS = 32
MAX_DECISIONS_PER_OPERATION = 4
FIGURES = {"mean_delay": "delay", "unplanned_stops": "unplanned_stops", "energy": "energy"}  # keys, and their fields


class DelayAndEnergy(Measure):
    """The mean, over all departures, of the seconds late divided by the train's priority, and the weighted energy."""

    name = "cost"
    field = "cost"
    heading = "cost"
    unit = "Cost in seconds of delay"
    verdict_text = "cost {:.1f} s"
    digits = 1
    bound_digits = 1

    def failure(self, railway: Railway) -> float:
        return 1e9

    def verdict(self, result: Result) -> str:
        return figures_text(result) if result.solved else super().verdict(result)

    def details(self, results: Sequence[Result]) -> Summary:
        solved = [result for result in results if result.solved]
        means = {
            key: float(np.mean([getattr(each, name) for each in solved])) if solved else None
            for key, name in FIGURES.items()
        }
        return means | super().details(results)

    def cells(self, summary: Mapping[str, Any]) -> dict[str, str]:
        headings = "delay in seconds", "unplanned stops", "kWh"
        texts = ("-" if summary[key] is None else f"{summary[key]:.1f}" for key in FIGURES)
        return super().cells(summary) | dict(zip(headings, texts, strict=True))


def figures_text(result: Result) -> str:
    stops = f"{result.unplanned_stops} unplanned stop{'' if result.unplanned_stops == 1 else 's'}"
    return f"delay {result.delay:.1f} s, {stops}, {result.energy:.1f} kWh"


class SignalledScheduler(Scheduler):
    """`schedule` writes each train's calls, and the time for which each section is locked for it."""

    members = "signalled railways"

    def write(self, folder: Path, simulation: Simulation, bound: str) -> Written:
        write_plan(folder, simulation)
        result = simulation.result()
        trains = len(simulation.railway.problem.railway.services)
        details = [f"Cost {result.cost:.4f} s{bound}", f"Blocking times are in {folder / 'blocking.csv'}"]
        return Written(folder / "schedule.csv", f"scheduled {trains} trains: {figures_text(result)}", details)


class SignalledKind(Kind):
    name = "signalled"
    rulebook = Signalled
    measure = DelayAndEnergy()
    baselines = ("first_come",)
    presets = ("signalled",)
    scheduler = SignalledScheduler
    close_up = 1800
    planners: ClassVar = {"search": SignalledSearch}

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        request.refuse("signalled railways", "timetable", "generate", "mirror", "either_way")
        family = None
        if request.path:
            request.refuse_size()
            request.refuse("signalled railways with tables", "trains")
            parts = signalled_parts(compile_problem(read_signalled(request.path), request.name))
        else:
            require(request.spec.trains is None, f"{request.name}: give the number of trains within random_signalled")
            with naming(request.name):
                family = changed(RandomSignalled(), request.spec.random_signalled)
                family = changed(family, {"size": request.size, "trains": request.trains})
            parts = family.build(family.pick(0, ANY_START, 1.0))
        rules = request.rules(DEFAULT_RULES)
        second = timedelta(seconds=1)
        return Railway(**parts._asdict(), rules=rules, name=request.name, family=family, kind=self.name, tick=second)

    def validation(self, railway: Railway) -> Validation:
        episodes = RANDOM_VALIDATIONS if _varies(railway) else railway.member_count
        return Validation(railway, episodes, 10_000 + MAX_DECISIONS_PER_OPERATION * len(railway.layout.places))

    def test_episodes(self, railway: Railway) -> int:
        return railway.member_count * (RANDOM_TESTS if _varies(railway) else 1)

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        options = MCTSOptions(
            iterations=24, randomness=0.0, horizon=2400, safety=True, persist=False, actions=PRECEDENCE
        )
        return MCTSDefaults(options)

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        player, *bottlenecks = replay
        return [player, *signalled_charts(episode.simulation), *bottlenecks]

    def record(self, simulation: Simulation) -> Recording:
        return record_signalled(simulation)

    def action_names(self, railway: Railway) -> list[str]:
        return ["wait", "the fastest route", *(f"route {number}" for number in range(2, railway.actions))]


def _varies(railway: Railway) -> bool:
    """Tell whether the episodes of a railway differ."""
    return bool(railway.is_generated or railway.rules.shift or railway.rules.disturbed)


KIND = SignalledKind()
