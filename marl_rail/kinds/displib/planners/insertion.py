"""Reinsert a stretch of one train's route among the others, by A* over operations and places in their orders.

The train may wait for another, or go first and push it later. A push has a price, which only guesses what it will
cost: `settle` then finds out.
"""

import numpy as np

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.planners.orders import (
    FAR,
    INSTANT_BITS,
    OrderChain,
    after,
    changing,
    end_of,
    freed,
    last_instant,
    lay,
    mark_followers_stale,
    mark_stale,
    next_of_others,
    opens_in_order,
    second_of,
    set_entered,
    settle,
    start_after,
    step_of,
)
from marl_rail.kinds.displib.sim.operations import charge_at, min_charge, uses_of, way_on, ways_from
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import scramble
from marl_rail.sim.tables import Record, record

LABEL = record(
    *("operation", "entered", "parent", "cost"),
    "spot",  # from here in `spots`, the link before which each of its uses comes
    "closes",  # when the first of those is released: from then on the train would come after it
    "floor",  # the last time at which a train that it has come after leaves
    *("pushed", "paid"),  # the train that it pushed last, and for how much
    "rival",  # another label of the same operation
)
OFFER = record("parent", "operation", "time")  # an operation of NONE ends the search
# `start` is the last operation that stays before the stretch, and `rejoin` the first after it. Each may be NONE.
STRETCH = np.dtype(
    [
        *((name, np.int64) for name in ("train", "start", "rejoin")),
        ("anchor", np.int64),  # an operation within it, where the train meets the others
        ("careful", np.int64),  # it takes only places in the orders that cannot deadlock
        ("cost_noise", np.int64),  # each operation costs up to so much more, at random
        ("cost_price", np.float64),  # of a push: for each unit of the other train's cost
        ("time_price", np.float64),  # and for each second, which it may pass on to others
    ],
    align=True,
)
OFFER_BITS = 17
DEPTH_BITS = 11
NOISE_BITS = 3
MAX_COST = (1 << 31) - 1


@inline
def _seek(rulebook: OperationRules, chain: OrderChain, resource: int, time: int) -> int:
    """Return the first use that is released after `time`, or the ring's own link."""
    links = chain.links
    ring = len(rulebook.own.uses) + resource
    link = chain.cursors[resource]
    if link == ring or links[link].before == NONE:
        link = links[ring].after
    while link != ring and freed(rulebook, chain, link) <= time:
        link = links[link].after
    while links[link].before != ring and freed(rulebook, chain, links[link].before) > time:
        link = links[link].before
    chain.cursors[resource] = links[ring].before if link == ring else link
    return int(link)


@inline
def _push(
    rulebook: OperationRules, chain: OrderChain, stretch: Record, label: Record, leaving: int, paying: Record
) -> bool:
    """Add to `paying` the price of staying at the label until `leaving`. Tell whether those behind can wait so long."""
    first = rulebook.own.operations[label.operation].first_use
    for use in uses_of(rulebook, label.operation):
        until = after(leaving, rulebook.release_of(use, rulebook.timing_of(label)))
        link = next_of_others(rulebook, chain, chain.spots[label.spot + use - first], stretch.train)
        if link < len(rulebook.own.uses) and step_of(rulebook, chain, link).entered < until:
            pushed = rulebook.own.operations[rulebook.own.uses[link].operation]
            other = rulebook.own.uses[link].train
            if until > last_instant(rulebook, rulebook.own.uses[link].operation):
                return False
            seconds = second_of(until) - second_of(step_of(rulebook, chain, link).entered)
            dearer = max(0, min_charge(pushed, second_of(until)) - chain.costs[other])
            price = int(
                min(MAX_COST, stretch.cost_price * dearer + stretch.time_price * seconds * max(1, pushed.slope))
            )
            # One train ahead of another pushes it in place after place, but delays it only once.
            if other != paying.pushed:
                paying.pushed = other
                paying.paid = 0
            paying.cost += max(0, price - paying.paid)
            paying.paid = max(price, paying.paid)
    return True


