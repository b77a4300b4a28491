"""The rulebook of a line with a timetable. docs/railways/simulator.md numbers its rules."""

from typing import NamedTuple, Self

import numpy as np

from marl_rail.errors import require
from marl_rail.kinds.lines.sim.credit import MAX_RIVALS, judge_waits
from marl_rail.kinds.lines.sim.rivals import RIVAL
from marl_rail.kinds.lines.slow_orders import SLOW_ORDER, longest_running_time, order_table, running_time
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.building import time_limit
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.forecast import free_from, lateness, may_leave, through_leg
from marl_rail.sim.itineraries.bookings import keeps_berths_safe
from marl_rail.sim.itineraries.rulebook import Itineraries, itinerary_tables
from marl_rail.sim.reader import STAY, EpisodeReader
from marl_rail.sim.scores import PAPER, default_score, paper_score
from marl_rail.sim.start import line_up
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State, new_scratch, state_words
from marl_rail.sim.tables import NEVER, Array, table_of, with_columns


class LineReader(EpisodeReader):
    """Reads episodes on a line from their journal, which holds all that has happened, so no log is needed."""

    def share_done(self, state: State) -> float:
        return float((state.clock["moves"][0] + 1) / (len(self.rulebook.legs) + len(self.rulebook.services)))

    def stays(self, state: State) -> Array:
        """Return a STAY row for each leg that a train has entered, train after train."""
        rulebook = self.rulebook
        journal = state.journal
        legs = np.arange(len(rulebook.legs))
        numbers = np.searchsorted(rulebook.services["first_leg"], legs, "right") - 1
        trains = state.trains[numbers]
        still_there = (legs == trains["leg"]) & (trains["status"] != ARRIVED)
        durations = rulebook.legs["duration"].copy()
        for leg in np.flatnonzero(rulebook.legs["slow_order"] != NONE):
            durations[leg] = running_time(
                rulebook.own.slow_orders, rulebook.legs["slow_order"][leg], journal["entered"][leg], durations[leg]
            )
        stays = table_of(
            STAY,
            train=numbers,
            place=rulebook.legs["place"],
            leg=legs,
            track=journal["track"],
            open=still_there,
            resource=rulebook.legs["resource"],
            entered=journal["entered"],
            left=np.where(still_there, state.clock["now"][0], journal["left"]),
            ready=may_leave(journal["entered"], durations, rulebook.legs["earliest"] + trains["shift"]),
        )
        happened: Array = stays[(trains["status"] != NOT_STARTED) & (legs <= trains["leg"])]
        return happened


class LineTables(NamedTuple):
    """The tables that only a line has."""

    slow_orders: Array  # SLOW_ORDER: those that hold only for a time


class TimetableRulebook(Itineraries):
    """Rules under which no train leaves before its time, and each late departure counts."""

    description = "a line with a timetable, such as env=line60"
    reader_class = LineReader

    @classmethod
    def check(cls, railway: Railway) -> None:
        for train in railway.trains:
            if train.repeats:
                ends = railway.rules.time_limit and sum(leg.duration for leg in train.itinerary)
                cause = f"train {train.name} runs a circuit, which must take time and needs a time_limit"
                require(ends, f"{railway.name}: {cause}")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        tables = itinerary_tables(railway)
        legs = with_columns(tables.legs, slow_order=NONE)  # the first of each leg's own
        slow_orders, slow_running = _list_slow_orders(railway, legs)
        running = legs["duration"].sum() + slow_running
        tables.rules["time_limit"] = time_limit(railway, legs["earliest"].max(initial=0), running, len(legs))
        tables.rules["departures"] = max(1, np.count_nonzero(legs["due"] < NEVER))
        return cls(*tables._replace(legs=legs, own=LineTables(slow_orders)))

    def place_trains(self, state: State, split: int) -> bool:
        for train in range(len(state.trains)):
            line_up(self, state, train)
        return True

    def break_tie(self, state: State) -> None:
        """Among trains that want one resource, favour that with most legs to run: its delay counts most often."""
        clock = state.clock[0]
        rank = self.rank(state, clock.turn)
        leg = next_leg(self, state, clock.turn)
        wanted = self.legs[leg].resource
        best = (leg - self.services[clock.turn].last_leg, clock.turn)
        for slot in range(clock.due):
            train = state.due[slot]
            leg = next_leg(self, state, train)
            claim = (leg - self.services[train].last_leg, train)
            if self.legs[leg].resource != wanted or claim >= best or self.rank(state, train) != rank:
                continue
            if not clock.safety or keeps_berths_safe(self, state, train):
                best = claim
                clock.turn = train

    def min_stay(self, state: State, train: int) -> int:
        leg = self.legs[state.trains[train].leg]
        return running_time(self.own.slow_orders, leg.slow_order, state.clock[0].now, leg.duration)

    def begin_stay(self, state: State, train: int, stay: int) -> int:
        train_state = state.trains[train]
        return int(may_leave(state.clock[0].now, stay, self.legs[train_state.leg].earliest + train_state.shift))

    def finish(self, state: State, train: int) -> bool:
        self.end_leg(state, train, NONE)
        return True

    def forecast_delay(self, state: State, train: int) -> int:
        train_state = state.trains[train]
        if train_state.status == ARRIVED:
            return int(train_state.delay)
        time = free_from(state, train)
        first = next_leg(self, state, train)
        delay = train_state.delay
        if train_state.status != NOT_STARTED:
            delay += lateness(self, state, train, train_state.leg, time)
        if first != NONE:
            for leg in range(first, self.services[train].last_leg + 1):
                time = through_leg(self, state, train, leg, time)
                delay += lateness(self, state, train, leg, time)
        return int(delay)

    def stakes(self, state: State, train: int) -> tuple[float, int, int]:
        service = self.services[train]
        if service.is_closure:
            return 0.0, 0, 0
        first = next_leg(self, state, train)
        stops = 1 if state.trains[train].status != NOT_STARTED and self.legs[state.trains[train].leg].due < NEVER else 0
        time = free_from(state, train)
        if first != NONE:
            for leg in range(first, service.last_leg + 1):
                time += self.legs[leg].duration
                stops += self.legs[leg].due < NEVER
        return 1 / service.priority, stops, self.legs[service.last_leg].due + state.trains[train].shift - time

    def score(self, state: State, train: int) -> float:
        if self.rules[0].reward != PAPER:
            return default_score(self, state, train)
        at_last_station = lateness(self, state, train, self.services[train].last_leg, state.trains[train].ready)
        return paper_score(self, state, train, at_last_station)

    def counterfactual_credits(self, memory: Array, episodes: Array, trains: Array, actions: Array) -> Array:
        credits = np.zeros(len(trains))
        copy = np.empty(state_words(self), np.int64)
        rivals = np.zeros(MAX_RIVALS, RIVAL)
        judge_waits(self, memory, new_scratch(self), copy, rivals, episodes, trains, actions, credits)
        return credits


def _list_slow_orders(railway: Railway, legs: Array) -> tuple[Array, int]:
    """Point each row of `legs` to its slow orders. Return their table, and the longest that the slowed legs take."""
    tables = [np.zeros(0, SLOW_ORDER)]
    first_rows = {}
    slow_running = 0
    for number, leg in enumerate(leg for train in railway.trains for leg in train.itinerary):
        if leg.own:
            if leg.own not in first_rows:
                first_rows[leg.own] = sum(map(len, tables))
                tables.append(order_table(leg.own))
            legs["slow_order"][number] = first_rows[leg.own]
            slow_running += longest_running_time(leg.own, leg.duration)
    return np.concatenate(tables), slow_running
