"""Run a policy from the present state of a disturbed railway."""

import numpy as np

from marl_rail.errors import InputError
from marl_rail.kinds.lines.planners.search import closures_begin, follow
from marl_rail.kinds.lines.scheduling.situation import Situation
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES
from marl_rail.planners.search.planner import Planner
from marl_rail.railway.model import NONE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import NEVER

FIRST_LEAD = 15  # ticks


def dispatch(policy: Policy, situation: Situation, seed: int, safety: bool) -> Simulation:
    """Return the finished episode of a disturbed railway under this policy.

    A closure is a train that stands on the track. If others keep it from getting there in time, it asks earlier.
    """
    leads = [0] * len(situation.closures)
    if not isinstance(policy, Planner):
        return _closing_in_time(policy, situation, leads, seed, safety)
    if leads:  # a planner starts from the safe schedule, and keeps its closures
        _closing_in_time(RULES["safe"], situation, leads, seed, safety)
    return _run(policy, situation, leads, seed, safety)


def _closing_in_time(policy: Policy, situation: Situation, leads: list[int], seed: int, safety: bool) -> Simulation:
    while True:
        simulation = _run(policy, situation, leads, seed, safety)
        standing = simulation.railway.trains[len(situation.timetable.trains) :]
        closures = enumerate(zip(situation.closures, standing, closures_begin(simulation), strict=True))
        late = [k for k, (closure, train, began) in closures if began > train.closes and train.start > closure.soonest]
        if not late or simulation.outcome != "solved":
            return simulation
        for k in late:
            leads[k] = 2 * leads[k] or FIRST_LEAD


def _run(policy: Policy, situation: Situation, leads: list[int], seed: int, safety: bool) -> Simulation:
    simulation = Simulation(situation.railway(leads), seed)
    if situation.past.events:
        _replay_past(simulation, situation)
    simulation.set_safety(policy.masked(simulation.railway, safety))
    if not simulation.done:
        policy.play([simulation])
    return simulation


def _replay_past(simulation: Simulation, situation: Situation) -> None:
    """Have the simulator go through the past, which checks it, and finds the tracks that the table leaves out."""
    rulebook = simulation.rulebook
    journal = simulation.state.journal
    layout = situation.timetable.layout
    times = np.full(len(rulebook.legs), NEVER // 2)
    entries = []
    for train, events in situation.past.events.items():
        legs = range(rulebook.services["first_leg"][train], rulebook.services["last_leg"][train] + 1)
        for leg, event in zip(legs, events, strict=False):
            times[leg] = event.time
            entries.append((event, train, leg))
    happened = times < NEVER // 2
    times[~happened] = 1 + times[happened].max()
    simulation.rulebook = rulebook.undisturbed()  # nothing more goes wrong in the past
    follow(simulation, times, happened)
    simulation.rulebook = rulebook

    reached = simulation.state.trains["leg"]
    deadlock = simulation.outcome == "deadlock"
    for event, train, leg in sorted(entries):
        if deadlock and reached[train] < leg and event.time >= simulation.now:
            break
        if (
            reached[train] < leg
            or journal["entered"][leg] != event.time
            or event.track not in (NONE, journal["track"][leg])
        ):
            track = "no track" if event.track == NONE else f"no track {event.track + 1}"
            raise InputError(
                f"{situation.past.source}, row {event.row}: train {simulation.railway.trains[train].name} enters"
                f" {layout.resources[rulebook.legs['resource'][leg]].name}, which has {track} free then"
                f" (a track stays taken for rules.headway={simulation.railway.rules.headway} after a train has left)"
                + ("; give all tracks there, or none" if event.track != NONE else "")
            )
    if deadlock:
        raise InputError(f"{situation.past.source}: this state is already deadlocked: {simulation.explain()}")
