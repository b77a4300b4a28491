"""Trains that choose their route are turned into a problem for the search. It starts from the `safe` policy's moves."""

import threading

import numpy as np

from marl_rail.errors import NoScheduleError
from marl_rail.kinds.stations.planners.search_moves import RoutingProblem
from marl_rail.kinds.stations.planners.tables import ROUTED_JOURNEY, TERMS, RouteTables
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.planners.episode_policy import undisturbed_copy
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.search.annealing import Annealer, SearchBudget
from marl_rail.planners.search.following import enter_in_order
from marl_rail.planners.search.plan import STAY, Plan, empty_plan
from marl_rail.planners.search.planner import LNSPlanner, note_bound, seed_of
from marl_rail.railway.model import NONE
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY
from marl_rail.sim.tables import NEVER, Array, table_of

GROWTH = 1.0  # the last train counts, so lateness costs by its square
HASTE = 0.02
SPARE_STEPS = 40
ENOUGH_MOVES = 100  # times the square of the number of trains


def routes_of(simulation: Simulation, steps: Array, headway: int, origin: int) -> RoutingProblem:
    """Return a problem with room for so many `steps` of each train.

    Its journeys are yet to be given their beginning.
    """
    rulebook = simulation.rulebook
    last = np.cumsum(steps) - 1
    journeys = table_of(
        ROUTED_JOURNEY, floor=last - steps + 1, first=last - steps + 1, last=last, cell=rulebook.services["pace"], top=1
    )
    journeys["destination"] = simulation.state.trains["destination"]
    stays = table_of(STAY, resource=rulebook.places["resource"], duration=rulebook.places["duration"])
    owners = np.repeat(np.arange(len(steps)), steps)
    onward = rulebook.successors[:, 1:].copy()
    tracks = rulebook.resources["tracks"].copy()
    own = RouteTables(onward, rulebook.distance, np.zeros(1, TERMS))
    return RoutingProblem(stays, journeys, owners, tracks, headway, origin, own)


def _safe_passages(simulation: Simulation, headway: int) -> Array:
    """Return the moves of the `safe` policy in an undisturbed copy of the episode, or raise NoScheduleError."""
    undisturbed = undisturbed_copy(simulation)
    undisturbed.rulebook.rules["headway"] = headway
    finish_safely(undisturbed)
    if undisturbed.outcome != "solved" or undisturbed.state.clock["logged"][0] > len(undisturbed.state.log):
        raise NoScheduleError(f"found no way to bring every train through: {undisturbed.explain()}")
    return undisturbed.passages()


def safe_finish(simulation: Simulation) -> int:
    """Return when the `safe` policy finishes under the railway's own headway, or NEVER."""
    try:
        return int(_safe_passages(simulation, simulation.railway.rules.headway)["time"].max())
    except NoScheduleError:
        return NEVER


def safe_routes(simulation: Simulation) -> tuple[RoutingProblem, Plan]:
    """Return the problem from the simulation's present state, and the plan of the `safe` policy."""
    trains = simulation.state.trains
    now = simulation.now
    headway = max(1, simulation.railway.rules.headway)
    passages = _safe_passages(simulation, headway)
    inside = trains["status"] == ON_RAILWAY
    room = 2 * np.bincount(passages["train"], minlength=len(trains)) + SPARE_STEPS
    problem = routes_of(simulation, room, headway, now)
    journeys = problem.journeys
    plan = empty_plan(problem)
    journeys["origin"] = trains["place"]
    journeys["start"] = np.maximum(0, trains["ready"] - now)
    journeys["forfeit"] = NEVER
    leaving = inside & (problem.own.distance[trains["destination"], trains["place"]] == 0)
    journeys["open"] = np.where(
        leaving | (trains["status"] == ARRIVED), journeys["last"] + 1, journeys["first"] + inside
    )
    for train in np.flatnonzero(trains["status"] != ARRIVED):
        moves = passages[passages["train"] == train]
        first = journeys["first"][train]
        places = moves["place"][:-1]
        times = moves["time"] - now
        if inside[train]:
            places = np.append(trains["place"][train], places)
            times = np.append(0, times)
        steps = plan.steps[first : first + len(places)]
        resources = problem.stays["resource"][places]
        steps["stay"] = places
        steps["entered"] = times[:-1]
        steps["left"] = times[1:]
        leaves_resource = resources != np.append(resources[1:], NONE)
        steps["freed"] = steps["left"] + np.where(leaves_resource, headway, 0)
        steps["entered"] = np.minimum(steps["entered"], steps["freed"] - 1)
        plan.ends[train] = first + len(places) - 1
    journeys["due"] = problem.min_finish(plan)
    problem.own.terms["growth"] = GROWTH
    problem.own.terms["haste"] = HASTE
    return problem, plan


def last_finish(plan: Plan) -> int:
    """Return when the plan's last train leaves the railway."""
    return int(plan.steps["left"][plan.steps["stay"] != NONE].max())


def follow_routes(simulation: Simulation, problem: RoutingProblem, plan: Plan) -> None:
    """Carry the plan out in the simulator."""
    steps = plan.steps
    journeys = problem.journeys
    to_come = (steps["stay"] != NONE) & (np.arange(len(steps)) >= journeys["open"][problem.owners])
    times = steps["entered"] + problem.origin
    enter_in_order(simulation, steps["stay"], times, journeys["open"], to_come, int(np.count_nonzero(to_come)))


class RouteSearch(LNSPlanner):
    """Chooses routes and times so as to minimise the makespan, the tick at which the last train arrives."""

    rulebooks = (Routing,)

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        with stopwatch() as watch:
            problem, safe = safe_routes(simulation)
            annealer = Annealer(problem, safe, self.chains, seed_of(simulation))
        enough = ENOUGH_MOVES * len(problem.journeys) ** 2
        annealer.run(SearchBudget(self.budget.seconds - watch.seconds, self.search.iterations, enough), stop)
        best = min(annealer.best, safe, key=last_finish)
        if not simulation.railway.rules.headway and safe_finish(simulation) < problem.origin + last_finish(best):
            finish_safely(simulation)  # it gains more from following closely than the plan does
        else:
            follow_routes(simulation, problem, best)
        note_bound(simulation, problem.origin + problem.min_finish(safe))
