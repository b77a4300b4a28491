"""Run the tests in a copy of the project from which one kind of railway has been removed, with those that build on it.

python tests/support/without_kind.py circuits [PYTEST ARGUMENTS]
"""

import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from marl_rail.kind_registry import KINDS
from paths import ROOT


def copy_without(name, copy):
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    for file in filter(None, listed.split("\0")):
        (copy / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / file, copy / file)
    (copy / ".venv-flatland").symlink_to(ROOT / ".venv-flatland")
    (kind,) = (kind for kind, package in KINDS.items() if package.endswith(f".{name}"))
    registry = copy / "marl_rail" / "kind_registry.py"
    for other, package in KINDS.items():
        if kind in (other, *getattr(import_module(package), "BUILDS_ON", ())):
            shutil.rmtree(copy.joinpath(*package.split(".")))
            registry.write_text(registry.read_text().replace(f'    "{other}": "{package}",\n', ""))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        copy = Path(folder, "project")
        copy_without(sys.argv[1], copy)
        command = [sys.executable, "-m", "pytest", *sys.argv[2:]]
        sys.exit(subprocess.call(command, cwd=copy, env=os.environ | {"PYTHONPATH": str(copy)}))
