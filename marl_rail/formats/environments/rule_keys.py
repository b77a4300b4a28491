"""The keys `rules.*`: those of all railways, and those that a kind adds in a subclass of `Rules`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.kind_registry import kind_modules
from marl_rail.notices import warn
from marl_rail.railway.model import OwnRules, Rules


def rule_names() -> list[str]:
    """Return the name of every rule of every kind."""
    classes = Rules, *(module.RULES for module in kind_modules("rules"))
    return list(dict.fromkeys(rule.name for rules in classes for rule in fields(rules)))


def with_changes(rules: OwnRules, changes: Mapping[str, Any]) -> OwnRules:
    """Return the rules with these changes, leaving out those that are for another kind of railway."""
    for key in changes.keys() - vars(rules).keys():
        require(key in rule_names(), f"unknown key {key}; the keys are {', '.join(rule_names())}")
    return changed(rules, {key: value for key, value in changes.items() if key in vars(rules)})


def mention_other_kinds_rules(name: str, rules: Rules, changes: Mapping[str, Any]) -> None:
    """Refuse the changes that are for another kind than that of `rules`, or warn of them if they are harmless."""
    foreign = {key: value for key, value in changes.items() if key not in vars(rules)}
    for module in kind_modules("rules") if foreign else ():
        other = with_changes(module.RULES(), foreign)
        keys = ", ".join(f"rules.{rule}" for rule in other.changed())
        if keys:
            require(other.harmless_elsewhere, f"{name}: {keys} needs {other.made_for}")
            warn(f"{name}: only {other.made_for} have {keys}, so it has no effect here.")
