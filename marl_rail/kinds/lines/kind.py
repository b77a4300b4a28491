"""Trains follow a timetable on a line, and are judged by their delay."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from marl_rail.errors import naming, require
from marl_rail.formats.environments.environment_file import changed, with_changes
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.text import reading
from marl_rail.formats.tables.times import UNDATED
from marl_rail.jobs.kind import Kind, Validation
from marl_rail.jobs.scheduler import Inputs, Scheduler, Written
from marl_rail.kinds.lines.formats.disruptions import read_disruptions
from marl_rail.kinds.lines.formats.situation import read_state
from marl_rail.kinds.lines.formats.timetable import read_timetable
from marl_rail.kinds.lines.generators.random_lines import RandomLines
from marl_rail.kinds.lines.planners.exact import Exact
from marl_rail.kinds.lines.planners.search import LineSearch
from marl_rail.kinds.lines.recognition import generated_trains, line_of, timetable_of
from marl_rail.kinds.lines.rules import LineRules, leaving_early
from marl_rail.kinds.lines.scheduling.idle_disruptions import idle_disruptions
from marl_rail.kinds.lines.scheduling.listings import list_changes, list_closures, list_conflicts, write_schedule
from marl_rail.kinds.lines.scheduling.rescheduling import dispatch
from marl_rail.kinds.lines.scheduling.situation import Past, Situation
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.kinds.lines.views.changes import lateness_charts
from marl_rail.kinds.lines.views.diagram import time_distance
from marl_rail.learners.registry import load_trained
from marl_rail.notices import warn
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.policy import Policy
from marl_rail.planners.search.planner import DEFAULT_SECONDS, SearchOptions
from marl_rail.railway.drawing import mirrored
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import ANY_START
from marl_rail.report.measure import Measure
from marl_rail.report.page import Part
from marl_rail.report.views.delays import utilisation_charts
from marl_rail.report.views.stays import CLOSE_UP, ShownEpisode
from marl_rail.sim.action_spaces import PRECEDENCE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, NOT_STARTED, WAIT

DEFAULT_RULES = LineRules(shift=30, reward="delay")
VALIDATIONS = 8
GENERATED_VALIDATIONS = 32
MAX_DECISIONS_PER_LEG = 3


class MeanDelay(Measure):
    """The mean, over all departures, of the minutes late divided by the train's priority."""

    name = "mean_delay"
    field = "delay"
    heading = "mean delay"
    unit = "Delay in minutes"
    verdict_text = "delay {:.2f} minutes"


class LineScheduler(Scheduler):
    """On a line, `schedule` goes on from what has happened, and lists what had to change."""

    members = "timetables"

    def __init__(self, railway: Railway, inputs: Inputs) -> None:
        self.require_one(railway)
        require(not (railway.family or railway.breakdown_range), "schedule takes one timetable, and no range")
        self.railway = railway
        with reading(inputs.dates, inputs.encoding):
            past = read_state(inputs.state, railway) if inputs.state else Past()
            disruptions = read_disruptions(inputs.disruptions, railway, past) if inputs.disruptions else []
        self.situation = Situation(railway, past, disruptions)

    def play(self, policy: Policy, seed: int, safety: bool) -> Simulation:
        return dispatch(policy, self.situation, seed, safety)

    def write(self, folder: Path, simulation: Simulation, bound: str) -> Written:
        timetable = self.situation.timetable
        journal = simulation.state.journal
        write_schedule(folder / "schedule.csv", timetable, journal)
        conflicts = list_conflicts(folder, timetable)
        changed_trains = list_changes(folder, timetable, simulation)
        list_closures(self.situation, simulation)
        if self.situation.disruptions:
            for message in idle_disruptions(self.situation, journal):
                warn(message)
        return Written(
            folder / "schedule.csv",
            f"scheduled {len(timetable.trains)} trains, with no conflict",
            details=[f"Priority-weighted delay: {simulation.result().delay:.4f} minutes{bound}"],
            notes=[f"Conflicts in the timetable: {conflicts}. Trains changed: {changed_trains}."],
            figures={"conflicts": conflicts, "changed_trains": changed_trains},
        )


def line_search(search: SearchOptions, seconds: float | None = None) -> Policy:
    return LineSearch(search, seconds, _warm_start(search))


def line_exact(search: SearchOptions, seconds: float = DEFAULT_SECONDS) -> Policy:
    return Exact(seconds, _warm_start(search))


