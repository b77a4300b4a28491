"""The shape of the package: its layers, its folders, and where kinds of railway are told apart."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from importlib import import_module

import networkx as nx
import pytest

from marl_rail.jobs.kind import kind_named
from marl_rail.kind_registry import KINDS
from missing_kinds import MISSING_KINDS
from paths import ROOT

PACKAGE = ROOT / "marl_rail"
LAYERS = [
    {"errors", "bundled", "_compile", "notices", "assumptions", "key_reads"},
    {"kind_registry"},
    {"plugins"},
    {"runtime"},
    {"railway"},
    {"formats", "sim"},
    {"observations", "render", "checking"},
    {"envs", "models"},
    {"planners"},
    {"learners", "report"},
    {"jobs"},
    {"cli", "kinds"},
]
MAY_IMPORT_BY_NAME = {"__init__.py", "kind_registry.py", "plugins.py"}
MAY_IMPORT_BY_NAME |= {"runtime/cluster.py", "kinds/flatland/driver/policy.py"}  # they import other libraries so
MAY_IMPORT_BY_NAME |= {"sim/simulation.py"}  # `observe` is the one import that runs upwards
MAY_NAME_A_KIND = {"__init__.py", "kind_registry.py"}  # the public API, and the registry

MAY_TELL_KINDS_APART = "kinds/", "jobs/kind.py", "jobs/policies.py"  # these two find a kind, and its planner
MAY_TELL_KINDS_APART += ("railway/model.py",)  # `Railway` gives one that is built without a kind its default
MAY_TELL_KINDS_APART += ("railway/mixtures.py", "sim/registry.py")  # they compare kinds, but know none
TELLING_FIELDS = {
    "railway": {"kind", "level", "problem", "operations"},
    "source": {"kind", "level", "problem", "operations"},
    "result": {"score", "arrived", "objective", "waiting_per_day"},
    "rulebook": {"description", "tick_name"},
    "measure": {"name"},
    "kind": {"name"},
}
TELLING_CLASSES = {type(kind).__name__ for kind in map(kind_named, KINDS)} | {
    kind.rulebook.__name__ for kind in map(kind_named, KINDS)
}
TELLING_CLASSES |= {"Level", "RandomLevels", "DispatchingProblem", "FreightPlan", "runs_under"}
MEASURES = {kind.measure.name for kind in map(kind_named, KINDS)}


@cache
def sources():
    return {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def module_of(path):
    return "marl_rail." + path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def imported_by(tree):
    """Imports within functions and for type checking count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    layer = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path, tree in sources().items():
        own, is_in_folder, _ = path.partition("/")
        for module in imported_by(tree) if is_in_folder else ():
            other = module.split(".")[1] if module.startswith("marl_rail.") else own
            assert other == own or other.isupper() or layer[other] < layer[own], f"{path} imports {module}"


def test_no_modules_import_each_other():
    modules = {module_of(path): tree for path, tree in sources().items() if path != "__init__.py"}
    graph = nx.DiGraph(
        (module, other) for module, tree in modules.items() for other in imported_by(tree) if other in modules
    )
    assert len(graph) > 200
    assert [knot for knot in nx.strongly_connected_components(graph) if len(knot) > 1] == []


def test_few_modules_import_by_name():
    """Otherwise an import could hide from these tests."""
    importing = {path for path, tree in sources().items() if "import_module" in ast.unparse(tree)}
    assert importing == {path for path in MAY_IMPORT_BY_NAME if path in sources()}


def test_the_core_names_no_kind():
    core = {path: ast.unparse(tree) for path, tree in sources().items() if not path.startswith("kinds/")}
    assert {path for path, code in core.items() if re.search(r"\bkinds\.[a-z]", code)} == MAY_NAME_A_KIND


@pytest.mark.parametrize("package", KINDS.values())
def test_a_kind_imports_only_the_kinds_that_it_says_it_builds_on(package):
    own = [tree for path, tree in sources().items() if module_of(path).startswith(package)]
    imported = {".".join(module.split(".")[:3]) for tree in own for module in imported_by(tree)}
    others = {module for module in imported if module.startswith("marl_rail.kinds.")} - {package}
    assert others == {KINDS[kind] for kind in getattr(import_module(package), "BUILDS_ON", ())}


@pytest.mark.needs("stations")
def test_the_station_imports_no_other_kind():
    program = (
        "import sys, marl_rail\n"
        "env = marl_rail.parallel_env('station', 'image')\n"
        "env.step(dict.fromkeys(env.reset(seed=0)[0], 1))\n"
        "print(*{name.split('.')[2] for name in sys.modules if name.startswith('marl_rail.kinds.')})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["stations"]


def test_no_two_classes_have_one_name():
    classes = (node for tree in sources().values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_no_class_makes_an_object_of_another():
    assert [path for path, tree in sources().items() if "def __new__" in ast.unparse(tree)] == []


def test_the_tests_have_the_folders_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    others = {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()}
    assert others - {f"kinds/{kind}" for kind in MISSING_KINDS} == {"project", "releases"}


def conditions(tree):
    """All expressions on which the course of the code depends. An `assert` only narrows a type."""
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.Match):
            yield node.subject
        elif isinstance(node, ast.Subscript):
            yield node.slice
        elif isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not):
            yield node
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("require", "bool", "isinstance", "issubclass"):
            yield from node.args[: 1 if ast.unparse(node.func) == "require" else 2]


def tells_kinds_apart(node, condition):
    if isinstance(node, ast.Name):
        return node.id in TELLING_CLASSES and not isinstance(condition, ast.Tuple | ast.List)
    if isinstance(node, ast.Attribute):
        owner = ast.unparse(node.value).removesuffix("()").rpartition(".")[2]
        is_key = owner == "measure" and not isinstance(condition, ast.Compare)  # as in summary[measure.name]
        return (node.attr in TELLING_FIELDS.get(owner, ()) and not is_key) or (owner, node.attr) == (
            "trains[0]",
            "itinerary",
        )
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.Constant) and side.value in MEASURES for side in (node.left, *node.comparators)
    )


def kind_checks(tree):
    return {node.lineno for test in conditions(tree) for node in ast.walk(test) if tells_kinds_apart(node, test)}


def test_the_core_does_not_tell_kinds_apart():
    found = [
        f"{path}:{line}"
        for path, tree in sources().items()
        if not path.startswith(MAY_TELL_KINDS_APART)
        for line in kind_checks(tree)
    ]
    assert found == []


@pytest.mark.needs("stations", "flatland", "circuits")
@pytest.mark.parametrize(
    "code",
    [
        "if railway.kind == 'flatland': pass",
        "name = 'a' if simulation.railway.level else 'b'",
        "arrive = not simulation.railway.operations",
        "require(railway.problem, 'needs a problem')",
        "writer = WRITERS[railway.kind]",
        "if isinstance(simulation.rulebook, Circuits): pass",
        "if runs_under(railway, (Timetable,)): pass",
        "if railway.trains[0].itinerary: pass",
        "if result.score is not None: pass",
        "if 'score' in summary: pass",
        "if measure.name == other: pass",
        "kept = [each for each in episodes if each.source.level]",
    ],
)
def test_a_check_of_the_kind_is_found(code):
    assert kind_checks(ast.parse(code)) == {1}
