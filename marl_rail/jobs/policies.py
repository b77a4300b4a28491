"""Policies by name."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_at_least
from marl_rail.jobs.config.keys import typed
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.kind_planner import KindPlanner
from marl_rail.learners.registry import load_trained
from marl_rail.notices import warn
from marl_rail.planners.mcts.guided import GuidedMCTS
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.mcts.uct import MCTS
from marl_rail.planners.policy import Policy
from marl_rail.planners.registry import POLICIES, register_policy
from marl_rail.planners.rules import GREEDY, RANDOM, Rule, Safe
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.plugins import asks_for, call_with
from marl_rail.railway.model import Railway


def load_policy(
    source: str | Path,
    *,
    seconds: float | None = None,
    device: str | None = None,
    mcts: Mapping[str, Any] | None = None,
    search: Mapping[str, Any] | None = None,
) -> Policy:
    """Return the policy in a run's folder or a checkpoint, or that with this name. `device` replaces a run's own.

    `mcts` and `search` hold the keys `mcts.*` and `search.*`. The guide may also be a `Policy`.
    """
    path = Path(source).expanduser()
    stored = path.is_file() or any(path.glob("*.safetensors"))
    is_named = isinstance(source, str) and source in POLICIES.names() and not stored
    for key, given in (("mcts", mcts), ("search", search)):
        require(not given or (is_named and asks_for(POLICIES[str(source)], key)), f"policy={source} takes no {key}")
    if not is_named:
        return load_trained(source, device)
    mcts = dict(mcts or {})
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
        if seconds is not None:
            warn("seconds has no effect on a guided MCTS; its budget is mcts.iterations or mcts.seconds.")
        return GuidedMCTS(mcts, _default_tree_search, guide or load_policy(mcts.guide, device=device))
    offered = {"mcts": mcts or MCTSOptions(), "search": search or SearchOptions(), "seconds": seconds}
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
