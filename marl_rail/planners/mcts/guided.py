"""A tree search that a trained policy guides. The searches of many episodes share each call of the guide."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marl_rail.errors import require, require_whole
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, concatenated, new_rows
from marl_rail.planners.guidance import Guidance
from marl_rail.planners.mcts.guided_trees import ROOT, begin_search, continue_searches, new_trees
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.mcts.planner import MCTS
from marl_rail.planners.policy import Policy, require_can_guide, runner_of
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import NEVER, Array

DEFAULT_ITERATIONS = 32
MAX_NODES = 200_000  # of all trees that grow side by side
MAX_TREES = 256
MAX_IDLE_WAITS = 2  # with `persist`, trains wait so often while nothing runs, and then one moves if it can

Guide = Callable[[Seen, Array], Guidance]


class SearchResult(NamedTuple):
    """What a search has found for the train whose turn it is in `simulation`."""

    simulation: Simulation
    observation: Observation  # on the simulation's layout
    probs: Array  # of each action: the guide's priors, improved by the search
    visits: Array
    value: float


class SearchBatch:
    """The searches of those episodes that share a layout."""

    def __init__(self, simulations: list[Simulation], observation: Observation, options: MCTSOptions) -> None:
        self.simulations = simulations
        self.observation = observation.on(simulations[0].railway)
        self.options = options
        self.space = simulations[0].action_space
        self.rulebook = simulations[0].rulebook
        if self.space.name != MOVES:  # as in plain MCTS
            self.rulebook = self.rulebook.undisturbed()
        self.scratch = simulations[0].scratch
        self.trees = new_trees(self.rulebook, simulations[0].actions, len(simulations), options.iterations or MAX_NODES)
        self.deadline = math.inf
        for tree in range(len(simulations)):
            self.begin(tree)

    def begin(self, tree: int) -> None:
        """Begin the next search of an episode, unless that is over."""
        simulation = self.simulations[tree]
        if simulation.done:
            return
        until = NEVER if self.options.horizon is None else simulation.now + self.options.horizon
        begin_search(self.rulebook, self.space, self.scratch, self.trees, tree, simulation.known_memory(), until)
        if self.options.seconds is not None:
            self.deadline = time.perf_counter() + self.options.seconds

    def pending_leaves(self) -> tuple[Seen, Array]:
        """Return the observations and the masks of the states that the guide is to evaluate."""
        self.pending = np.flatnonzero(self.trees.turns != NONE)
        seen = new_rows(self.observation.space, len(self.pending))
        self.observation.fill(self.trees.memory, self.pending, self.trees.turns[self.pending], seen)
        return seen, self.trees.masks[self.pending]

    def expand(self, logits: Array, values: Array, discount: float) -> list[int]:
        """Give each pending leaf the guide's output, and return the trees whose search is over."""
        if time.perf_counter() > self.deadline:
            self.trees.progress["iterations"] = 0
        continue_searches(self.rulebook, self.space, self.scratch, self.trees, self.pending, logits, values, discount)
        over: list[int] = self.pending[self.trees.turns[self.pending] == NONE].tolist()
        return over

    def result(self, tree: int) -> SearchResult:
        children = self.trees.children[tree, ROOT]
        nodes = self.trees.nodes[tree]
        visits = np.where(children == NONE, 0, nodes["visits"][children])
        probs = self.trees.probs[tree].copy()
        return SearchResult(self.simulations[tree], self.observation, probs, visits, float(nodes["value"][ROOT]))


def run_searches(
    simulations: Sequence[Simulation], observation: Observation, guide: Guide, options: MCTSOptions
) -> Iterator[SearchResult]:
    """Search all episodes at once. After each result, its episode is searched from where the caller has left it."""
    by_layout: dict[Railway, list[Simulation]] = {}
    for simulation in simulations:
        by_layout.setdefault(simulation.railway, []).append(simulation)
    batches = [SearchBatch(together, observation, options) for together in by_layout.values()]
    while batches := [batch for batch in batches if batch.trees.turns.max() != NONE]:
        seen, masks = zip(*(batch.pending_leaves() for batch in batches), strict=True)
        guidance = guide(concatenated(list(seen), observation.space), np.concatenate(masks))
        logits = np.ascontiguousarray(guidance.logits, np.float64)
        values = np.full(len(logits), np.nan)
        if guidance.values is not None and not options.rollouts:
            values[:] = guidance.values.clip(0, 1)
        start = 0
        for batch in batches:
            rows = slice(start, start + len(batch.pending))
            start = rows.stop
            for tree in batch.expand(logits[rows], values[rows], float(guidance.discount)):
                yield batch.result(tree)
                batch.begin(tree)


