"""What can be chosen by name: environments, observations, learners, policies, networks and rewards."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from marl_rail.bundled import MODELS
from marl_rail.formats.environments.request import bundled_files
from marl_rail.jobs.loading import LAYOUTS
from marl_rail.jobs.training.callbacks import CALLBACKS
from marl_rail.jobs.training.presets import preset_names, read_preset
from marl_rail.kind_registry import kind_choices
from marl_rail.learners.registry import LEARNERS, model_names
from marl_rail.models.networks import NETWORKS
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import POLICIES
from marl_rail.plugins import Registry, import_plugins
from marl_rail.railway.model import REWARDS

OURS = {
    "obs=local": "How full the next stations and sections are.",
    "obs=vector": "Four maps of all signals or stations.",
    "obs=image": "The track as a picture of five channels.",
    "obs=graph": "The places around the train as nodes and edges.",
    "obs=flatland": "A picture of the trains' headings.",
    "obs=timeline": "When each train nearby is expected in each stretch of the train's way.",
    "algo=dqn": "Deep Q-learning with one network for all trains.",
    "algo=ppo": "Proximal policy optimisation with one network for all trains.",
    "algo=vdn": "Value decomposition: the team's Q-value is the sum of the trains'.",
    "algo=qmix": "Value decomposition with a monotonic mixing network.",
    "algo=rollout": "Policy iteration: tries the actions in copies of the state, and learns which is cheapest.",
    "algo=imitation": "Learns to choose as any policy does.",
    "algo=alphazero": "Learns from the tree searches that its own network guides.",
    "algo=central": "A single DQN agent that decides for all trains. MAPPO is algo=ppo algo.central_critic=true.",
    "policy=random": "Any allowed action.",
    "policy=greedy": "Never wait, and take the shortest open route.",
    "policy=safe": "greedy under the safety mask.",
    "policy=first_come": "The name of safe on circuits, DISPLIB problems and signalled railways.",
    "policy=mcts": "Monte Carlo tree search.",
    "policy=search": "Plans all trains at once, and improves the plan while there is time.",
    "policy=exact": "A proven optimum, on small problems.",
    "algo.network=layers": "Dense layers, with convolutions before them for pictures.",
    "algo.network=layer_norm": "The same as layers, with layer normalisation and He initialisation.",
    "algo.network=graph": "Messages between the nodes of obs=graph.",
    "algo.network=dilated": "Dilated convolutions for an image that is centred on the train.",
    "algo.network=rows": "The same dense layers for each action's row.",
    "algo.network=attention": "A transformer over the rows of obs=timeline.",
    "reward=neighbourhood": "With actions=precedence: minus the rise in the cost of the train and its rivals.",
    "reward=paper": "Given at the end, if all trains have arrived.",
    "reward=delay": "Minus each train's own delay.",
    "reward=flatland": "On a Flatland level: Flatland's own.",
    "reward=counterfactual": "On a line or a DISPLIB problem: what a decision saves all trains.",
}


@dataclass
class ListConfig:
    plugins: list[str] = field(default_factory=list)


def list_choices(config: ListConfig) -> None:
    import_plugins(config.plugins)
    environments = [(name, _first_words(path.read_text("utf-8"))) for name, path in bundled_files().items()]
    shipped = [
        (name, _first_words((MODELS / name / "README.md").read_text("utf-8").split("\n\n")[1]))
        for name in model_names()
    ]
    for title, rows in {
        "Environments (env=)": [*environments, *_rows(LAYOUTS)],
        "Observations (obs=)": [*_rows(OBSERVATIONS)],
        "Learners (algo=)": [("central", OURS["algo=central"]), *_rows(LEARNERS)],
        "Presets (preset=)": [(name, read_preset(name).about) for name in preset_names()],
        "Policies (policy=)": [*_rows(POLICIES), *((name, f"Trained. {about}") for name, about in shipped)],
        "Networks (algo.network=)": [*_rows(NETWORKS)],
        "Rewards (rules.reward=)": [*_rows(REWARDS)],
        "Callbacks (callbacks=)": [*_rows(CALLBACKS)],
    }.items():
        if rows:
            print(title, *(f"  {name:<21}{about}" for name, about in sorted(rows)), "", sep="\n")


def _rows(registry: Registry[Any]) -> Iterator[tuple[str, str]]:
    for name in registry.names():
        if needed := registry.needed_for(name):
            maker = getattr(registry[name], "learner", registry[name])
            yield (
                name,
                f"Plug-in from {needed.popitem()[1]}. {_first_words(inspect.cleandoc(maker.__doc__ or ''))}".strip(),
            )
        else:
            yield name, description_of(f"{registry.key}={name}")


def description_of(choice: str) -> str:
    """Return a sentence about a built-in choice, such as `obs=image`."""
    return OURS.get(choice) or kind_choices()[choice][1]


def _first_words(text: str) -> str:
    """Return the text up to the end of its first line, sentence or clause, without Markdown."""
    line = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text.partition("\n")[0].lstrip("# ")).replace("`", "")
    return re.split(r"(?<! al)[.:](?: |$)", line)[0] + "." if line else ""
