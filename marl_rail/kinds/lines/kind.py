"""Trains follow a timetable on a line, and are judged by their delay."""

from pathlib import Path

from marl_rail.errors import InputError, naming, require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import MAX_TRAINS, Request
from marl_rail.formats.files.text import reading
from marl_rail.formats.tables.sheets import Location
from marl_rail.jobs.kind import Kind, Validation
from marl_rail.jobs.scheduler import Inputs, Scheduler, Written
from marl_rail.kinds.lines.formats.columns import UNDATED
from marl_rail.kinds.lines.formats.disruptions import read_disruptions
from marl_rail.kinds.lines.formats.schedule import write_schedule
from marl_rail.kinds.lines.formats.situation import read_state
from marl_rail.kinds.lines.formats.timetable import read_timetable
from marl_rail.kinds.lines.generators.traffic import Traffic, generate_trains
from marl_rail.kinds.lines.scheduling.idle_disruptions import idle_disruptions
from marl_rail.kinds.lines.scheduling.listings import list_changes, list_closures, list_conflicts
from marl_rail.kinds.lines.scheduling.rescheduling import dispatch
from marl_rail.kinds.lines.scheduling.situation import Past, Situation
from marl_rail.kinds.lines.sim.rulebook import Timetable
from marl_rail.kinds.lines.views.diagram import time_distance
from marl_rail.notices import warn
from marl_rail.planners.mcts.options import MCTSOptions, Usual
from marl_rail.planners.policy import Policy
from marl_rail.railway.drawing import mirrored
from marl_rail.railway.line import Line
from marl_rail.railway.model import Layout, Railway, Train
from marl_rail.report.measure import Measure
from marl_rail.report.page import Part
from marl_rail.report.views.delays import lateness_charts, utilisation_charts
from marl_rail.report.views.stays import CLOSE_UP, Shown
from marl_rail.sim.result import Result
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, NOT_STARTED, WAIT

DEFAULT_RULES = {"shift": 30, "reward": "delay"}
VALIDATIONS = 8
MAX_DECISIONS_PER_LEG = 3


class Delay(Measure):
    """This is the mean, over all departures, of the minutes late divided by the train's priority."""

    name = "mean_delay"
    heading = "mean delay"
    unit = "Delay in minutes"
    verdict_text = "delay {:.2f} minutes"

    def value(self, result: Result) -> float:
        return result.delay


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


class TimetableKind(Kind):
    name = "timetable"
    rulebook = Timetable
    measure = Delay()
    presets = ("line_counterfactual",)
    scheduler = LineScheduler
    close_up = CLOSE_UP

    def recognises(self, request: Request) -> bool:
        if request.spec.random_layouts is not None:
            return False
        return bool(_timetable_of(request)) or request.spec.generate is not None

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        request.refuse_size()
        name = request.name
        line = request.track.layout
        if isinstance(line, Layout):
            raise InputError(f"{name}: a timetable needs a line, with stations and sections")
        timetable = _timetable_of(request)
        if timetable:
            require(request.trains is None, f"{name}: trains={request.trains} does not apply to a timetable")
            line, trains, epoch, zone = read_timetable(timetable, line, request.priorities)
        else:
            assert line is not None, "only a timetable leaves its track to be implied"
            trains = _generated_trains(request, line)
            epoch = UNDATED
            zone = None
        require(not request.spec.either_way, f"{name}: either_way is for trains without a timetable")
        layout = mirrored(line.layout) if request.spec.mirror else line.layout
        return Railway(layout, trains, request.rules(DEFAULT_RULES), name, epoch, zone=zone, kind=self.name)

    def validation(self, railway: Railway) -> Validation:
        return Validation(railway, VALIDATIONS, max_decisions=1000 + MAX_DECISIONS_PER_LEG * railway.leg_count)

    def tree_search(self, railway: Railway) -> Usual:
        # Random rollouts on a busy line all deadlock, and whole ones take too long.
        iterations = min(200, max(8, 100_000 // railway.leg_count))
        return Usual(MCTSOptions(iterations=iterations, randomness=0.0, horizon=120, safety=True, persist=False))

    def episode_views(self, episode: Shown, replay: list[Part]) -> list[Part]:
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


def _timetable_of(request: Request) -> Path | Location | None:
    """Return the timetable that was asked for, or the environment's, or the one that comes with the track."""
    own = request.track.timetable
    if request.timetable:
        return request.timetable
    return request.folder / request.spec.timetable if request.spec.timetable else own


def _generated_trains(request: Request, line: Line) -> tuple[Train, ...]:
    with naming(request.name):
        traffic = changed(Traffic(), request.spec.generate)
        traffic = changed(traffic, {"trains": request.trains})
        require(traffic.trains <= MAX_TRAINS, f"trains is limited to {MAX_TRAINS}")
        return generate_trains(line, traffic)
