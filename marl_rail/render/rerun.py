"""Play an episode again from its moves, to learn from the simulator what the moves alone do not show."""

from collections.abc import Iterable, Iterator

import numpy as np

from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, TIMED_OUT, WAIT
from marl_rail.sim.tables import NEVER, Array


class Rerun:
    """Each train that is asked goes if it went at that tick, and otherwise waits.

    `visits` has a STAY row for each place that a train has entered, train after train.
    """

    def __init__(self, played: Simulation, visits: Array) -> None:
        self._played = played
        self._moves = _moves_by_train(played, visits)
        self._move_times = np.sort([time for moves in self._moves for time, _ in moves])
        self._wait = int(played.rulebook.rules["wait"][0])
        self.simulation = _at_the_start(played, int(visits["entered"].min(initial=played.now)))
        # For each train, from when until when it did not want to be asked again, having chosen to wait.
        self.declined = [list[tuple[int, int]]() for _ in self._moves]
        self.differs_from = NEVER  # the tick from which it is no longer the episode that was played

    def stops(self, ticks: Iterable[int], last: int) -> Iterator[int]:
        """Play up to the tick `last`. Stop at the end of each of these ticks, and yield it."""
        wanted = {tick for tick in ticks if tick <= last}
        # Where the mask was switched on later, any move may be one that it refuses.
        checked = () if self._played.masked_throughout else self._move_times[self._move_times <= last].tolist()
        for tick in sorted({*wanted, *checked, last}):
            self._play_through(tick, self._played.safety)
            if self._lags_behind(tick) and not self._played.masked_throughout:
                self._play_through(tick, safety=False)
            if self._lags_behind(tick):
                self.differs_from = min(self._next_move(train)[0] for train in range(len(self._moves)))
                return
            if tick in wanted:
                yield tick

    def _lags_behind(self, tick: int) -> bool:
        return bool(self.simulation.state.trains["moves"].sum() < self._move_times.searchsorted(tick, "right"))

    def _next_move(self, train: int) -> tuple[int, int]:
        """Return the tick and the place of the train's next move. After its last, the tick is NEVER."""
        made = self.simulation.state.trains["moves"][train]
        return self._moves[train][made] if made < len(self._moves[train]) else (NEVER, 0)

    def _play_through(self, tick: int, safety: bool) -> None:
        """The simulator stops where time runs out, so let it run out at this tick."""
        simulation = self.simulation
        clock = simulation.state.clock[0]
        if tick < simulation.now:
            return
        clock["ends_at"] = tick
        if clock["outcome"] == TIMED_OUT:
            clock["outcome"] = RUNNING
            simulation.set_safety(safety)  # which also runs on to the next decision
        while not simulation.done:
            train = simulation.turn
            time, place = self._next_move(train)
            if time < simulation.now:
                return
            action = simulation.action_towards(place) if time == simulation.now else WAIT
            if action == WAIT:
                self._decline(train, time)
            simulation.act(action)

    def _decline(self, train: int, moves_at: int) -> None:
        """A plan may let a train go at any tick, so it must be asked again by then."""
        now = self.simulation.now
        ticks = max(1, min(self._wait, moves_at - now))
        self.simulation.rulebook.rules["wait"] = ticks
        self.declined[train].append((now, now + ticks))


def _moves_by_train(played: Simulation, visits: Array) -> list[list[tuple[int, int]]]:
    """Return the tick and the place of each move. A train that starts on the railway did not move to get there."""
    counts = played.state.trains["moves"]
    bounds = np.searchsorted(visits["train"], np.arange(len(counts) + 1))
    firsts = np.maximum(bounds[:-1], bounds[1:] - counts)
    return [visits[["entered", "place"]][first:end].tolist() for first, end in zip(firsts, bounds[1:], strict=True)]


def _at_the_start(played: Simulation, first_tick: int) -> Simulation:
    """Return the episode as it began, with rules of its own, and not beyond the tick of its first move."""
    again = Simulation(played.source, played.seed, played.safety, split=played.split, logged=False, on=played.railway)
    rules = again.rulebook.rules.copy()
    rules["time_limit"] = first_tick
    rules["patience"] = NEVER
    again.rulebook = again.rulebook._replace(rules=rules)
    again.reset(played.seed, played.railway)
    return again
