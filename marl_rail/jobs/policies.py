"""Policies by name."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_at_least
from marl_rail.jobs.config.keys import typed
from marl_rail.jobs.kind import kind_named, kind_of
from marl_rail.key_reads import note_read
from marl_rail.kind_registry import KINDS
from marl_rail.learners.registry import load_trained
from marl_rail.notices import warn
from marl_rail.planners.mcts.guided import GuidedMCTS
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.mcts.planner import MCTS
from marl_rail.planners.policy import POLICIES, Policy, register_policy
from marl_rail.planners.rules import GREEDY, RANDOM, Rule, Safe
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.plugins import asks_for, call_with
from marl_rail.railway.model import Railway
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.simulation import Simulation


class KindPlanner(Policy):
    """Hands each railway to the planner that its kind offers under this name."""

    def __init__(self, name: str, search: SearchOptions, seconds: float | None = None) -> None:
        self.name = name
        self._keys = {"search": search} | ({} if seconds is None else {"seconds": seconds})
        self._planners: dict[str, Policy] = {}

    def on(self, railway: Railway) -> Policy:
        if railway.kind not in self._planners:
            factory = kind_of(railway).planners.get(self.name)
            if factory is None:
                others = [kind.rulebook.description for kind in map(kind_named, KINDS) if self.name in kind.planners]
                raise InputError(f"it needs {' or '.join(others)}, and {railway.name} has none")
            self._planners[railway.kind] = call_with(factory, **self._keys)
        return self._planners[railway.kind]

    def check(self, railway: Railway) -> None:
        self.on(railway).check(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return self.on(railway).masked(railway, asked)

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return MOVES

    def settings(self, railway: Railway) -> dict[str, Any]:
        return self.on(railway).settings(railway)

    def decide(self, simulation: Simulation) -> int:
        return self.on(simulation.railway).decide(simulation)

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for kind, planner in self._planners.items():
            planner.play([simulation for simulation in simulations if simulation.railway.kind == kind])


def load_policy(
    source: str | Path,
    *,
    seconds: float | None = None,
    device: str | None = None,
    mcts: Mapping[str, Any] | None = None,
    search: Mapping[str, Any] | None = None,
) -> Policy:
    """Return the policy in a run's folder or a checkpoint, or that with this name.

    A network runs on `device`, and by default on the CPU. `mcts` and `search` hold the keys `mcts.*` and `search.*`.
    The guide may also be a `Policy`.

    >>> policy = marl_rail.load_policy("mcts", mcts={"iterations": 200})
    >>> simulation = marl_rail.Simulation(marl_rail.load_railway("station"), seed=0)
    >>> policy.play(simulation)
    >>> simulation.done
    True
    """
    path = Path(source).expanduser()
    stored = path.is_file() or any(path.glob("*.safetensors"))
    is_named = isinstance(source, str) and source in POLICIES.names() and not stored
    for key, given in (("mcts", mcts), ("search", search)):
        require(not given or (is_named and asks_for(POLICIES[str(source)], key)), f"policy={source} takes no {key}")
    if not is_named:
        return load_trained(source, device)
    mcts = dict(mcts or {})
    if device and not mcts.get("guide"):
        warn(f"device has no effect on {source}, which has no network.")
    if seconds is not None and mcts.get("guide"):
        warn("seconds has no effect on a guided MCTS; its budget is mcts.iterations or mcts.seconds.")
    guide = mcts["guide"] if isinstance(mcts.get("guide"), Policy) else None
    if guide:
        mcts["guide"] = type(guide).__name__
    options = typed(MCTSOptions, mcts, "mcts."), typed(SearchOptions, search or {}, "search.")
    return named_policy(str(source), seconds, *options, device=device, guide=guide)


def named_policy(
    name: str,
    seconds: float | None,
    mcts: MCTSOptions | None = None,
    search: SearchOptions | None = None,
    device: str | None = None,
    guide: Policy | None = None,
) -> Policy:
    """Make the policy with this name, and give it those of the keys that it takes."""
    require_at_least(0, seconds=seconds)
    if name == "mcts" and mcts and mcts.guide is not None:
        require(mcts.guide != "mcts", "mcts.guide=mcts is no guide: a guide chooses from observations")
        return GuidedMCTS(mcts, _default_tree_search, guide or load_policy(mcts.guide, device=device))
    offered = {"mcts": mcts or MCTSOptions(), "search": search or SearchOptions(), "seconds": seconds}
    has_other_budget = (name == "mcts" and mcts and mcts.budgeted) or (
        name == "search" and search and search.iterations
    )
    if asks_for(POLICIES[name], "seconds") and not has_other_budget:
        note_read("seconds")
    policy = call_with(POLICIES[name], **{key: value for key, value in offered.items() if value is not None})
    require(isinstance(policy, Policy), f"policy={name} gave {type(policy).__name__}, not a Policy")
    return policy


def checked_for(railway: Railway, policy: Policy, choice: str) -> Policy:
    """Return the policy that really runs on the railway, or raise an InputError that begins with `choice`."""
    try:
        method = policy.on(railway)
        method.check(railway)
    except InputError as error:
        raise InputError(f"{choice}: {error}") from None
    return method


def _default_tree_search(railway: Railway) -> MCTSDefaults:
    return kind_of(railway).tree_search(railway)


register_policy("random", partial(Rule, RANDOM))
register_policy("greedy", partial(Rule, GREEDY))
register_policy("safe", Safe)
register_policy("first_come", Safe)
register_policy("mcts", lambda mcts, seconds=None: MCTS(mcts, _default_tree_search, seconds))
register_policy("search", partial(KindPlanner, "search"))
register_policy("exact", partial(KindPlanner, "exact"))
