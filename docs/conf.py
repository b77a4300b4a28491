"""For `make docs`. The pages also serve as plain files, so the site's contents and its API reference are added here."""

from pathlib import Path
from typing import Any

from pygments.lexers.special import TextLexer

import marl_rail

CONTENTS = {
    "Start": "tutorial planning choose from_flatland",
    "Do a job": "research plugins teaching steering experiments presets report "
    "railways tables gtfs rescheduling signalling_tutorial",
    "Understand": "environments simulator observations learners precedence policies "
    "stations lines signalled circuits flatland flatland_stops displib architecture",
    "Look up": "commands keys features api python files words",
    "Check the results": "results published gap training unseen signalling flatland_learning speed checking",
    "Contribute": "development",
}

project = html_title = "marl_rail"
root_doc, html_theme = "README", "furo"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
include_patterns = ["README.md", "docs/*.md", "docs/*/*.md", "docs/*/*.rst", "models/*/README.md"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
html_show_copyright = html_show_sourcelink = False


def _found(app: Any, page: str) -> str:
    """Return a page's name for Sphinx, in whichever folder of docs/ it lies."""
    (path,) = (path for path in Path(app.srcdir, "docs").rglob(f"{page}.*") if path.suffix in (".md", ".rst"))
    return path.relative_to(app.srcdir).with_suffix("").as_posix()


def _complete(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        trees = {title: [_found(app, page) for page in pages.split()] for title, pages in CONTENTS.items()}
        trees["Shipped policies"] = [
            f"models/{path.parent.name}/README" for path in sorted(Path(app.srcdir).glob("models/*/README.md"))
        ]
        for title, pages in trees.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```", ""])
    elif name == "docs/reference/python":
        for each in marl_rail.__all__:
            kind = "autoclass:: {}\n   :members:" if isinstance(getattr(marl_rail, each), type) else "autofunction:: {}"
            source[0] += f"\n.. {kind.format(f'marl_rail.{each}')}\n"


def _add_index(app: Any, failure: Exception | None) -> None:
    if not failure:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _complete)
    app.connect("build-finished", _add_index)
