"""A train's speed and its way through a cell are whole numbers in a unit of its own, since floats give other steps."""

from marl_rail._compile.jit import inline
from marl_rail.kinds.flatland.sim.board import MOVING, Board
from marl_rail.kinds.stations.sim.rulebook import steps_to_cover
from marl_rail.railway.model import NONE
from marl_rail.sim.state import State
from marl_rail.sim.tables import Tables

CARRY_ON, LEFT, FORWARD, RIGHT, STOP = ACTIONS = range(5)


@inline
def steps_for(rulebook: Tables, train: int, moves: int) -> int:
    """Return the steps that the train needs for so many moves."""
    return steps_to_cover(rulebook.own.trains[train], moves * rulebook.own.trains[train].cell)


@inline
def pace_of(rulebook: Tables, train: int) -> float:
    """Return the mean steps that the train needs for a cell."""
    return float(rulebook.own.trains[train].cell / rulebook.own.trains[train].top)


@inline
def is_at_edge(rulebook: Tables, board: Board, train: int) -> bool:
    """Tell whether a step at top speed would take the train out of its cell."""
    engine = rulebook.own.trains[train]
    return bool(board.runners[train].progress + engine.top >= engine.cell)


@inline
def note_when_ready(rulebook: Tables, state: State, board: Board, train: int) -> None:
    """Work out when a train on the grid can be at the edge of its cell, with any stop there served."""
    runner = board.runners[train]
    engine = rulebook.own.trains[train]
    running = steps_to_cover(engine, engine.cell - runner.progress) - 1
    free = max(state.clock[0].now, state.trains[train].broken_until)
    state.trains[train].ready = max(free + running + runner.must_halt, runner.not_before)


@inline
def speed_after(rulebook: Tables, board: Board, train: int, place: int, action: int) -> int:
    """Return the speed that an action gives a train on the grid, unless the train is broken or refused."""
    runner = board.runners[train]
    engine = rulebook.own.trains[train]
    onward = rulebook.own.exits[place, action]
    if onward == NONE:
        return 0
    if runner.stage != MOVING:
        return int(min(engine.top, engine.acceleration)) if LEFT <= action <= RIGHT else 0
    if action == STOP:
        return int(max(0, runner.speed + engine.braking))
    if action == FORWARD and runner.speed < engine.top:
        turns = (rulebook.places[onward].heading - rulebook.places[place].heading) & 1
        if not turns:
            return int(min(engine.top, runner.speed + engine.acceleration))
    return int(runner.speed)
