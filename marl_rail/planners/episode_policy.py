"""Policies that play a whole episode in compiled code, as rules and planners do.

Such a policy answers for one decision from a script: the moves that it has made in a copy of the episode.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from marl_rail.errors import require
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import NONE, Railway
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.state import PASSAGE_WORDS, WAIT, open_state, state_words
from marl_rail.sim.tables import Array


def known_copy(simulation: Simulation, seed: int) -> Simulation:
    """Return a copy of the episode with only the delays that have shown, and the breakdowns to come of `seed`."""
    copy = simulation.copy(seed=seed)
    known = copy.known_memory()
    copy.memory[: len(known)] = known
    return copy


def undisturbed_copy(simulation: Simulation) -> Simulation:
    """Return a copy of the episode that logs its moves from now on, and in which no train loses time at random.

    The shifts that its state holds count as known.
    """
    undisturbed = simulation.copy()
    undisturbed.rulebook = undisturbed.rulebook.undisturbed()
    undisturbed.rulebook.rules["shift"] = 0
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
        if (trains["destination"] != self.trains["destination"]).any():
            return False
        # The known delay of an overdue train grows with each tick, which is too often to plan again.
        tolerance = 0 if self.timed else self.railway.rules.wait - 1
        if (abs(_known_shifts(simulation) - self.trains["shift"]) > tolerance).any():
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
        if is_due:
            return action if simulation.mask[action] else WAIT
        return self._giving_way(simulation, row) if simulation.action_space.name == PRECEDENCE else WAIT

    def _giving_way(self, simulation: Simulation, row: int) -> int:
        """Return the action that gives way to the first rival that the script lets go before this move, or a wait."""
        resources_of = simulation.rulebook.reader.resources_of
        wanted = set(resources_of(int(self.moves["place"][row])))
        move_counts = self._move_counts(simulation)
        rivals = simulation.state.rivals["train"][: simulation.state.clock["rivals"][0]]
        for slot, rival in enumerate(rivals.tolist()):
            to_come = self.of_train[rival][move_counts[rival] :]
            places = self.moves["place"][to_come[to_come < row]]
            if any(wanted.intersection(resources_of(place)) for place in places.tolist()):
                return simulation.railway.actions + slot
        return WAIT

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


def _known_shifts(simulation: Simulation) -> Array:
    shifts: Array = open_state(simulation.rulebook, simulation.known_memory(), simulation.scratch).trains["shift"]
    return shifts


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


def play_in_threads(play_one: Callable[[Simulation, threading.Event], None], simulations: Sequence[Simulation]) -> None:
    """Play each episode in a worker thread. Ctrl-C does not reach those, so `play_one` gets an event to watch."""
    stop = threading.Event()
    try:
        list(on_all_cores(lambda simulation: play_one(simulation, stop), simulations))
    finally:
        stop.set()


class EpisodePolicy(Policy):
    """A subclass writes `play_one`. To answer for one decision, it plays a copy of the episode, and follows that."""

    plans_an_order = False  # its moves stay good when they are made late, as long as the trains keep their order
    _script: Script | None = None

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        """Play one episode to its end. A slow policy ends early once `stop` is set."""
        raise NotImplementedError

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return MOVES

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        play_in_threads(self.play_one, simulations)

    def decide(self, simulation: Simulation) -> int:
        require(not simulation.done, "the episode is over, so no train has the turn")
        return self.script_for(simulation).action(simulation)

    def script_for(self, simulation: Simulation) -> Script:
        """Return the moves that this policy makes from here on. It plays again only once they no longer fit."""
        if self._script is None or not self._script.holds_for(simulation):
            known = known_copy(simulation, int(simulation.state.clock["stream"][0]) % SEEDS)
            ahead = undisturbed_copy(known)
            if self.masked(simulation.source, simulation.safety) != simulation.safety:
                ahead.set_safety(not simulation.safety)
            self.play(ahead)
            vars(self)["_script"] = Script(known, ahead.passages(), not self.plans_an_order)  # it may be frozen
        assert self._script
        return self._script
