"""Circuits as a Gymnasium environment: one dispatcher settles every meet."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from marl_rail import MEETS_ID
from marl_rail.errors import require_one_of
from marl_rail.formats.environments.request import Source
from marl_rail.jobs.environments import railway_from
from marl_rail.kinds.circuits.sim.rulebook import Circuits
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import each_row
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import split_number
from marl_rail.render.painter import as_picture
from marl_rail.render.text import as_text
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.simulation import SEEDS, Simulation, checked_action
from marl_rail.sim.tables import Array


class MeetEnv(gymnasium.Env[Array, Any]):
    """Observation: what the train sees that has reached the segment first.

    Action: 1 lets that train go first, and 0 the opposing one.
    Reward: minus the minutes that all trains have waited since the last meet.
    End: the episode is truncated after `rules.days`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012 (as in gymnasium.Env)

    def __init__(
        self,
        railway: Railway,
        obs: str,
        obs_options: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        split: str | None = None,
        held_out: bool = False,
    ) -> None:
        require_rulebook(railway, (Circuits,), "meet_env")
        if render_mode is not None:
            require_one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.railway = railway
        self.render_mode = render_mode
        self.simulation = Simulation(railway, split=split_number(split, held_out))
        self._observation = make_observation(obs, railway, obs_options)
        self.observation_space = self._observation.space
        self.action_space = gymnasium.spaces.Discrete(2)
        self._score = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.simulation.reset(int(self.np_random.integers(SEEDS)) if seed is None else seed)
        self._score = 0.0
        return self._report()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulation = self.simulation
        action = checked_action(action, 2)
        if not simulation.done:  # a railway may have no meet at all
            if simulation.reward.gives_credit:
                decision = np.array([[0], [simulation.turn], [action]])
                self._score -= float(
                    simulation.reward.credits(simulation.rulebook, simulation.memory[None], *decision)[0]
                )
            simulation.act(action)
        before = self._score
        self._score = float(simulation.scores().sum())
        seen, info = self._report()
        return seen, self._score - before, simulation.outcome == "deadlock", simulation.outcome == "timed_out", info

    def render(self) -> Any:
        draw = {"ansi": as_text, "rgb_array": as_picture}.get(self.render_mode or "")
        return draw(self.simulation) if draw else None

    def _report(self) -> tuple[Array, dict[str, Any]]:
        simulation = self.simulation
        seen = self._observation.seen_by(simulation.memory, np.array([max(0, simulation.turn)]))
        info: dict[str, Any] = {"minute": int(simulation.rulebook.reader.clock_time(simulation.now))}
        if not simulation.done:
            trains = self.railway.trains
            rival = simulation.state.clock["rival"][0]
            info |= {"train": trains[simulation.turn].name, "rival": trains[rival].name}
        return each_row(seen)[0], info


def meet_env(env: Source = "circuits", obs: str = "meet", **options: Any) -> MeetEnv:
    """Return a `gymnasium.Env`. `options` are those of `load_railway`, `obs_options`, `split` and `render_mode`.

    >>> env = marl_rail.meet_env("circuits")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(1)  # the first train of the meet goes
    """
    asked = dict(options)
    railway = railway_from(env, options)
    made = MeetEnv(railway, obs, **options)
    made.spec = EnvSpec(MEETS_ID, f"{__name__}:meet_env", kwargs={"env": env, "obs": obs, **asked})
    return made
