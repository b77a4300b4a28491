"""The moves of the large neighbourhood search (LNS) on a DISPLIB problem.

Each removes a stretch of a few trains that hinder each other, lets the rest close up, and reinserts the stretches.
"""

import math

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.displib.planners.insertion import fit
from marl_rail.kinds.displib.planners.orders import (
    FAR,
    INSTANT_BITS,
    OrderChain,
    changing,
    end_move,
    end_of,
    freed,
    last_instant,
    lay,
    lift,
    opens_in_order,
    second_of,
    set_entered,
    settle,
    start_after,
    step_before,
)
from marl_rail.kinds.displib.sim.operations import min_charge, uses_of
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import draw, uniform
from marl_rail.sim.tables import Array, Record

MAX_CHOSEN = 8  # trains in one move
SECOND_PROBABILITY = 0.55  # that a move has a second train
FURTHER_PROBABILITY = 0.35  # that it then has one more
HINDERER_PROBABILITY = 0.8
CAREFUL_PROBABILITY = 0.1
LOOKS_FOR_A_DELAY = 50
LOOKS_FOR_A_NEIGHBOUR = 3
REACH = 4
NO_WAIT = 0.2  # the weight of an operation for which a train does not wait, against the root of a wait's seconds
BACK, ON = 12, 15  # operations in a stretch before and after its anchor, in the mean
# The median prices of a push, and how far their logarithms are spread.
COST_PRICE = 0.7
COST_SPREAD = 1.5
TIME_PRICE = 0.25
TIME_SPREAD = 2.0
# A move that just fails to be accepted goes on with the train that it has harmed most. The margin is in temperatures.
REPAIRS = 2
MARGIN = 3.0
REPAIR_PAIR_PROBABILITY = 0.3
FIRST_ATTEMPTS = 12


@inline
def _excess(rulebook: OperationRules, chain: OrderChain, train: int) -> int:
    """Return how much more the train costs in the plan than it would alone."""
    first = rulebook.own.operations[rulebook.services[train].origin]
    return int(chain.costs[train] - min_charge(first, first.earliest))


@inline
def _wait_before(rulebook: OperationRules, chain: OrderChain, operation: int) -> int:
    """Return the seconds for which other trains hold the operation up."""
    step = chain.steps[operation]
    ready = rulebook.own.operations[operation].earliest
    if step.previous != NONE:
        previous = chain.steps[step.previous]
        duration = rulebook.duration_of(step.previous, rulebook.timing_of(previous))
        ready = max(ready, second_of(previous.entered) + duration)
    seconds: int = second_of(step.entered) - ready
    return seconds


@inline
def _some_operation(rulebook: OperationRules, chain: OrderChain, train: int) -> int:
    """Draw an operation of the train's route. The longer the train waits for one, the likelier it is."""
    operation = rulebook.services[train].origin
    chosen = rulebook.services[train].origin
    total = 0.0
    while operation != NONE:
        weight = NO_WAIT + math.sqrt(_wait_before(rulebook, chain, operation))
        total += weight
        if uniform(chain.status[0]) * total < weight:
            chosen = operation
        operation = chain.steps[operation].next
    return int(chosen)


@inline
def _hinderer(rulebook: OperationRules, chain: OrderChain, operation: int) -> int:
    """Return the operation of another train that is last to release one of its resources, or NONE."""
    chosen = NONE
    last = NONE
    for use in uses_of(rulebook, operation):
        link = chain.links[use].before
        if (
            link < len(rulebook.own.uses)
            and rulebook.own.uses[link].train != rulebook.own.uses[use].train
            and freed(rulebook, chain, link) > last
        ):
            chosen = rulebook.own.uses[link].operation
            last = freed(rulebook, chain, link)
    return chosen


@inline
def _along(chain: OrderChain, operation: int, steps: int) -> int:
    """Return the operation so many steps on, or back, as far as the route goes."""
    for _ in range(abs(steps)):
        other = chain.steps[operation].next if steps > 0 else chain.steps[operation].previous
        if other == NONE:
            break
        operation = other
    return operation


@inline
def _neighbour(rulebook: OperationRules, chain: OrderChain, operation: int) -> int:
    """Return another train's operation near this one, or NONE. Of a few, the one nearest in time."""
    chosen = NONE
    least = FAR
    for _ in range(LOOKS_FOR_A_NEIGHBOUR):
        near = _along(chain, operation, draw(chain.status[0], 2 * REACH + 1) - REACH)
        uses = uses_of(rulebook, near)
        train = rulebook.own.operations[near].train
        if len(uses):
            link = uses.start + draw(chain.status[0], len(uses))
            backwards = draw(chain.status[0], 2)
            while link < len(rulebook.own.uses) and rulebook.own.uses[link].train == train:
                link = chain.links[link].before if backwards else chain.links[link].after
            if link < len(rulebook.own.uses):
                other = chain.steps[rulebook.own.uses[link].operation]
                gap = chain.steps[near].entered - other.left if backwards else other.entered - chain.steps[near].left
                if gap < least:
                    chosen = rulebook.own.uses[link].operation
                    least = gap
    return chosen


