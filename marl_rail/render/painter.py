"""Paint scenes with Pillow. The track is painted once, and each train is pasted onto it."""

import importlib.util
import math
from collections import Counter
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from marl_rail.render import style
from marl_rail.render.curves import Spot, distances, pose_on
from marl_rail.render.drawing import Drawing, drawing_of
from marl_rail.render.scene import Scene, scene_of
from marl_rail.render.schematic import require_map
from marl_rail.render.style import TRAIN_STYLES, Layer, ink_on
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

DEFAULT_SIDE = 1100  # pixels
MAX_SIDE = 2600
MIN_WIDTH = 640
MIN_SCALE = 17  # pixels for a unit, while the picture is not too large
MAX_SCALE = 64
HEADER = 58
OVERSAMPLE = 3  # shapes are painted so much larger, then shrunk, for anti-aliasing
ANGLES = 32


def as_picture(simulation: Simulation) -> Array:
    """Return the episode's present state as an array of RGB pixels."""
    require_map(simulation.railway)
    return np.array(painter_of(drawing_of(simulation.railway)).paint(scene_of(simulation)))


@lru_cache(maxsize=2)
def painter_of(drawing: Drawing, max_side: int = MAX_SIDE) -> "Painter":
    """Return a painter for the drawing. The last few are cached, since painting the track is slow."""
    return Painter(drawing, max_side)