@inline
def _comes_after(rulebook: OperationRules, chain: OrderChain, label: Record, train: int, since: int) -> bool:
    """Tell whether the route so far waits for that train to make a move at `since` or later."""
    while label.floor >= since:
        for offset in range(len(uses_of(rulebook, label.operation))):
            link = chain.links[chain.spots[label.spot + offset]].before
            while link < len(rulebook.own.uses) and step_of(rulebook, chain, link).left >= since:
                if rulebook.own.uses[link].train == train:
                    return True
                link = chain.links[link].before
        if label.parent == NONE:
            break
        label = chain.labels[label.parent]
    return False


@inline
def _deadlocks(rulebook: OperationRules, chain: OrderChain, stretch: Record, label: Record, holder: Record) -> bool:
    """Tell whether a train that the route waits for is itself behind it, at `holder`.

    A careful train takes no risk.
    """
    if holder.operation == NONE:
        return False
    for offset in range(len(uses_of(rulebook, holder.operation))):
        link = chain.spots[holder.spot + offset]
        while link < len(rulebook.own.uses) and step_of(rulebook, chain, link).entered <= label.floor:
            other = rulebook.own.uses[link].train
            since = step_of(rulebook, chain, link).entered
            if other != stretch.train and (stretch.careful or _comes_after(rulebook, chain, label, other, since)):
                return True
            link = chain.links[link].after
    return False


@inline
def _kept_spot(rulebook: OperationRules, chain: OrderChain, parent: Record, resource: int) -> int:
    """Return the spot at which the parent holds the resource, or NONE if the label must find one of its own."""
    if rulebook.keeps_its_place and parent.operation != NONE:
        first = rulebook.own.operations[parent.operation].first_use
        for use in uses_of(rulebook, parent.operation):
            if rulebook.own.uses[use].resource == resource:
                return int(chain.spots[parent.spot + use - first])
    return NONE


@inline
def _take_spots(
    rulebook: OperationRules, chain: OrderChain, stretch: Record, parent: Record, label: Record, laid: bool
) -> int:
    """Find where each use of the label comes in its resource's order. If they are `laid`, they keep their places.

    Return the first time from which the train would come after one more of the others.
    """
    first = rulebook.own.operations[label.operation].first_use
    label.spot = chain.status[0].spots
    label.closes = FAR
    next_gap = FAR
    for use in uses_of(rulebook, label.operation):
        resource = rulebook.own.uses[use].resource
        kept = NONE
        if laid:
            link = chain.links[use].after
            before = chain.links[use].before
        else:
            kept = _kept_spot(rulebook, chain, parent, resource)
            link = _seek(rulebook, chain, resource, label.entered) if kept == NONE else kept
            before = chain.links[link].before
        chain.spots[label.spot + use - first] = link
        while before < len(rulebook.own.uses) and rulebook.own.uses[before].train == stretch.train:
            before = chain.links[before].before
        if before < len(rulebook.own.uses):
            label.floor = max(label.floor, step_of(rulebook, chain, before).left)
        link = next_of_others(rulebook, chain, link, stretch.train)
        if link < len(rulebook.own.uses) and not laid:
            closes = freed(rulebook, chain, link)
            if kept == NONE:
                closes = max(label.entered + 1, closes)
                next_gap = min(next_gap, closes)
            label.closes = min(label.closes, closes)
    return next_gap


@inline
def _offer(
    rulebook: OperationRules, chain: OrderChain, parent: int, operation: int, time: int, cost: int, base: int
) -> None:
    """Put a way to go on from the label `parent` on the heap. Of equal offers, the one nearest the end comes first."""
    status = chain.status[0]
    depth = 0
    if operation != NONE:
        if time > last_instant(rulebook, operation):
            return
        cost += min_charge(rulebook.own.operations[operation], second_of(time))
        depth = min(1 + rulebook.own.operations[operation].to_go, (1 << DEPTH_BITS) - 1)
    offer = chain.offers[status.offers]
    noise = scramble(status.stream, status.offers) & (1 << NOISE_BITS) - 1
    offer.parent = parent
    offer.operation = operation
    offer.time = time
    key = (min(max(0, cost - base), MAX_COST) << DEPTH_BITS | depth) << NOISE_BITS | noise
    push(chain.heap, status.offered, key << OFFER_BITS | status.offers)
    status.offers += 1
    status.offered += 1


