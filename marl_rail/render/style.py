"""The style of every picture. Widths and shapes are in the units of a drawing, or of a train's length."""

import colorsys
import string
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import Railway
from marl_rail.render.curves import line
from marl_rail.render.drawing import Drawing, Label
from marl_rail.sim.tables import Array

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c7a00", "#000000")
PAPER = "#fbfaf6"
INK = "#1c2128"
FAINT = "#59616b"
ALARM = "#d7191c"
WARNING = "#ffd21f"
BALLAST = "#e9e4d8"
SLEEPER = "#c4b59b"
RAIL = "#6b7078"
PLATFORM = "#b9c4d2"
BRIDGE = "#8a5a2b"
DETAILED = 22  # pixels for a unit, from which track has rails and sleepers
MIN_TRAIN_PIXELS = 19  # a train is as long as its number needs, whatever the scale
MAX_TRAIN_PIXELS = 60
MAX_TAG_LENGTH = 5  # letters on a train

RUNNING, WAITING, BROKEN, DEADLOCKED = range(4)
OWN = "own"  # the train's colour


class TrainStyle(NamedTuple):
    """How a train's state is shown. Each differs in shape or in lightness, so none rests on colour."""

    name: str
    fill: str
    outline: str
    badge: str = ""  # a sign above the train
    badge_fill: str = ""
    badge_corners: int = 0


TRAIN_STYLES = (
    TrainStyle("running", OWN, INK),
    TrainStyle("waiting", "#ffffff", OWN),
    TrainStyle("broken", OWN, INK, "!", WARNING, 3),
    TrainStyle("deadlocked", INK, ALARM, "\u00d7", ALARM, 8),
)
BODY = (-0.5, -0.28), (0.26, -0.28), (0.56, 0.0), (0.26, 0.28), (-0.5, 0.28)  # it points east
GOAL = (0.0, -0.36), (0.36, 0.0), (0.0, 0.36), (-0.36, 0.0)
STOP_RADIUS = 0.3
LIT_WIDTH = 0.42  # of reserved track, which shows its train's colour faintly
LIT_OPACITY = 0.35
BODY_WIDTH = 0.3  # of a train that has a length
TAG_SIZE = 0.6  # its usual shape is then a tag of this size, which stands so far above its head
TAG_RISE = 0.42


class Layer(NamedTuple):
    """A layer is a set of curves that are all drawn with the same pen."""

    curves: list[Array]
    colour: str
    width: float
    min_pixels: float = 1.0
    dashes: float = 0.0  # their spacing
    detailed: bool | None = None  # drawn only at such a scale, or only at the others


@lru_cache(maxsize=16)
def layers_of(drawing: Drawing) -> list[Layer]:
    """Return the layers of a drawing's track, from the bottom up."""
    tracks = [part for curve in drawing.tracks for part in drawing.folded(curve)]
    platforms = [part for curve in drawing.platforms for part in drawing.folded(curve)]
    buffers = []
    for x, y, angle in drawing.buffers:
        x, y = drawing.fold.moved((x, y))
        across, down = 0.24 * np.array([-np.sin(angle), np.cos(angle)])
        buffers.append(line((x - across, y - down), (x + across, y + down)))
    signals = [line((x, y - 0.24), (x, y + 0.24)) for x, y in map(drawing.fold.moved, drawing.signals)]
    return [
        Layer(platforms, PLATFORM, 0.2, 2),
        Layer(tracks, BALLAST, 0.42, detailed=True),
        Layer(tracks, SLEEPER, 0.34, dashes=0.2, detailed=True),
        Layer(tracks, RAIL, 0.22, detailed=True),
        Layer(tracks, BALLAST, 0.13, detailed=True),
        Layer(tracks, RAIL, 0.12, 1.4, detailed=False),
        Layer(drawing.bridges, BRIDGE, 0.7, 6),
        Layer(drawing.bridges, PAPER, 0.46, 4),
        Layer(drawing.bridges, RAIL, 0.14, 1.4),
        Layer(signals, FAINT, 0.07),
        Layer(buffers, INK, 0.12, 1.5),
    ]


def style_index(deadlocked: bool, broken: bool, waiting: bool) -> int:
    """Return the index in TRAIN_STYLES of the gravest state that a train is in."""
    if deadlocked:
        return DEADLOCKED
    if broken:
        return BROKEN
    return WAITING if waiting else RUNNING


def labels_of(drawing: Drawing) -> list[Label]:
    """Return a drawing's labels where they lie after folding."""
    return [Label(drawing.fold.moved(spot), text) for spot, text in drawing.labels]


def colour_of(number: int) -> str:
    """Return a colour for any number, unlike those of the numbers beside it."""
    if number < len(PALETTE) - 1:
        return PALETTE[number]
    # Steps of the golden ratio keep neighbouring numbers far apart in hue.
    parts = colorsys.hsv_to_rgb(number * 0.618 % 1, (0.85, 0.55, 0.7)[number % 3], (0.7, 0.95, 0.82)[number % 3])
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def ink_on(colour: str) -> str:
    """Return the colour of text that is legible on this one."""
    red, green, blue = bytes.fromhex(colour[1:])
    return INK if 0.299 * red + 0.587 * green + 0.114 * blue > 140 else "#ffffff"


def numbers_of(railway: Railway) -> list[str]:
    """Return what is written on each train: its name, or a short form of it. If those clash, the k of `train_k`."""
    names = [train.name for train in railway.trains if train.closes is None]
    for letters in range(1, MAX_TAG_LENGTH):
        tags = [name if _fits(name) else _shortened(name, letters) for name in names]
        if all(map(_fits, tags)) and len(set(tags)) == len(tags):
            return tags
    return [str(k) for k in range(len(names))]


def _fits(tag: str) -> bool:
    return len(tag) <= MAX_TAG_LENGTH and tag.isprintable() and tag.isascii()


def _shortened(name: str, letters: int) -> str:
    """Keep the first letters and the number at the end, so that "Freight 12" becomes "F12"."""
    word = name.rstrip(string.digits)
    number = name[len(word) :]
    return word[: letters if number else MAX_TAG_LENGTH].rstrip() + number