class Painter:
    """A painter paints the scenes of one drawing, in pictures of a fixed size."""

    def __init__(self, drawing: Drawing, max_side: int) -> None:
        left, top, right, bottom = drawing.bounds
        extent = max(right - left, bottom - top)
        self.scale = min(max(MIN_SCALE, min(MAX_SCALE, DEFAULT_SIDE / extent)), max_side / extent)
        # Video encoders want even sizes.
        width, height = (2 * math.ceil(self.scale * side / 2) for side in (right - left, bottom - top))
        self.size = max(MIN_WIDTH, width), height + HEADER
        self.corner = (self.size[0] - width) / 2 - self.scale * left, HEADER - self.scale * top
        self.length = round(min(style.MAX_TRAIN_PIXELS, max(style.MIN_TRAIN_PIXELS, 0.92 * self.scale)))
        self.background = self._track(drawing)
        self._legend()

    def pixel(self, spot: Any) -> Spot:
        """Return where a spot or a pose of the drawing lies in the picture."""
        return self.corner[0] + self.scale * spot[0], self.corner[1] + self.scale * spot[1]

    def paint(self, scene: Scene) -> Image.Image:
        picture = self.background.copy()
        markers = scene.markers
        self._paint_bands(picture, scene)
        pen = ImageDraw.Draw(picture)
        goals = {markers.goals[k]: markers.colours[k] for k in range(len(markers.goals)) if k not in scene.arrived}
        for spot, colour in goals.items():
            _paste(picture, _goal(colour, self.length), self.pixel(spot))
        for train, spot in scene.next_stops.items():
            self._stop(pen, self.pixel(scene.trains[train][0]), self.pixel(spot), markers.colours[train])
        if markers.have_stops:
            left = 132 * len(TRAIN_STYLES) + 10
            self._stop(pen, (left, 18), (left + 30, 18), style.PALETTE[0], 22)
            pen.text((left + 44, 18), "next stop", style.FAINT, _font(12), "lm")
        length = max(style.MIN_TRAIN_PIXELS, round(style.TAG_SIZE * self.length)) if scene.bodies else self.length
        rise = style.TAG_RISE if scene.bodies else 0
        for train, (pose, state) in sorted(scene.trains.items(), key=lambda item: item[1][1]):
            angle = round(pose[2] / math.tau * ANGLES) % ANGLES
            sprite = _train(markers.numbers[train], markers.colours[train], state, angle, length)
            _paste(picture, sprite, self.pixel((pose[0], pose[1] - rise)))
        for train, others in scene.waits_for.items():
            for other in (other for other in others if {train, other} <= scene.trains.keys()):
                self._arrow(pen, self.pixel(scene.trains[train][0]), self.pixel(scene.trains[other][0]))
        heading = scene.clock
        if markers.arrive:
            heading += f"     {len(scene.arrived)} of {len(markers.numbers)} arrived"
        pen.text((12, 8), heading, style.INK, _font(16, bold=True))
        counts = Counter(state for _, state in scene.trains.values())
        for state, look in enumerate(TRAIN_STYLES):
            pen.text((46 + 132 * state, 44), f"{counts[state]} {look.name}", style.FAINT, _font(12), "lm")
        return picture

    def _paint_bands(self, picture: Image.Image, scene: Scene) -> None:
        """Paint the reserved track, and on it the trains at their length."""
        pen = ImageDraw.Draw(picture, "RGBA")
        colours = scene.markers.colours
        faint = f"{round(255 * style.LIT_OPACITY):02x}"
        bands = [(curves, colours[train] + faint, style.LIT_WIDTH) for train, curves in scene.lit]
        bands += [(curves, style.INK, style.LIT_WIDTH) for _, curves in scene.bodies]
        bands += [(curves, colours[train], style.BODY_WIDTH) for train, curves in scene.bodies]
        for curves, colour, width in bands:
            for curve in curves:
                pen.line((curve * self.scale + self.corner).ravel().tolist(), colour, max(3, round(width * self.scale)))

    def _legend(self) -> None:
        for state in range(len(TRAIN_STYLES)):
            _paste(self.background, _train("", style.PALETTE[0], state, 0, 22), (26 + 132 * state, 44))
        _paste(self.background, _goal(style.PALETTE[0], 22), (26 + 132 * len(TRAIN_STYLES) + 14, 44))
        ImageDraw.Draw(self.background).text((54 + 132 * len(TRAIN_STYLES), 44), "goal", style.FAINT, _font(12), "lm")

    def _stop(self, pen: ImageDraw.ImageDraw, train: Spot, stop: Spot, colour: str, length: int | None = None) -> None:
        """Draw a ring at a train's next stop, and a thin line to it."""
        radius = style.STOP_RADIUS * (length or self.length)
        pen.line([train, stop], colour, 1)
        pen.ellipse((stop[0] - radius, stop[1] - radius, stop[0] + radius, stop[1] + radius), style.PAPER, colour, 3)

    def _arrow(self, pen: ImageDraw.ImageDraw, start: Spot, end: Spot) -> None:
        """Draw an arrow that bows to its left, so that two trains that wait for each other get one each."""
        one = complex(*start)
        other = complex(*end)
        if 0 < abs(other - one) < 12 * max(self.scale, self.length):
            aside = -1j * (other - one) / abs(other - one) * self.length
            shares = np.linspace(0.1, 0.9, 9)
            bow = one + shares * (other - one) + aside * (0.15 + 2.2 * shares * (1 - shares))
            back = (bow[-2] - bow[-1]) / abs(bow[-2] - bow[-1]) * 0.3 * self.length
            pen.line([(z.real, z.imag) for z in bow], style.ALARM, max(1, round(self.length / 16)), "curve")
            tip = bow[-1] - 0.4 * back
            barbs = [bow[-1] + back * (0.7 + 0.5j * side) for side in (1, -1)]
            pen.polygon([(z.real, z.imag) for z in (tip, *barbs)], style.ALARM)

    def _track(self, drawing: Drawing) -> Image.Image:
        oversample = OVERSAMPLE if max(self.size) < 1500 else 2
        picture = Image.new("RGB", (oversample * self.size[0], oversample * self.size[1]), style.PAPER)
        pen = ImageDraw.Draw(picture)
        for layer in style.layers_of(drawing):
            if layer.detailed in (None, self.scale >= style.DETAILED):
                width = round(oversample * max(layer.min_pixels, self.scale * layer.width))
                for curve in _dashed(layer) if layer.dashes else layer.curves:
                    spots = oversample * (curve * self.scale + self.corner)
                    pen.line(spots.ravel().tolist(), layer.colour, width, "curve")
        picture = picture.reduce(oversample)
        pen = ImageDraw.Draw(picture)
        font = _font(round(min(15, max(9, 0.4 * self.scale))))
        for spot, text in style.labels_of(drawing):
            pen.text(self.pixel(spot), _shortened(text, font, 4.5 * self.scale), style.FAINT, font, "mm")
        return picture


