"""A JSON file holds a whole railway, and a folder of them is a family. Their content tells of which kind."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail.errors import naming
from marl_rail.formats.files.json_files import is_json, read_json
from marl_rail.formats.files.safekeeping import in_natural_order
from marl_rail.railway.folder import Content, Folder
from marl_rail.railway.model import Parts

OUR_RESULTS = "results.json", "solution.json"


class JsonFile(NamedTuple):
    """A JSON file that has been read, but not yet checked."""

    path: Path
    name: str  # without `.json` or `.json.gz`
    content: Any


def json_paths(folder: Path) -> list[Path]:
    """Return a folder's JSON files, without those that our own commands write."""
    return in_natural_order([path for path in folder.iterdir() if is_json(path) and path.name not in OUR_RESULTS])


def read_json_file(path: Path) -> JsonFile:
    """Read a JSON file, which may be compressed."""
    name = path.name[: path.name.lower().rindex(".json")]
    return JsonFile(path, name, read_json(path))


def parts_and_family(
    files: Sequence[JsonFile], parse: Callable[[Any, str], Content], parts_of: Callable[[Content], Parts], source: Path
) -> tuple[Parts, Folder[Content] | None]:
    """Parse the files of `source`. Of a folder, the member with most trains stands for all, so that any has room."""
    members = []
    for file in files:
        with naming(file.path):
            members.append(parse(file.content, file.name))
    if not source.is_dir():
        return parts_of(members[0]), None
    with naming(source):
        folder = Folder(tuple(members), parts_of)
    return folder.build(folder.largest), folder
