"""A recording as a picture, a GIF or a video."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from marl_rail.errors import InputError, require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.render.painter import MAX_SIDE, painter_of
from marl_rail.render.recording import Recording

SUFFIXES = ".png", ".gif", ".mp4"
FRAMES_A_TICK = 8
MAX_FRAMES = 240
FRAMES_A_SECOND = 12
GIF_PIXELS = 200_000_000  # in all frames, which Pillow holds at once
LAST_FRAME_SECONDS = 1.5


def require_ffmpeg() -> str:
    """Return the path of the program ffmpeg, or raise InputError if it is missing."""
    program = shutil.which("ffmpeg")
    if not program:
        raise InputError("a video needs the program ffmpeg on the path; a GIF does not")
    return program


def save_animation(
    path: Path,
    recording: Recording,
    period: tuple[float, float] | None = None,
    max_frames: int = MAX_FRAMES,
    max_side: int = MAX_SIDE,
) -> Path:
    """Save a recording in the format that the suffix names. A PNG shows the first deadlock, or the fullest moment."""
    require(path.suffix.lower() in SUFFIXES, f"{path}: the name must end in {', '.join(SUFFIXES)}")
    painter = painter_of(recording.drawing, max_side)
    start, end = period or recording.period
    content = io.BytesIO()
    if path.suffix.lower() == ".gif":
        max_frames = min(max_frames, GIF_PIXELS // (painter.size[0] * painter.size[1]))
    times = np.linspace(start, end, int(min(max_frames, 1 + FRAMES_A_TICK * (end - start))))
    frames = (painter.paint(recording.scene(time)) for time in times)
    if path.suffix.lower() == ".png":
        painter.paint(recording.scene(_key_frame_time(recording, start, end))).save(content, "PNG")
    elif path.suffix.lower() == ".gif":
        sample = painter.paint(recording.scene(_key_frame_time(recording, start, end)))
        content.write(_gif(frames, sample))
    else:
        content.write(_video(frames, painter.size))
    write_atomically(path, content.getvalue())
    return path


def _key_frame_time(recording: Recording, start: float, end: float) -> float:
    if knot := recording.first_deadlock():
        return knot[0]
    times = np.unique(np.linspace(start, end, 30).round()).tolist()
    return float(max(times, key=lambda time: (len(recording.scene(time).trains), time)))


def _gif(frames: Iterator[Image.Image], sample: Image.Image) -> bytes:
    """Return the frames as a GIF that loops. All take their colours from `sample`."""
    colours = sample.quantize(255, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=colours, dither=Image.Dither.NONE) for frame in frames)
    durations = [1000 // FRAMES_A_SECOND] * len(rest) + [int(1000 * LAST_FRAME_SECONDS)]
    duration = durations if rest else durations[0]
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=duration, loop=0, optimize=False)
    return content.getvalue()


def _video(frames: Iterator[Image.Image], size: tuple[int, int]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        source = (
            f"-v error -f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} -r {FRAMES_A_SECOND} -i - -pix_fmt yuv420p"
        )
        path = Path(folder, "replay.mp4")
        words = [require_ffmpeg(), *source.split(), str(path)]
        with subprocess.Popen(words, stdin=subprocess.PIPE, bufsize=0) as process, suppress(BrokenPipeError):
            assert process.stdin
            for frame in frames:
                process.stdin.write(frame.tobytes())
        require(process.returncode == 0, "ffmpeg could not make the video")
        return path.read_bytes()
