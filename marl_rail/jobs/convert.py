"""Turn another tool's file into one of ours. The kind of railway that knows the format does the work."""

from dataclasses import dataclass
from pathlib import Path

from marl_rail.errors import InputError, require
from marl_rail.formats.files.safekeeping import backup_of, writing
from marl_rail.kind_registry import kind_modules


@dataclass
class ConvertConfig:
    source: str = ""  # a GTFS feed, or a drawing of a Flatland level
    date: str | None = None  # the day of the feed whose trains are taken; by default that with the most
    route: str | None = None  # the ids or short names of the routes to take; by default every route on rails
    out: str = ""  # where to write the result


def convert(config: ConvertConfig) -> Path:
    """Convert the source, and return what was written."""
    require(config.source and config.out, "give a feed or a drawing as source=PATH, and where to write as out=DIR")
    for module in kind_modules("convert"):
        if module.converts(Path(config.source)):
            return Path(module.convert(config))
    raise InputError(f"source={config.source} is nothing that an installed kind of railway converts")


def keep_earlier(path: Path, content: bytes) -> None:
    """Move a file that differs out of the way, since it may hold the user's edits."""
    if path.is_file() and path.read_bytes() != content:
        with writing(kept := backup_of(path)):
            path.rename(kept)
        print(f"The earlier {path.name} is kept as {kept.name}")
