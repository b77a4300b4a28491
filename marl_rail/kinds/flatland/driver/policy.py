"""One of our policies as a `RailEnvPolicy`, for flatland-rl's own trajectory runner and evaluator.

This runs in Flatland's virtual environment, so it imports nothing but the standard library and flatland-rl.
"""

import importlib
import json
import os
from collections.abc import Sequence
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.kinds.flatland.driver.driver import FlatlandDriver

try:
    RailEnvPolicy: Any = importlib.import_module("flatland.envs.rail_env_policy").RailEnvPolicy
except ImportError:  # so that the name can be looked up, and documented, without flatland-rl
    RailEnvPolicy = object


class FlatlandPolicy(RailEnvPolicy):  # type: ignore[misc]
    """Needs the `RailEnv` as its observation, which flatland-rl's `FullEnvObservation` gives.

    The arguments are those of `FlatlandDriver`. flatland-rl's commands pass none, so they default to the variables
    MARL_RAIL_POLICY, MARL_RAIL_PYTHON and MARL_RAIL_KEYS, which holds JSON. One object can play many episodes.

    >>> from flatland.envs.rail_env import RailEnv
    >>> env = RailEnv(30, 30, number_of_agents=2)
    >>> observations, info = env.reset(random_seed=1)
    >>> policy = marl_rail.FlatlandPolicy("safe", python=PYTHON_WITH_MARL_RAIL)
    >>> sorted(policy.act_many([0, 1], [env, env]))
    [0, 1]
    >>> policy.close()
    """

    def __init__(
        self, policy: str | os.PathLike[str] | None = None, python: str | os.PathLike[str] | None = None, **keys: Any
    ) -> None:
        self.policy = policy or os.environ.get("MARL_RAIL_POLICY", "search")
        self.python = python or os.environ.get("MARL_RAIL_PYTHON")
        self.keys = _keys_from_variable() | keys
        self._driver: FlatlandDriver | None = None

    def act_many(self, handles: Sequence[int], observations: Any, **_: Any) -> dict[int, Any]:
        """Return the action of each of these trains for the next step."""
        env = observations[0] if len(observations) else None
        advice = "give the RailEnv flatland.envs.observations.FullEnvObservation as its observation builder"
        require(hasattr(env, "agents"), f"FlatlandPolicy needs to see the whole RailEnv; {advice}")
        driver = self._driver
        if driver is None or driver.env is not env or not env._elapsed_steps:
            self.close()
            driver = self._driver = FlatlandDriver(env, self.policy, self.python, **self.keys)
        actions = driver.actions()
        as_action = importlib.import_module("flatland.envs.rail_env_action").RailEnvActions.from_value
        return {handle: as_action(actions[handle]) for handle in handles}

    def close(self) -> None:
        """End the process in which the policy runs. It also ends with this one."""
        if self._driver:
            self._driver.close()
        self._driver = None


def _keys_from_variable() -> dict[str, Any]:
    text = os.environ.get("MARL_RAIL_KEYS", "{}")
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        raise InputError(f'MARL_RAIL_KEYS must be a JSON object, such as {{"seconds": 30}}, not {text}') from None
