"""A line with a timetable. docs/simulator.md numbers its rules."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.leaving import longest_running_time, may_leave, order_table, running_time
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.building import time_limit
from marl_rail.sim.forecast import free_from, lateness, through_leg
from marl_rail.sim.rulebooks.itineraries import Itineraries, itinerary_tables
from marl_rail.sim.safety.bookings import keeps_berths_safe
from marl_rail.sim.start import line_up
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State
from marl_rail.sim.stays import stays_from_journal
from marl_rail.sim.tables import NEVER, Array
from marl_rail.sim.track import congestion_rank, next_leg

MOST_DECISIONS_PER_LEG = 3


class Timetable(Itineraries):
    description = "a line with a timetable, such as env=line60"
    measure = "mean_delay"
    views = "time_distance", "replay", "lateness", "utilisation"

    @classmethod
    def build(cls, railway: Railway) -> Self:
        tables = itinerary_tables(railway)
        legs, rules = tables.legs, tables.rules
        running, firsts, orders = legs["duration"].sum(), {}, [tables.slow_orders]
        for k, leg in enumerate(leg for train in railway.trains for leg in train.itinerary):
            if leg.slow_orders:
                if leg.slow_orders not in firsts:
                    firsts[leg.slow_orders] = sum(map(len, orders))
                    orders.append(order_table(leg.slow_orders))
                legs["slow_order"][k] = firsts[leg.slow_orders]
                running += longest_running_time(leg.slow_orders, leg.duration)
        rules["time_limit"] = time_limit(railway, legs["earliest"].max(initial=0), running, len(legs))
        rules["departures"] = max(1, np.count_nonzero(legs["due"] < NEVER))
        return cls(*tables._replace(slow_orders=np.concatenate(orders)))

    @inline
    def place_trains(self, state: State, split: int) -> bool:
        for train in range(len(state.trains)):
            line_up(self, state, train)
        return True

    @inline
    def rank(self, state: State, train: int) -> tuple[int, int]:
        return congestion_rank(self, state, train)

    @inline
    def break_tie(self, state: State) -> None:
        """Of those that want the same resource, the one with most legs to run goes: its delay counts most often."""
        clock = state.clock[0]
        rank, leg = self.rank(state, clock.turn), next_leg(self, state, clock.turn)
        wanted, best = self.legs[leg].resource, (leg - self.services[clock.turn].last_leg, clock.turn)
        for slot in range(clock.due):
            train = state.due[slot]
            leg = next_leg(self, state, train)
            claim = (leg - self.services[train].last_leg, train)
            if self.legs[leg].resource != wanted or claim >= best or self.rank(state, train) != rank:
                continue
            if not clock.safety or keeps_berths_safe(self, state, train):
                best, clock.turn = claim, train

    @inline
    def least_stay(self, state: State, train: int) -> int:
        leg = self.legs[state.trains[train].leg]
        return running_time(self.slow_orders, leg.slow_order, state.clock[0].now, leg.duration)

    @inline
    def begin_stay(self, state: State, train: int, stay: int) -> int:
        own = state.trains[train]
        return int(may_leave(state.clock[0].now, stay, self.legs[own.leg].earliest + own.shift))

    @inline
    def finish(self, state: State, train: int) -> bool:
        self.end_leg(state, train, NONE)
        return True

    @inline
    def forecast_delay(self, state: State, train: int) -> int:
        own = state.trains[train]
        if own.status == ARRIVED:
            return int(own.delay)
        time, first = free_from(state, train), next_leg(self, state, train)
        delay = own.delay if own.status == NOT_STARTED else own.delay + lateness(self, state, train, own.leg, time)
        if first != NONE:
            for leg in range(first, self.services[train].last_leg + 1):
                time = through_leg(self, state, train, leg, time)
                delay += lateness(self, state, train, leg, time)
        return int(delay)

    @inline
    def final_delay(self, state: State, train: int) -> int:
        return lateness(self, state, train, self.services[train].last_leg, state.trains[train].ready)

    def stays(self, state: State) -> Array:
        return stays_from_journal(self, state)

    @staticmethod
    def validation(railway: Railway) -> tuple[Railway, int]:
        return railway, 8

    @staticmethod
    def most_decisions(railway: Railway) -> int | None:
        return 1000 + MOST_DECISIONS_PER_LEG * railway.leg_count

    @staticmethod
    def usual_training(railway: Railway, algo: str, obs: str | None, safety: bool | None) -> Mapping[str, Any]:
        """A train that pays only for its own delay never learns to give way."""
        if algo not in ("dqn", "ppo") or obs != "traffic" or not safety:
            return {}
        keys = {"rules.reward": "counterfactual", "in_turn": True}
        return keys | {"algo.standardise": False, "algo.entropy": 0.05} if algo == "ppo" else keys

    @staticmethod
    def tree_search(railway: Railway) -> Mapping[str, Any]:
        """Random rollouts on a busy line all deadlock, and whole ones take too long."""
        iterations = min(200, max(8, 100_000 // railway.leg_count))
        return {"iterations": iterations, "randomness": 0.0, "horizon": 120, "safety": True, "persist": False}

    def share_done(self, state: State) -> float:
        return float((state.clock["moves"][0] + 1) / (len(self.legs) + len(self.services)))
