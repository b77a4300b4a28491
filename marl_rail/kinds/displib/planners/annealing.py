"""The first plan of a DISPLIB problem, its repair after a delay, and the chains that improve it."""

import threading

import numpy as np

from marl_rail.errors import NoScheduleError
from marl_rail.kinds.displib.planners.insertion import LABEL, OFFER, OFFER_BITS, STRETCH
from marl_rail.kinds.displib.planners.moves import (
    MAX_CHOSEN,
    add_trains,
    anneal,
    keep_orders,
    pin,
    sample_cost_increases,
)
from marl_rail.kinds.displib.planners.orders import NOTE, STATUS, OrderChain, OrderPlan, empty_plan, in_order_of_time
from marl_rail.kinds.displib.sim.operations import costs_alone
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.planners.search.annealing import SimulatedAnnealing
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import SEEDS
from marl_rail.sim.tables import Array, extended

MIN_ORDERS = 20  # that are tried for a first plan
ORDERS_PER_TRAIN = 300  # more are tried as time allows
# After MIN_ORDERS tries, every other one adds a random cost of up to one of these to each operation.
COST_NOISE_SCALES = 10**3, 10**5, 10**3, 10**7, 10**3, 10**10
SAMPLES = 2000  # moves whose increases in cost set the initial temperature
INITIAL_TEMPERATURE = 0.8  # that temperature, in upper quartiles of those increases
MOVES_PER_TRAIN_TO_COOL = 100
ENOUGH_MOVES = 40  # times trains times operations


