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
OFFER_BITS = 17
DEPTH_BITS = 11
NOISE_BITS = 3
DEAREST = (1 << 31) - 1


@inline
def _seek(rulebook: Tables, chain: Chain, resource: int, time: int) -> int:
    """The first use that is released after `time`, or the ring's own link."""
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
def _push(rulebook: Tables, chain: Chain, own: Record, label: Record, leaving: int, paying: Record) -> bool:
    """Add to `paying` the price of staying at the label until `leaving`. False if those behind cannot wait so long."""
    first = rulebook.own.operations[label.operation].first_use
    for use in uses_of(rulebook, label.operation):
        until = after(leaving, rulebook.own.uses[use].release)
        link = next_of_others(rulebook, chain, chain.spots[label.spot + use - first], own.train)
        if link < len(rulebook.own.uses) and step_of(rulebook, chain, link).entered < until:
            pushed = rulebook.own.operations[rulebook.own.uses[link].operation]
            other = rulebook.own.uses[link].train
            if until > last_instant(rulebook, rulebook.own.uses[link].operation):
                return False
            seconds = second_of(until) - second_of(step_of(rulebook, chain, link).entered)
            dearer = max(0, least_charge(pushed, second_of(until)) - chain.costs[other])
            price = int(min(DEAREST, own.cost_price * dearer + own.time_price * seconds * max(1, pushed.slope)))
            # One train ahead of another pushes it in place after place, but delays it only once.
            if other != paying.pushed:
                paying.pushed = other
                paying.paid = 0
            paying.cost += max(0, price - paying.paid)
            paying.paid = max(price, paying.paid)
    return True


@inline
def _comes_after(rulebook: Tables, chain: Chain, label: Record, train: int, since: int) -> bool:
    """Whether the route so far waits for that train to make a move at `since` or later."""
    while label.floor >= since:
        for k in range(len(uses_of(rulebook, label.operation))):
            link = chain.links[chain.spots[label.spot + k]].before
            while link < len(rulebook.own.uses) and step_of(rulebook, chain, link).left >= since:
                if rulebook.own.uses[link].train == train:
                    return True
                link = chain.links[link].before
        if label.parent == NONE:
            break
        label = chain.labels[label.parent]
    return False


@inline
def _deadlocks(rulebook: Tables, chain: Chain, own: Record, label: Record, holder: Record) -> bool:
    """Whether a train that the route waits for is itself behind it, at `holder`. A careful train takes no chance."""
    for k in range(0 if holder.operation == NONE else len(uses_of(rulebook, holder.operation))):
        link = chain.spots[holder.spot + k]
        while link < len(rulebook.own.uses) and step_of(rulebook, chain, link).entered <= label.floor:
            other = rulebook.own.uses[link].train
            since = step_of(rulebook, chain, link).entered
            if other != own.train and (own.careful or _comes_after(rulebook, chain, label, other, since)):
                return True
            link = chain.links[link].after
    return False


@inline
def _take_spots(rulebook: Tables, chain: Chain, own: Record, label: Record, laid: bool) -> None:
    first = rulebook.own.operations[label.operation].first_use
    label.spot = chain.ledger[0].spots
    label.closes = FAR
    for use in uses_of(rulebook, label.operation):
        link = (
            chain.links[use].after if laid else _seek(rulebook, chain, rulebook.own.uses[use].resource, label.entered)
        )
        chain.spots[label.spot + use - first], before = link, chain.links[use if laid else link].before
        while before < len(rulebook.own.uses) and rulebook.own.uses[before].train == own.train:
            before = chain.links[before].before
        if before < len(rulebook.own.uses):
            label.floor = max(label.floor, step_of(rulebook, chain, before).left)
        link = next_of_others(rulebook, chain, link, own.train)
        if link < len(rulebook.own.uses) and not laid:
            label.closes = min(label.closes, max(label.entered + 1, freed(rulebook, chain, link)))


@inline
def _offer(rulebook: Tables, chain: Chain, parent: int, operation: int, time: int, cost: int, base: int) -> None:
    """Of equal offers, the one nearest the end is taken first."""
    ledger = chain.ledger[0]
    depth = 0
    if operation != NONE:
        if time > last_instant(rulebook, operation):
            return
        cost += least_charge(rulebook.own.operations[operation], second_of(time))
        depth = min(1 + rulebook.own.operations[operation].to_go, (1 << DEPTH_BITS) - 1)
    offer = chain.offers[ledger.offers]
    noise = scramble(ledger.stream, ledger.offers) & (1 << NOISE_BITS) - 1
    offer.parent = parent
    offer.operation = operation
    offer.time = time
    key = (min(max(0, cost - base), DEAREST) << DEPTH_BITS | depth) << NOISE_BITS | noise
    push(chain.heap, ledger.offered, key << OFFER_BITS | ledger.offers)
    ledger.offers += 1
    ledger.offered += 1


