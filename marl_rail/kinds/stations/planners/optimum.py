"""An exhaustive search of the simulator's own states finds the fewest steps in which routed trains can all finish."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.errors import require
from marl_rail.kinds.stations.sim.rulebook import Routing, earliest_finish
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.planners.rules import careful_action
from marl_rail.planners.search.planner import DEFAULT_SECONDS
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, RUNNING, SOLVED, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import MAX_TRAINS, NEVER, Array, record

GAVE_UP = -2
STACK_WORDS = 4_000_000
MAX_DECISIONS = 2000
FIRST_BUDGET = 50_000  # decisions tried; it doubles for as long as there is time

ENTRY = record("search", "key", "slack")
EFFORT = record("search", "budget")


class Workspace(NamedTuple):
    """A workspace holds the stack, the table of failures and the budget of a depth-first search."""

    frames: Array  # [depth] the state before each decision of the present line of play
    tried: Array  # [depth] how many actions have been tried there
    table: Array  # ENTRY: states that cannot finish within `slack` ticks
    effort: Array  # [1] EFFORT


def new_workspace(rulebook: Rulebook, table_size: int, depth: int = MAX_DECISIONS) -> Workspace:
    """Return a workspace for lines of play of up to `depth` decisions, or as many as STACK_WORDS has room for."""
    words = state_words(rulebook)
    depth = max(2, min(depth, STACK_WORDS // words))
    frames = np.empty((depth, words), np.int64)
    tried = np.zeros(depth, np.int64)
    return Workspace(frames, tried, np.zeros(table_size, ENTRY), np.ones(1, EFFORT))


@inline
def _key(state: State) -> int:
    """Return a hash of all that the future depends on, with times counted from now."""
    now = state.clock[0].now
    key = 0
    for train in range(len(state.trains)):
        if state.trains[train].status != ARRIVED:
            key ^= scramble(train, 2 * state.trains[train].place + state.trains[train].status)
    for wake_up in state.queue[: state.clock[0].queued]:
        key ^= scramble(NONE, wake_up - now * MAX_TRAINS)
    for wake_up in state.roster[: state.clock[0].rostered]:
        key ^= scramble(NONE, wake_up - now * MAX_TRAINS)
    for track in range(len(state.tracks)):
        if now < state.tracks[track].free_at < NEVER:
            key ^= scramble(-2 - track, state.tracks[track].free_at - now)
    return key


@inline
def _first_visit(state: State, work: Workspace, slack: int) -> bool:
    """Enter the state in the table, and tell whether it is new there or has more slack than before."""
    key = _key(state)
    entry = work.table[key % len(work.table)]
    if entry.search == work.effort[0].search and entry.key == key and entry.slack >= slack:
        return False
    entry.search = work.effort[0].search
    entry.key = key
    entry.slack = slack
    return True


@inner
def finish_by(rulebook: Rulebook, scratch: Array, work: Workspace, deadline: int) -> int:
    """Search from `frames[0]`. Return the tick of a finish by the deadline, NONE if there is none, or GAVE_UP.

    After a finish, `tried` spells the way to it. Waiting is tried last.
    """
    depth = 0
    actions = rulebook.rules[0].actions
    effort = work.effort[0]
    work.tried[0] = 0
    while depth >= 0:
        work.tried[depth] += 1
        action = work.tried[depth] % actions
        if work.tried[depth] > actions:
            depth -= 1
        elif action == WAIT or open_state(rulebook, work.frames[depth], scratch).clock[0].allowed >> action & 1:
            effort.budget -= 1
            if effort.budget < 0 or depth + 1 == len(work.frames):
                effort.search += 1
                return GAVE_UP
            copy_state(work.frames[depth + 1], work.frames[depth])
            state = open_state(rulebook, work.frames[depth + 1], scratch)
            act(rulebook, state, action)
            clock = state.clock[0]
            if clock.outcome == SOLVED and clock.now <= deadline:
                effort.search += 1  # the table holds the states on the way as failures
                return int(clock.now)
            hopeful = clock.outcome == RUNNING and earliest_finish(rulebook, state) <= deadline
            if hopeful and _first_visit(state, work, deadline - clock.now):
                depth += 1
                work.tried[depth] = 0
    return NONE


@kernel
def _finish_by(rulebook: Rulebook, scratch: Array, work: Workspace, deadline: int) -> int:
    return finish_by(rulebook, scratch, work, deadline)


@kernel
def _follow(rulebook: Rulebook, memory: Array, scratch: Array, plan: Array) -> int:
    """Carry out the plan, then go on carefully. Return the bound on the finish that held at the start."""
    state = open_state(rulebook, memory, scratch)
    decisions = 0
    bound = earliest_finish(rulebook, state)
    while state.clock[0].outcome == RUNNING:
        action = plan[decisions] if decisions < len(plan) else careful_action(rulebook, state)
        act(rulebook, state, action)
        decisions += 1
    return bound


def play_optimally(simulation: Simulation, seconds: float, stopped: Callable[[], bool]) -> None:
    """Bisect between a bound and the best finish known. If time runs out, play that one, and report the bound."""
    rulebook = simulation.rulebook
    scratch = simulation.scratch
    plan = np.zeros(0, np.int64)
    careful = simulation.copy()
    lower = _follow(rulebook, careful.memory, scratch, plan)
    best = careful.now if careful.outcome == "solved" else int(rulebook.rules[0]["time_limit"]) + 1
    work = new_workspace(rulebook, FIRST_BUDGET)
    budget = FIRST_BUDGET
    start = simulation.memory[: state_words(rulebook)]
    work.frames[0] = start
    _finish_by(rulebook, scratch, work, lower - 1)  # compiles, off the clock
    deadline = time.perf_counter() + seconds
    while lower < best and time.perf_counter() < deadline and not stopped():
        work.frames[0] = start
        work.effort["budget"] = budget
        started = time.perf_counter()
        target = lower + (best - lower) // 3
        finish = _finish_by(rulebook, scratch, work, target)
        if finish == GAVE_UP:
            now = time.perf_counter()
            if work.effort["budget"][0] >= 0 or 2 * (now - started) > deadline - now:
                break
            budget *= 2
            work = new_workspace(rulebook, min(budget, STACK_WORDS))
        elif finish == NONE:
            lower = target + 1
        else:
            best = finish
            plan = work.tried % rulebook.rules[0]["actions"]
    _follow(rulebook, simulation.memory, scratch, plan)
    simulation.lower_bound = lower


@dataclass(frozen=True)
class Optimum(EpisodePolicy):
    """`policy=exact` for trains that choose their routes."""

    seconds: float = DEFAULT_SECONDS

    rulebooks = (Routing,)
    always_in_turn = True

    def check(self, railway: Railway) -> None:
        super().check(railway)
        require(not railway.rules.disturbed, "it would foresee breakdowns and slow running; switch them off")

    def settings(self, railway: Railway) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        play_optimally(simulation, self.seconds, stop.is_set)
