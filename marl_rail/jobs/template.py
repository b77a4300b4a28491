"""Write a workbook from which a user can begin a railway of their own."""

from dataclasses import dataclass
from pathlib import Path

from marl_rail.errors import require, require_one_of
from marl_rail.formats.tables.sheets import row_sources, tables_in
from marl_rail.formats.tables.workbooks import write_workbook
from marl_rail.kind_registry import KINDS, has_module, kind_module


@dataclass
class TemplateConfig:
    kind: str = "circuits"  # the kind of railway: `circuits` or `signalled`
    out: str | None = None  # a workbook or a folder; by default `KIND.xlsx`


def template(config: TemplateConfig) -> Path:
    """Write a kind's example with a comment on every column. Its module `template` has EXAMPLE, SHEETS and COMMENTS."""
    require_one_of("kind", config.kind, [kind for kind in KINDS if has_module(kind, "template")])
    module = kind_module(config.kind, "template")
    path = Path(config.out or "").expanduser()
    path = path if path.suffix.lower() == ".xlsx" else path / f"{config.kind}.xlsx"
    require(not path.exists(), f"out={path} exists; choose another name")
    sheets: dict[str, list[list[object]]] = dict(module.SHEETS)
    for where in tables_in(module.EXAMPLE):
        sheets[where.name] = [list(map(_as_value, row)) for _, row in row_sources(where)[0].rows()]
    write_workbook(path, sheets, module.COMMENTS)
    print(f"Wrote {path}. Edit it, then run: python -m marl_rail.evaluate env={path} policy=first_come")
    return path


def _as_value(cell: str) -> object:
    """Return a cell as a number if it is one, so that a spreadsheet can compute with it."""
    if not cell.removeprefix("-").replace(".", "", 1).isdecimal():
        return cell or None
    return float(cell) if "." in cell else int(cell)
