"""Replanning on a DISPLIB problem whose trains set off late. A delay is known only as far as it has shown."""

import threading
from collections.abc import Callable

import numpy as np

from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.planners.following import keep_to_orders, what_remains
from marl_rail.kinds.displib.planners.orders import INSTANT_BITS
from marl_rail.kinds.displib.sim.rulebook import ProblemReader
from marl_rail.planners.episode_policy import known_copy
from marl_rail.planners.search.annealing import SearchBudget
from marl_rail.planners.search.replanning import ReplanningLoop
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED
from marl_rail.sim.tables import NEVER, Array

FIRST_SHARE = 0.2  # of the budget, for the plan with which the episode begins
QUANTILE = 0.5  # of the delays that a train may still have, with which it is planned
REPLANNINGS_PER_TRAIN = 2  # in the mean: when it is later than planned, and when it is ready
LOOKAHEAD = 4  # in longest delays; later searches are about the trains that set off within this time, or have done so

# Gives an annealer its first plan, for what remains of an episode, within so many seconds.
FirstPlanner = Callable[[OrderAnnealer, Simulation, float, threading.Event], None]


class DelayReplanner(ReplanningLoop):
    """Plans again whenever a train is later than planned, or turns out to be ready."""

    def __init__(
        self,
        simulation: Simulation,
        annealer: OrderAnnealer,
        find_first_plan: FirstPlanner,
        budget: SearchBudget,
        stop: threading.Event,
    ) -> None:
        rulebook = simulation.rulebook
        self.annealer = annealer
        self.find_first_plan = find_first_plan
        super().__init__(simulation, budget._replace(enough=annealer.enough), len(annealer.chains), stop)
        self.longest_delay = int(rulebook.rules["shift"][0])
        latest_starts = np.delete(rulebook.own.operations["latest"], rulebook.services["origin"])
        self.has_deadlines = bool((latest_starts < NEVER).any())
        self.has_followed = False

    def _awaited(self) -> Array:
        """Return the trains that are not yet ready to set off, so that their delays may still grow."""
        trains = self.simulation.state.trains
        is_setting_off = (trains["moves"] == 1) & (trains["ready"] > self.simulation.now)
        return np.flatnonzero((trains["moves"] == 0) | is_setting_off)

    def _as_expected(self, quantile: float) -> Simulation:
        """Return a copy of the episode in which each awaited train has this quantile of the delays that it may have."""
        known = known_copy(self.simulation, 0)
        shifts = known.state.trains["shift"]
        awaited = self._awaited()
        shifts[awaited] += np.ceil(quantile * (self.longest_delay - shifts[awaited])).astype(np.int64)
        return known

    def _planned_departures(self) -> Array:
        """Return the second at which each train is planned to set off, or a negative one if the plan begins later."""
        seconds: Array = self.annealer.best.steps["left"][self.simulation.rulebook.services["origin"]] >> INSTANT_BITS
        return seconds

    def begin(self) -> None:
        self.simulation.set_safety(False)  # a caller may have set it, and it would refuse some good plans
        self._plan_afresh()

    def _plan_afresh(self) -> None:
        """Plan for the least delays, which leave most room before the latest starts."""
        known = self._as_expected(0)
        self.annealer.rulebook = what_remains(known)
        self.find_first_plan(self.annealer, known, self.seconds_left, self.stop)

    def _update_times(self) -> None:
        """Fit the plan to what is known now. Only a latest start that it would miss calls for a new one."""
        problems = (what_remains(self._as_expected(quantile)) for quantile in (QUANTILE, 0))
        if not any(map(self.annealer.repair_plan, problems)):
            self._plan_afresh()

    def next_share(self) -> float:
        reader = self.simulation.rulebook.reader
        assert isinstance(reader, ProblemReader)
        on_the_way = reader.disturbances_to_come(self.simulation.state)
        share = 1 / (1 + REPLANNINGS_PER_TRAIN * len(self._awaited()) + on_the_way)
        return share if self.has_followed else max(share, FIRST_SHARE)

    def repair(self) -> None:
        if self.has_deadlines:  # without any, the orders hold whatever the times are
            self._update_times()

    def replan(self) -> None:
        self._update_times()
        is_near = self._planned_departures() <= self.simulation.now + LOOKAHEAD * self.longest_delay
        near = np.flatnonzero(is_near & (self.simulation.state.trains["status"] != ARRIVED))
        if self.has_followed and len(near):
            self.annealer.focus_on(near)
        self.search(self.annealer)

    def follow(self) -> None:
        awaited = self._awaited()
        departures = self._planned_departures()[awaited]
        overdue_at = departures[departures > self.simulation.now].min(initial=NEVER)
        keep_to_orders(self.simulation, self.annealer.best, awaited, int(overdue_at))
        self.has_followed = True
