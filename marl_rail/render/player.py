"""Recordings as a piece of a web page, which the scripts in web/ play."""

import base64
import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC
from importlib.resources import files
from typing import Any

import numpy as np

from marl_rail.render import style
from marl_rail.render.curves import Spot
from marl_rail.render.drawing import Drawing
from marl_rail.render.recording import Recording
from marl_rail.render.waits import Wait
from marl_rail.sim.tables import Array

FINE = 100  # spots and times are whole numbers of hundredths
MAX_CHARACTERS = 8_000_000  # later episodes are left out beyond this
# These share one scope.
SCRIPTS = "unpacking", "moments", "shapes", "map", "decision", "story", "side", "address", "controls"


@dataclass
class Decisions:
    """Some of the decisions that a policy made from observations, in the order of time."""

    obs: str
    trains: Array
    times: Array
    observations: Array
    masks: Array
    actions: Array
    action_names: Sequence[str]
    channel_names: Sequence[str] = ()
    feature_names: Sequence[str] = ()
    values: Array | None = None  # of each action
    value_name: str = ""


@dataclass
class Clip:
    """One policy's run of an episode, as the player shows it."""

    recording: Recording
    verdict: str = ""
    decisions: Decisions | None = None
    highlight: tuple[float, float] | None = None  # the period that matters most


@dataclass
class Player:
    """A player shows some episodes in a page, with the clips of all policies on each."""

    episodes: dict[str, dict[str, Clip]] = field(default_factory=dict)  # by title, and by policy
    deadlock: Clip | None = None  # that to which the page's button goes from an episode without any

    @property
    def first(self) -> Clip:
        """Return the first clip of the first episode."""
        return next(clip for clips in self.episodes.values() for clip in clips.values())

    def html(self) -> str:
        """Return the player's markup, recordings and script."""
        packed = list[dict[str, Any]]()
        size = 0
        for title, clips in self.episodes.items():
            content = json.dumps(_episode(clips), separators=(",", ":"), allow_nan=False).encode()
            text = base64.b64encode(gzip.compress(content, 6, mtime=0)).decode()
            # The page has a chart of this deadlock, whose trains lead here.
            charted = next((policy for policy, clip in clips.items() if clip is self.deadlock), None)
            if not packed or charted is not None or size + len(text) <= MAX_CHARACTERS:
                stuck = any(clip.recording.deadlocks for clip in clips.values())
                packed.append({"title": title, "packed": text, "deadlock": stuck, "charted": charted})
                size += len(text)
        package = files("marl_rail.render") / "web"
        # No name can then end the script.
        data = json.dumps({"style": _style(), "episodes": packed}).replace("<", r"\u003c")
        parts = "".join((package / f"{name}.js").read_text("utf-8") for name in SCRIPTS)
        script = f'(() => {{\n"use strict";\n{parts}}})();'
        markup = (package / "player.html").read_text("utf-8")
        return f'{markup}<script type="application/json" id="recordings">{data}</script><script>{script}</script>'


def _style() -> dict[str, Any]:
    names: tuple[str, ...] = (
        "PAPER",
        "INK",
        "FAINT",
        "ALARM",
        "WARNING",
        "DETAILED",
        "MIN_TRAIN_PIXELS",
        "MAX_TRAIN_PIXELS",
        "BODY",
        "GOAL",
        "OWN",
    )
    names += "LIT_WIDTH", "LIT_OPACITY", "BODY_WIDTH", "TAG_SIZE", "TAG_RISE"
    return {name: getattr(style, name) for name in names} | {
        "FINE": FINE,
        "STOP_RADIUS": style.STOP_RADIUS,
        "TRAIN_STYLES": [look._asdict() for look in style.TRAIN_STYLES],
    }


def _fixed_point(values: Any) -> list[Any]:
    """Return the values in fixed point, as integer hundredths."""
    numbers: list[Any] = np.round(FINE * np.asarray(values, float)).astype(np.int64).tolist()
    return numbers


