"""A batch whose episodes restart for ever, and stays fast where each of them has a layout of its own.

The episodes are divided into blocks of neighbours. Those of a block share a layout, and so are stepped as one part. A
part restarts its episodes on that layout until it retires. Then the first of them to end opens the block's next part,
with a layout from the pool, and the others follow as they end.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from marl_rail.envs.batch import Batch, Part, stacked_states
from marl_rail.observations import Observation
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import new_scratch
from marl_rail.sim.tables import Array

LAYOUTS_AT_ONCE = 16
STEPS_PER_LAYOUT = 32  # a new one is built after so many
STEPS_PER_EPISODE_IN_A_PART = 16  # a part lives so long, which pays for moving its episodes
RARE_LAYOUT_STEPS = 32  # the same where new layouts are rare, since retiring sooner would only bring old ones back
FIRST_ALLOWANCE = 32  # layouts that may be built before any step has paid for them
MAX_PLACES = 200_000  # in all layouts of a pool together, which bounds its memory
MAX_LAYOUTS = 2048
OUTGROWN = 0.1  # a layout is dropped once the curriculum is this far beyond it


class Built(NamedTuple):
    railway: Railway
    observation: Observation | None
    difficulty: float


class LayoutPool:
    """A layout takes as long to build as thousands of decisions, so a pool builds one every `steps_per_layout` steps.

    It forgets the oldest ones.
    """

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


class EndlessBatch(Batch):
    """`episode_of(seed, on=railway)` begins an episode. A batch of few gives each its own layout while it can.

    An episode that fails is played again from the same start, up to `retries` times in a row.
    """

    def __init__(
        self,
        episode_of: Callable[..., Simulation],
        seeds: Sequence[int],
        observation: Observation | None,
        steps_per_layout: int = STEPS_PER_LAYOUT,
        retries: int = 0,
        layouts_at_once: int = LAYOUTS_AT_ONCE,
    ) -> None:
        self._part_size = math.ceil(len(seeds) / layouts_at_once)
        steps_per_episode = RARE_LAYOUT_STEPS if steps_per_layout >= STEPS_PER_LAYOUT else STEPS_PER_EPISODE_IN_A_PART
        self._lifetime = steps_per_episode * (self._part_size - 1)
        self._pool = LayoutPool(observation, steps_per_layout, seeds[0])
        self._retries = retries
        self._failures = np.zeros(len(seeds), np.int64)  # of each episode's present start
        self._steps = 0
        self._retires_at: dict[Part, int] = {}  # of the parts that have not yet retired
        self._part_of: dict[int, Part] = {}
        self._newest: dict[int, Part] = {}  # of each block
        simulations: list[Simulation] = []
        for episode, seed in enumerate(seeds):
            simulations.append(episode_of(seed, on=simulations[-1].railway if episode % self._part_size else None))
        super().__init__(simulations, observation)

    def _kernel_may_restart(self) -> bool:
        return super()._kernel_may_restart() and not self._retries

    def _first_parts(self) -> list[Part]:
        if not self._own_layouts:
            return super()._first_parts()
        self.parts = []
        self._memory = stacked_states(self.simulations)
        for episode, simulation in enumerate(self.simulations):
            if episode % self._part_size == 0:
                self._open_part(episode, self._pool.add(simulation.railway, simulation.difficulty))
            self._seat(episode)
        return self.parts

    def _run(self, actions: Array) -> None:
        if self._retires_at:
            self._retire_parts()
        self._steps += 1
        Batch._run(self, actions)

    def _retire_parts(self) -> None:
        for part, step in list(self._retires_at.items()):
            if step > self._steps:
                break
            part.restarts_itself = False
            del self._retires_at[part]

    def _begin_again(self, episode: int, seed: int) -> Part:
        simulation = self.simulations[episode]
        has_failed = self.outcomes[episode] != simulation.rulebook.success
        is_retried = has_failed and self._failures[episode] < self._retries
        self._failures[episode] = self._failures[episode] + 1 if is_retried else 0
        if is_retried:
            seed = simulation.seed
        if not self._own_layouts:
            return super()._begin_again(episode, seed)
        part = self._part_of[episode]
        newest = self._newest[episode // self._part_size]
        if is_retried or part in self._retires_at:
            simulation.reset(seed, part.railway)
        elif newest is not part:
            simulation.reset(seed, newest.railway)
            self._seat(episode)
        else:
            built = self._pool.layout_for(simulation, seed, self._steps)
            simulation.reset(seed, built.railway)
            self._open_part(episode, built)
            self._seat(episode)
        only_it = np.array([episode])
        return replace(self._part_of[episode], rows=only_it, episodes=only_it, span=slice(episode, episode + 1))

    def _open_part(self, episode: int, built: Built) -> None:
        """Open the next part of an episode's block, on the layout on which that episode has just begun."""
        lead = self.simulations[episode]
        nobody = np.zeros(0, np.int64)
        part = Part(
            lead.railway,
            lead.rulebook,
            lead.reward,
            new_scratch(lead.rulebook),  # parts may run in threads
            built.observation,
            self._memory,
            rows=nobody,
            episodes=nobody,
            span=None,
            restarts_itself=self._kernel_may_restart(),
        )
        self.parts.append(part)
        self._retires_at[part] = self._steps + self._lifetime
        self._newest[episode // self._part_size] = part

    def _seat(self, episode: int) -> None:
        """Move an episode that has just begun on the layout of its block's newest part into that part."""
        newest = self._newest[episode // self._part_size]
        former = self._part_of.get(episode)
        if former:
            _set_episodes(former, former.episodes[former.episodes != episode])
            if not len(former.episodes):
                self.parts.remove(former)
        _set_episodes(newest, np.sort(np.append(newest.episodes, episode)))
        self._part_of[episode] = newest
        state = self.simulations[episode].memory
        if len(state) > self._memory.shape[1]:
            self._widen(len(state))
        self._memory[episode, : len(state)] = state
        self.simulations[episode].move_to(self._memory[episode, : len(state)])

    def _widen(self, words: int) -> None:
        """Make room for larger states than any so far."""
        self._memory = np.pad(self._memory, ((0, 0), (0, words - self._memory.shape[1])))
        for part in self.parts:
            part.memory = self._memory
            self._point_to_rows(part)


def _set_episodes(part: Part, episodes: Array) -> None:
    """Give a part these sorted episodes. While they follow each other, their observations are written in place."""
    part.rows = part.episodes = episodes
    are_neighbours = len(episodes) and episodes[-1] - episodes[0] == len(episodes) - 1
    part.span = slice(int(episodes[0]), int(episodes[-1]) + 1) if are_neighbours else None
