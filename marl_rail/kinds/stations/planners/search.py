"""Trains that choose their route are turned into a problem for the search. It starts from the `safe` policy's moves."""

import numpy as np

from marl_rail.errors import NoScheduleError
from marl_rail.kinds.stations.planners.search_moves import Routes
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.script import calm_copy
from marl_rail.planners.search.following import enter_in_order
from marl_rail.planners.search.plan import JOURNEY, STAY, TERMS, Plan, empty_plan
from marl_rail.railway.model import NONE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY
from marl_rail.sim.tables import NEVER, Array, table_of

GROWTH = 1.0  # the last train counts, so lateness costs by its square
HASTE = 0.02
SPARE_STEPS = 40


def routes_of(simulation: Simulation, steps: Array, headway: int, origin: int) -> Routes:
    """Return a problem with room for so many `steps` of each train.

    Its journeys are yet to be given their beginning.
    """
    rulebook = simulation.rulebook
    last = np.cumsum(steps) - 1
    journeys = table_of(
        JOURNEY, floor=last - steps + 1, first=last - steps + 1, last=last, cell=rulebook.services["pace"], top=1
    )
    journeys["destination"] = simulation.state.trains["destination"]
    stays = table_of(STAY, resource=rulebook.places["resource"], duration=rulebook.places["duration"])
    owners = np.repeat(np.arange(len(steps)), steps)
    onward = rulebook.successors[:, 1:].copy()
    tracks = rulebook.resources["tracks"].copy()
    return Routes(stays, journeys, owners, tracks, headway, origin, onward, rulebook.distance, np.zeros(1, TERMS))


def _safe_passages(simulation: Simulation, headway: int) -> Array:
    """Return the moves of the `safe` policy in an undisturbed copy of the episode, or raise NoScheduleError."""
    calm = calm_copy(simulation)
    calm.rulebook.rules["headway"] = headway
    finish_safely(calm)
    if calm.outcome != "solved" or calm.state.clock["logged"][0] > len(calm.state.log):
        raise NoScheduleError(f"found no way to bring every train through: {calm.explain()}")
    return calm.passages()


def safe_finish(simulation: Simulation) -> int:
    """Return when the `safe` policy finishes under the railway's own headway, or NEVER."""
    try:
        return int(_safe_passages(simulation, simulation.railway.rules.headway)["time"].max())
    except NoScheduleError:
        return NEVER


def safe_routes(simulation: Simulation) -> tuple[Routes, Plan]:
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
    leaving = inside & (problem.distance[trains["destination"], trains["place"]] == 0)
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
    problem.terms["growth"] = GROWTH
    problem.terms["haste"] = HASTE
    return problem, plan


def last_finish(plan: Plan) -> int:
    """Return when the plan's last train leaves the railway."""
    return int(plan.steps["left"][plan.steps["stay"] != NONE].max())


def follow_routes(simulation: Simulation, problem: Routes, plan: Plan) -> None:
    """Carry the plan out in the simulator."""
    steps = plan.steps
    journeys = problem.journeys
    to_come = (steps["stay"] != NONE) & (np.arange(len(steps)) >= journeys["open"][problem.owners])
    times = steps["entered"] + problem.origin
    enter_in_order(simulation, steps["stay"], times, journeys["open"], to_come, int(np.count_nonzero(to_come)))
