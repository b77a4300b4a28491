"""What can be chosen by name: environments, observations, learners, policies, networks and rewards."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from marl_rail.bundled import MODELS
from marl_rail.formats.environments.request import bundled_files
from marl_rail.jobs.loading import LAYOUTS
from marl_rail.jobs.policies import POLICIES
from marl_rail.jobs.training.presets import preset_names, read_preset
from marl_rail.learners.registry import LEARNERS, model_names
from marl_rail.models.networks import NETWORKS
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.plugins import Registry, import_plugins
from marl_rail.railway.model import REWARDS

OURS = {
    "obs=local": "How full the next stations and sections are.",
    "obs=vector": "Four maps of all signals or stations.",
    "obs=image": "The track as a picture of five channels.",
    "obs=graph": "The places around the train as nodes and edges.",
    "obs=flatland": "A picture of the trains' headings.",
    "obs=traffic": "On a line: the rivals for the next section.",
    "obs=routes": "For any station: a row for each action.",
    "obs=meet": "On circuits: the two trains of a meet.",
    "obs=tree": "On a Flatland level: flatland-rl's tree.",
    "obs=ways": "On a Flatland level: what lies along each way.",
    "obs=paths": "On a Flatland level: obs=ways, and when the announced routes meet.",
    "obs=gate": "On a Flatland level: obs=paths, and how much entering would add to a jam.",
    "obs=contests": "On a DISPLIB problem: whom each action would hold up.",
    "algo=dqn": "Deep Q-learning with one network for all trains.",
    "algo=ppo": "Proximal policy optimisation with one network for all trains.",
    "algo=imitation": "Learns to choose as any policy does.",
    "algo=alphazero": "Learns from the tree searches that its own network guides.",
    "algo=gate": "On a Flatland level: when to enter, evolved on top of a trained policy.",
    "algo=actor_critic": "On circuits: who goes first at a meet.",
    "algo=q_table": "On a line: Khadilkar's Q-learning.",
    "algo=sarsa": "On a line: Singh's Sarsa.",
    "algo=policy_search": "On a line: Prasad's small network, trained by CMA-ES.",
    "algo=dispatcher": "On a line: when to give way.",
    "algo=central": "On a line: one DQN that decides for all trains.",
    "policy=random": "Any allowed action.",
    "policy=greedy": "Never wait, and take the shortest open route.",
    "policy=safe": "greedy under the safety mask.",
    "policy=first_come": "The name of safe on circuits and DISPLIB problems.",
    "policy=forced_wait": "On a line: greedy, but do not head for a full station.",
    "policy=path_to_destination": "On a line: move only when the whole way is free.",
    "policy=tah_fp": "On a line: travel advance, by priority.",
    "policy=tah_cf": "On a line: travel advance, the most congested first.",
    "policy=mcts": "Monte Carlo tree search.",
    "policy=search": "Plans all trains at once, and improves the plan while there is time.",
    "policy=exact": "A proven optimum, on small problems.",
    "algo.network=layers": "Dense layers, with convolutions before them for pictures.",
    "algo.network=graph": "Messages between the nodes of obs=graph.",
    "algo.network=dilated": "Dilated convolutions for an image that is centred on the train.",
    "algo.network=rows": "The same dense layers for each action's row.",
    "algo.network=gated": "Dense layers, and a gate that keeps a train outside a Flatland level.",
    "reward=paper": "Paid at the end, if all trains have arrived.",
    "reward=delay": "Each train pays for its own delay.",
    "reward=flatland": "On a Flatland level: Flatland's own.",
    "reward=arrival": "On a Flatland level: for arriving, and for keeping the grid clear.",
    "reward=considerate": "On a Flatland level: arrival, less the waiting that a train causes.",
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
    }.items():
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
            yield name, OURS[f"{registry.key}={name}"]


def _first_words(text: str) -> str:
    """Return the text up to the end of its first line, sentence or clause, without Markdown."""
    line = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text.partition("\n")[0].lstrip("# ")).replace("`", "")
    return re.split(r"(?<! al)[.:](?: |$)", line)[0] + "." if line else ""