@dataclass(frozen=True)
class GuidedMCTS(Policy):
    """`policy=mcts` with `mcts.guide`: a trained policy gives the priors and the values, as in AlphaZero."""

    options: MCTSOptions
    defaults_on: Callable[[Railway], MCTSDefaults]
    guide: Policy

    def __post_init__(self) -> None:
        require_whole(1, MAX_NODES, **{"mcts.iterations": self.options.iterations})
        require_can_guide(self.guide, f"mcts.guide={self.options.guide}")

    def options_on(self, railway: Railway) -> MCTSOptions:
        """Return the options that were given, with the defaults in place of each None."""
        options = self.options.completed(self.defaults_on(railway).options)
        options.persist = bool(self.options.persist)
        options.iterations = self.options.iterations or DEFAULT_ITERATIONS
        if options.seconds is not None:
            options.iterations = None
        return options

    def check(self, railway: Railway) -> None:
        self.guide.check(railway)
        own = self.chosen_actions(railway, MOVES)
        require(self.options.actions in (None, own), f"mcts.actions={self.options.actions}, but its guide takes {own}")

    def masked(self, railway: Railway, asked: bool) -> bool:
        needs_mask = self.chosen_actions(railway, MOVES) != MOVES and self.guide.masked(railway, asked)
        return super().masked(railway, asked) or bool(self.options_on(railway).safety) or needs_mask

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return self.guide.chosen_actions(railway, self.options.actions or asked)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options = self.options_on(railway)
        keys = "guide", "iterations", "seconds", "horizon", "safety", "rollouts", "persist"
        return {key: getattr(options, key) for key in keys}

    def prepare(self, simulation: Simulation) -> None:
        self.guide.prepare(simulation)

    def decide(self, simulation: Simulation) -> int:
        return self._action(self._search(simulation))

    def visits(self, simulation: Simulation) -> Array:
        """Search as `decide` does, and return how many iterations began with each action."""
        return self._search(simulation).visits

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for railway in dict.fromkeys(each.source for each in simulations):
            episodes = [each for each in simulations if each.source is railway]
            options = self.options_on(railway)
            at_once = min(MAX_TREES, MAX_NODES // (options.iterations or MAX_NODES))  # one, if the clock counts
            for start in range(0, len(episodes), at_once):
                for result in self._run_searches(episodes[start : start + at_once], self.guide.observation_of(railway)):
                    result.simulation.act(self._action(result))

    def _action(self, result: SearchResult) -> int:
        """Return the most probable action. With `persist`, pass over those after which no rollout finishes."""
        simulation = result.simulation
        ranked = [action for action in np.argsort(-result.probs, kind="stable").tolist() if simulation.mask[action]]
        if not self.options.persist:
            return int(ranked[0])
        clock = simulation.state.clock[0]
        if clock["now"] - clock["busy_until"] > MAX_IDLE_WAITS * simulation.railway.rules.wait:
            ranked.sort(key=lambda action: action == WAIT)  # an episode can finish after any wait, but not after all
        plain = MCTS(replace(self.options, guide=None, rollouts=False), self.defaults_on)
        return int(next((action for action in ranked if plain.can_finish_after(simulation, action)), ranked[0]))

    def _search(self, simulation: Simulation) -> SearchResult:
        require(not simulation.done, "the episode is over, so no train has the turn")
        return next(self._run_searches([simulation], runner_of(self.guide).observation_in(simulation)))

    def _run_searches(self, simulations: Sequence[Simulation], observation: Observation) -> Iterator[SearchResult]:
        railway = simulations[0].source
        for simulation in simulations:
            observation.prepare(simulation)

        def guide(seen: Seen, masks: Array) -> Guidance:
            return self.guide.guidance(seen, masks, simulations[0].railway)

        return run_searches(simulations, observation, guide, self.options_on(railway))
