"""Rewards with which a learner on a level keeps the grid clear."""

from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.kinds.flatland.sim.scores import ARRIVAL, CONSIDERATE
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rewards import CompiledReward, register_reward


class Arrival(CompiledReward):
    """On a Flatland level a train earns 1 for arriving, less costs for standing on the grid, delay and deadlock."""

    compiled = ARRIVAL
    ends_in_deadlock = True

    def __init__(self, railway: Railway) -> None:
        require_rulebook(railway, (Flatland,), f"rules.reward={railway.rules.reward}")
        super().__init__(railway)


class Considerate(Arrival):
    """On a Flatland level a train earns 1 for arriving, less its own delay and that which it causes."""

    compiled = CONSIDERATE


register_reward("arrival", Arrival)
register_reward("considerate", Considerate)
