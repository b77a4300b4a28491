"""Have a policy play seeded episodes."""

from collections.abc import Sequence
from typing import NamedTuple

from marl_rail.planners.policy import Policy, takes_turns
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TEST_START
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.simulation import Simulation


class Episode(NamedTuple):
    railway: Railway
    seed: int


def play(
    policy: Policy,
    episodes: Sequence[Episode],
    safety: bool,
    split: int = TEST_START,
    logged: int = 0,
    in_turn: bool = True,
    actions: str = MOVES,
) -> list[Simulation]:
    """Play each episode to its end. The first `logged` of them keep their moves."""
    simulations = [
        Simulation(
            railway,
            seed,
            policy.masked(railway, safety),
            split=split,
            in_turn=takes_turns(policy, railway, in_turn),
            actions=policy.chosen_actions(railway, actions),
            logged=number < logged,
        )
        for number, (railway, seed) in enumerate(episodes)
    ]
    policy.play(simulations)
    return simulations
