"""Fit a stretch of one train's route in among the others, by A* over operations and places in their orders.

The train may wait for another, or go first and push it later. A push has a price, which only guesses what it will
cost: `settle` then finds out.
"""

import numpy as np

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner
from marl_rail.planners.search.displib.orders import (
    FAR,
    INSTANT_BITS,
    Chain,
    after,
    changing,
    doubt,
    doubt_followers,
    freed,
    last_instant,
    lay,
    next_of_others,
    opens_in_order,
    second_of,
    set_entered,
    settle,
    step_of,
)
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import scramble
from marl_rail.sim.rulebooks.displib.operations import charge_at, least_charge, uses_of, way_on, ways_from
from marl_rail.sim.tables import Record, Tables, record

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
        ("whim", np.int64),  # each operation costs up to so much more, at random
        ("cost_price", np.float64),  # of a push: for each unit of the other train's cost
        ("time_price", np.float64),  # and for each second, which it may pass on to others
    ],
    align=True,
)
OFFER_BITS, DEPTH_BITS, NOISE_BITS = 17, 11, 3
DEAREST = (1 << 31) - 1


@inline
def _seek(rail: Tables, chain: Chain, resource: int, time: int) -> int:
    """The first use that is released after `time`, or the ring's own link."""
    links, ring, link = chain.links, len(rail.uses) + resource, chain.cursors[resource]
    if link == ring or links[link].before == NONE:
        link = links[ring].after
    while link != ring and freed(rail, chain, link) <= time:
        link = links[link].after
    while links[link].before != ring and freed(rail, chain, links[link].before) > time:
        link = links[link].before
    chain.cursors[resource] = links[ring].before if link == ring else link
    return int(link)


@inline
def _push(rail: Tables, chain: Chain, own: Record, label: Record, leaving: int, paying: Record) -> bool:
    """Add to `paying` the price of staying at the label until `leaving`. False if those behind cannot wait so long."""
    first = rail.operations[label.operation].first_use
    for use in uses_of(rail, label.operation):
        until = after(leaving, rail.uses[use].release)
        link = next_of_others(rail, chain, chain.spots[label.spot + use - first], own.train)
        if link < len(rail.uses) and step_of(rail, chain, link).entered < until:
            pushed, other = rail.operations[rail.uses[link].operation], rail.uses[link].train
            if until > last_instant(rail, rail.uses[link].operation):
                return False
            seconds = second_of(until) - second_of(step_of(rail, chain, link).entered)
            dearer = max(0, least_charge(pushed, second_of(until)) - chain.costs[other])
            price = int(min(DEAREST, own.cost_price * dearer + own.time_price * seconds * max(1, pushed.slope)))
            # One train ahead of another pushes it in place after place, but delays it only once.
            if other != paying.pushed:
                paying.pushed, paying.paid = other, 0
            paying.cost += max(0, price - paying.paid)
            paying.paid = max(price, paying.paid)
    return True


@inline
def _comes_after(rail: Tables, chain: Chain, label: Record, train: int, since: int) -> bool:
    """Whether the route so far waits for that train to make a move at `since` or later."""
    while label.floor >= since:
        for k in range(len(uses_of(rail, label.operation))):
            link = chain.links[chain.spots[label.spot + k]].before
            while link < len(rail.uses) and step_of(rail, chain, link).left >= since:
                if rail.uses[link].train == train:
                    return True
                link = chain.links[link].before
        if label.parent == NONE:
            break
        label = chain.labels[label.parent]
    return False


@inline
def _deadlocks(rail: Tables, chain: Chain, own: Record, label: Record, holder: Record) -> bool:
    """Whether a train that the route waits for is itself behind it, at `holder`. A careful train takes no chance."""
    for k in range(0 if holder.operation == NONE else len(uses_of(rail, holder.operation))):
        link = chain.spots[holder.spot + k]
        while link < len(rail.uses) and step_of(rail, chain, link).entered <= label.floor:
            other, since = rail.uses[link].train, step_of(rail, chain, link).entered
            if other != own.train and (own.careful or _comes_after(rail, chain, label, other, since)):
                return True
            link = chain.links[link].after
    return False


@inline
def _take_spots(rail: Tables, chain: Chain, own: Record, label: Record, laid: bool) -> None:
    first, label.spot, label.closes = rail.operations[label.operation].first_use, chain.ledger[0].spots, FAR
    for use in uses_of(rail, label.operation):
        link = chain.links[use].after if laid else _seek(rail, chain, rail.uses[use].resource, label.entered)
        chain.spots[label.spot + use - first], before = link, chain.links[use if laid else link].before
        while before < len(rail.uses) and rail.uses[before].train == own.train:
            before = chain.links[before].before
        if before < len(rail.uses):
            label.floor = max(label.floor, step_of(rail, chain, before).left)
        link = next_of_others(rail, chain, link, own.train)
        if link < len(rail.uses) and not laid:
            label.closes = min(label.closes, max(label.entered + 1, freed(rail, chain, link)))


@inline
def _offer(rail: Tables, chain: Chain, parent: int, operation: int, time: int, cost: int, base: int) -> None:
    """Of equal offers, the one nearest the end is taken first."""
    ledger, depth = chain.ledger[0], 0
    if operation != NONE:
        if time > last_instant(rail, operation):
            return
        cost += least_charge(rail.operations[operation], second_of(time))
        depth = min(1 + rail.operations[operation].to_go, (1 << DEPTH_BITS) - 1)
    offer, noise = chain.offers[ledger.offers], scramble(ledger.stream, ledger.offers) & (1 << NOISE_BITS) - 1
    offer.parent, offer.operation, offer.time = parent, operation, time
    key = (min(max(0, cost - base), DEAREST) << DEPTH_BITS | depth) << NOISE_BITS | noise
    push(chain.heap, ledger.offered, key << OFFER_BITS | ledger.offers)
    ledger.offers += 1
    ledger.offered += 1


