"""No edit can leave a stale kernel in the cache. Each test runs a small package that has our `_compile`."""

import shutil
from pathlib import Path

import pytest

import forking
from marl_rail._compile import cache
from paths import ROOT

FILES = {
    "__init__": "",
    "base": """
from typing import NamedTuple
import numpy as np
from marl_rail._compile.by_reference import passed_by_reference

@passed_by_reference
class Problem(NamedTuple):
    costs: np.ndarray
""",
    "factors": "FACTOR = 1",
    "methods": """
from marl_rail._compile.jit import inline
from marl_rail.base import Problem
from marl_rail.factors import (
    FACTOR,
)

class Priced(Problem):
    def cost(self):
        return FACTOR * self.costs[0] + 0

class Itineraries(Priced):
    pass
""",
    # As planners/search/moves.py does, it calls a method whose file it does not import.
    "moves": """
from marl_rail._compile.jit import kernel

@kernel
def cost_of(problem):
    return problem.cost()
""",
}
SCRIPT = """
import numpy as np
from marl_rail.methods import Itineraries
{meanwhile}
from marl_rail.moves import cost_of
print(cost_of(Itineraries(np.array([10]))), "cached" if cost_of.stats.cache_hits else "compiled")
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "marl_rail"
    shutil.copytree(ROOT / "marl_rail" / "_compile", folder / "_compile")
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(meanwhile="", cache_folder="cache"):
    cache_path = str(Path(cache_folder).resolve())
    done = forking.run_with_numba_alone(SCRIPT.format(meanwhile=meanwhile), NUMBA_CACHE_DIR=cache_path)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_an_edited_method_is_compiled_again_although_the_kernel_does_not_import_it(package):
    assert [run(), run()] == ["10 compiled", "10 cached"]
    edit(package / "methods.py", "+ 0", "+ 1")
    assert run() == "11 compiled"
    edit(package / "factors.py", "1", "2")
    assert run() == "21 compiled"


def test_a_process_that_holds_older_code_than_the_files_leaves_nothing_in_the_cache(package):
    assert run("open('marl_rail/factors.py', 'w').write('FACTOR = 3')") == "10 compiled"
    assert run() == "30 compiled"


def test_a_kernel_with_a_class_from_outside_the_package_is_not_kept(package):
    outside = "class Itineraries(Itineraries): pass"
    assert [run(outside), run(outside)] == ["10 compiled", "10 compiled"]


@pytest.mark.parametrize("is_emptied", [True, False])
def test_a_damaged_compile_cache_counts_as_missing(package, is_emptied):
    assert run() == "10 compiled"
    (path,) = Path("cache").rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(b"" if is_emptied else content)
    assert [run(), run()] == ["10 compiled", "10 cached"]


def test_kernels_run_where_no_cache_can_be_written(package):
    Path("file").touch()
    assert run(cache_folder="file/cache") == "10 compiled"
    assert not (package / "__pycache__").exists()


@pytest.mark.parametrize(
    "statement",
    [
        "from marl_rail import leaf",
        "import marl_rail.leaf",
        "from marl_rail import (\n    other,\n    leaf,\n)",
        "def late():\n    from marl_rail.leaf import name",
    ],
)
def test_the_key_follows_every_form_of_import(tmp_path, monkeypatch, statement):
    monkeypatch.setattr(cache, "_STARTED", float("inf"))

    def digest(leaf, unrelated):
        root = tmp_path / f"{leaf}{unrelated}"
        (root / "marl_rail").mkdir(parents=True)
        files = {"top": "from marl_rail.middle import x", "middle": statement, "leaf": leaf, "unrelated": unrelated}
        for name, text in files.items():
            (root / "marl_rail" / f"{name}.py").write_text(text)
        return cache.source_digest("marl_rail.top", root)

    assert digest("a", "a") == digest("a", "b") != digest("b", "a")


@pytest.mark.needs("lines")
def test_the_searchs_kernels_are_keyed_by_the_file_of_the_problems_methods():
    from numba import typeof

    from marl_rail import Simulation, load_railway
    from marl_rail.kinds.lines.planners.search import safe_plan

    problem, _ = safe_plan(Simulation(load_railway("toy")), None)
    _, digests = cache._full_key(((typeof(problem),),))
    assert cache.source_digest("marl_rail.kinds.lines.planners.search_moves") in digests
