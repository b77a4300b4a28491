"""The policy's side of `FlatlandDriver`: it steps a copy of the RailEnv, and answers each line of JSON with actions."""

import json
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.config.keys import typed
from marl_rail.kinds.flatland.formats.levels import level_of
from marl_rail.kinds.flatland.kind import level_railway
from marl_rail.kinds.flatland.planners.search import LevelSearch
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import NONE
from marl_rail.runtime.garbage import collect_garbage_rarely
from marl_rail.sim.simulation import SEEDS
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array


def stepwise(policy: Policy, simulation: StepByStep) -> Callable[[], Array]:
    """Return a function that gives Flatland's actions for the simulation's next step."""
    policy = policy.on(simulation.railway)
    if isinstance(policy, LevelSearch):
        return policy.replanner(simulation, threading.Event()).actions
    policy.prepare(simulation)
    rng = np.random.default_rng(simulation.seed)
    cannot_look_ahead = policy.plays_in_batches(simulation.railway)  # so it needs no copy

    def decide() -> int:
        return policy.decide(simulation if cannot_look_ahead else simulation.copy(seed=int(rng.integers(SEEDS))))

    def actions() -> Array:
        simulation.ask()
        while simulation.turn != NONE:
            simulation.act(decide())
        return simulation.chosen_actions()

    return actions


def drive(messages: Iterator[dict[str, Any]]) -> Iterator[Array]:
    first = next(messages)
    level = level_of(first["level"], "RailEnv")
    config = typed(JobConfig, first["keys"])
    config.env = level_railway(level)
    railway = config.railway()
    (policy,) = config.policies([first["policy"]], railway).values()
    simulation = StepByStep(railway, config.seed, policy.masked(railway, config.safety))
    next_actions = stepwise(policy, simulation)
    yield (actions := next_actions())
    for news in messages:
        simulation.step(actions, dict(news["broken"]))
        _require_same_cells(simulation, news["cells"])
        yield (actions := next_actions())


def _require_same_cells(simulation: StepByStep, cells: list[list[int] | None]) -> None:
    trains = simulation.state.trains
    ours = simulation.rulebook.places[trains["place"]][["row", "column"]].tolist()
    for train, (own, status, theirs) in enumerate(zip(ours, trains["status"].tolist(), cells, strict=True)):
        expected = list(own) if status == ON_RAILWAY else None
        require(
            expected == theirs,
            f"after step {simulation.now}, agent {train} is at {theirs}, not {expected}:"
            " the RailEnv took other actions, or does not follow the rules of flatland-rl 4.3.0",
        )


def main() -> None:
    collect_garbage_rarely()
    answers = sys.stdout
    with redirect_stdout(sys.stderr):  # a plug-in may print
        try:
            for actions in drive(map(json.loads, sys.stdin)):
                print(json.dumps({"actions": actions.tolist()}), file=answers, flush=True)
        except InputError as error:
            print(json.dumps({"error": str(error)}), file=answers, flush=True)


if __name__ == "__main__":
    main()