@inline
def _add(rulebook: OperationRules, chain: OrderChain, count: int, anchor: int) -> int:
    """Add the train of the operation `anchor` to the move, and return the new count.

    It gets a random place, which makes the order of fitting a random one.
    """
    if anchor == NONE:
        return count
    train = rulebook.own.operations[anchor].train
    for slot in range(count):
        if chain.chosen[slot].train == train:
            return count
    place = draw(chain.status[0], count + 1)
    chain.chosen[count].train = chain.chosen[place].train
    chain.chosen[count].anchor = chain.chosen[place].anchor
    chain.chosen[place].train = train
    chain.chosen[place].anchor = anchor
    return count + 1


@inline
def _choose(rulebook: OperationRules, chain: OrderChain) -> int:
    """Choose a delayed train at one of its waits, and some that are near it there. Return how many."""
    status = chain.status[0]
    train = 0
    for _ in range(LOOKS_FOR_A_DELAY):
        train = chain.candidates[draw(status, status.candidates)]
        if _excess(rulebook, chain, train) > 0:
            break
    anchor = _some_operation(rulebook, chain, train)
    count = _add(rulebook, chain, 0, anchor)
    wanted = 1
    while wanted < MAX_CHOSEN and uniform(status) < (SECOND_PROBABILITY if wanted == 1 else FURTHER_PROBABILITY):
        wanted += 1
    hinderer = _hinderer(rulebook, chain, anchor)
    if hinderer != NONE and uniform(status) < HINDERER_PROBABILITY:
        if wanted > 1:
            count = _add(rulebook, chain, count, hinderer)
        elif uniform(status) < 0.5:
            count = _add(rulebook, chain, 0, hinderer)
    for _ in range(3 * wanted):
        if count < wanted:
            known = chain.chosen[draw(status, count)]
            count = _add(rulebook, chain, count, _neighbour(rulebook, chain, known.anchor))
    return count


@inline
def _some_steps(chain: OrderChain, mean: float) -> int:
    return 2 + int(-mean * math.log(1 - uniform(chain.status[0])))


@inner
def _lift_stretch(rulebook: OperationRules, chain: OrderChain, stretch: Record, back: int, on: int) -> bool:
    """Lift the operations so far back and on from the anchor. Return False if the train has nothing to decide."""
    stretch.start = _along(chain, stretch.anchor, -back)
    stretch.rejoin = _along(chain, stretch.anchor, on)
    if chain.steps[stretch.start].previous == NONE and not rulebook.own.operations[stretch.start].pinned:
        stretch.start = NONE
    if chain.steps[stretch.rejoin].next == NONE:
        stretch.rejoin = NONE
    operation = rulebook.services[stretch.train].origin if stretch.start == NONE else chain.steps[stretch.start].next
    while operation != stretch.rejoin:
        lift(rulebook, chain, operation)
        operation = chain.steps[operation].next
    return bool(stretch.start == NONE or rulebook.own.operations[stretch.start].ways)


@inline
def _spread(chain: OrderChain, spread: float) -> float:
    """Draw a factor whose logarithm lies within `spread` of 0."""
    return math.exp(spread * (2 * uniform(chain.status[0]) - 1))


@inline
def _draw_prices(chain: OrderChain, stretch: Record) -> None:
    stretch.cost_price = COST_PRICE * _spread(chain, COST_SPREAD)
    stretch.time_price = TIME_PRICE * _spread(chain, TIME_SPREAD)
    stretch.careful = uniform(chain.status[0]) < CAREFUL_PROBABILITY
    stretch.cost_noise = 0


@inline
def _most_harmed(rulebook: OperationRules, chain: OrderChain) -> int:
    """Return the operation at which a train that the move has made dearer now waits longer, or NONE."""
    chosen = NONE
    most = 0.0
    for change in range(chain.status[0].changed_steps):
        operation = chain.changed_steps[change]
        step = chain.steps[operation]
        kept = chain.kept_steps[operation]
        train = rulebook.own.operations[operation].train
        dearer = chain.costs[train] - chain.kept_costs[train]
        if dearer > 0 and step.entered != NONE:
            wait = _wait_before(rulebook, chain, operation)
            if kept.entered != NONE and kept.previous != NONE:
                previous = chain.kept_steps[kept.previous]
                duration = rulebook.duration_of(kept.previous, rulebook.timing_of(previous))
                earlier = second_of(previous.entered) + duration
                wait -= second_of(kept.entered) - max(earlier, rulebook.own.operations[operation].earliest)
            if wait > 0:
                weight = min(wait, dearer) * uniform(chain.status[0])
                if weight > most:
                    chosen = operation
                    most = weight
    return chosen


