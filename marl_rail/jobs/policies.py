"""Policies by name."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_at_least
from marl_rail.jobs.config.keys import typed
from marl_rail.jobs.kind_registry import kind_of
from marl_rail.kinds.lines.planners.exact import Exact
from marl_rail.kinds.lines.planners.rules import ForcedWait, PathToDestination
from marl_rail.kinds.lines.planners.travel_advance import CRITICAL_FIRST, FIXED_PRIORITY, TravelAdvance
from marl_rail.kinds.stations.planners.optimum import Optimum
from marl_rail.learners.registry import load_trained, model_names
from marl_rail.notices import warn
from marl_rail.planners.for_each_kind import ForEachKind
from marl_rail.planners.mcts.guided import GuidedMCTS
from marl_rail.planners.mcts.options import MCTSOptions, Usual
from marl_rail.planners.mcts.uct import MCTS
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import GREEDY, RANDOM, Rule, Safe
from marl_rail.planners.search.planner import Search, SearchOptions
from marl_rail.plugins import Registry, asks_for, call_with
from marl_rail.railway.model import Railway

DEFAULT_SECONDS = 10.0

POLICIES: Registry[Callable[..., Policy]] = Registry("policy")


def register_policy(name: str, factory: Callable[..., Policy]) -> None:
    """Make `policy=name` available. `factory` is a subclass of `Policy`, or a function that makes a policy.

    It gets the key `seconds`, if it has such a parameter and the key is set.
    """
    is_policy = issubclass(factory, Policy) if isinstance(factory, type) else callable(factory)
    require(is_policy, f"{factory!r} is neither a subclass of Policy nor a function that makes a policy")
    require(name not in model_names(), f"policy={name} is built in; choose another name")
    POLICIES.add(name, factory, factory)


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


def _default_tree_search(railway: Railway) -> Usual:
    return kind_of(railway).tree_search(railway)


def _opening(search: SearchOptions) -> Policy | None:
    return load_trained("line") if search.warm_start else None


def _exact(search: SearchOptions, seconds: float = DEFAULT_SECONDS) -> Policy:
    return ForEachKind(Optimum(seconds), Exact(seconds, _opening(search)))


register_policy("random", partial(Rule, RANDOM))
register_policy("greedy", partial(Rule, GREEDY))
register_policy("safe", Safe)
register_policy("first_come", Safe)
register_policy("forced_wait", ForcedWait)
register_policy("path_to_destination", PathToDestination)
register_policy("tah_fp", partial(TravelAdvance, FIXED_PRIORITY, seconds=DEFAULT_SECONDS))
register_policy("tah_cf", partial(TravelAdvance, CRITICAL_FIRST, seconds=DEFAULT_SECONDS))
register_policy("mcts", lambda mcts, seconds=None: MCTS(mcts, _default_tree_search, seconds))
register_policy("search", lambda search, seconds=None: Search(search, seconds, _opening(search)))
register_policy("exact", _exact)
