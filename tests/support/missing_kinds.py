"""Which tests cannot run in a copy of the project from which a kind of railway has been removed.

The core has no railway of its own, so its tests take their examples from the kinds. Such a test says so with
`pytest.mark.needs`, unless one of its parameters names the example.
"""

import re

from marl_rail.kind_registry import KINDS

# The words by which a parameter names a railway, an observation, a learner or a policy of each kind.
NAMES = {
    "stations": r"stations?(_\w+)?|generated(_grid)?|junctions|(short_)?corridors|routes",
    "lines": r"lines?|line\d+|toy|traffic|q_table|sarsa|policy_search|dispatcher|tah_\w+|forced_wait",
    "flatland": r"flatland(_stops)?|levels?|tree|ways|paths|gate",
    "displib": r"displib|problem|contests",
    "signalled": r"(station_)?signalled",
    "circuits": r"circuits|meets?|actor_critic|template",
}
MISSING_KINDS = set(NAMES) - {package.rpartition(".")[2] for package in KINDS.values()}


def missing_for(item):
    """Return the kinds that a test needs, and that are not there."""
    marked = {kind for mark in item.iter_markers("needs") for kind in mark.args}
    words = re.findall(r"\w+", item.name.partition("[")[2])
    named = {kind for kind in MISSING_KINDS if any(re.fullmatch(NAMES[kind], word) for word in words)}
    return MISSING_KINDS & (marked | named)
