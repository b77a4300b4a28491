"""PettingZoo's turn-based interface."""

from typing import Any

import numpy as np
from pettingzoo import AECEnv

from marl_rail.envs.agents import TrainAgents
from marl_rail.sim.simulation import checked_action


class RailAECEnv(TrainAgents, AECEnv):  # type: ignore[misc]
    """A train is selected only when it has a real choice, or has finished. It sees all earlier moves of its tick."""

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        self._begin(seed)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self._update()

    def observe(self, agent: str) -> Any:
        return self._observe([agent], self._masks)[agent]

    def step(self, action: Any) -> None:
        self._require_agents()
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._was_dead_step(action)
            return
        if self._gives_credit:
            self._give_credit(np.full(len(self._masks), checked_action(action, self._action_count)), self._masks)
        self.simulation.act(action)
        self._cumulative_rewards[agent] = 0.0
        self._update()
        if self.render_mode == "human":
            self.render()

    def _update(self) -> None:
        self._masks = self.simulation.masks(turn_only=True)
        self.rewards, self.terminations, self.truncations = self._settle()
        self.infos = self._infos(self._masks)
        self._accumulate_rewards()
        self._skip_agent_selection = None
        self.agent_selection = self.agents[0] if self.simulation.done else self.possible_agents[self.simulation.turn]
        self._deads_step_first()
