"""Trains run through the operations of a DISPLIB problem, and are judged by its objective."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from marl_rail.errors import InputError, naming, require
from marl_rail.formats.environments.json_railways import parts_and_family
from marl_rail.formats.environments.request import Request
from marl_rail.jobs.kind import Kind, Validation
from marl_rail.jobs.scheduler import Scheduler, Written
from marl_rail.kinds.displib.files import is_problem, is_solution, problem_of, write_solution
from marl_rail.kinds.displib.planners.search import OrderSearch
from marl_rail.kinds.displib.problem import DispatchingProblem, problem_parts
from marl_rail.kinds.displib.rules import ProblemRules
from marl_rail.kinds.displib.sim.operations import events_of
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.kinds.displib.views import cost_charts, occupation_charts
from marl_rail.kinds.displib.waits import OperationWaitFinder, lateness_at_last_threshold
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.railway.folder import Folder
from marl_rail.railway.model import Railway
from marl_rail.render.recording import Recording, record
from marl_rail.report.measure import Measure
from marl_rail.report.page import Part
from marl_rail.report.views.stays import ShownEpisode
from marl_rail.sim.action_spaces import PRECEDENCE
from marl_rail.sim.reader import Result
from marl_rail.sim.simulation import Simulation

DEFAULT_RULES = ProblemRules(reward="delay", wait=30, deadlock_penalty=1e5)
DELAYED_TESTS = 10  # of each problem
DELAYED_VALIDATIONS = 72
MAX_DECISIONS_PER_OPERATION = 4
BEYOND_ANY_COST = 1e15  # far above any real cost, yet a mean with it still tells the others apart


class Cost(Measure):
    """The value of the problem's own objective."""

    name = "objective"
    field = "objective"
    heading = "objective"
    unit = "Cost"
    verdict_text = "cost {:.0f}"
    bound_digits = 0

    def failure(self, railway: Railway) -> float:
        return BEYOND_ANY_COST

    def loss(self, result: Result) -> float:
        return result.delay


class ProblemScheduler(Scheduler):
    """On a problem, `schedule` writes a solution in DISPLIB's format."""

    members = "problems"
    plan_name = "feasible plan"

    def write(self, folder: Path, simulation: Simulation, bound: str) -> Written:
        cost = simulation.result().objective or 0
        write_solution(folder / "solution.json", cost, events_of(simulation.rulebook, simulation.passages()))
        trains = len(simulation.railway.trains)
        return Written(folder / "solution.json", f"scheduled {trains} trains at a cost of {cost}{bound}")


class DisplibKind(Kind):
    name = "displib"
    rulebook = Displib
    measure = Cost()
    has_published_rules = True
    presets = ("displib",)
    baselines = ("first_come",)
    scheduler = ProblemScheduler
    planners: ClassVar = {"search": OrderSearch}

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        request.refuse_size()
        assert request.path
        _require_only_problems(request)
        parts, family = parts_and_family(request.json_files, problem_of, problem_parts, request.path)
        if isinstance(family, Folder):
            with naming(request.path):
                _require_same_actions(family.members)
        request.refuse("DISPLIB problems", "trains", "timetable", "generate", "mirror", "either_way")
        rules = request.rules(DEFAULT_RULES)
        return Railway(**parts._asdict(), rules=rules, name=request.name, family=family, kind=self.name)

    def validation(self, railway: Railway) -> Validation:
        episodes = DELAYED_VALIDATIONS if railway.rules.shift else self.test_episodes(railway)
        max_decisions = 10_000 + MAX_DECISIONS_PER_OPERATION * len(railway.layout.places)
        return Validation(railway, episodes, max_decisions, slow=True)

    def test_episodes(self, railway: Railway) -> int:
        problems = railway.member_count
        # Without delays, all episodes of a problem are the same.
        return problems * DELAYED_TESTS if railway.rules.shift else problems

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        options = MCTSOptions(
            iterations=16, randomness=0.0, horizon=3600, safety=True, persist=False, actions=PRECEDENCE
        )
        return MCTSDefaults(options, seconds=10.0, to_the_end=True)

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        player, *bottlenecks = replay
        return [*cost_charts(episode.simulation), player, *occupation_charts(episode), *bottlenecks]

    def record(self, simulation: Simulation) -> Recording:
        recording = record(simulation, finder_class=OperationWaitFinder)
        recording.lateness = lateness_at_last_threshold(simulation)
        return recording


def _require_only_problems(request: Request) -> None:
    for file in request.json_files:
        with naming(file.path):
            require(not is_solution(file.content), "this is a DISPLIB solution; give its problem")
            if is_problem(file.content):
                continue
            is_level = isinstance(file.content, dict) and "format" in file.content
            require(is_level, "this is neither a DISPLIB problem nor a Flatland level; move it out of the folder")
        raise InputError(f"{request.path}: it holds both Flatland levels and DISPLIB problems; keep one kind")


def _require_same_actions(problems: Sequence[DispatchingProblem]) -> None:
    widest = max(problems, key=lambda problem: problem.actions)
    alike = all(problem.actions == widest.actions for problem in problems)
    require(alike, f"{widest.name} needs {widest.actions} actions, and others fewer; give it a folder of its own")


KIND = DisplibKind()
