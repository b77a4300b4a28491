"""`policy=search` on a DISPLIB problem: a first plan by prioritised planning, then LNS with simulated annealing."""

import math
import threading

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.errors import NoScheduleError
from marl_rail.kinds.displib.planners.insertion import LABEL, OFFER, OFFER_BITS, STRETCH
from marl_rail.kinds.displib.planners.moves import MAX_CHOSEN, add_trains, anneal, pin, sample_cost_increases
from marl_rail.kinds.displib.planners.orders import INSTANT_BITS, NOTE, STATUS, OrderChain, OrderPlan, empty_plan
from marl_rail.kinds.displib.sim.holding import operation_of, released_at
from marl_rail.kinds.displib.sim.operations import costs_alone, fill_min_charges
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.kinds.displib.sim.step import advance, open_moves
from marl_rail.planners.search.annealing import SearchBudget, SimulatedAnnealing
from marl_rail.planners.search.planner import LNSPlanner, note_bound, seed_of
from marl_rail.railway.model import NONE
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.events.wake_ups import end_waits
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.state import RUNNING, WAIT, open_state
from marl_rail.sim.tables import Array, Tables

MIN_ORDERS = 20  # that are tried for a first plan
ORDERS_PER_TRAIN = 300  # more are tried as time allows
# After MIN_ORDERS tries, every other one adds a random cost of up to one of these to each operation.
COST_NOISE_SCALES = 10**3, 10**5, 10**3, 10**7, 10**3, 10**10
SAMPLES = 2000  # moves whose increases in cost set the initial temperature
INITIAL_TEMPERATURE = 0.8  # that temperature, in upper quartiles of those increases
MOVES_PER_TRAIN_TO_COOL = 100
ENOUGH_MOVES = 40  # times trains times operations


@kernel
def _begin_now(rulebook: Rulebook, memory: Array, scratch: Array, operations: Array, services: Array) -> None:
    """Change the tables so that no operation starts before now, and each started train begins where it is."""
    state = open_state(rulebook, memory, scratch)
    now = state.clock[0].now
    for number in range(len(operations)):
        operation = operations[number]
        operation.earliest = max(now, released_at(rulebook, state, operation.train, number))
        operation.pinned = number == operation_of(state, operation.train)
        if operation.pinned:
            services[operation.train].origin = number
            operation.end_charge = operation.first_charge
            operation.earliest = now
            operation.latest = now
            operation.duration = max(0, state.trains[operation.train].ready - now)


def what_remains(simulation: Simulation) -> Rulebook:
    """Return the problem from now on, with this episode's delays. A train that has started is pinned where it is."""
    rulebook = simulation.rulebook
    operations = rulebook.own.operations.copy()
    services = rulebook.services.copy()
    _begin_now(rulebook, simulation.memory, simulation.scratch, operations, services)
    fill_min_charges(operations, rulebook.successors, rulebook.own.charges)
    return rulebook._replace(services=services, own=rulebook.own._replace(operations=operations))


@kernel
def _follow(rulebook: Rulebook, memory: Array, scratch: Array, operations: Array, times: Array) -> None:
    """Start each operation at its time, and stop at any that the rules do not allow.

    The simulator makes some moves by itself, and maybe sooner.
    """
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    clock.asks_all = 1
    end_waits(state)
    for event in range(len(operations)):
        train = rulebook.own.operations[operations[event]].train
        chosen = WAIT
        if operation_of(state, train) < operations[event]:
            advance(rulebook, state, times[event], False)
        if operation_of(state, train) < operations[event]:
            due = clock.outcome == RUNNING and state.trains[train].ready <= clock.now
            moves = open_moves(rulebook, state, train)[0] if due else 0
            for action in rulebook.actions_of(state, train):
                if moves >> action & 1 and rulebook.target_of(state, train, action) == operations[event]:
                    chosen = action
            if chosen == WAIT:
                return
            clock.turn = train
            clock.allowed = moves
            rulebook.take_turn(state, chosen)


def carry_out(simulation: Simulation, plan: OrderPlan) -> None:
    """Replay the plan through the simulator, which must accept it."""
    planned = np.flatnonzero(plan.steps["entered"] != NONE)
    planned = planned[np.argsort(plan.steps["entered"][planned], kind="stable")]
    if simulation.safety:
        simulation.set_safety(False)
    times = plan.steps["entered"][planned] >> INSTANT_BITS
    _follow(simulation.rulebook, simulation.memory, simulation.scratch, planned, times)
    if simulation.outcome != "solved":
        raise RuntimeError("the simulator refuses a plan; this is a bug in marl_rail")


class OrderAnnealer(SimulatedAnnealing):
    """Improves the routes of a DISPLIB problem, and the order of the trains at each resource."""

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

    def min_cost(self) -> float:
        return float(costs_alone(self.rulebook).sum())

    def _initial_temperature(self) -> tuple[float, float]:
        increases = np.zeros(SAMPLES, np.int64)
        sample_cost_increases(self.rulebook, self.chains[0], increases)
        quartile = np.percentile(increases[increases > 0], 75) if (increases > 0).any() else 1
        return INITIAL_TEMPERATURE * float(quartile), MOVES_PER_TRAIN_TO_COOL * len(self.rulebook.services)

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


def _new_chain(rulebook: Tables, stream: int) -> OrderChain:
    plan = empty_plan(rulebook)
    status = np.zeros(1, STATUS)
    offers = 1 << OFFER_BITS
    status["stream"] = stream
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
        labels=np.zeros(offers + 1, LABEL),
        spots=np.zeros(8 * offers + len(rulebook.own.uses), np.int64),
        offers=np.zeros(offers, OFFER),
        heap=np.zeros(offers + 1, np.int64),
        chosen=np.zeros(MAX_CHOSEN, STRETCH),
    )


class OrderSearch(LNSPlanner):
    """Chooses the routes of a DISPLIB problem, and the order of the trains on each resource."""

    rulebooks = (Displib,)
    default_seconds = 30.0  # with reading and the report, the largest problems then take well under a minute

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self.budget.seconds
        moves = self.search.iterations
        paid = int(simulation.state.trains["delay"].sum())
        with stopwatch() as watch:
            annealer = OrderAnnealer(what_remains(simulation), self.chains, seed_of(simulation))
            annealer.find_first_plan(seconds if moves is None else math.inf, stop)
        annealer.run_with_progress_bar(SearchBudget(seconds - watch.seconds, moves, annealer.enough), stop)
        carry_out(simulation, annealer.best)
        note_bound(simulation, paid + annealer.min_cost())
