"""Building a layout takes as long as thousands of decisions, so a batch reuses those that it has built."""

from collections import deque
from typing import NamedTuple

import numpy as np

from marl_rail.observations import Observation
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation

FIRST_ALLOWANCE = 32  # layouts that may be built before any step has paid for them
MAX_PLACES = 200_000  # in all layouts of a pool together, which bounds its memory
MAX_LAYOUTS = 2048
OUTGROWN = 0.1  # a layout is dropped once the curriculum is this far beyond it


class Built(NamedTuple):
    railway: Railway
    observation: Observation | None
    difficulty: float


class LayoutPool:
    """A pool builds a new layout for every `steps_per_layout` steps of its batch, and forgets the oldest ones."""

    def __init__(self, observation: Observation | None, steps_per_layout: int, seed: int) -> None:
        self._observation = observation
        self._steps_per_layout = steps_per_layout
        self._random = np.random.default_rng(seed)
        self._layouts: deque[Built] = deque()
        self._places = 0
        self._built = 0

    def layout_for(self, simulation: Simulation, seed: int, steps: int) -> Built:
        """Return the layout of this seed if the `steps` so far have paid for it, or else one from the pool."""
        while self._layouts and self._layouts[0].difficulty < simulation.difficulty - OUTGROWN:
            self._forget_oldest()
        source = simulation.source
        is_affordable = self._built < FIRST_ALLOWANCE + steps // self._steps_per_layout
        if source.is_generated and self._layouts and not is_affordable:
            return self._layouts[int(self._random.integers(len(self._layouts)))]
        self._built += 1
        return self.add(source.of_episode(seed, simulation.split, simulation.difficulty), simulation.difficulty)

    def add(self, railway: Railway, difficulty: float) -> Built:
        """Take in a layout that has just been built."""
        built = Built(railway, self._observation and self._observation.on(railway), difficulty)
        self._layouts.append(built)
        self._places += len(railway.layout.places)
        while len(self._layouts) > MAX_LAYOUTS or (self._places > MAX_PLACES and len(self._layouts) > 1):
            self._forget_oldest()
        return built

    def _forget_oldest(self) -> None:
        self._places -= len(self._layouts.popleft().railway.layout.places)
