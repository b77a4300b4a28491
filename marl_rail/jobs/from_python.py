"""The commands as functions, for scripts and notebooks, and `watch`, which replays an episode in them."""

import os
from dataclasses import fields
from html import escape
from pathlib import Path
from typing import Any

import networkx as nx

from marl_rail.assumptions import collecting_assumptions
from marl_rail.errors import require, require_whole
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.comparing.replays import clip_of
from marl_rail.jobs.config.common import EPISODES_PER_SEED
from marl_rail.jobs.config.keys import dotted, literal, typed
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.train import Run, train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.resolving import resolve_config
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import split_number
from marl_rail.render.animation import SUFFIXES, save_animation
from marl_rail.render.player import Player
from marl_rail.render.schematic import require_map
from marl_rail.report.measure import Summary
from marl_rail.sim.simulation import Simulation


class EpisodeReplay:
    """A replay is what `watch` gives. A notebook shows it as a player."""

    def __init__(self, player: Player) -> None:
        self._player = player

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the player as `.html`, or the first policy's episode as `.gif`, `.mp4` or `.png`."""
        target = Path(path).expanduser()
        clip = self._player.first
        require(
            target.suffix.lower() in (".html", *SUFFIXES), f"{path}: the name must end in .html, {', '.join(SUFFIXES)}"
        )
        if target.suffix.lower() != ".html":
            return save_animation(target, clip.recording, clip.highlight)
        write_atomically(target, self._page())
        return target

    def _page(self) -> str:
        head = '<meta charset="utf-8"><link rel="icon" href="data:,"><title>Replay</title>'
        return f'<!DOCTYPE html><html lang="en">{head}<body style="background:#fff">{self._player.html()}</body></html>'

    def _repr_html_(self) -> str:
        """Return the player in a frame of its own, so that several can share a notebook."""
        size = "width:100%;height:640px;border:0"
        return f'<iframe srcdoc="{escape(self._page())}" sandbox="allow-scripts" style="{size}"></iframe>'


def replay_of(config: EvaluateConfig, episode: int) -> EpisodeReplay:
    railway = config.railway(state=config.state)
    require_map(railway)
    policies = config.policies(config.policy, railway)
    clips = {}
    require(policies, "there is no policy to watch")
    chosen = Episode(railway, config.episode_seeds(episode + 1)[-1])
    for name, policy in policies.items():
        split = split_number(config.split)
        (simulation,) = play(policy, [chosen], config.safety, split, 1, config.in_turn, config.actions)
        clips[name] = clip_of(simulation, policy)
    return EpisodeReplay(Player({f"Episode {episode}": clips}))


def _replay_so_far(simulation: Simulation) -> EpisodeReplay:
    require_map(simulation.railway)
    needs_log = simulation.rulebook.reader.max_moves() and kind_of(simulation.railway).logs_every_episode
    has_all_moves = len(simulation.passages()) == simulation.state.clock["logged"][0]
    advice = "make it with logged=True, and take no copy with a seed"
    require(has_all_moves or not needs_log, f"this Simulation has not kept its moves; {advice}")
    return EpisodeReplay(Player({f"Seed {simulation.seed}": {"simulation": clip_of(simulation)}}))


def train_policy(**keys: Any) -> Run:
    """Do what `train` does, with its keys. `algo={"name": "ppo", "envs": 64}` stands for `algo=ppo algo.envs=64`.

    >>> run = marl_rail.train_policy(obs="vector", algo="ppo", steps=1, episodes=2, compare=[], figures=[])
    <BLANKLINE>
    station, 2 episodes
    ...
    >>> run.results["trained"]["episodes"]
    2
    """
    objects = _take_objects(keys, TrainConfig, "compare", "callbacks")
    with collecting_assumptions():
        return train(*resolve_config(literal(dotted(keys)), objects))


def evaluate_policies(policies: Any, **keys: Any) -> dict[str, Summary]:
    """Do what `evaluate` does, with its keys, and return the `policies` of results.json.

    `policies` is a list of names, runs' folders and `Policy` objects, or a dict that gives each a name.

    >>> results = marl_rail.evaluate_policies(["safe", "greedy"], env="station", episodes=10, figures=[])
    <BLANKLINE>
    station, 10 episodes
    ...
    >>> results["safe"]["success_rate"]
    1.0
    """
    return evaluate(_evaluation(policies, keys))


def watch(policies: Any, episode: int = 0, **keys: Any) -> EpisodeReplay:
    """Play one of the episodes of `evaluate_policies`, with the same arguments, and return its replay.

    Given a `Simulation` in place of the policies, return the replay of all that has happened in it so far.

    >>> replay = marl_rail.watch(["safe", "greedy"], episode=3, env="station")
    >>> replay.save("replay.html").name
    'replay.html'
    """
    if isinstance(policies, Simulation):
        require(not (episode or keys), "watch takes a Simulation by itself, with no other arguments")
        return _replay_so_far(policies)
    require_whole(0, EPISODES_PER_SEED - 1, episode=episode)
    for key in ("episodes", "timetables", "sweep", "out", "figures", "ray"):
        require(key not in keys, f"watch plays one episode and writes nothing, so it takes no {key}")
    return replay_of(_evaluation(policies, keys), episode)


def _evaluation(policies: Any, keys: dict[str, Any]) -> EvaluateConfig:
    require("policy" not in keys, "give the policies as the first argument, not as policy=")
    objects = _take_objects(keys, EvaluateConfig)
    config: EvaluateConfig = typed(EvaluateConfig, dotted(keys))
    vars(config).update(objects, policy=policies)
    return config


def _take_objects(keys: dict[str, Any], schema: type, *others: str) -> dict[str, Any]:
    """Check the names of `keys`, and remove those whose values a command line could not hold."""
    known = [each.name for each in fields(schema)]
    for key in keys:
        require(key.split(".")[0] in known, f"unknown key {key}; the keys are {', '.join(known)}")
    for key in ("plugins", "figures", "callbacks"):
        if key in keys and not isinstance(keys[key], list | tuple):
            keys[key] = [] if keys[key] is None else [keys[key]]
    env = keys.get("env")
    holds_objects = any(
        isinstance(each, Railway | nx.Graph) for each in (env if isinstance(env, list | tuple) else [env])
    )
    taken = [*others, "env"] if holds_objects else others
    return {key: keys.pop(key) for key in taken if key in keys}
