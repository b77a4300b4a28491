"""An episode that a policy has played, made ready for the replay."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from marl_rail.jobs.kind import kind_of
from marl_rail.observations.arrays import Seen, concatenated, number_count, parts_of, shape_of
from marl_rail.observations.registry import checked_names
from marl_rail.planners.policy import Policy
from marl_rail.render.player import Clip, Decisions
from marl_rail.report.views.stays import busiest_period, within
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

MAX_DECISIONS = 10_000  # that are kept of an episode
MAX_NUMBERS = 1_500_000  # in all their observations
MAX_REPLAYED_DECISIONS = 300_000  # later ones are not looked at
CHANNELS = {
    "image": (
        "Walls",
        "The train",
        "Its goal",
        "Trains going its way",
        "Opposing trains",
        "Its way",
        "The ways of trains going its way",
        "The ways of opposing trains",
    ),
    "flatland": ("Its heading", "The others' headings", "Breakdowns", "Speeds", "Ready to enter"),
    "vector": ("From the top: the train, its goal, trains going its way, opposing trains",),
}


def _shown_name(seen: Seen) -> str:
    """Return which part of a Dict a picture shows: the largest, and one of floats if there is any."""
    parts = parts_of(seen)
    return max(parts, key=lambda name: (parts[name].dtype.kind == "f", parts[name].size))


def shown_part(seen: Seen, obs: str) -> Array:
    """Return what a picture shows of these rows."""
    part: Array = parts_of(seen)[_shown_name(seen)]
    shape = (4, -1) if obs == "vector" else part.shape[1:]  # it has four maps in a row
    return part.astype(np.float32).reshape(len(part), *(shape or (1,)))


def clip_of(simulation: Simulation, policy: Policy | None = None) -> Clip:
    """Return an episode for the replay, with what the policy saw if it has an observation."""
    kind = kind_of(simulation.railway)
    recording = kind.record(simulation)
    highlight = recording.period
    if kind.close_up is not None:
        period = int(recording.period[0]), int(recording.period[1])
        highlight = busiest_period(within(simulation.stays(), period), period, kind.close_up)
    decisions = _decisions(simulation, policy) if policy and policy.obs and recording.has_map else None
    verdict = kind.measure.verdict(simulation.result()) if simulation.done else "still running"
    return Clip(recording, verdict, decisions, highlight)


def _played_again(played: Simulation) -> Iterator[tuple[Simulation, int]]:
    """Yield the state before each decision of a finished episode, with its action, as far as that is known."""
    kind = kind_of(played.railway)
    again = Simulation(
        played.source,
        played.seed,
        played.safety,
        split=played.split,
        in_turn=played.in_turn,
        actions=played.action_space.name,
        difficulty=played.difficulty,
        logged=False,
    )
    for number in range(MAX_REPLAYED_DECISIONS):
        action = None if again.done else kind.action_taken(played, again, number)
        if action is None:
            return
        yield again, action
        again.act(action)


def _numbers_to_keep(simulation: Simulation, budget: int) -> set[int]:
    """Choose about so many decisions: a quota for each train, preferring those in which it did not just wait again."""
    all_numbers = defaultdict(list)
    notable_numbers = defaultdict(list)
    last_action: dict[int, int] = {}
    for number, (state, action) in enumerate(_played_again(simulation)):
        all_numbers[state.turn].append(number)
        if action != WAIT or last_action.get(state.turn) != WAIT:
            notable_numbers[state.turn].append(number)
        last_action[state.turn] = action
    kept = set()
    for train, numbers in all_numbers.items():
        quota = max(1, budget // len(all_numbers))
        candidates = numbers if len(numbers) <= quota else notable_numbers[train]
        positions = np.linspace(len(candidates) - 1, 0, min(quota, len(candidates)))
        kept |= {candidates[round(position)] for position in positions}
    return kept


def _decisions(simulation: Simulation, policy: Policy) -> Decisions | None:
    """Return what the policy saw and did: in all decisions of a short episode, and in some of a long one."""
    observation = policy.observation_of(simulation.source).on(simulation.railway)
    budget = min(MAX_DECISIONS, MAX_NUMBERS // number_count(shape_of(observation.space)))
    kept = _numbers_to_keep(simulation, budget)
    if not kept:
        return None
    rows = []
    seen_rows = []
    for number, (state, action) in enumerate(_played_again(simulation)):
        if number in kept:
            seen = observation.seen_by(state.memory, np.array([state.turn]))
            rows.append((state.turn, state.rulebook.reader.clock_time(state.now), state.mask, action))
            seen_rows.append(seen)
    trains, times, masks, actions = map(np.array, zip(*rows, strict=True))
    all_seen = concatenated(seen_rows, observation.space)
    values = policy.action_values(all_seen, masks)
    obs = str(policy.obs)
    return Decisions(
        obs,
        trains,
        times,
        shown_part(all_seen, obs),
        masks,
        actions,
        action_names=_action_names(simulation),
        channel_names=CHANNELS.get(obs, ()),
        feature_names=parts_of(checked_names(observation))[_shown_name(all_seen)],
        values=values,
        value_name="" if values is None else policy.value_name,
    )


def _action_names(simulation: Simulation) -> list[str]:
    moves = kind_of(simulation.railway).action_names(simulation.railway)
    return [*moves, *(f"give way to rival {k + 1}" for k in range(simulation.action_space.further_actions))]
