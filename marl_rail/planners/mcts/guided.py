"""A tree search that a trained policy guides. The searches of many episodes share each call of the guide."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marl_rail.errors import require, require_whole
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, concatenated, new_rows
from marl_rail.planners.guidance import Guidance
from marl_rail.planners.mcts.forest import ROOT, grow, new_forest, plant
from marl_rail.planners.mcts.options import MCTSOptions, Usual
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import NEVER, Array

DEFAULT_ITERATIONS = 32
MAX_NODES = 200_000  # of all trees that grow side by side
MAX_TREES = 256

Guide = Callable[[Seen, Array], Guidance]


class Finding(NamedTuple):
    """This is what a search has found for the train whose turn it is in `simulation`."""

    simulation: Simulation
    observation: Observation  # on the simulation's layout
    chances: Array  # of each action: the guide's priors, improved by the search
    visits: Array
    value: float


class _Grove:
    """A grove holds the searches of those episodes that share a layout."""

    def __init__(self, simulations: list[Simulation], observation: Observation, options: MCTSOptions) -> None:
        self.simulations = simulations
        self.observation = observation.on(simulations[0].railway)
        self.options = options
        self.rulebook = simulations[0].rulebook
        self.scratch = simulations[0].scratch
        self.forest = new_forest(self.rulebook, len(simulations), options.iterations or MAX_NODES)
        self.deadline = math.inf
        for tree in range(len(simulations)):
            self.begin(tree)

    def begin(self, tree: int) -> None:
        """Begin the next search of an episode, unless that is over."""
        simulation = self.simulations[tree]
        if simulation.done:
            return
        until = NEVER if self.options.horizon is None else simulation.now + self.options.horizon
        plant(self.rulebook, self.scratch, self.forest, tree, simulation.memory, until)
        if self.options.seconds is not None:
            self.deadline = time.perf_counter() + self.options.seconds

    def questions(self) -> tuple[Seen, Array]:
        """Return the observations and the masks of the states that the guide is to judge."""
        self.asking = np.flatnonzero(self.forest.turns != NONE)
        seen = new_rows(self.observation.space, len(self.asking))
        self.observation.fill(self.forest.memory, self.asking, self.forest.turns[self.asking], seen)
        return seen, self.forest.masks[self.asking]

    def answer(self, logits: Array, values: Array, discount: float) -> list[int]:
        """Grow each tree that has asked, and return those whose search is over."""
        if time.perf_counter() > self.deadline:
            self.forest.growth["iterations"] = 0
        grow(self.rulebook, self.scratch, self.forest, self.asking, logits, values, discount)
        over: list[int] = self.asking[self.forest.turns[self.asking] == NONE].tolist()
        return over

    def finding(self, tree: int) -> Finding:
        children = self.forest.children[tree, ROOT]
        nodes = self.forest.nodes[tree]
        visits = np.where(children == NONE, 0, nodes["visits"][children])
        chances = self.forest.chances[tree].copy()
        return Finding(self.simulations[tree], self.observation, chances, visits, float(nodes["value"][ROOT]))


def findings(
    simulations: Sequence[Simulation], observation: Observation, guide: Guide, options: MCTSOptions
) -> Iterator[Finding]:
    """Search all episodes at once. After each finding, its episode is searched from where the caller has left it."""
    by_layout: dict[Railway, list[Simulation]] = {}
    for simulation in simulations:
        by_layout.setdefault(simulation.railway, []).append(simulation)
    groves = [_Grove(together, observation, options) for together in by_layout.values()]
    while groves := [grove for grove in groves if grove.forest.turns.max() != NONE]:
        seen, masks = zip(*(grove.questions() for grove in groves), strict=True)
        guidance = guide(concatenated(list(seen), observation.space), np.concatenate(masks))
        logits = np.ascontiguousarray(guidance.logits, np.float64)
        values = np.full(len(logits), np.nan)
        if guidance.values is not None and not options.rollouts:
            values[:] = guidance.values.clip(0, 1)
        start = 0
        for grove in groves:
            rows = slice(start, start + len(grove.asking))
            start = rows.stop
            for tree in grove.answer(logits[rows], values[rows], float(guidance.discount)):
                yield grove.finding(tree)
                grove.begin(tree)


@dataclass(frozen=True)
class GuidedMCTS(Policy):
    """This is `policy=mcts` with `mcts.guide`."""

    options: MCTSOptions
    usual_on: Callable[[Railway], Usual]
    guide: Policy

    def __post_init__(self) -> None:
        require_whole(1, MAX_NODES, **{"mcts.iterations": self.options.iterations})
        self.guide.require_can_guide(f"mcts.guide={self.options.guide}")

    def options_on(self, railway: Railway) -> MCTSOptions:
        """Return the options that were given, with the usual ones in place of each None."""
        options = self.options.completed(self.usual_on(railway).options)
        options.iterations = self.options.iterations or DEFAULT_ITERATIONS
        if options.seconds is not None:
            options.iterations = None
        return options

    def check(self, railway: Railway) -> None:
        self.guide.check(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return super().masked(railway, asked) or bool(self.options_on(railway).safety)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options = self.options_on(railway)
        keys = "guide", "iterations", "seconds", "horizon", "safety", "rollouts"
        return {key: getattr(options, key) for key in keys}

    def prepare(self, simulation: Simulation) -> None:
        self.guide.prepare(simulation)

    def decide(self, simulation: Simulation) -> int:
        return int(self._finding(simulation).chances.argmax())

    def visits(self, simulation: Simulation) -> Array:
        """Search as `decide` does, and return how many iterations began with each action."""
        return self._finding(simulation).visits

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for railway in dict.fromkeys(each.source for each in simulations):
            episodes = [each for each in simulations if each.source is railway]
            options = self.options_on(railway)
            at_once = min(MAX_TREES, MAX_NODES // (options.iterations or MAX_NODES))  # one, if the clock counts
            for start in range(0, len(episodes), at_once):
                for finding in self._findings(episodes[start : start + at_once], self.guide.observation_of(railway)):
                    finding.simulation.act(int(finding.chances.argmax()))

    def _finding(self, simulation: Simulation) -> Finding:
        require(not simulation.done, "the episode is over, so no train has the turn")
        return next(self._findings([simulation], self.guide.observation_in(simulation)))

    def _findings(self, simulations: Sequence[Simulation], observation: Observation) -> Iterator[Finding]:
        railway = simulations[0].source
        for simulation in simulations:
            observation.prepare(simulation)

        def guide(seen: Seen, masks: Array) -> Guidance:
            return self.guide.guidance(seen, masks, simulations[0].railway)

        return findings(simulations, observation, guide, self.options_on(railway))