def _dashed(layer: Layer) -> list[Array]:
    dashes = []
    for curve in layer.curves:
        along = distances(curve)
        count = max(1, round(along[-1] / layer.dashes))
        for x, y, angle in (pose_on(curve, along, (k + 0.5) / count) for k in range(count)):
            half = 0.2 * layer.dashes * np.array([math.cos(angle), math.sin(angle)])
            dashes.append(np.array([x, y]) + np.array([-half, half]))
    return dashes


def _shortened(text: str, font: Any, width: float) -> str:
    text = "".join(char if char.isprintable() else " " for char in text[:60])
    while len(text) > 2 and font.getlength(text) > width:
        text = text[:-2] + "…"
    return text


@cache
def _font(size: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """Return matplotlib's font, which is found without the slow import."""
    spec = importlib.util.find_spec("matplotlib")
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    path = Path(str(spec and spec.origin)).parent / "mpl-data" / "fonts" / "ttf" / name
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def _paste(picture: Image.Image, sprite: Image.Image, centre: Spot) -> None:
    picture.paste(sprite, (round(centre[0] - sprite.width / 2), round(centre[1] - sprite.height / 2)), sprite)


def _blank(length: float) -> tuple[Image.Image, ImageDraw.ImageDraw, float]:
    """Return an empty sprite with room for a shape of this length, a pen for it, and its middle."""
    sprite = Image.new("RGBA", (2 * OVERSAMPLE * math.ceil(0.85 * length),) * 2)
    return sprite, ImageDraw.Draw(sprite), sprite.width / 2


@lru_cache(maxsize=1000)
def _goal(colour: str, length: int) -> Image.Image:
    sprite, pen, middle = _blank(length)
    pen.polygon(
        [(middle + OVERSAMPLE * length * x, middle + OVERSAMPLE * length * y) for x, y in style.GOAL],
        colour,
        style.INK,
        OVERSAMPLE,
    )
    radius = 0.1 * OVERSAMPLE * length
    pen.ellipse((middle - radius, middle - radius, middle + radius, middle + radius), "#ffffff")
    return sprite.reduce(OVERSAMPLE)


@lru_cache(maxsize=20_000)
def _train(number: str, colour: str, state: int, angle: int, length: int) -> Image.Image:
    look = TRAIN_STYLES[state]
    backwards = ANGLES // 4 < angle <= 3 * ANGLES // 4
    body = _carriage(number, colour, state, backwards, length)
    degrees = -360 * angle / ANGLES
    if backwards:
        degrees += 180
    sprite = body.rotate(degrees, Image.Resampling.BILINEAR).reduce(OVERSAMPLE)
    if look.badge:
        _paste(sprite, _badge(state, length), (sprite.width / 2 - 0.32 * length, sprite.height / 2 - 0.45 * length))
    return sprite


@lru_cache(maxsize=4000)
def _carriage(number: str, colour: str, state: int, backwards: bool, length: int) -> Image.Image:
    """Paint a horizontal train. It points west if `backwards`, so that its number is never upside down."""
    look = TRAIN_STYLES[state]
    fill = colour if look.fill == style.OWN else look.fill
    outline = colour if look.outline == style.OWN else look.outline
    font = _font(round(OVERSAMPLE * 0.42 * length), True)
    unit = OVERSAMPLE * length
    stretch = max(1.0, font.getlength(number) / unit / 0.8) * (-1 if backwards else 1)
    sprite, pen, middle = _blank(length * max(1, 0.75 * abs(stretch)))
    corners = [(middle + unit * stretch * x, middle + unit * y) for x, y in style.BODY]
    pen.polygon(corners, fill)
    pen.line([*corners, *corners[:2]], outline, round(unit * (0.04 if outline == style.INK else 0.1)), "curve")
    pen.text((middle - 0.07 * unit * stretch, middle), number, ink_on(fill), font, "mm")
    return sprite


@cache
def _badge(state: int, length: int) -> Image.Image:
    look = TRAIN_STYLES[state]
    sprite, pen, middle = _blank(0.5 * length)
    radius = OVERSAMPLE * length * (0.33 if look.badge_corners == 3 else 0.24)
    pen.regular_polygon((middle, middle, radius), look.badge_corners, fill=look.badge_fill, outline=style.INK, width=2)
    pen.text(
        (middle, middle), look.badge, ink_on(look.badge_fill), _font(round(0.34 * OVERSAMPLE * length), True), "mm"
    )
    return sprite.reduce(OVERSAMPLE)
