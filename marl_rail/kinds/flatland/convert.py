"""`convert` for a level, or a file of Flatland's drawing tool."""

from pathlib import Path

from marl_rail.errors import naming, require
from marl_rail.formats.environments.json_railways import read_json_file
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.files.safekeeping import files_as_input, write_atomically
from marl_rail.jobs.convert import ConvertConfig, keep_earlier
from marl_rail.kinds.flatland.formats.drawings import is_drawing, level_in
from marl_rail.kinds.flatland.formats.saving import level_bytes
from marl_rail.kinds.flatland.recognition import is_pickle, refuse_pickle


def converts(source: Path) -> bool:
    return is_json(source) or is_pickle(source)


def convert(config: ConvertConfig) -> Path:
    """Write a drawing or a level as a level: to `out` if that names a JSON file, and otherwise into that folder."""
    refuse_pickle(Path(config.source))
    require(config.date is None and config.route is None, "date and route apply only to a GTFS feed")
    with files_as_input():
        file = read_json_file(Path(config.source).expanduser())
    with naming(file.path):
        level = level_in(file.content, file.name)
    out = Path(config.out).expanduser()
    path = out if is_json(out) else out / f"{file.name}.json.gz"
    require(not (path.exists() and path.samefile(file.path)), f"out={out} would replace the source; choose another")
    content = level_bytes(path, level)
    keep_earlier(path, content)
    write_atomically(path, content)
    stops = sum(len(train.stops) for train in level.trains)
    print(f"{len(level.trains)} trains, {stops} stops, {level.points} cells of track, {level.max_steps} ticks")
    if is_drawing(file.content):
        print("A drawing has no weights or events. The level has the ECML 2026 challenge's weights, and no events.")
    print(f"Wrote {path}. Use it as env={path}")
    return path
