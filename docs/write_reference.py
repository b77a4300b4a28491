"""Write the manual's reference of keys and features from the code, into the folder that the argument names.

A key's meaning is the comment on its field in a dataclass. An observation has its meanings as class attributes.
"""

import ast
import inspect
import json
import sys
from collections.abc import Collection, Iterable, Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from pathlib import Path
from typing import Any

from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.convert import ConvertConfig
from marl_rail.jobs.evaluate import EvaluateConfig
from marl_rail.jobs.listing import description_of
from marl_rail.jobs.schedule import ScheduleConfig
from marl_rail.jobs.template import TemplateConfig
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.validation import ValidationOptions
from marl_rail.kind_registry import kind_modules
from marl_rail.learners.registry import LEARNERS
from marl_rail.models.networks import NetworkOptions
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.railway.model import Rules
from marl_rail.report.wandb_runs import WandbOptions

KEYS = """# Keys

```sh
python -m marl_rail.train algo=ppo --cfg job    # prints every key of this job with its value
```

This page lists every key of the [commands](../commands.md), with its default. A [preset](../running/presets.md) or an
environment may replace a default. The options of observations are listed [with their features](features.md).
`make reference` generates this page from the code.
"""
FEATURES = """# Options and features of the observations

```python
import marl_rail

print(marl_rail.feature_names("timeline", env="line60"))
```

This page says what each option and each number of an [observation](../observations.md) means. In a name, `N` stands
for a number, and a word in capitals for a name. A count or a time is usually squashed to between -1 and 1, and a
statement is 1 where it holds. `make reference` generates this page from the code.
"""


def comment_on(owner: type, name: str) -> str:
    """Return the comment beside or above a field, in the nearest class that has one."""
    for each in filter(is_dataclass, owner.__mro__):
        source = inspect.getsource(each)
        lines = source.splitlines()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.target) == name:
                beside = lines[node.lineno - 1].partition("  # ")[2]
                above: list[str] = []
                for line in reversed(lines[: node.lineno - 1]):
                    if not line.lstrip().startswith("#"):
                        break
                    above.insert(0, line.lstrip(" #"))
                if comment := beside or " ".join(above):
                    return comment[0].upper() + comment[1:].removesuffix(".")
    raise ValueError(f"{owner.__name__}.{name} needs a comment that says what it means")


def default_of(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def shown(value: Any) -> str:
    """Return a default as it would be typed. None and the empty text mean that nothing is set."""
    if isinstance(value, dict):
        value = value["name"]
    if value is None or value == "":
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}`"


def table(header: Collection[str], rows: Iterable[Iterable[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def key_table(owner: Any, prefix: str = "", listed_in: Any = None) -> str:
    """Return a table of a dataclass's fields, without those that have the same default in the class `listed_in`."""
    listed = {field.name: default_of(field) for field in fields(listed_in)} if listed_in else {}
    rows = []
    for field in fields(owner):
        default = default_of(field)
        has_own_table = is_dataclass(default) or field.name == "rules"
        is_choice = (prefix, field.name) == ("algo.", "name")
        if not (has_own_table or is_choice or listed.get(field.name, MISSING) == default):
            rows.append([f"`{prefix}{field.name}`", shown(default), comment_on(owner, field.name)])
    return table(["Key", "Default", "Meaning"], rows)


def key_sections() -> Iterator[str]:
    yield KEYS
    yield "## Shared by train, evaluate and schedule\n\n" + key_table(JobConfig)
    for command, config in {"train": TrainConfig, "evaluate": EvaluateConfig, "schedule": ScheduleConfig}.items():
        yield f"## {command}\n\n" + key_table(config, listed_in=JobConfig)
    yield "## convert\n\n" + key_table(ConvertConfig)
    yield "## template\n\n" + key_table(TemplateConfig)
    yield "## rules\n\n" + key_table(Rules, "rules.")
    for module in kind_modules("rules"):
        yield f"### Rules of {module.RULES.made_for}\n\n" + key_table(module.RULES, "rules.", Rules)
    groups = {"mcts": MCTSOptions, "search": SearchOptions, "validation": ValidationOptions, "wandb": WandbOptions}
    for name, options in groups.items():
        yield f"## {name}\n\n" + key_table(options, f"{name}.")
    yield "## Networks\n\nThe general learners all have these keys.\n\n" + key_table(NetworkOptions, "algo.")
    yield "## Learners\n"
    for name in LEARNERS.names():
        options = LEARNERS[name].options
        shared = NetworkOptions if issubclass(options, NetworkOptions) else None
        yield f"### {name}\n\n{description_of(f'algo={name}')}\n\n" + key_table(options, "algo.", shared)


def feature_sections() -> Iterator[str]:
    yield FEATURES
    for name in OBSERVATIONS.names():
        observation = OBSERVATIONS[name]
        yield f"## {name}\n\n{inspect.getdoc(observation)}\n"
        _, *options = inspect.signature(observation).parameters.values()
        if options:
            rows = [
                [f"`obs.{each.name}`", shown(each.default), observation.option_meanings[each.name]] for each in options
            ]
            yield table(["Option", "Default", "Meaning"], rows)
        yield table(["Feature", "Meaning"], ([f"`{key}`", text] for key, text in observation.feature_meanings.items()))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "keys.md").write_text("\n".join(key_sections()), encoding="utf-8")
    (folder / "features.md").write_text("\n".join(feature_sections()), encoding="utf-8")