@inline
def _offer_ways(rulebook: Tables, chain: Chain, own: Record, number: int, base: int) -> None:
    label = chain.labels[number]
    ready = 0 if label.operation == NONE else after(label.entered, rulebook.own.operations[label.operation].duration)
    for action in ways_from(rulebook, label.operation):
        way = way_on(rulebook, own.train, label.operation, action)
        if way == own.rejoin:
            _offer(rulebook, chain, number, way, max(ready, opens_in_order(rulebook, chain, way)[0]), label.cost, base)
        elif own.rejoin == NONE or way < own.rejoin:
            _offer(
                rulebook,
                chain,
                number,
                way,
                max(ready, rulebook.own.operations[way].earliest << INSTANT_BITS),
                label.cost,
                base,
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
def _take_offer(rulebook: Tables, chain: Chain, own: Record, offer: Record, base: int) -> None:
    ledger = chain.ledger[0]
    parent = chain.labels[offer.parent]
    label = chain.labels[ledger.labels]
    operation = rulebook.own.operations[offer.operation]
    label.operation = offer.operation
    label.entered = offer.time
    label.parent = offer.parent
    label.floor = parent.floor
    label.cost = parent.cost
    label.pushed = parent.pushed
    label.paid = parent.paid
    if parent.operation != NONE and not _push(rulebook, chain, own, parent, offer.time, label):
        return
    _take_spots(rulebook, chain, own, label, offer.operation == own.rejoin)
    if _deadlocks(rulebook, chain, own, label, parent):
        return
    if label.closes < FAR:
        _offer(rulebook, chain, offer.parent, offer.operation, label.closes, label.cost, base)
    leaving = after(offer.time, operation.duration) if operation.ways else FAR
    if not _push(rulebook, chain, own, label, leaving, label) or _deadlocks(rulebook, chain, own, label, label):
        return
    if offer.operation == own.rejoin:
        label.cost += least_charge(operation, second_of(offer.time))
    else:
        label.cost += charge_at(rulebook, offer.operation, second_of(offer.time))
    if own.whim:
        label.cost += scramble(ledger.stream, -1 - offer.operation) % own.whim
    if _is_beaten(chain, label):
        return
    note = chain.notes[offer.operation]
    note.stamp = ledger.stamp
    note.label = ledger.labels
    ledger.labels += 1
    ledger.spots += len(uses_of(rulebook, offer.operation))
    if offer.operation == own.rejoin or not operation.ways:
        _offer(rulebook, chain, note.label, NONE, 0, label.cost, base)
    else:
        _offer_ways(rulebook, chain, own, note.label, base)


@inner
def _search(rulebook: Tables, chain: Chain, own: Record) -> int:
    """The label at which the cheapest way ends, or NONE."""
    ledger = chain.ledger[0]
    root = chain.labels[0]
    base = 0
    ledger.stamp += 1
    ledger.stream += 1
    ledger.labels = 1
    ledger.spots = 0
    ledger.offers = 0
    ledger.offered = 0
    root.operation = own.start
    root.parent = NONE
    root.cost = 0
    root.floor = NONE
    root.pushed = NONE
    root.paid = 0
    if own.start != NONE:
        root.entered = chain.steps[own.start].entered
        _take_spots(rulebook, chain, own, root, True)
        ledger.spots = len(uses_of(rulebook, own.start))
        base = least_charge(rulebook.own.operations[own.start], second_of(root.entered))
        base -= charge_at(rulebook, own.start, second_of(root.entered))
    _offer_ways(rulebook, chain, own, 0, base)
    while ledger.offered and ledger.offers + rulebook.rules[0].actions < len(chain.offers):
        ledger.offered -= 1
        offer = chain.offers[pop(chain.heap, ledger.offered) & (1 << OFFER_BITS) - 1]
        if offer.operation == NONE:
            return int(offer.parent)
        if ledger.spots + len(uses_of(rulebook, offer.operation)) > len(chain.spots):
            break
        _take_offer(rulebook, chain, own, offer, base)
    return NONE


@inner
def fit(rulebook: Tables, chain: Chain, own: Record) -> bool:
    """Replace the lifted stretch, and settle the plan. False if that fails."""
    number = _search(rulebook, chain, own)
    if number == NONE:
        return False
    old = rulebook.services[own.train].origin if own.start == NONE else chain.steps[own.start].next
    while old != own.rejoin and chain.steps[old].entered != NONE:
        set_entered(rulebook, chain, old, NONE)
        old = chain.steps[old].next
    following = NONE if own.rejoin == NONE else chain.steps[own.rejoin].next
    while number:
        label = chain.labels[number]
        step = changing(chain, label.operation)
        step.previous = chain.labels[label.parent].operation
        step.next = following
        step.left = FAR if following == NONE else chain.steps[following].entered
        set_entered(rulebook, chain, label.operation, label.entered)
        following = label.operation
        number = label.parent
        doubt(chain, label.operation)
        if label.operation == own.rejoin:
            if step.next != NONE:
                doubt(chain, step.next)
        else:
            for use in uses_of(rulebook, label.operation):
                lay(
                    rulebook,
                    chain,
                    use,
                    chain.spots[label.spot + use - rulebook.own.operations[label.operation].first_use],
                )
    if own.start != NONE:
        changing(chain, own.start).next = following
        doubt_followers(rulebook, chain, own.start)
    return settle(rulebook, chain, own.train)
