"""What the two PettingZoo environments share: trains as agents, their spaces, and what each is told."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from marl_rail.envs.termination import find_terminated
from marl_rail.errors import require, require_one_of
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import Shape, Space, each_row, shape_of
from marl_rail.observations.overview import STATE_COLUMNS, fill_overview
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import split_number
from marl_rail.render.painter import as_picture
from marl_rail.render.schematic import require_map
from marl_rail.render.text import as_text
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.reader import OUTCOMES
from marl_rail.sim.simulation import SEEDS, Simulation, checked_seed
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

STATUSES = ("not_started", "on_railway", "arrived", "deadlocked")
TRIAL_EPISODES = 4  # are drawn at once, so that a population that varies is refused before training begins


class TrainAgents:
    """Agent `train_k` is `railway.trains[k]`.

    Observation: `{"observation": ..., "action_mask": ...}`, or the plain array with `mask="info"`.
    Action: 0 waits. On an itinerary 1 goes; on a graph 1 is the main line and 2 the branch; on a grid 1 to 4 are
    north, east, south and west. An action that the mask does not allow waits. With `actions="precedence"`,
    eight further actions each give way to a rival, and only one train at a time has a choice.
    Reward: `paper` rewards all trains when all have arrived; `delay` charges each train's delay as it arises.
    End: arrival of all and deadlock terminate, and a time-out truncates. Under `delay` a train terminates on its own
    arrival, unless `fixed_population` keeps it.
    """

    metadata: ClassVar[dict[str, Any]] = {
        "name": "marl_rail_v0",
        "render_modes": ["ansi", "human", "rgb_array"],
        "render_fps": 4,
    }

    simulation_class: ClassVar[type[Simulation]] = Simulation

    def __init__(
        self,
        railway: Railway,
        obs: str = "image",
        obs_options: Mapping[str, Any] | None = None,
        safety: bool = False,
        mask: str = "observation",
        fixed_population: bool = False,
        render_mode: str | None = None,
        held_out: bool = False,
        numeric_infos: bool = False,
        split: str | None = None,
        actions: str = MOVES,
    ) -> None:
        require_one_of("mask", mask, ("observation", "info"))
        if render_mode is not None:
            require_one_of("render_mode", render_mode, self.metadata["render_modes"])
            require_map(railway)
        self.render_mode = render_mode
        self.simulation = self.simulation_class(
            railway, safety=safety, split=split_number(split, held_out), actions=actions
        )
        self._default_observation = make_observation(obs, railway, obs_options)
        self._mask_in_info = mask == "info"
        self._numeric_infos = numeric_infos
        self._sparse_reward = self.simulation.reward.only_at_the_end
        self._gives_credit = self.simulation.reward.needs_credits(self.simulation.safety, actions)
        self._fixed_population = fixed_population
        self._seeds = np.random.default_rng()
        self.np_random = np.random.default_rng()  # for wrappers, whose draws then leave the episodes as they are
        self._last_scores = self.simulation.scores()

        self.possible_agents = [f"train_{k}" for k in range(len(railway.trains))]
        self.agents: list[str] = []
        self._numbers = {agent: k for k, agent in enumerate(self.possible_agents)}
        self._shape: Shape | None = None
        self._follow_layout()
        self.action_spaces = {agent: spaces.Discrete(self._action_count) for agent in self.possible_agents}
        self.state_space = spaces.Box(0, 1, (len(railway.trains) * len(STATE_COLUMNS),), np.float32)
        for seed in range(TRIAL_EPISODES if fixed_population and railway.family else 0):
            self._require_all_agents(railway.of_episode(seed, self.simulation.split, 1.0))

    def _require_all_agents(self, railway: Railway) -> None:
        require(
            len(railway.trains) == len(self.possible_agents),
            "fixed_population=True needs as many trains in every episode; give one size, or one number of trains",
        )

    @property
    def _action_count(self) -> int:
        return self.simulation.actions

    def _new_observation_space(self) -> spaces.Space[Any]:
        space: Space = self._observation.space
        if self._mask_in_info:
            return space
        mask = spaces.Box(0, 1, (self._action_count,), np.int8)
        return spaces.Dict({"observation": space, "action_mask": mask})

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def state(self) -> Array:
        """Return STATE_COLUMNS for each train in turn, each scaled to between 0 and 1."""
        simulation = self.simulation
        rows = np.zeros((1, len(self.possible_agents), len(STATE_COLUMNS)), np.float32)
        fill_overview(simulation.rulebook, simulation.memory[None], simulation.scratch, rows)
        return rows.ravel()

    def render(self) -> str | Array | None:
        if self.render_mode == "human":
            print(as_text(self.simulation))
        if self.render_mode == "ansi":
            return as_text(self.simulation)
        return as_picture(self.simulation) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        """There is no window or process to release."""

    def _begin(self, seed: int | None) -> None:
        if seed is not None:
            self._seeds = np.random.default_rng(checked_seed(seed))
            self.np_random = np.random.default_rng([checked_seed(seed), 1])
        self.simulation.reset(int(self._seeds.integers(SEEDS)) if seed is None else seed)
        if self._fixed_population:
            self._require_all_agents(self.simulation.railway)
        self._follow_layout()
        self._observation.prepare(self.simulation)
        self.agents = self.possible_agents[: len(self._trains)]
        self._last_scores = self.simulation.scores()

    def _follow_layout(self) -> None:
        """Take up the layout of a new episode. The spaces change only if the observation has another size there."""
        self.railway = self.simulation.railway
        self._trains = np.arange(len(self.railway.trains))
        self._observation = self._default_observation.on(self.railway)
        if shape_of(self._observation.space) != self._shape:
            self._shape = shape_of(self._observation.space)
            self.observation_spaces = {agent: self._new_observation_space() for agent in self.possible_agents}

    def _require_agents(self) -> None:
        require(self.agents, "there is no episode under way; call reset() first")

    def _of_agents(self, values: Array, agents: list[str]) -> Array:
        """Return the agents' rows of an array that has one for each train."""
        return values if len(agents) == len(values) else values[[self._numbers[agent] for agent in agents]]

    def _observe(self, agents: list[str], masks: Array) -> dict[str, Any]:
        trains = self._of_agents(self._trains, agents)
        seen = each_row(self._observation.seen_by(self.simulation.memory, trains))
        if self._mask_in_info:
            return dict(zip(agents, seen, strict=False))
        # Not strict: asking an array for one more row raises an error inside, which takes longer than the rest.
        rows = zip(agents, seen, masks.take(trains, axis=0), strict=False)
        return {agent: {"observation": values, "action_mask": mask} for agent, values, mask in rows}

    def _infos(self, masks: Array) -> dict[str, dict[str, Any]]:
        simulation = self.simulation
        now = self.simulation.now
        agents = self.agents
        statuses = simulation.state.trains["status"]
        done = simulation.done
        if done:
            statuses = np.where(simulation.deadlocked(), STATUSES.index("deadlocked"), statuses)
        pairs = zip(agents, self._of_agents(statuses, agents).tolist(), strict=True)
        names = range(len(STATUSES)) if self._numeric_infos else STATUSES
        infos: dict[str, dict[str, Any]] = {agent: {"time": now, "status": names[k]} for agent, k in pairs}
        if done or self._numeric_infos:
            outcome = OUTCOMES.index(simulation.outcome) if self._numeric_infos else simulation.outcome
            result = simulation.result() if done else None
            figures = {"outcome": outcome, "delay": result.delay if result else 0.0}
            figures |= {key: getattr(result, key, 0.0) for key in simulation.rulebook.reader.own_figures}
            for info in infos.values():
                info.update(figures)
        if self._mask_in_info:
            for agent, info in infos.items():
                info["action_mask"] = masks[self._numbers[agent]].copy()
        return infos

    def _give_credit(self, actions: Array, masks: Array) -> None:
        """Give the credit for actions that are about to be carried out. Both arrays have a row for each train."""
        simulation = self.simulation
        trains = np.flatnonzero(masks.sum(axis=1) > 1)
        made = np.where(masks[trains, actions[trains]], actions[trains], WAIT)
        memory = simulation.memory[None]
        episodes = np.zeros_like(trains)
        self._last_scores[trains] -= simulation.reward.credits(simulation.rulebook, memory, episodes, trains, made)

    def _settle(self) -> tuple[dict[str, float], dict[str, bool], dict[str, bool]]:
        """Return the rewards since the last call, the terminations and the truncations."""
        simulation = self.simulation
        agents = self.agents
        outcome = simulation.outcome
        terminations = dict.fromkeys(agents, False)
        truncations = dict.fromkeys(agents, outcome == "timed_out")
        if outcome == "running" and self._sparse_reward:
            return dict.fromkeys(agents, 0.0), terminations, truncations
        if not self._fixed_population or outcome in ("solved", "deadlock"):
            terminated = np.empty(len(self._trains), bool)
            find_terminated(simulation.rulebook, simulation.memory, simulation.scratch, terminated)
            for k in np.flatnonzero(self._of_agents(terminated, agents)).tolist():
                terminations[agents[k]] = True
                truncations[agents[k]] = False
        before = self._last_scores
        self._last_scores = simulation.scores()
        rewards = self._of_agents(self._last_scores - before, agents).tolist()
        return dict(zip(agents, rewards, strict=True)), terminations, truncations