@inner
def _refit(rulebook: OperationRules, chain: OrderChain, count: int, limit: float) -> bool:
    """Lift the chosen trains and fit them in again. Return False if that fails, or once the plan costs over `limit`."""
    scale = _spread(chain, 1.0)
    for slot in range(count):
        back = _some_steps(chain, scale * BACK)
        on = _some_steps(chain, scale * ON)
        if not _lift_stretch(rulebook, chain, chain.chosen[slot], back, on):
            return False
    if not settle(rulebook, chain, NONE):
        return False
    for slot in range(count):
        _draw_prices(chain, chain.chosen[slot])
        if chain.status[0].cost > limit or not fit(rulebook, chain, chain.chosen[slot]):
            return False
    return True


@kernel
def anneal(rulebook: OperationRules, chain: OrderChain, moves: int, temperature: float) -> None:
    """Make so many moves, and keep each one that the temperature allows."""
    status = chain.status[0]
    for _ in range(moves):
        limit = status.cost - temperature * math.log(1 - uniform(status))
        hopeless = limit + MARGIN * temperature
        fits = _refit(rulebook, chain, _choose(rulebook, chain), hopeless)
        for _ in range(REPAIRS):
            anchor = _most_harmed(rulebook, chain) if fits and limit < status.cost <= hopeless else NONE
            if anchor == NONE:
                break
            count = _add(rulebook, chain, 0, anchor)
            if uniform(status) < REPAIR_PAIR_PROBABILITY:
                count = _add(rulebook, chain, count, _hinderer(rulebook, chain, anchor))
            fits = _refit(rulebook, chain, count, hopeless)
        end_move(rulebook, chain, fits and status.cost <= limit)


@kernel
def sample_cost_increases(rulebook: OperationRules, chain: OrderChain, increases: Array) -> None:
    """Fill `increases` with the changes in cost that so many moves would bring, and keep none of them."""
    for sample in range(len(increases)):
        if _refit(rulebook, chain, _choose(rulebook, chain), math.inf):
            increases[sample] = chain.status[0].cost - chain.status[0].kept_cost
        end_move(rulebook, chain, False)


@kernel
def pin(rulebook: OperationRules, chain: OrderChain) -> None:
    """In an empty plan, put the pinned trains in their places."""
    for train in range(len(rulebook.services)):
        first = rulebook.services[train].origin
        if rulebook.own.operations[first].pinned:
            time = rulebook.own.operations[first].earliest << INSTANT_BITS
            set_entered(rulebook, chain, first, time, rulebook.first_timing(train))
            leaving = end_of(rulebook, first, chain.steps[first])
            changing(chain, first).left = leaving if rulebook.own.operations[first].ways else FAR
            for use in uses_of(rulebook, first):
                lay(rulebook, chain, use, len(rulebook.own.uses) + rulebook.own.uses[use].resource)
    end_move(rulebook, chain, True)


@inline
def _append(rulebook: OperationRules, chain: OrderChain, operation: int, previous: int) -> bool:
    """Put the operation at the end of its route and of its resources' orders. Tell whether it can start in time."""
    step = changing(chain, operation)
    step.previous = previous
    step.left = FAR
    for use in uses_of(rulebook, operation):
        lay(rulebook, chain, use, len(rulebook.own.uses) + rulebook.own.uses[use].resource)
    opens = opens_in_order(rulebook, chain, operation)[0]
    time, timing = start_after(rulebook, previous, step_before(chain, previous), operation, opens)
    if previous != NONE:
        changing(chain, previous).next = operation
    set_entered(rulebook, chain, operation, time, timing)
    return bool(time <= last_instant(rulebook, operation))


@kernel
def keep_orders(rulebook: OperationRules, chain: OrderChain, operations: Array, previous: Array) -> bool:
    """In a plan that has only the pinned trains, lay what remains of an older one, each at its earliest time.

    `operations` are those of the older plan, in its order of time, and `previous` links its routes. Tell whether all
    can start in time.
    """
    fits = True
    for operation in operations:
        remains = operation >= rulebook.services[rulebook.own.operations[operation].train].origin
        if fits and remains and not rulebook.own.operations[operation].pinned:
            fits = _append(rulebook, chain, operation, previous[operation])
    end_move(rulebook, chain, fits)
    return fits


@kernel
def add_trains(rulebook: OperationRules, chain: OrderChain, trains: Array, cost_noise: int) -> int:
    """Fit the trains in one by one. Return how many, up to the first that does not fit."""
    stretch = chain.chosen[0]
    for fitted in range(len(trains)):
        first = rulebook.services[trains[fitted]].origin
        fits = False
        stretch.train = trains[fitted]
        stretch.start = first if rulebook.own.operations[first].pinned else NONE
        stretch.rejoin = NONE
        if stretch.start != NONE and not rulebook.own.operations[first].ways:
            continue
        for attempt in range(FIRST_ATTEMPTS):
            _draw_prices(chain, stretch)
            stretch.careful = attempt & 1
            stretch.cost_noise = cost_noise
            fits = fit(rulebook, chain, stretch)
            end_move(rulebook, chain, fits)
            if fits:
                break
        if not fits:
            return fitted
    return len(trains)
