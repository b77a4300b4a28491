"""Two policies of your own: one chooses from an observation, and one plans on copies of the simulation.

python -m marl_rail.evaluate plugins=[examples/own_policy.py] policy=[look_ahead,main_line,greedy] episodes=100
"""

import numpy as np
from numpy.typing import NDArray

import marl_rail


class MainLine(marl_rail.Policy):
    """Takes the first move that is allowed."""

    obs = "vector"

    def choose(self, observations: NDArray[np.float32], masks: NDArray[np.int8]) -> NDArray[np.int64]:
        actions: NDArray[np.int64] = masks[:, 1:].argmax(axis=1) + 1
        return actions


class LookAhead(marl_rail.Policy):
    """Tries each action, lets the `safe` rule finish the episode, and takes the action that ends best."""

    def __init__(self) -> None:
        self.rule = marl_rail.load_policy("safe")

    def decide(self, simulation: marl_rail.Simulation) -> int:
        moves_first = np.flatnonzero(simulation.mask).tolist()[::-1]  # so that a tie does not make it wait
        return int(min(moves_first, key=lambda action: self.cost(simulation.copy(), action)))

    def cost(self, branch: marl_rail.Simulation, action: int) -> tuple[bool, int, float]:
        branch.act(action)
        self.rule.play(branch)
        result = branch.result()
        return not result.solved, result.steps, result.delay


marl_rail.register_policy("main_line", MainLine)
marl_rail.register_policy("look_ahead", LookAhead)
