"""For `make docs`. The pages also serve as plain files, so the site adds what they link to outside docs/."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import marl_rail

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)([^)#]+)")


def _address(path: str) -> str:
    """In the site, of a path in the repository."""
    if path == "README.md":
        return "index.md"
    return (
        path.removeprefix("docs/")
        if path.startswith("docs/")
        else f"source/{path.removesuffix('.md')}.md".replace("README", "about")
    )


def _targets(path: str, text: str) -> list[str]:
    return [posixpath.normpath(posixpath.join(posixpath.dirname(path), link)) for link in LINK.findall(text)]


def _relinked(path: str, text: str) -> str:
    targets = iter(_targets(path, text))
    return LINK.sub(
        lambda _: posixpath.relpath(_address(next(targets)), posixpath.dirname(_address(path)) or "."), text
    )


def on_files(files: Files, config: Any) -> Files:
    paths = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    for path in paths:  # it grows
        text = (ROOT / path).read_text("utf-8")
        if path.endswith(".md"):
            outside = [
                each for each in _targets(path, text) if not each.startswith("docs/") and (ROOT / each).is_file()
            ]
            paths += [each for each in dict.fromkeys(outside) if each not in paths]
        else:
            text = f"# {path}\n\n````{'python' * path.endswith('.py')}\n{text}````\n"
        if old := files.get_file_from_path(_address(path)):
            files.remove(old)
        files.append(
            File.generated(config, _address(path), content=_relinked(path, text) if path.endswith(".md") else text)
        )
    names = "".join(f"::: marl_rail.{name}\n\n" for name in marl_rail.__all__)
    note = (
        "This page is made from the docstrings. [Python API](api.md) says which arguments and attributes stay stable."
    )
    files.append(File.generated(config, "reference.md", content=f"# API reference\n\n{note}\n\n{names}"))
    return files
