"""The search builds a first plan train by train, and then runs a chain of moves on each core."""

import threading

import numpy as np

from marl_rail.errors import NoScheduleError
from marl_rail.kinds.displib.planners.fitting import LABEL, OFFER, OFFER_BITS, STRETCH
from marl_rail.kinds.displib.planners.moves import MAX_CHOSEN, add_trains, anneal, pin, sample_rises
from marl_rail.kinds.displib.planners.orders import LEDGER, NOTE, Chain, Plan, empty_plan
from marl_rail.kinds.displib.sim.operations import costs_alone
from marl_rail.planners.search.annealing import Annealing
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import SEEDS
from marl_rail.sim.tables import Tables

FEWEST_ORDERS = 20  # that are tried for a first plan
ORDERS_PER_TRAIN = 300  # more are tried as time allows
WHIMS = 10**3, 10**5, 10**3, 10**7, 10**3, 10**10  # after the fewest, every other try adds such random costs to routes
SAMPLES = 2000  # moves whose rises in cost set the first temperature
HOTTEST = 0.8  # that temperature, in upper quartiles of those rises
MOVES_PER_TRAIN_TO_COOL = 100
ENOUGH_MOVES = 40  # times trains times operations


class OrderAnnealer(Annealing):
    """This annealer improves the routes of a DISPLIB problem, and the order of the trains at each resource."""

    cost_text = "cost {:.0f}"
    cooling = 0.005

    def __init__(self, rulebook: Tables, chains: int, seed: int) -> None:
        self.rulebook = rulebook
        self._random = np.random.default_rng(seed % SEEDS)
        self.chains = [_new_chain(rulebook, int(stream)) for stream in self._random.integers(SEEDS, size=chains)]
        self.best = empty_plan(rulebook)
        self.cost = np.inf
        self.enough = ENOUGH_MOVES * len(rulebook.services) * len(rulebook.own.operations)

    def find_first_plan(self, seconds: float, stop: threading.Event) -> None:
        """Fit the trains in one by one, in new orders until all fit, or raise NoScheduleError.

        Trains on the line come first, and keep their places until then. One that does not fit moves up the order.
        """
        rulebook = self.rulebook
        chain = self.chains[0]
        firsts = self.rulebook.own.operations[self.rulebook.services["origin"]]
        sets_off = rulebook.own.operations["earliest"][rulebook.successors[rulebook.services["origin"], 1]]
        order = np.lexsort((sets_off, firsts["first_use"] == firsts["end_use"])).tolist()
        with stopwatch() as watch:
            for tried in range(1, FEWEST_ORDERS + ORDERS_PER_TRAIN * len(order)):
                _take_over(chain, self.best)
                pin(rulebook, chain)
                whim = WHIMS[tried // 2 % len(WHIMS)] if tried > FEWEST_ORDERS and tried % 2 else 0
                fitted = add_trains(rulebook, chain, np.array(order), whim)
                if fitted == len(order):
                    return self._follow(chain)
                if stop.is_set() or (tried >= FEWEST_ORDERS and watch.seconds > seconds):
                    break
                order.insert(self._random.integers(fitted + 1), order.pop(fitted))
                if tried % len(order) == 0:
                    self._random.shuffle(order)
        raise NoScheduleError("no order of the trains gave a feasible plan")

    def min_cost(self) -> float:
        return float(costs_alone(self.rulebook).sum())

    def _first_temperature(self) -> tuple[float, float]:
        rises = np.zeros(SAMPLES, np.int64)
        sample_rises(self.rulebook, self.chains[0], rises)
        usual = np.percentile(rises[rises > 0], 75) if (rises > 0).any() else 1
        return HOTTEST * float(usual), MOVES_PER_TRAIN_TO_COOL * len(self.rulebook.services)

    def _anneal(self, chain: Chain, moves: int, temperature: float) -> None:
        anneal(self.rulebook, chain, moves, temperature)

    def _meet(self) -> None:
        self._follow(min(self.chains, key=lambda chain: chain.ledger["cost"][0]))

    def _follow(self, leader: Chain) -> None:
        plan = Plan(leader.steps, leader.links, leader.costs)
        for chain in self.chains:
            if chain is not leader:
                _take_over(chain, plan)
        if plan.costs.sum() < self.cost:
            _copy(self.best, plan)
            self.cost = float(plan.costs.sum())


def _copy(target: Plan, source: Plan) -> None:
    for target_table, source_table in zip(target, source, strict=True):
        target_table.view(np.int64)[:] = source_table.view(np.int64)  # not field by field, which is slow


def _take_over(chain: Chain, plan: Plan) -> None:
    _copy(Plan(chain.steps, chain.links, chain.costs), plan)
    _copy(Plan(chain.kept_steps, chain.kept_links, chain.kept_costs), plan)
    chain.ledger["cost"] = chain.ledger["kept_cost"] = plan.costs.sum()


def _new_chain(rulebook: Tables, stream: int) -> Chain:
    plan = empty_plan(rulebook)
    ledger = np.zeros(1, LEDGER)
    offers = 1 << OFFER_BITS
    ledger["stream"] = stream
    operations = len(plan.steps)
    links = len(plan.links)
    return Chain(
        ledger,
        *plan,
        *empty_plan(rulebook),
        notes=np.zeros(operations, NOTE),
        link_changed=np.zeros(links, np.int64),
        changed_steps=np.zeros(operations, np.int64),
        changed_links=np.zeros(links, np.int64),
        queue=np.zeros(operations + 1, np.int64),
        cursors=np.arange(len(rulebook.own.uses), links),
        labels=np.zeros(offers + 1, LABEL),
        spots=np.zeros(8 * offers + len(rulebook.own.uses), np.int64),
        offers=np.zeros(offers, OFFER),
        heap=np.zeros(offers + 1, np.int64),
        chosen=np.zeros(MAX_CHOSEN, STRETCH),
    )
