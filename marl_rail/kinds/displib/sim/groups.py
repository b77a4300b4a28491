"""Trains that share resources, directly or through other trains, form a group.

No move touches another group. So the work for a move covers its own group only, however large the problem is.
"""

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.kinds.displib.sim.records import GROUP
from marl_rail.sim.tables import Array, Tables, table_of


def group_tables(uses: Array, sizes: Array, resource_count: int) -> tuple[Array, Array, Array, Array]:
    """Return `groups`, `group_of`, `members` and `group_resources`, given how many operations each train has."""
    group_of = _group_numbers(uses, len(sizes), resource_count)
    group_count = group_of.max() + 1
    resources, first_uses = np.unique(uses["resource"], return_index=True)
    owners = group_of[uses["train"][first_uses]]
    trains_in = np.bincount(group_of)
    resources_in = np.bincount(owners, minlength=group_count)
    operations_in = np.bincount(group_of, sizes).astype(np.int64)
    groups = table_of(
        GROUP,
        first_member=np.cumsum(trains_in) - trains_in,
        end_member=np.cumsum(trains_in),
        first_resource=np.cumsum(resources_in) - resources_in,
        end_resource=np.cumsum(resources_in),
        first_move=np.cumsum(operations_in) - operations_in,
    )
    return groups, group_of, np.argsort(group_of, kind="stable"), resources[np.argsort(owners, kind="stable")]


def _group_numbers(uses: Array, train_count: int, resource_count: int) -> Array:
    """Return each train's group. The lowest train number spreads over shared resources until nothing changes."""
    leaders = np.arange(train_count)
    while True:
        lowest_user = np.full(resource_count, train_count)
        np.minimum.at(lowest_user, uses["resource"], leaders[uses["train"]])
        lowered = leaders.copy()
        np.minimum.at(lowered, uses["train"], lowest_user[uses["resource"]])
        if np.array_equal(lowered, leaders):
            return np.unique(leaders, return_inverse=True)[1]
        leaders = lowered[lowered]


@inline
def member_rows(rulebook: Tables, group: int) -> range:
    """Return the rows of `members` that hold the group's trains, in the order of their numbers."""
    return range(rulebook.own.groups[group].first_member, rulebook.own.groups[group].end_member)


@inline
def resource_rows(rulebook: Tables, group: int) -> range:
    """Return the rows of `group_resources` that hold the resources which the group's trains may use."""
    return range(rulebook.own.groups[group].first_resource, rulebook.own.groups[group].end_resource)
