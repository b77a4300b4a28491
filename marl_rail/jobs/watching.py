"""Watch policies play an episode, in a notebook or in a file."""

import os
from html import escape
from pathlib import Path

from marl_rail.errors import require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.comparing.replays import clip_of
from marl_rail.jobs.evaluate import EvaluateConfig
from marl_rail.jobs.playing import Episode, play
from marl_rail.railway.splits import split_number
from marl_rail.render.animation import SUFFIXES, save_animation
from marl_rail.render.player import Player
from marl_rail.render.schematic import require_map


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
        (simulation,) = play(policy, [chosen], config.safety, split_number(config.split), 1, config.in_turn)
        clips[name] = clip_of(simulation, policy)
    return EpisodeReplay(Player({f"Episode {episode}": clips}))