@inline
def _offer_ways(rulebook: OperationRules, chain: OrderChain, stretch: Record, number: int, base: int) -> None:
    """Offer each operation of the stretch that can follow the label `number`, at the earliest time."""
    label = chain.labels[number]
    ready = 0 if label.operation == NONE else end_of(rulebook, label.operation, label)
    for action in ways_from(rulebook, label.operation):
        way = way_on(rulebook, stretch.train, label.operation, action)
        if way == stretch.rejoin:
            opens = opens_in_order(rulebook, chain, way)[0]
        elif stretch.rejoin == NONE or way < stretch.rejoin:
            opens = rulebook.own.operations[way].earliest << INSTANT_BITS
        else:
            continue
        _offer(rulebook, chain, number, way, max(ready, opens), label.cost, base)


@inline
def _is_beaten(rulebook: OperationRules, chain: OrderChain, label: Record) -> bool:
    """Link the label to the others of its operation, and tell whether one of them is as early and as cheap."""
    note = chain.notes[label.operation]
    label.rival = note.label if note.stamp == chain.status[0].stamp else NONE
    known = label.rival
    while known != NONE:
        other = chain.labels[known]
        is_alike = other.closes == label.closes and rulebook.timing_of(other) == rulebook.timing_of(label)
        if is_alike and other.entered <= label.entered and other.cost <= label.cost:
            return True
        known = other.rival
    return False


@inline
def _begin_label(rulebook: OperationRules, label: Record, parent: Record, offer: Record) -> None:
    """Make the label continue its parent's route with the offered operation."""
    entered, timing = start_after(rulebook, parent.operation, parent, offer.operation, offer.time)
    rulebook.keep_timing(label, timing)
    label.operation = offer.operation
    label.entered = entered
    label.parent = offer.parent
    label.floor = parent.floor
    label.cost = parent.cost
    label.pushed = parent.pushed
    label.paid = parent.paid


@inline
def _can_stay(rulebook: OperationRules, chain: OrderChain, stretch: Record, label: Record) -> bool:
    """Pay for the shortest stay at the label, and tell whether the trains behind it can bear that."""
    operation = rulebook.own.operations[label.operation]
    leaving = end_of(rulebook, label.operation, label) if operation.ways else FAR
    if not _push(rulebook, chain, stretch, label, leaving, label):
        return False
    return not _deadlocks(rulebook, chain, stretch, label, label)


@inline
def _add_charge(rulebook: OperationRules, chain: OrderChain, stretch: Record, label: Record) -> None:
    """Add the train's own cost to the label. Where the stretch ends, that includes the least for all that follows."""
    second = second_of(label.entered)
    if label.operation == stretch.rejoin:
        label.cost += min_charge(rulebook.own.operations[label.operation], second)
    else:
        label.cost += charge_at(rulebook, label.operation, second)
    label.cost += rulebook.running_cost(label.operation, rulebook.timing_of(label))
    if stretch.cost_noise:
        label.cost += scramble(chain.status[0].stream, -1 - label.operation) % stretch.cost_noise


@inline
def _keep_label(rulebook: OperationRules, chain: OrderChain, label: Record) -> int:
    """Keep the newest label and its spots, and return its number."""
    status = chain.status[0]
    note = chain.notes[label.operation]
    note.stamp = status.stamp
    note.label = status.labels
    status.labels += 1
    status.spots += len(uses_of(rulebook, label.operation))
    return int(note.label)


@inline
def _take_offer(rulebook: OperationRules, chain: OrderChain, stretch: Record, offer: Record, base: int) -> None:
    """Turn the offer into a label, unless it fails or a known one is as good, and offer the ways on from there."""
    parent = chain.labels[offer.parent]
    label = chain.labels[chain.status[0].labels]
    _begin_label(rulebook, label, parent, offer)
    if parent.operation != NONE and not _push(rulebook, chain, stretch, parent, label.entered, label):
        return
    next_gap = _take_spots(rulebook, chain, stretch, parent, label, label.operation == stretch.rejoin)
    if _deadlocks(rulebook, chain, stretch, label, parent):
        return
    if next_gap < FAR:  # the train could also let the next one go first
        _offer(rulebook, chain, offer.parent, offer.operation, next_gap, label.cost, base)
    if not _can_stay(rulebook, chain, stretch, label):
        return
    _add_charge(rulebook, chain, stretch, label)
    if _is_beaten(rulebook, chain, label):
        return
    number = _keep_label(rulebook, chain, label)
    if offer.operation == stretch.rejoin or not rulebook.own.operations[offer.operation].ways:
        _offer(rulebook, chain, number, NONE, 0, label.cost, base)
    else:
        _offer_ways(rulebook, chain, stretch, number, base)


