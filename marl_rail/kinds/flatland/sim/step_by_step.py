"""A simulation of a Flatland level that is stepped by its caller."""

from collections.abc import Mapping

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.errors import require
from marl_rail.kinds.flatland.sim.board import open_board
from marl_rail.kinds.flatland.sim.choices import list_due, steer_to_bookings
from marl_rail.kinds.flatland.sim.step import break_down, move_all
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import rulebook_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, open_state
from marl_rail.sim.tables import Array


@hot_kernel
def _make_steps(rulebook: Rulebook, memory: Array, scratch: Array, actions: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    board = open_board(rulebook, state)
    for row in actions:
        if state.clock[0].outcome == RUNNING:
            for train in range(len(row)):
                board.runners[train].action = row[train]
            move_all(rulebook, state)


@hot_kernel
def _ask(rulebook: Rulebook, memory: Array, scratch: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    list_due(rulebook, state)
    rulebook.advance(state)


@hot_kernel
def _steer(rulebook: Rulebook, memory: Array, scratch: Array) -> None:
    steer_to_bookings(rulebook, open_state(rulebook, memory, scratch))


@hot_kernel
def _break_down(rulebook: Rulebook, memory: Array, scratch: Array, train: int, duration: int) -> None:
    state = open_state(rulebook, memory, scratch)
    break_down(rulebook, state, open_board(rulebook, state), train, duration)


class StepByStep(Simulation):
    """Time passes only in `step`, which takes Flatland's actions.

    To let a policy choose them, call `ask`, then `act` while a train has the turn, and take `chosen_actions`.
    """

    def _lay_out(self, railway: Railway) -> None:
        super()._lay_out(railway)
        rules = self.rulebook.rules.copy()
        rules["paused"] = 1
        self.rulebook = self.rulebook._replace(rules=rules)

    def move_to(self, memory: Array) -> None:
        super().move_to(memory)
        self.runners: Array = open_board(self.rulebook, self.state).runners

    def step(self, actions: Array, breakdowns: Mapping[int, int] | None = None) -> None:
        """Make a step for each row of `actions`, which is [train] or [step, train].

        `breakdowns` gives the durations of those that begin now.
        """
        require(not self.done, "the episode is over; reset it first")
        for train, duration in (breakdowns or {}).items():
            _break_down(self.rulebook, self.memory, self.scratch, int(train), int(duration))
        rows = np.ascontiguousarray(actions, np.int64).reshape(-1, len(self.runners))
        _make_steps(self.rulebook, self.memory, self.scratch, rows)

    def ask(self) -> None:
        """Give the turn to the first train that has a choice before the next step, if any has."""
        _ask(self.rulebook, self.memory, self.scratch)

    def chosen_actions(self) -> Array:
        """Return Flatland's action for each train, as follows from the choices that were made."""
        _steer(self.rulebook, self.memory, self.scratch)
        return self.runners["action"].copy()

    def copy(self, seed: int | None = None) -> Simulation:
        """Return a copy. With a `seed` it is a planner's copy, which runs on by itself."""
        twin = super().copy(seed)
        if seed is not None:
            twin.rulebook = rulebook_of(self.railway)
        return twin
