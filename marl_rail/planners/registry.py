"""Policies by name."""

from collections.abc import Callable

from marl_rail.errors import require
from marl_rail.planners.policy import Policy
from marl_rail.plugins import Registry

POLICIES: Registry[Callable[..., Policy]] = Registry("policy")


def register_policy(name: str, factory: Callable[..., Policy]) -> None:
    """Make `policy=name` available. `factory` is a subclass of `Policy`, or a function that makes a policy.

    It gets the key `seconds`, if it has such a parameter and the key is set.
    """
    is_policy = issubclass(factory, Policy) if isinstance(factory, type) else callable(factory)
    require(is_policy, f"{factory!r} is neither a subclass of Policy nor a function that makes a policy")
    POLICIES.add(name, factory, factory)