class OrderAnnealer(SimulatedAnnealing):
    """Improves the routes of a DISPLIB problem, and the order of the trains at each resource."""

    cost_text = "cost {:.0f}"
    cooling = 0.005

    def __init__(self, rulebook: OperationRules, chains: int, seed: int) -> None:
        self.rulebook = rulebook
        self._random = np.random.default_rng(seed % SEEDS)
        self.chains = [_new_chain(rulebook, int(stream)) for stream in self._random.integers(SEEDS, size=chains)]
        self.best = empty_plan(rulebook)
        self.cost = np.inf
        self.enough = ENOUGH_MOVES * len(rulebook.services) * len(rulebook.own.operations)
        self._quartile: float | None = None

    def find_first_plan(self, seconds: float, stop: threading.Event) -> None:
        """Fit the trains in one by one, in new orders until all fit, or raise NoScheduleError.

        Trains on the line come first, and keep their places until then. One that does not fit moves up the order.
        """
        rulebook = self.rulebook
        chain = self.chains[0]
        self._forget_plan()
        firsts = self.rulebook.own.operations[self.rulebook.services["origin"]]
        origins = rulebook.services["origin"]
        # A train with one operation has no successor.
        onward = [rulebook.successors[k, 1] if rulebook.own.operations["ways"][k] else k for k in origins]
        sets_off = rulebook.own.operations["earliest"][onward]
        order = np.lexsort((sets_off, firsts["first_use"] == firsts["end_use"])).tolist()
        with stopwatch() as watch:
            for tried in range(1, MIN_ORDERS + ORDERS_PER_TRAIN * len(order)):
                _load_plan(chain, self.best)
                pin(rulebook, chain)
                cost_noise = (
                    COST_NOISE_SCALES[tried // 2 % len(COST_NOISE_SCALES)] if tried > MIN_ORDERS and tried % 2 else 0
                )
                fitted = add_trains(rulebook, chain, np.array(order), cost_noise)
                if fitted == len(order):
                    return self._spread_plan(chain)
                if stop.is_set() or (tried >= MIN_ORDERS and watch.seconds > seconds):
                    break
                order.insert(self._random.integers(fitted + 1), order.pop(fitted))
                if tried % len(order) == 0:
                    self._random.shuffle(order)
        raise NoScheduleError("no order of the trains gave a feasible plan")

    def repair_plan(self, rulebook: OperationRules) -> bool:
        """Go on with a later state of the problem, and keep the routes and the orders of the best plan.

        Return False, and leave that plan as it is, if they would make a train miss a latest start.
        """
        self.rulebook = rulebook
        return self.take_orders(in_order_of_time(self.best), self.best.steps["previous"].copy())

    def take_orders(self, operations: Array, previous: Array) -> bool:
        """Make the best plan the one that starts these operations in this order. Tell whether all start in time.

        `previous` has, for each operation of the problem, the one before it on its train's route.
        """
        rulebook = self.rulebook
        chain = self.chains[0]
        _load_plan(chain, empty_plan(rulebook))
        pin(rulebook, chain)
        if not keep_orders(rulebook, chain, operations, previous):
            return False
        self.cost = np.inf
        self._spread_plan(chain)
        return True

    def focus_on(self, trains: Array) -> None:
        """Begin each move with one of these trains. It may still draw in any other."""
        for chain in self.chains:
            chain.candidates[: len(trains)] = trains
            chain.status["candidates"] = len(trains)

    def _forget_plan(self) -> None:
        self.best = empty_plan(self.rulebook)
        self.cost = np.inf

    def min_cost(self) -> float:
        return float(costs_alone(self.rulebook).sum())

    def _initial_temperature(self) -> tuple[float, float]:
        if self._quartile is None:  # sampling again for each replanning would take longer than its search
            increases = np.zeros(SAMPLES, np.int64)
            sample_cost_increases(self.rulebook, self.chains[0], increases)
            self._quartile = float(np.percentile(increases[increases > 0], 75)) if (increases > 0).any() else 1.0
        candidates = int(self.chains[0].status["candidates"][0])
        return INITIAL_TEMPERATURE * self._quartile, MOVES_PER_TRAIN_TO_COOL * candidates

    def _anneal(self, chain: OrderChain, moves: int, temperature: float) -> None:
        anneal(self.rulebook, chain, moves, temperature)

    def _synchronise(self) -> None:
        self._spread_plan(min(self.chains, key=lambda chain: chain.status["cost"][0]))

    def _spread_plan(self, leader: OrderChain) -> None:
        plan = OrderPlan(leader.steps, leader.links, leader.costs)
        for chain in self.chains:
            if chain is not leader:
                _load_plan(chain, plan)
        if plan.costs.sum() < self.cost:
            _copy(self.best, plan)
            self.cost = float(plan.costs.sum())


def _copy(target: OrderPlan, source: OrderPlan) -> None:
    for target_table, source_table in zip(target, source, strict=True):
        target_table.view(np.int64)[:] = source_table.view(np.int64)  # not field by field, which is slow


def _load_plan(chain: OrderChain, plan: OrderPlan) -> None:
    _copy(OrderPlan(chain.steps, chain.links, chain.costs), plan)
    _copy(OrderPlan(chain.kept_steps, chain.kept_links, chain.kept_costs), plan)
    chain.status["cost"] = chain.status["kept_cost"] = plan.costs.sum()


def _new_chain(rulebook: OperationRules, stream: int) -> OrderChain:
    plan = empty_plan(rulebook)
    status = np.zeros(1, STATUS)
    offers = 1 << OFFER_BITS
    status["stream"] = stream
    status["candidates"] = len(rulebook.services)
    operations = len(plan.steps)
    links = len(plan.links)
    return OrderChain(
        status,
        *plan,
        *empty_plan(rulebook),
        notes=np.zeros(operations, NOTE),
        link_changed=np.zeros(links, np.int64),
        changed_steps=np.zeros(operations, np.int64),
        changed_links=np.zeros(links, np.int64),
        queue=np.zeros(operations + 1, np.int64),
        cursors=np.arange(len(rulebook.own.uses), links),
        labels=np.zeros(offers + 1, extended(LABEL, *rulebook.timing_fields)),
        spots=np.zeros(8 * offers + len(rulebook.own.uses), np.int64),
        offers=np.zeros(offers, OFFER),
        heap=np.zeros(offers + 1, np.int64),
        chosen=np.zeros(MAX_CHOSEN, STRETCH),
        candidates=np.arange(len(rulebook.services)),
    )
