"""`policy=mcts` without a guide: its options, its budget, and one search for each decision."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from marl_rail.planners.episode_policy import EpisodePolicy, known_copy
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.mcts.uct import (
    Tree,
    UCTParams,
    cheapest_child,
    keep_subtree,
    new_tree,
    robust_child,
    root_children,
    run_iterations,
)
from marl_rail.planners.rules import RULES
from marl_rail.railway.model import Railway
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import NEVER, Array

MAX_PERSISTENCE = 1_000_000  # iterations that one decision may spend on finding any way to finish
ITERATIONS_TO_FINISH = 20, 200, 4000  # of each further try, when a guided search asks whether an action has a way on
ITERATIONS_BETWEEN_CLOCK_READINGS = 2  # the fewest that compare going with waiting


@dataclass(frozen=True)
class MCTS(EpisodePolicy):
    """Monte Carlo tree search chooses each action by playing on from copies of the episode."""

    options: MCTSOptions
    defaults_on: Callable[[Railway], MCTSDefaults]
    seconds: float | None = None  # for each episode, unless the options give a budget for each decision

    def options_on(self, railway: Railway) -> MCTSOptions:
        """Return the options that were given, with the railway's defaults in place of each None."""
        defaults = self.defaults_on(railway)
        options = self.options.completed(defaults.options)
        if defaults.to_the_end and options.actions == PRECEDENCE:
            options.horizon = self.options.horizon
        return options

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return self.options_on(railway).actions or asked

    def masked(self, railway: Railway, asked: bool) -> bool:
        return super().masked(railway, asked) or bool(self.options_on(railway).safety)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options = self.options_on(railway)
        seconds = self._episode_seconds(railway)
        timed = options.seconds is not None or seconds is not None
        return asdict(replace(options, iterations=None) if timed else options) | {"episode_seconds": seconds}

    def _episode_seconds(self, railway: Railway) -> float | None:
        if self.options.budgeted:
            return None
        return self.defaults_on(railway).seconds if self.seconds is None else self.seconds

    def decide(self, simulation: Simulation) -> int:
        """Search for the default number of iterations, since there is no episode to spread the time over."""
        return next(self._actions(simulation, new_tree(simulation), threading.Event(), None))

    def visits(self, simulation: Simulation) -> Array:
        """Search as `decide` does, and return how many iterations began with each action."""
        tree = new_tree(simulation)
        next(self._actions(simulation, tree, threading.Event(), None))
        visits = np.zeros(simulation.actions, np.int64)
        for action, node in root_children(tree):
            visits[action] = node["visits"]
        return visits

    def can_finish_after(self, simulation: Simulation, action: int) -> bool:
        """Tell whether a search finds any rollout that finishes the episode after this action."""
        after = known_copy(simulation, 0)
        after.act(action)
        if after.done:
            return after.outcome != "deadlock"
        options = self.options_on(simulation.railway)
        tree = new_tree(after)
        for iterations in ITERATIONS_TO_FINISH:
            _spend_budget(after, tree, replace(options, iterations=iterations), _params(after, options), None)
            if any(node["solved"] for _, node in root_children(tree)):
                return True
        return False

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self._episode_seconds(simulation.railway)
        if seconds is not None:  # compile, off the clock
            twin = simulation.copy(seed=0)
            RULES["greedy"].decide(twin)
            twin.act(MCTS(replace(self.options, iterations=1, horizon=1), self.defaults_on).decide(twin))
        for action in self._actions(simulation, new_tree(simulation), stop, seconds):
            simulation.act(action)

    def _actions(
        self, simulation: Simulation, tree: Tree, stop: threading.Event, seconds: float | None
    ) -> Iterator[int]:
        """Yield an action for each state in which the caller leaves the simulation."""
        options = self.options_on(simulation.railway)
        rulebook = simulation.rulebook
        params = _params(simulation, options)
        found_solution = True
        started = time.perf_counter()
        while not (simulation.done or stop.is_set()):
            now = time.perf_counter()
            deadline = None if options.seconds is None else now + options.seconds
            cap = math.inf
            if seconds is not None:
                share = rulebook.reader.share_done(simulation.state)
                cap = started + seconds * (1 if share is None else share)
                deadline = None if share is None else cap
            # Where persisting has just failed, the episode is most likely lost.
            limit = MAX_PERSISTENCE if options.persist and found_solution else 0
            has_time = now < cap  # or an earlier decision has used this one's
            while has_time:
                _spend_budget(simulation, tree, options, params, deadline)
                found_solution = _best_child(simulation, tree)[1]
                is_exhausted = tree.nodes["visits"][tree.stats["root"][0]] >= limit or time.perf_counter() >= cap
                has_time = not (found_solution or stop.is_set() or is_exhausted)
            action = _best_child(simulation, tree)[0]
            keeps_subtree = _sees_the_end(simulation, options)
            yield action
            if keeps_subtree:
                keep_subtree(tree, action)
            else:
                tree.stats["nodes"] = 0


def _params(simulation: Simulation, options: MCTSOptions) -> UCTParams:
    distance = simulation.rulebook.distance
    max_journey = int(distance[distance < NEVER].max(initial=0))
    return UCTParams(
        float(options.exploration), float(options.optimism), float(options.randomness or 0), 2 * max_journey
    )


def _best_child(simulation: Simulation, tree: Tree) -> tuple[int, bool]:
    """Return the action to take, and whether a rollout through it has finished. An empty tree leaves it to greedy."""
    if not root_children(tree):
        return RULES["greedy"].decide(simulation), False
    if simulation.action_space.name == MOVES:
        action, node = robust_child(tree)
    else:
        action, node = cheapest_child(tree, RULES["greedy"].decide(simulation))
    return action, bool(node["solved"])


def _sees_the_end(simulation: Simulation, options: MCTSOptions) -> bool:
    """Tell whether a rollout's cost is what the episode would really end with, so that it holds for later decisions.

    The search then keeps its best schedule until it finds a better one, and cannot end worse than its rollout rule.
    """
    if simulation.action_space.name == MOVES or options.horizon is not None or options.randomness:
        return False
    known = simulation.known_memory()
    return not simulation.railway.rules.disturbed and np.array_equal(known, simulation.memory[: len(known)])


def _spend_budget(
    simulation: Simulation, tree: Tree, options: MCTSOptions, params: UCTParams, deadline: float | None
) -> None:
    """Grow the tree until the deadline, or by `options.iterations` if there is none."""
    iterations = (options.iterations or 0) if deadline is None else ITERATIONS_BETWEEN_CLOCK_READINGS
    until = NEVER if options.horizon is None else simulation.now + options.horizon
    root = simulation.known_memory()
    space = simulation.action_space
    rulebook = simulation.rulebook if space.name == MOVES else simulation.rulebook.undisturbed()
    while True:
        run_iterations(rulebook, space, root, simulation.scratch, tree, iterations, params, until)
        if deadline is None or time.perf_counter() >= deadline:
            return
