"""PettingZoo's two interfaces: the parallel one, and the turn-based one (AEC)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import AECEnv, ParallelEnv

from marl_rail.envs.agents import TrainAgents
from marl_rail.errors import InputError
from marl_rail.sim.simulation import checked_action
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

Infos = dict[str, dict[str, Any]]


class RailParallelEnv(TrainAgents, ParallelEnv):  # type: ignore[misc]
    """All trains that have a choice at a tick choose at once, and the simulator carries their actions out in turn.

    A move that an earlier train has blocked by then waits. Ticks without a choice are skipped, and a tick takes more
    than one step if a train gets a new choice within it. With `in_turn`, only the next train to decide is asked.
    """

    def __init__(self, *arguments: Any, in_turn: bool = False, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._in_turn = in_turn
        self._masks = self._current_masks()

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        self._begin(seed)
        return self._report()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Carry out the actions. A train that is left out of them waits."""
        self._require_agents()
        if not hasattr(actions, "items"):
            raise InputError(f"step takes a dict from agents to actions, such as {{'train_0': 1}}, not {actions!r}")
        numbers = self._numbers
        choices = self._action_count
        chosen = [WAIT] * len(self.possible_agents)
        for agent, action in actions.items():
            if agent not in numbers:
                raise InputError(f"there is no agent {agent!r}")
            plain = type(action) is int and 0 <= action < choices
            chosen[numbers[agent]] = action if plain else checked_action(action, choices)
        if self._gives_credit:
            self._give_credit(np.array(chosen), self._masks)
        self._carry_out(np.array(chosen, np.int64))

        rewards, terminations, truncations = self._settle()
        observations, infos = self._report()
        if True in terminations.values() or True in truncations.values():
            self.agents = [agent for agent in self.agents if not (terminations[agent] or truncations[agent])]
        if self.render_mode == "human":
            self.render()
        return observations, rewards, terminations, truncations, infos

    def _carry_out(self, actions: Array) -> None:
        self.simulation.act_together(actions, self._masks)

    def _current_masks(self) -> Array:
        return self.simulation.masks(turn_only=self._in_turn)

    def _report(self) -> tuple[dict[str, Any], Infos]:
        self._masks = self._current_masks()
        return self._observe(self.agents, self._masks), self._infos(self._masks)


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
