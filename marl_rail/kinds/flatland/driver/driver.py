"""Drive a flatland-rl `RailEnv` with one of our policies, which runs in a process of its own.

This side runs in Flatland's virtual environment, so it imports nothing but the standard library.
"""

import json
import os
import re
import subprocess
import sys
import warnings
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.kinds.flatland.formats.rail_envs import level_from, not_in_a_level
from marl_rail.kinds.flatland.formats.saving import NO_LAST_STEP, level_content

OLDEST_FLATLAND = 4, 2, 1


def _require_known_flatland() -> None:
    try:
        found = version("flatland-rl")
    except PackageNotFoundError:  # a checkout that was never installed
        return
    is_known = tuple(map(int, re.findall(r"\d+", found)[:3])) >= OLDEST_FLATLAND
    require(
        is_known, f"FlatlandDriver works with flatland-rl 4.2.1 to 4.3.0, and this is {found}, which has other rules"
    )


def _cell_of(agent: Any) -> Any:
    """Return a train's cell, or None if it is outside. Before 4.2.4, flatland-rl called that its position."""
    if not hasattr(agent, "current_configuration"):
        return agent.position
    return agent.current_configuration and agent.current_configuration[0]


class FlatlandDriver:
    """A driver gives a `RailEnv` its actions. Make one after `env.reset()`, and call `actions` before each step.

    `python` is the interpreter in which marl_rail is installed. `keys` are those of `evaluate`, such as `seconds`. The
    policy learns of a breakdown only once it has begun.

    >>> from flatland.envs.rail_env import RailEnv
    >>> env = RailEnv(30, 30, number_of_agents=2)
    >>> observations, info = env.reset(random_seed=1)
    >>> with marl_rail.FlatlandDriver(env, "safe", python=PYTHON_WITH_MARL_RAIL) as driver:
    ...     while not env.dones["__all__"]:
    ...         observations, rewards, dones, info = env.step(driver.actions())
    """

    def __init__(
        self,
        env: Any,
        policy: str | os.PathLike[str] = "search",
        python: str | os.PathLike[str] | None = None,
        **keys: Any,
    ) -> None:
        _require_known_flatland()
        level = level_from(env)
        require(level.max_steps, NO_LAST_STEP)
        require(not env._elapsed_steps, "FlatlandDriver needs a RailEnv that has not been stepped since its reset")
        if lost := list(not_in_a_level(env)):
            warnings.warn(f"the policy does not know of {'; '.join(lost)}", stacklevel=2)
        self.env = env
        self._steps = 0
        command = [os.fspath(python or sys.executable), "-m", "marl_rail.kinds.flatland.driver.server"]
        try:
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        except OSError as error:
            raise InputError(f"python={command[0]}: {error.strerror}") from None
        self._actions = self._ask({"level": level_content(level), "policy": os.fspath(policy), "keys": keys})

    def actions(self) -> dict[int, int]:
        """Return each train's action, to pass to `env.step`."""
        made = self.env._elapsed_steps
        agents = self.env.agents
        require(made - self._steps in (0, 1), "call actions() before every step, and make a new driver after a reset")
        require(not self.env.dones["__all__"], "the episode is over")
        if made > self._steps:
            broken = [agent for agent in agents if agent.state.name.startswith("MALFUNCTION")]
            news = {
                "broken": [
                    [stopped.handle, stopped.malfunction_handler.malfunction_down_counter + 1] for stopped in broken
                ],
                "cells": [_cell_of(agent) for agent in agents],
            }
            self._actions = self._ask(news)
            self._steps = made
        return dict(enumerate(self._actions))

    def _ask(self, message: dict[str, Any]) -> list[int]:
        """Send the policy's process a message, and return the actions that it answers with."""
        assert self._process.stdin
        assert self._process.stdout
        with suppress(OSError, ValueError):  # it has ended, which the missing answer shows
            print(json.dumps(message, default=int), file=self._process.stdin, flush=True)
        line = "" if self._process.stdout.closed else self._process.stdout.readline()
        answer: Any = {"error": "the policy's process has ended; is marl_rail installed in python=?"}
        if line:
            answer = json.loads(line)
        if "error" in answer:
            self.close()
            raise InputError(answer["error"])
        return list(answer["actions"])

    def close(self) -> None:
        """End the policy's process, and wait for it."""
        if not (self._process.stdout and self._process.stdout.closed):
            with suppress(OSError, ValueError):
                self._process.communicate()

    def __enter__(self) -> "FlatlandDriver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
