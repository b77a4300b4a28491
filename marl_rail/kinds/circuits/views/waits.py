"""The waits on circuits, where a rule of priority holds trains, and where they queue at terminals."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.render.rerun import Rerun
from marl_rail.render.wait_finder import WaitFinder
from marl_rail.render.waits import CHOSEN, MASKED, QUEUED, RULED, UNKNOWN, Wait


class CircuitWaitFinder(WaitFinder):
    """The log leaves out switch times and queues, so the simulator says when each train is ready."""

    def ask_simulator(self, rerun: Rerun, hides_lost_time: bool) -> None:
        """The rules make most moves without asking, so look at the trains at each tick at which one may be held."""
        self._durations = self.visits["ready"] - self.visits["entered"]
        entries = self.entries_before_halts()
        halts = self.visits[(self.visits["left"] > self.first) & (self.visits["ready"] < self.last)]
        ticks = {tick for ready, left in halts[["ready", "left"]].tolist() for tick in range(ready, left)}
        state = rerun.simulation.state
        for tick in rerun.stops({*entries, *ticks}, self.last - 1):
            self.note_when_ready(rerun, entries.get(tick, []))
            due = state.due[: state.clock["due"][0]].tolist()
            for train in np.flatnonzero(state.trains["ready"] <= tick).tolist():
                has_chosen = any(since >= state.trains["ready"][train] for since, _ in rerun.declined[train][-1:])
                sleeps_for = CHOSEN if has_chosen else RULED
                self.causes.note(train, tick, MASKED if train in due else sleeps_for)
        for train in range(len(state.trains)):
            self.causes.note(train, rerun.differs_from, UNKNOWN)

    def queues(self) -> Iterator[Wait]:
        """A train queues for as long as the terminal is taken up with those that came before it."""
        visits = self.visits
        duties = self.rulebook.own.duties[visits["leg"]]
        begins = visits["ready"] - self._durations
        ends = visits["ready"] + duties["block"]
        at_terminal = (duties["terminal"] != NONE) & (visits["entered"] < self.last)
        for terminal in np.unique(duties["terminal"][at_terminal]).tolist():
            rows = np.flatnonzero(at_terminal & (duties["terminal"] == terminal))
            rows = rows[np.argsort(ends[rows], kind="stable")]
            for row in rows.tolist():
                train, resource, entered = visits[["train", "resource", "entered"]][row].item()
                ahead = rows[(ends[rows] > entered) & (ends[rows] <= begins[row]) & (rows != row)]
                periods = pairwise([entered, *ends[ahead].tolist()])
                for other, (since, until) in zip(visits["train"][ahead].tolist(), periods, strict=True):
                    yield Wait(train, resource, since, until, 0, QUEUED, other, terminal)
