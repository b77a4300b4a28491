"""An episode that a policy has played, made ready for the replay."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from marl_rail.planners.policy import Policy
from marl_rail.railway.model import HEADINGS, Railway
from marl_rail.render.player import Decisions, Take
from marl_rail.render.recording import record
from marl_rail.report.stays import busiest_period, within
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, WAIT

OBSERVED_NUMBERS, MOST_DECISIONS = 1_500_000, 10_000  # that are kept of a take
LONGEST_REPLAY = 300_000  # decisions; later ones are not looked at
CHANNELS = {
    "image": ("Walls", "The train", "Its goal", "Trains going its way", "Opposing trains"),
    "flatland": ("Its heading", "The others' headings", "Breakdowns", "Speeds", "Ready to enter"),
    "vector": ("From the top: the train, its goal, trains going its way, opposing trains",),
}


def take_of(simulation: Simulation, policy: Policy | None = None) -> Take:
    recording = record(simulation)
    period = int(recording.period[0]), int(recording.period[1])
    whole = simulation.rail.close_up is None
    highlight = recording.period if whole else busiest_period(simulation, within(simulation.stays(), period), period)
    return Take(
        recording, verdict(simulation), _decisions(simulation, policy) if policy and policy.obs else None, highlight
    )


def verdict(simulation: Simulation) -> str:
    result, measure = simulation.result(), simulation.rail.measure
    if result.score is not None:
        return f"score {result.score:.3f}, {result.arrived:.0%} arrived"
    if not result.solved:
        return "deadlock" if result.deadlocked else "time ran out"
    units = {"mean_steps": "solved in {:.0f} ticks", "mean_delay": "delay {:.2f} minutes"}
    return units.get(measure, "{:.0f} minutes of waiting a day").format(result.figure(measure))


def action_names(railway: Railway) -> list[str]:
    if railway.level:
        return ["wait", "the shorter way", "the other way"]
    if railway.trains[0].itinerary or railway.layout.compass:
        return ["wait", *(["go"] if railway.trains[0].itinerary else HEADINGS)]
    return [
        "wait",
        "main line",
        *(f"branch {k}" if railway.actions > 3 else "branch" for k in range(1, railway.actions - 1)),
    ]


def _played_again(simulation: Simulation) -> Iterator[tuple[Simulation, int]]:
    """The state before each decision, with its action. On a line the journal tells them, and elsewhere the policy."""
    conditions = {"split": simulation.split, "in_turn": simulation.in_turn, "level": simulation.level}
    again = Simulation(simulation.source, simulation.seed, simulation.safety, **conditions)  # type: ignore[arg-type]
    taken, legs, trains = simulation.actions_taken, simulation.rail.legs, again.state.trains
    if taken is None and simulation.railway.kind != "timetable":
        return
    for number in range(LONGEST_REPLAY if taken is None else min(LONGEST_REPLAY, len(taken))):
        if again.done:
            break
        if taken is None:
            own = trains[again.turn]
            leg = (
                again.rail.services["first_leg"][again.turn]
                if own["status"] == NOT_STARTED
                else legs["next"][own["leg"]]
            )
            goes = (
                leg <= simulation.state.trains["leg"][again.turn]
                and simulation.state.journal["entered"][leg] <= again.now
            )
        yield again, (action := int(goes) if taken is None else int(taken[number]))
        again.act(action)


def _decisions(simulation: Simulation, policy: Policy) -> Decisions | None:
    """All of a short episode. Of a long one, each train's share, and above all those in which it changed its mind."""
    observation = policy.observation_of(simulation.source).on(simulation.railway)
    numbers, changes, last = defaultdict(list), defaultdict(list), dict[int, int]()
    for number, (state, action) in enumerate(_played_again(simulation)):
        numbers[state.turn].append(number)
        if action != WAIT or last.get(state.turn) != WAIT:
            changes[state.turn].append(number)
        last[state.turn] = action
    if not numbers:
        return None
    room = min(MOST_DECISIONS, OBSERVED_NUMBERS // int(np.prod(observation.space.shape)))
    share, kept = max(1, room // len(numbers)), set()
    for train, own in numbers.items():
        own = own if len(own) <= share else changes[train]
        kept |= {own[round(k)] for k in np.linspace(len(own) - 1, 0, min(share, len(own)))}
    rows = [
        (
            state.turn,
            state.rail.clock_time(state.now),
            observation.seen_by(state.memory, np.array([state.turn]))[0],
            state.mask,
            action,
        )
        for number, (state, action) in enumerate(_played_again(simulation))
        if number in kept
    ]
    trains, times, seen, masks, actions = map(np.array, zip(*rows, strict=True))
    values = policy.action_values(seen, masks)
    obs, names = str(policy.obs), action_names(simulation.railway)
    seen = seen.reshape(len(seen), 4, -1) if obs == "vector" else seen
    return Decisions(
        obs,
        trains,
        times,
        seen,
        masks,
        actions,
        names,
        CHANNELS.get(obs, ()),
        values,
        policy.value_name * (values is not None),
    )
