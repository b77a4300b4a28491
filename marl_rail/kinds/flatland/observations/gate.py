"""On a Flatland level, a train that may enter under the safety mask also sees how much it would add to a jam."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.observations.features import GATE_MEANINGS
from marl_rail.kinds.flatland.observations.paths import DEFAULT_COSTS, PathsObservation, PathWorkspace, checked_costs
from marl_rail.kinds.flatland.observations.ways import has_journey_left, softsign
from marl_rail.kinds.flatland.sim.board import COUNT_SHIFT, Board, open_board, open_trial_board, opposing_claims
from marl_rail.kinds.flatland.sim.clearing import try_clearing
from marl_rail.kinds.flatland.sim.motion import pace_of
from marl_rail.kinds.flatland.sim.route_costs import find_route
from marl_rail.observations.base import blank, row_kernel
from marl_rail.observations.names import group, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State, open_scratch
from marl_rail.sim.tables import NEVER, Array

FEATURES = 19
ENTERS, STANDING, LONG_STANDING, STANDING_SHARE, FACING, LEADERS, OPPOSED, TWO_WAY, FOLLOWERS = range(9)
SLACK, TIME_LEFT, TOO_LATE, PACE, JOURNEY, ALL_STANDING, ON_GRID, RUNS, MANY_RUNS, RUNS_EACH = range(9, FEATURES)
# Each feature is a half at this value. With 0 it is left as it is.
HALF = tuple(map(float, (0, 4, 2, 1, 2, 6, 100, 4, 2, 40, 0.3, 0, 1.5, 0.5, 0.5, 100, 20, 200, 3)))
LONG_STAND = 20  # ticks
MIDDLE_PACE = 2.5  # ticks for a cell


class GateObservation(PathsObservation):
    """The features are those of `obs=paths`, and then those by which a gate keeps a train outside.

    The latter are 0 on the grid, without the safety mask, and on levels of version 2, whose mask has a gate of its own.
    Wherever they apply, routes are laid by `masked_costs`.
    """

    default_network = "gated"
    feature_meanings = prefixed("gate", GATE_MEANINGS)
    option_meanings: ClassVar = {
        "route_costs": "As for `obs=paths`",
        "masked_costs": "The same six costs, which take their place wherever the gate applies",
    }

    def __init__(
        self, railway: Railway, route_costs: Sequence[int] = DEFAULT_COSTS, masked_costs: Sequence[int] = DEFAULT_COSTS
    ) -> None:
        super().__init__(railway, route_costs)
        self.masked_costs = checked_costs("masked_costs", masked_costs)
        self._paths_space = self.space
        self.space = Box(-1, 1, (self.space.shape[0] + FEATURES,), np.float32)

    def fixed_options(self) -> dict[str, Any]:
        return super().fixed_options() | {"masked_costs": list(self.masked_costs)}

    def feature_names(self) -> list[str]:
        return super().feature_names()[: self._paths_space.shape[0]] + group("gate", GATE_MEANINGS)

    def prepare(self, simulation: Simulation) -> None:
        if simulation.safety and has_gate(simulation.rulebook):
            simulation.set_rulebook_option(self.masked_costs.packed())
        else:
            super().prepare(simulation)

    def _write(self, workspace: PathWorkspace, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        paths = np.empty((len(out), *self._paths_space.shape), np.float32)
        super()._write(workspace, memory, episodes, trains, paths)
        gate = np.zeros((len(out), FEATURES), np.float32)
        if has_gate(self.rulebook):
            _fill(self.rulebook, memory, workspace.scratch, episodes, trains, gate, ())
        np.concatenate([paths, gate], axis=1, out=out)


def has_gate(rulebook: Rulebook) -> bool:
    """Tell whether the gate applies to a level, which it does unless the mask itself keeps trains out of a crowd."""
    return bool(rulebook.rules[0]["max_group"] == NEVER)


@inline
def _count_on_route(rulebook: Rulebook, state: State, board: Board, train: int, out: Array) -> int:
    """Count the trains and the claims on the route that the train would announce, and return its moves."""
    own = state.trains[train]
    came_from = open_scratch(rulebook, state).came_from
    place = find_route(rulebook, state, board, train, own.destination, own.place)
    moves = 0
    while place != own.place:
        opposers = opposing_claims(rulebook, board, came_from[place], place) >> COUNT_SHIFT
        sharers = board.claims[place] >> COUNT_SHIFT
        out[OPPOSED] += opposers
        out[TWO_WAY] = max(out[TWO_WAY], min(opposers, sharers + 1))
        other = board.holder[rulebook.places[place].resource]
        if other != NONE:
            out[LEADERS if board.runners[other].spot == place else FACING] += 1
            stood = state.clock[0].now - state.trains[other].ready
            if stood > 0:
                out[STANDING] += 1
                out[LONG_STANDING] += softsign(stood, LONG_STAND)
        place = came_from[place]
        moves += 1
    out[STANDING_SHARE] = 4 * out[STANDING] / (out[LEADERS] + out[FACING] + 3)
    out[FOLLOWERS] = board.claims[own.place] >> COUNT_SHIFT
    return moves


@inline
def _note_times(rulebook: Rulebook, state: State, train: int, moves: int, out: Array) -> None:
    """Note how much time the train has to spare, with so many moves to make."""
    clock = state.clock[0]
    pace = pace_of(rulebook, train)
    arrival = clock.now + pace * moves
    out[SLACK] = state.trains[train].due - arrival
    out[TIME_LEFT] = (clock.ends_at - arrival) / clock.ends_at
    out[TOO_LATE] = arrival >= clock.ends_at
    out[PACE] = pace - MIDDLE_PACE
    out[JOURNEY] = pace * moves / clock.ends_at


@inline
def _count_on_grid(state: State, out: Array) -> None:
    """Count the trains on the grid, and the share of them that stands."""
    for other in range(len(state.trains)):
        if state.trains[other].status == ON_RAILWAY:
            out[ON_GRID] += 1
            out[ALL_STANDING] += state.trains[other].ready < state.clock[0].now
    out[ALL_STANDING] /= out[ON_GRID] + 5


@inline
def _note_trial(rulebook: Rulebook, state: State, board: Board, train: int, out: Array) -> None:
    """Note how many runs the safety mask needs to clear the train. Where that grows hard, the mask halts all trains."""
    runs = board.header[0].tried_runs or try_clearing(rulebook, state, train, state.trains[train].place)
    trial = open_trial_board(rulebook, state)
    group = 0
    for other in range(len(state.trains)):
        group += trial.runners[other].grouped
    out[RUNS] = runs - 1
    out[MANY_RUNS] = runs - 1
    out[RUNS_EACH] = runs / group - 1


@inner
def write_gate(rulebook: Rulebook, state: State, train: int, out: Array) -> None:
    """Write the gate's features of a train that is outside, under the safety mask."""
    board = open_board(rulebook, state)
    blank(out)
    out[ENTERS] = 1
    moves = _count_on_route(rulebook, state, board, train, out)
    _note_times(rulebook, state, train, moves, out)
    _count_on_grid(state, out)
    _note_trial(rulebook, state, board, train, out)
    for feature in range(FEATURES):
        if HALF[feature]:
            out[feature] = softsign(out[feature], HALF[feature])


@inline
def _write_if_it_may_enter(rulebook: Rulebook, state: State, train: int, out: Array) -> None:
    """Write the gate's features where they apply."""
    own = state.trains[train]
    start_is_free = open_board(rulebook, state).holder[rulebook.places[own.place].resource] == NONE
    may_enter = own.status == NOT_STARTED and start_is_free and has_journey_left(rulebook, state, train)
    if state.clock[0].safety and may_enter:
        write_gate(rulebook, state, train, out)


_fill = row_kernel(_write_if_it_may_enter)
register_observation("gate", GateObservation)
