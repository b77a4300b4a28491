"""A policy that plays whole episodes answers for one decision from a script: the moves that it made in a copy."""

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import PASSAGE_WORDS, WAIT, state_words
from marl_rail.sim.tables import Array


def undisturbed_copy(simulation: Simulation) -> Simulation:
    """Return a copy of the episode that logs its moves from now on, and in which no train loses time at random."""
    undisturbed = simulation.copy()
    undisturbed.rulebook = undisturbed.rulebook.undisturbed()
    moves = max(
        undisturbed.rulebook.reader.max_moves(), len(undisturbed.rulebook.legs) + len(undisturbed.railway.trains)
    )
    log = np.zeros(PASSAGE_WORDS * moves, np.int64)
    undisturbed.move_to(np.concatenate([undisturbed.memory[: state_words(undisturbed.rulebook, journal=True)], log]))
    undisturbed.state.clock["logged"] = 0
    return undisturbed


class Script:
    """A script holds the passages that follow a state, and tells each train what to do as long as all keep to them.

    A `timed` script holds only while each move is made at its tick. Any other holds while trains keep to their routes
    and enter each resource in its order, and lets a train go as soon as that order allows.
    """

    def __init__(self, start: Simulation, passages: Array, timed: bool) -> None:
        self.timed = timed
        self.railway = start.railway
        self.seed = start.seed
        self.began = start.now
        self.trains = start.state.trains.copy()
        self.moves = passages[passages["place"] != NONE]
        self.moves["time"] -= start.rulebook.ticks_to_move
        self.of_train = [np.flatnonzero(self.moves["train"] == train) for train in range(len(self.trains))]
        self.numbers = np.zeros(len(self.moves), np.int64)  # of each move among those of its train
        for rows in self.of_train:
            self.numbers[rows] = np.arange(len(rows))
        self.earlier, self.later = _successions(start.rulebook, self.moves["place"])

    def holds_for(self, simulation: Simulation) -> bool:
        """Tell whether this is the script's episode, and all has gone by the script so far."""
        if simulation.railway is not self.railway or simulation.seed != self.seed or simulation.now < self.began:
            return False
        trains = simulation.state.trains
        if any((trains[field] != self.trains[field]).any() for field in ("destination", "shift")):
            return False
        made = self._made(simulation)
        if not self._are_on_their_routes(simulation, made):
            return False
        if self.timed:
            times = self.moves["time"]
            return bool(made[times < simulation.now].all() and not made[times > simulation.now].any())
        return not (made[self.later] & ~made[self.earlier]).any()

    def action(self, simulation: Simulation) -> int:
        """Return the action of the train whose turn it is."""
        row = self._next_move(simulation)
        if row is None:
            return WAIT
        if self.timed:
            is_due = self.moves["time"][row] <= simulation.now
        else:
            is_due = self._made(simulation)[self.earlier[self.later == row]].all()
        action = simulation.action_towards(int(self.moves["place"][row]))
        return action if is_due and simulation.mask[action] else WAIT

    def is_overdue(self, simulation: Simulation) -> bool:
        """Tell whether the train whose turn it is should have moved on more than a wait ago."""
        row = self._next_move(simulation)
        return row is not None and self.moves["time"][row] + self.railway.rules.wait < simulation.now

    def _move_counts(self, simulation: Simulation) -> Array:
        counts: Array = simulation.state.trains["moves"] - self.trains["moves"]
        return counts

    def _made(self, simulation: Simulation) -> Array:
        """Tell for each move of the script whether its train has got that far."""
        made: Array = self.numbers < self._move_counts(simulation)[self.moves["train"]]
        return made

    def _next_move(self, simulation: Simulation) -> int | None:
        rows = self.of_train[simulation.turn]
        count = self._move_counts(simulation)[simulation.turn]
        return int(rows[count]) if count < len(rows) else None

    def _are_on_their_routes(self, simulation: Simulation, made: Array) -> bool:
        counts = self._move_counts(simulation)
        if (counts < 0).any() or counts.sum() != made.sum():
            return False
        latest = self.moves[self.numbers == counts[self.moves["train"]] - 1]
        places = self.trains["place"].copy()
        places[latest["train"]] = latest["place"]
        actual = simulation.state.trains["place"]
        return bool(((actual == places) | (actual == NONE)).all())


def _successions(rulebook: Rulebook, places: Array) -> tuple[Array, Array]:
    """Return the pairs of moves that enter a resource one after the other, as the earlier ones and the later ones."""
    pairs = []
    last_entry: dict[int, int] = {}
    for row, place in enumerate(places.tolist()):
        for resource in rulebook.reader.resources_of(place):
            if resource in last_entry:
                pairs.append((last_entry[resource], row))
            last_entry[resource] = row
    earlier, later = np.array(pairs, np.int64).reshape(-1, 2).T
    return earlier, later
