"""`policy=exact` proves optima and lower bounds on a line. OR-Tools CP-SAT goes on from a short run of the search."""

import importlib.util
import math
import threading
import time
from concurrent.futures import wait
from concurrent.futures.thread import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from marl_rail.errors import require
from marl_rail.kinds.lines.planners.search import LinePlanner, LineSearch
from marl_rail.kinds.lines.planners.search_moves import delay_of, unimpeded
from marl_rail.notices import warn
from marl_rail.planners.policy import Policy
from marl_rail.planners.search.plan import Problem
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import core_count
from marl_rail.sim.forecast import may_leave
from marl_rail.sim.tables import Array

SEARCH_SHARE = 0.2
MAX_SEARCH_SECONDS = 10.0
MAX_WEIGHT = 10**6
MIN_WORKERS = 8  # CP-SAT runs its bounding strategies only from here up, however few the cores


@dataclass(frozen=True)
class Exact(LinePlanner):
    """Hands the plan of a short search to CP-SAT, which improves it or proves it optimal."""

    seconds: float
    opening: Policy | None = None

    def check(self, railway: Railway) -> None:
        super().check(railway)
        require(
            importlib.util.find_spec("ortools"), "it needs OR-Tools: install the `exact` extra, pip install '.[exact]'"
        )
        require(railway.rules.headway >= 1, "it needs a headway of 1 or more")

    def settings(self, railway: Railway) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def improve(
        self, problem: Problem, spans: Array, seed: int, stop: threading.Event, spent: float = 0.0
    ) -> tuple[Array, float]:
        share = min(MAX_SEARCH_SECONDS, SEARCH_SHARE * self.seconds, len(spans) / 1000)
        if len(problem.own.slow_orders):
            warn("The solver knows no slow order with a period, so `exact` gives the plan of `search`.")
            share = self.seconds - spent
        spans, bound = LineSearch(SearchOptions(), share).improve(problem, spans, seed, stop)
        if stop.is_set() or len(problem.own.slow_orders) or delay_of(problem, spans) <= bound + 1e-9:
            return spans, bound
        spans, proven = solve(problem, spans, self.seconds - spent - share, stop)
        return spans, max(bound, proven)


def solve(problem: Problem, spans: Array, seconds: float, stop: threading.Event) -> tuple[Array, float]:
    """Return the better of `spans` and the solver's plan, and the solver's lower bound."""
    from ortools.sat.python import cp_model

    deadline = time.perf_counter() + seconds
    model = cp_model.CpModel()
    solver = cp_model.CpSolver()
    times, unit = _build(model, problem, spans)
    solver.parameters.max_time_in_seconds = max(0.01, deadline - time.perf_counter())
    solver.parameters.num_workers = max(MIN_WORKERS, core_count())
    solver.parameters.catch_sigint_signal = False
    with ThreadPoolExecutor(1) as worker:  # so that this thread can see a Ctrl-C
        solving = worker.submit(solver.solve, model)
        while wait([solving], 0.05).not_done:
            if stop.is_set():
                solver.stop_search()
    if solving.result() in (cp_model.INFEASIBLE, cp_model.MODEL_INVALID):
        raise RuntimeError("CP-SAT rejects a valid plan; this is a bug in marl_rail")
    if solving.result() != cp_model.UNKNOWN:
        found = np.array([(solver.value(entered), solver.value(left)) for entered, left in times], spans.dtype)
        found = _without_idle_ends(problem, found)
        spans = min(spans, found, key=lambda plan: delay_of(problem, plan))
    return spans, solver.best_objective_bound * unit


def _without_idle_ends(problem: Problem, spans: Array) -> Array:
    """Have each train leave its last station as soon as it may, which the solver need not do where waiting is free."""
    last = problem.journeys["last"][problem.journeys["open"] <= problem.journeys["last"]]
    stays = problem.stays[last]
    spans["left"][last] = may_leave(spans["entered"][last], stays["duration"], stays["earliest"])
    return spans


def _build(model: Any, problem: Problem, spans: Array) -> tuple[list[tuple[Any, Any]], float]:
    """Add each leg to the model as an interval on its resource.

    Return their ends, and the delay of one unit of the objective.
    """
    stays = problem.stays
    alone = unimpeded(problem, spans)
    weights = stays["weight"][stays["weight"] > 0]
    # Weights are 1 / (priority * departures), so in this unit they are whole. Where very many priorities would make
    # them overflow, they are rounded down, which keeps the bound true.
    unit = max(1 / math.lcm(*(round(1 / weight) for weight in set(weights.tolist()))), weights.max() / MAX_WEIGHT)
    latest = _latest(problem, spans, alone)

    def moment(low: int, high: int, hint: int) -> Any:
        variable = model.new_int_var(int(low), int(high), "")
        model.add_hint(variable, int(hint))
        return variable

    times = []
    objective = []
    uses: list[list[Any]] = [[] for _ in problem.tracks]
    for first, last, opening in problem.journeys[["first", "last", "open"]].tolist():
        entered = int(spans["entered"][first])
        if opening == first:
            entered = moment(alone["entered"][first], latest[first], entered)
        for leg in range(first, last + 1):
            stay = stays[leg]
            was_entered, was_left = spans[leg].item()
            is_open = leg >= opening - 1 and opening <= last
            left = moment(alone["left"][leg], latest[leg], was_left) if is_open else was_left
            held = was_left - was_entered + problem.headway
            if is_open:
                longest = latest[leg] - alone["entered"][leg]
                held = moment(stay["duration"] + problem.headway, longest + problem.headway, held)
            uses[stay["resource"]].append(model.new_interval_var(entered, held, left + problem.headway, ""))
            if stay["weight"]:
                # Leaving is never before `due`, except in a past that a state gives.
                late = left - int(stay["due"]) if is_open else max(0, was_left - int(stay["due"]))
                objective.append(int(stay["weight"] / unit + 1e-6) * late)
            times.append((entered, left))
            entered = left
    for intervals, tracks in zip(uses, problem.tracks.tolist(), strict=True):
        if tracks == 1:
            model.add_no_overlap(intervals)
        elif len(intervals) > tracks:
            model.add_cumulative(intervals, [1] * len(intervals), tracks)
    model.minimize(sum(objective))
    return times, unit


def _latest(problem: Problem, spans: Array, alone: Array) -> Array:
    """Return, for each leg, a leaving time that no plan as good as `spans` exceeds."""
    to_spend = delay_of(problem, spans) - delay_of(problem, alone)
    latest = spans["left"].copy()
    for first, last in problem.journeys[["first", "last"]].tolist():
        weight = problem.stays["weight"][last]
        if weight:
            end = alone["left"][last] + math.ceil(to_spend / weight)
            after = np.cumsum(problem.stays["duration"][last:first:-1])[::-1]
            latest[first : last + 1] = end - np.append(after, 0)
    bounds: Array = np.maximum(latest, spans["left"])
    return bounds