@inline
def _begin_search(rulebook: OperationRules, chain: OrderChain, stretch: Record) -> int:
    """Forget the last search and set the first label. Return the least cost, from which the heap's keys count."""
    status = chain.status[0]
    root = chain.labels[0]
    base = 0
    status.stamp += 1
    status.stream += 1
    status.labels = 1
    status.spots = 0
    status.offers = 0
    status.offered = 0
    root.operation = stretch.start
    root.parent = NONE
    root.cost = 0
    root.floor = NONE
    root.pushed = NONE
    root.paid = 0
    if stretch.start != NONE:
        root.entered = chain.steps[stretch.start].entered
        rulebook.keep_timing(root, rulebook.timing_of(chain.steps[stretch.start]))
        _take_spots(rulebook, chain, stretch, root, root, True)
        status.spots = len(uses_of(rulebook, stretch.start))
        base = min_charge(rulebook.own.operations[stretch.start], second_of(root.entered))
        base -= charge_at(rulebook, stretch.start, second_of(root.entered))
    return base


@inner
def _search(rulebook: OperationRules, chain: OrderChain, stretch: Record) -> int:
    """Return the label at which the cheapest way ends, or NONE."""
    status = chain.status[0]
    base = _begin_search(rulebook, chain, stretch)
    _offer_ways(rulebook, chain, stretch, 0, base)
    while status.offered and status.offers + rulebook.rules[0].actions < len(chain.offers):
        status.offered -= 1
        offer = chain.offers[pop(chain.heap, status.offered) & (1 << OFFER_BITS) - 1]
        if offer.operation == NONE:
            return int(offer.parent)
        if status.spots + len(uses_of(rulebook, offer.operation)) > len(chain.spots):
            break
        _take_offer(rulebook, chain, stretch, offer, base)
    return NONE


@inline
def _drop_old_route(rulebook: OperationRules, chain: OrderChain, stretch: Record) -> None:
    """Take the operations of the lifted stretch off the train's route."""
    old = rulebook.services[stretch.train].origin if stretch.start == NONE else chain.steps[stretch.start].next
    while old != stretch.rejoin and chain.steps[old].entered != NONE:
        set_entered(rulebook, chain, old, NONE, NONE)
        old = chain.steps[old].next


@inline
def _lay_new_route(rulebook: OperationRules, chain: OrderChain, stretch: Record, number: int) -> None:
    """Put the route that ends at the label `number` into the plan, from its end back."""
    following = NONE if stretch.rejoin == NONE else chain.steps[stretch.rejoin].next
    while number:
        label = chain.labels[number]
        step = changing(chain, label.operation)
        step.previous = chain.labels[label.parent].operation
        step.next = following
        step.left = FAR if following == NONE else chain.steps[following].entered
        set_entered(rulebook, chain, label.operation, label.entered, rulebook.timing_of(label))
        following = label.operation
        number = label.parent
        mark_stale(chain, label.operation)
        if label.operation == stretch.rejoin:
            if step.next != NONE:
                mark_stale(chain, step.next)
        else:
            first_use = rulebook.own.operations[label.operation].first_use
            for use in uses_of(rulebook, label.operation):
                lay(rulebook, chain, use, chain.spots[label.spot + use - first_use])
    if stretch.start != NONE:
        changing(chain, stretch.start).next = following
        mark_followers_stale(rulebook, chain, stretch.start)


@inner
def fit(rulebook: OperationRules, chain: OrderChain, stretch: Record) -> bool:
    """Replace the lifted stretch and settle the plan. Return whether that succeeds."""
    goal = _search(rulebook, chain, stretch)
    if goal == NONE:
        return False
    _drop_old_route(rulebook, chain, stretch)
    _lay_new_route(rulebook, chain, stretch, goal)
    return settle(rulebook, chain, stretch.train)
