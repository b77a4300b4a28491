"""Trains choose their own routes through a station, a grid or a network, and are judged by when the last arrives."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from marl_rail.errors import InputError, naming, require, require_at_least
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import MAX_TRAINS, Request
from marl_rail.jobs.kind import Kind, Sweep, Validation
from marl_rail.kinds.stations.formats import read_track
from marl_rail.kinds.stations.generators.families import EitherWay, RandomLayouts
from marl_rail.kinds.stations.planners.optimum import Optimum
from marl_rail.kinds.stations.planners.search import RouteSearch
from marl_rail.kinds.stations.railway.routes import routed_train
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.railway.drawing import mirrored
from marl_rail.railway.model import Layout, Railway, Rules, Train
from marl_rail.railway.splits import ANY_START
from marl_rail.render.style import colour_of
from marl_rail.report.charts import Axis, Chart, Series
from marl_rail.report.comparison import both_ways
from marl_rail.report.measure import UNSOLVED, Measure, Summaries, seeds_of
from marl_rail.report.page import Part
from marl_rail.report.views.delays import train_bars, utilisation_charts
from marl_rail.report.views.stays import ShownEpisode
from marl_rail.sim.registry import rulebook_of
from marl_rail.sim.simulation import Simulation

DEFAULT_TRAINS = 4
MIN_FOR_A_HISTOGRAM = 50
MAX_DRAWN_VALIDATIONS = 200  # where each episode has a layout of its own, and takes far longer
VALIDATION_PATIENCE = 12  # waits with nothing running, after which validation on generated layouts gives up


@dataclass(frozen=True)
class Journey:
    """One entry of `trains:` in an environment file."""

    origin: str | int = ""
    destination: str | int = ""
    name: str | int = ""
    start: int = 0
    priority: int = 1
    pace: int = 1
    heading: str | None = None  # at an origin that is not an end


class Makespan(Measure):
    """The makespan: the tick at which the last train arrives."""

    name = "mean_steps"
    field = "steps"
    heading = "mean ticks"
    unit = "Makespan in ticks"
    verdict_text = "solved in {:.0f} ticks"

    def failure(self, railway: Railway) -> float:
        return max(UNSOLVED, float(rulebook_of(railway).rules[0]["time_limit"]))


def lost_step_charts(simulation: Simulation) -> list[Chart]:
    """Chart how many more ticks each train took than it would alone, if the episode was solved."""
    trains = [train.name for train in simulation.railway.trains]
    delays = simulation.state.trains["delay"]
    everyone = np.arange(len(trains))
    chart = train_bars("delay_by_train", "Delay by train", "Ticks more than alone", trains, delays, everyone)
    return [chart] if simulation.outcome == "solved" else []


def tick_histograms(summaries: Summaries) -> list[Chart]:
    """Chart the makespans of each policy's solved episodes, if there are enough of them."""
    all_ticks = [ticks for _, summary in both_ways(summaries) for ticks in summary["by_episode"] if ticks is not None]
    if len(all_ticks) <= MIN_FOR_A_HISTOGRAM:
        return []
    edges = np.unique(np.linspace(min(all_ticks), np.percentile(all_ticks, 99) + 1, 40).astype(int)) - 0.5
    series = []
    for number, (name, summary) in enumerate(summaries.items()):
        played = [ticks for seed in seeds_of(summary) for ticks in seed["by_episode"]]
        counts, _ = np.histogram([ticks for ticks in played if ticks is not None], edges)
        heights = np.pad(np.repeat(100 * counts / len(played), 2), 1)
        series.append(Series(name, np.repeat(edges, 2), heights, colour_of(number)))
    return [Chart("steps", "Ticks needed", Axis("Ticks"), Axis("Episodes, %"), series)]


class RoutingKind(Kind):
    name = "routing"
    rulebook = Routing
    measure = Makespan()
    presets = "station_image", "team_graph", "team_image", "station_alphazero"
    shown_observation = "image"
    planners: ClassVar = {"search": RouteSearch, "exact": Optimum}

    def read(self, request: Request) -> Railway:
        request.refuse_state()
        if request.spec.random_layouts is not None:
            return _generated(request)
        request.refuse_size()
        request.refuse_keys("trains that choose their routes", "timetable", "generate", "random_levels")
        layout = read_track(request)
        with naming(request.name):
            trains = _trains(request, layout)
        if request.spec.mirror:
            layout = mirrored(layout)
        family = EitherWay(layout, trains) if request.spec.either_way else None
        return Railway(layout, trains, request.rules(Rules()), request.name, family=family, kind=self.name)

    def validation(self, railway: Railway) -> Validation:
        episodes = self.test_episodes(railway)
        if railway.is_generated:
            patience = min(railway.rules.patience, VALIDATION_PATIENCE)
            railway = replace(railway, rules=replace(railway.rules, patience=patience))
        return Validation(railway, min(episodes, MAX_DRAWN_VALIDATIONS) if railway.family else episodes)

    def test_episodes(self, railway: Railway) -> int:
        if railway.random_starts:
            return 1000
        return 100 if railway.family else 10

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        return MCTSDefaults(MCTSOptions(iterations=400, randomness=1.0, safety=False, persist=True))

    def comparison_views(self, folder: Path, summaries: Summaries, sweep: Sweep | None) -> list[Part]:
        return [*tick_histograms(summaries)]

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        simulation = episode.simulation
        return [*replay, *lost_step_charts(simulation), *utilisation_charts(simulation, episode.stays, episode.period)]


def _generated(request: Request) -> Railway:
    """Return a railway on which each episode has a layout of its own."""
    request.refuse("generated layouts", "timetable", "generate", "mirror", "either_way")
    with naming(request.name):
        family = changed(RandomLayouts(), request.spec.random_layouts)
        family = changed(family, {"trains": request.spec.trains})
        family = changed(family, {"trains": request.trains, "size": request.size})
    example = family.build(family.pick(0, ANY_START, 1.0))
    return Railway(example.layout, example.trains, request.rules(Rules()), request.name, family=family)


def _trains(request: Request, layout: Layout) -> tuple[Train, ...]:
    """Return the trains that the request lists, or so many that each episode places at random."""
    wanted = request.spec.trains if request.trains is None else request.trains
    if isinstance(wanted, list):
        return _listed_trains(layout, wanted)
    if wanted is None:
        if request.line and request.track_graph is None:  # tables get trains at random only if `trains` asks for them
            raise InputError("there is no timetable.csv")
        wanted = DEFAULT_TRAINS
    require_at_least(1, trains=wanted)
    require(wanted <= MAX_TRAINS, f"trains is limited to {MAX_TRAINS}")
    return tuple(Train(str(number)) for number in range(wanted))


def _listed_trains(layout: Layout, entries: list[Any]) -> tuple[Train, ...]:
    trains = []
    for number, entry in enumerate(entries):
        require(isinstance(entry, dict), f"train {number} needs the keys origin and destination")
        journey = changed(Journey(name=number), entry)
        ends = str(journey.origin), str(journey.destination)
        train = routed_train(layout, str(journey.name), *ends, journey.start, journey.priority, journey.heading)
        trains.append(replace(train, pace=journey.pace))
    require(len({train.name for train in trains}) == len(trains), "two trains have the same name")
    return tuple(trains)


KIND = RoutingKind()
