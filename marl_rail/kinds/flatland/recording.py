"""Record an episode on a level by making its steps again."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from marl_rail.kinds.flatland.sim.board import MOVING
from marl_rail.kinds.flatland.sim.choices import SHORTER
from marl_rail.kinds.flatland.sim.motion import LEFT, RIGHT, STOP
from marl_rail.kinds.flatland.sim.step import actions_so_far
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.railway.model import NONE
from marl_rail.render.recording import Recording, record_steps
from marl_rail.render.wait_finder import NOT_WAITING, CauseLog, WaitFinder
from marl_rail.render.waits import CHOSEN, MASKED, RULED
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, WAIT
from marl_rail.sim.tables import Array


class LevelWaitFinder(WaitFinder):
    def releases(self, stays: Array) -> Array:
        """A train may enter a cell in the step in which another leaves it."""
        return np.zeros(len(stays), np.int64)


def record_level(simulation: Simulation) -> Recording:
    """Record an episode from Flatland's actions, which every episode keeps."""
    causes = CauseLog(CHOSEN)
    return record_steps(_stepped_again(simulation, causes), partial(LevelWaitFinder, causes=causes))


def _stepped_again(played: Simulation, causes: CauseLog) -> Iterator[Simulation]:
    """Give the episode's state at the start and after each step, and note what has held each train."""
    again = StepByStep(played.source, played.seed, played.safety, split=played.split, logged=True, on=played.railway)
    yield again
    # Under the mask, a train that nobody has held stands for a booked cell, or to avoid a collision.
    default = RULED if played.safety else CHOSEN
    held_by = np.full(len(again.runners), default, object)
    noted = np.full(len(again.runners), CHOSEN, object)
    steps = actions_so_far(played.rulebook, played.state)
    for actions, intended in zip(steps, _intended(steps, played), strict=True):
        is_ready = again.state.trains["ready"] <= again.now
        if played.safety:
            _book_again(again, intended, held_by)
        again.step(actions)
        is_moving = again.runners["stage"] == MOVING
        held_by[is_moving] = default
        current = np.where(is_moving | ~is_ready, NOT_WAITING, held_by)
        for train in np.flatnonzero(current != noted).tolist():
            causes.note(train, again.now, current[train])
        noted = current
        yield again


def _intended(steps: Array, played: Simulation) -> Array:
    """Where collisions cost something, a train that stops for less than `rules.wait` has booked, and avoids one."""
    intended = steps.copy()
    if played.rulebook.own.weights["collision"][0] and played.railway.rules.wait > 1:
        intended[:-1] = np.where(steps[:-1] == STOP, steps[1:], steps[:-1])
    return intended


def _book_again(again: StepByStep, actions: Array, held_by: Array) -> None:
    """Let the trains book the cells to which these actions lead. One that is held unasked was refused by the mask."""
    held_before = again.runners["held_until"].copy()
    asked = []
    again.ask()
    while again.turn != NONE:
        asked.append(again.turn)
        again.act(_booking_for(again, int(actions[again.turn])))
    held_until = again.runners["held_until"]
    held_by[held_until > held_before] = MASKED
    held_by[asked] = CHOSEN
    held_by[held_until == 0] = RULED


def _booking_for(again: StepByStep, action: int) -> int:
    """Return the choice that leads the train whose turn it is where one of Flatland's actions does."""
    train_state = again.state.trains[again.turn]
    if not LEFT <= action <= RIGHT:
        return WAIT
    if train_state["status"] == NOT_STARTED:
        return SHORTER
    return again.action_towards(int(again.rulebook.own.exits[train_state["place"], action]))