def _episode(clips: Mapping[str, Clip]) -> dict[str, Any]:
    first = next(iter(clips.values())).recording
    railway = first.railway
    markers = first.markers
    fills = [fill for look in style.TRAIN_STYLES for fill in (look.fill, look.badge_fill) if fill.startswith("#")]
    drawing = _drawing(first.drawing) if first.has_map else {"curves": []}
    return drawing | {
        "has_map": first.has_map,
        "resources": [resource.name for resource in railway.layout.resources],
        "spots": _spots(first.drawing, clips) if first.has_map else {},
        "names": [train.name for train in railway.trains[: len(markers.numbers)]],
        "inks": {colour: style.ink_on(colour) for colour in (*markers.colours, "#ffffff", *fills)},
        **markers._asdict(),
        "epoch": railway.epoch and 1000 * railway.epoch.replace(tzinfo=UTC).timestamp(),
        "unit": first.unit,
        "tick": 1000 * railway.tick.total_seconds(),
        "clips": [{"policy": policy, **_clip(clip)} for policy, clip in clips.items()],
    }


def _spots(drawing: Drawing, clips: Mapping[str, Clip]) -> dict[int, Spot]:
    """Return where the resources lie that trains have waited for."""
    wanted = {wait.wanted for clip in clips.values() for wait in clip.recording.waits}
    spots = {resource: drawing.spot_of(resource) for resource in sorted(wanted)}
    return {resource: drawing.fold.moved(spot) for resource, spot in spots.items() if spot}


def _drawing(drawing: Drawing) -> dict[str, Any]:
    curves: dict[int, list[Any]] = {}
    layers = []
    for layer in style.layers_of(drawing):
        if id(layer.curves) not in curves:
            curves[id(layer.curves)] = [_fixed_point(curve.ravel()) for curve in layer.curves]
        layers.append(layer._asdict() | {"curves": list(curves).index(id(layer.curves))})
    return {
        "bounds": drawing.bounds,
        "fold": vars(drawing.fold),
        "curves": list(curves.values()),
        "layers": layers,
        "labels": style.labels_of(drawing),
    }


def _clip(clip: Clip) -> dict[str, Any]:
    recording = clip.recording
    moves = {}
    for train, rows in recording.moves.items():
        # Differences repeat, and so pack well. An `until` below 0 means that the train stays.
        after = {
            name: _fixed_point(np.where(np.isinf(rows[name]), -1, rows[name] - rows["start"]))
            for name in ("end", "ready", "until")
        }
        moves[train] = {
            "run": rows["run"].tolist(),
            "start": np.diff(_fixed_point(rows["start"]), prepend=0).tolist(),
            **after,
        }
        if train in recording.extents:
            extents = recording.extents[train]
            moves[train]["extents"] = {name: _fixed_point(extents[name]) for name in extents.dtype.names or ()}
    plain: tuple[str, ...] = "period", "departures", "arrivals", "breakdowns", "deadlocks", "stops", "lit"
    plain += "is_excerpt", "lateness", "late_alone"
    return {
        **{name: getattr(recording, name) for name in plain},
        "waits": {name: [getattr(wait, name) for wait in recording.waits] for name in Wait._fields},
        "fatal": recording.fatal_choice and recording.fatal_choice._asdict(),
        "verdict": clip.verdict,
        "highlight": clip.highlight or recording.period,
        "knot": recording.first_deadlock(),
        "runs": [_fixed_point(run.ravel()) for run in recording.runs],
        "moves": moves,
        "decisions": clip.decisions and _decisions(clip.decisions),
    }


def _decisions(decisions: Decisions) -> dict[str, Any]:
    """Pack decisions. Each feature of an observation is quantised to 256 levels from its minimum to its maximum."""
    seen = decisions.observations.reshape(len(decisions.observations), -1)
    finite = np.where(np.isfinite(seen), seen, 0).astype(float)
    low = finite.min(axis=0)
    high = finite.max(axis=0)
    levels = np.round(255 * (np.clip(np.nan_to_num(seen), low, high) - low) / np.where(high > low, high - low, 1))
    values = None
    if decisions.values is not None:
        values = np.nan_to_num(decisions.values.astype(float), posinf=0, neginf=0).round(4).tolist()
    return {
        **{
            name: getattr(decisions, name)
            for name in ("obs", "action_names", "channel_names", "feature_names", "value_name")
        },
        **{name: getattr(decisions, name).tolist() for name in ("trains", "times", "masks", "actions")},
        "values": values,
        "shape": decisions.observations.shape[1:],
        "low": low.round(4).tolist(),
        "high": high.round(4).tolist(),
        "levels": base64.b64encode(levels.astype(np.uint8).tobytes()).decode(),
    }