@inline
def _offer_ways(rail: Tables, chain: Chain, own: Record, number: int, base: int) -> None:
    label = chain.labels[number]
    ready = 0 if label.operation == NONE else after(label.entered, rail.operations[label.operation].duration)
    for action in ways_from(rail, label.operation):
        way = way_on(rail, own.train, label.operation, action)
        if way == own.rejoin:
            _offer(rail, chain, number, way, max(ready, opens_in_order(rail, chain, way)[0]), label.cost, base)
        elif own.rejoin == NONE or way < own.rejoin:
            _offer(
                rail, chain, number, way, max(ready, rail.operations[way].earliest << INSTANT_BITS), label.cost, base
            )


@inline
def _is_beaten(chain: Chain, label: Record) -> bool:
    note = chain.notes[label.operation]
    label.rival = known = note.label if note.stamp == chain.ledger[0].stamp else NONE
    while known != NONE:
        other = chain.labels[known]
        if other.closes == label.closes and other.entered <= label.entered and other.cost <= label.cost:
            return True
        known = other.rival
    return False


@inline
def _take_offer(rail: Tables, chain: Chain, own: Record, offer: Record, base: int) -> None:
    ledger = chain.ledger[0]
    parent, label, operation = chain.labels[offer.parent], chain.labels[ledger.labels], rail.operations[offer.operation]
    label.operation, label.entered, label.parent, label.floor = offer.operation, offer.time, offer.parent, parent.floor
    label.cost, label.pushed, label.paid = parent.cost, parent.pushed, parent.paid
    if parent.operation != NONE and not _push(rail, chain, own, parent, offer.time, label):
        return
    _take_spots(rail, chain, own, label, offer.operation == own.rejoin)
    if _deadlocks(rail, chain, own, label, parent):
        return
    if label.closes < FAR:
        _offer(rail, chain, offer.parent, offer.operation, label.closes, label.cost, base)
    leaving = after(offer.time, operation.duration) if operation.ways else FAR
    if not _push(rail, chain, own, label, leaving, label) or _deadlocks(rail, chain, own, label, label):
        return
    if offer.operation == own.rejoin:
        label.cost += least_charge(operation, second_of(offer.time))
    else:
        label.cost += charge_at(rail, offer.operation, second_of(offer.time))
    if own.whim:
        label.cost += scramble(ledger.stream, -1 - offer.operation) % own.whim
    if _is_beaten(chain, label):
        return
    note = chain.notes[offer.operation]
    note.stamp, note.label = ledger.stamp, ledger.labels
    ledger.labels += 1
    ledger.spots += len(uses_of(rail, offer.operation))
    if offer.operation == own.rejoin or not operation.ways:
        _offer(rail, chain, note.label, NONE, 0, label.cost, base)
    else:
        _offer_ways(rail, chain, own, note.label, base)


@inner
def _search(rail: Tables, chain: Chain, own: Record) -> int:
    """The label at which the cheapest way ends, or NONE."""
    ledger, root, base = chain.ledger[0], chain.labels[0], 0
    ledger.stamp += 1
    ledger.stream += 1
    ledger.labels, ledger.spots, ledger.offers, ledger.offered = 1, 0, 0, 0
    root.operation, root.parent, root.cost, root.floor, root.pushed, root.paid = own.start, NONE, 0, NONE, NONE, 0
    if own.start != NONE:
        root.entered = chain.steps[own.start].entered
        _take_spots(rail, chain, own, root, True)
        ledger.spots = len(uses_of(rail, own.start))
        base = least_charge(rail.operations[own.start], second_of(root.entered))
        base -= charge_at(rail, own.start, second_of(root.entered))
    _offer_ways(rail, chain, own, 0, base)
    while ledger.offered and ledger.offers + rail.rules[0].actions < len(chain.offers):
        ledger.offered -= 1
        offer = chain.offers[pop(chain.heap, ledger.offered) & (1 << OFFER_BITS) - 1]
        if offer.operation == NONE:
            return int(offer.parent)
        if ledger.spots + len(uses_of(rail, offer.operation)) > len(chain.spots):
            break
        _take_offer(rail, chain, own, offer, base)
    return NONE


@inner
def fit(rail: Tables, chain: Chain, own: Record) -> bool:
    """Replace the lifted stretch, and settle the plan. False if that fails."""
    number = _search(rail, chain, own)
    if number == NONE:
        return False
    old = rail.services[own.train].origin if own.start == NONE else chain.steps[own.start].next
    while old != own.rejoin and chain.steps[old].entered != NONE:
        set_entered(rail, chain, old, NONE)
        old = chain.steps[old].next
    following = NONE if own.rejoin == NONE else chain.steps[own.rejoin].next
    while number:
        label = chain.labels[number]
        step = changing(chain, label.operation)
        step.previous, step.next = chain.labels[label.parent].operation, following
        step.left = FAR if following == NONE else chain.steps[following].entered
        set_entered(rail, chain, label.operation, label.entered)
        following, number = label.operation, label.parent
        doubt(chain, label.operation)
        if label.operation == own.rejoin:
            if step.next != NONE:
                doubt(chain, step.next)
        else:
            for use in uses_of(rail, label.operation):
                lay(rail, chain, use, chain.spots[label.spot + use - rail.operations[label.operation].first_use])
    if own.start != NONE:
        changing(chain, own.start).next = following
        doubt_followers(rail, chain, own.start)
    return settle(rail, chain, own.train)