def _warm_start(search: SearchOptions) -> Policy | None:
    """Return the trained policy that `search.warm_start` names, if any."""
    if not search.warm_start:
        return None
    with naming("search.warm_start"):
        return load_trained("line" if search.warm_start is True else search.warm_start)


class TimetableKind(Kind):
    name = "timetable"
    rulebook = TimetableRulebook
    measure = MeanDelay()
    presets = ("line_counterfactual",)
    scheduler = LineScheduler
    close_up = CLOSE_UP
    planners: ClassVar = {"search": line_search, "exact": line_exact}

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        if request.spec.random_lines is not None:
            return self._generated(request)
        request.refuse_size()
        name = request.name
        line = line_of(request)
        timetable = timetable_of(request)
        if timetable:
            require(request.trains is None, f"{name}: trains={request.trains} does not apply to a timetable")
            line, trains, epoch, zone = read_timetable(timetable, line, request.priorities)
        else:
            assert line is not None, "only a timetable leaves its track to be implied"
            trains = generated_trains(request, line)
            epoch = UNDATED
            zone = None
        require(not request.spec.either_way, f"{name}: either_way is for trains without a timetable")
        layout = mirrored(line.layout) if request.spec.mirror else line.layout
        return Railway(layout, trains, request.rules(DEFAULT_RULES), name, epoch, zone=zone, kind=self.name)

    def _generated(self, request: Request) -> Railway:
        request.refuse("generated lines", "timetable", "generate", "mirror", "either_way")
        require(request.spec.trains is None, f"{request.name}: give the number of trains within random_lines")
        with naming(request.name):
            require("early_departures" not in (request.spec.random_lines or ()), "early_departures belongs in rules")
            family = changed(RandomLines(), request.spec.random_lines)
            family = changed(family, {"size": request.size, "trains": request.trains})
        example = family.build(family.pick(0, ANY_START, 1.0))
        rules = request.rules(DEFAULT_RULES)
        return Railway(**example._asdict(), rules=rules, name=request.name, family=family, kind=self.name)

    def under_rules(self, railway: Railway, changes: Mapping[str, Any], is_built: bool) -> Railway:
        rules = railway.rules.as_type(LineRules)
        railway = replace(railway, rules=with_changes(rules, changes))
        leaves_early = railway.rules.as_type(LineRules).early_departures
        if is_built and leaves_early != rules.early_departures:
            require(leaves_early, "rules.early_departures cannot be taken back from a railway that is already built")
            require(
                not railway.family, "rules.early_departures cannot be added to several railways that are already built"
            )
        if isinstance(railway.family, RandomLines):
            railway = replace(railway, family=replace(railway.family, early_departures=leaves_early))
        return replace(railway, trains=leaving_early(railway.trains)) if leaves_early else railway

    def validation(self, railway: Railway) -> Validation:
        episodes = GENERATED_VALIDATIONS if railway.is_generated else VALIDATIONS
        return Validation(railway, episodes, max_decisions=1000 + MAX_DECISIONS_PER_LEG * railway.leg_count)

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        # Random rollouts on a busy line all deadlock, and whole ones are no better than short ones.
        iterations = min(200, max(8, 100_000 // railway.leg_count))
        options = MCTSOptions(
            iterations=iterations, randomness=0.0, horizon=180, safety=True, persist=False, actions=PRECEDENCE
        )
        return MCTSDefaults(options)

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        simulation = episode.simulation
        return [
            time_distance(simulation, episode.all_stays, episode.period),
            *replay,
            *lateness_charts(simulation, episode.stays),
            *utilisation_charts(simulation, episode.stays, episode.period),
        ]

    def action_taken(self, played: Simulation, again: Simulation, number: int) -> int | None:
        """Where the policy has kept no actions, the journal tells whether the train went on at this tick."""
        if played.actions_taken is not None:
            return super().action_taken(played, again, number)
        train = again.turn
        if again.state.trains["status"][train] == NOT_STARTED:
            next_leg = again.rulebook.services["first_leg"][train]
        else:
            next_leg = again.rulebook.legs["next"][again.state.trains["leg"][train]]
        reached = next_leg <= played.state.trains["leg"][train]
        return GO if reached and played.state.journal["entered"][next_leg] <= again.now else WAIT


KIND = TimetableKind()
