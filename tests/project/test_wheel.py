"""The wheel, built from the source distribution and run from an empty folder."""

import ast
import json
import os
import re
import subprocess
import sys
from importlib.metadata import Distribution, packages_distributions
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import forking
from budgets import SMALL_WORDS
from paths import ROOT

pytestmark = pytest.mark.xdist_group("wheel")  # one build for all


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT], check=True)
    install = "pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", folder / "site"
    subprocess.run([sys.executable, "-m", *install, *folder.glob("*.whl")], check=True)
    return folder / "site"


@pytest.fixture
def distribution(site):
    return Distribution.at(next(site.glob("*.dist-info")))


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}


def test_it_holds_the_package_and_its_data_under_one_name(site, distribution):
    assert {path.name for path in site.iterdir()} == {"marl_rail", f"marl_rail-{distribution.version}.dist-info"}
    data = {
        Path("data", name, path) for name in ("configs", "envs", "layouts", "models") for path in files_in(ROOT / name)
    }
    assert files_in(site / "marl_rail") == files_in(ROOT / "marl_rail") | data | {Path("py.typed")}
    assert distribution.read_text("licenses/LICENSE").startswith("MIT License")
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == distribution.version


@pytest.mark.needs("stations", "lines", "flatland")
def test_it_requires_what_it_imports_and_leaves_the_heavy_extras_out(site, distribution):
    imported = set()
    for path in site.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            imported |= {name.split(".")[0] for name in ([node.module] if isinstance(node, ast.ImportFrom) else names)}
    required = {canonicalize_name(each.name) for each in map(Requirement, distribution.requires) if not each.marker}
    providers = packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"marl_rail"}
    optional = {name for name in libraries if required.isdisjoint(map(canonicalize_name, providers.get(name, ())))}
    assert optional == {
        "flatland",
        "ortools",
        "psutil",
        "ray",
        "tensorboard",
    }  # the first only in flatland-rl's own Python


@pytest.mark.needs("stations")
def test_it_trains_and_runs_a_shipped_model_from_an_empty_folder(site, command, tmp_path):
    own = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import marl_rail.bundled as b; print(b.MODELS)"]
    assert subprocess.check_output(where, env=os.environ | own, text=True).startswith(str(site))

    words = "steps=1", "episodes=5", "compare=[station]", "rules.patience=9", "out=run"
    command("train", "obs=image", *SMALL_WORDS, *words, **own)
    assert json.loads((tmp_path / "run" / "results.json").read_text())["policies"]["station"]["success_rate"] == 1
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.needs("stations", "flatland")
def test_a_kernel_is_compiled_once_for_all_installs_of_its_code(site):
    code = (
        "import numpy as np, marl_rail.kinds.flatland.railway.moves_to_go as module; print(module.__file__);"
        "module.BackwardSearch(np.array([[1], [0]]), 9).to([0])"
    )

    def run(install):
        environment = os.environ | {"PYTHONPATH": str(install), "NUMBA_CACHE_DIR": "cache"}
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
        assert done.stdout.startswith(str(install))
        return "Compiling the simulator" in done.stderr

    assert [run(site), run(ROOT)] == [True, False]


def shortened(code):
    """A tutorial's budgets, cut to what shows that it runs."""
    code = code.replace("obs=routes", "obs=routes in_turn=true rules.patience=4 figures=[]")
    if "obs=graph" in code:  # DQN, where the other tutorials have PPO
        code = re.sub(r"minutes=[\d.]+", "steps=1 algo.envs=4 algo.warm_up=32 wandb.mode=disabled", code)
    if "env=generated " in code:
        code = code.replace("out=", "rules.patience=2 figures=[] out=").replace("size=3,4,5", "size=2,3")
        code = code.replace("seed=0,1,2,3,4", "seed=0").replace("builtin,safe", "builtin")
    code = re.sub(r"minutes=[\d.]+", "steps=1 algo.envs=4 algo.rollout=8", code).replace("seed=0,1,2,3,4", "seed=0,1")
    return re.sub(r"episodes=\d+", "episodes=2", code)


def run_as_written(language, code, site):
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": programs}
    program = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}[language]
    return [subprocess.run([*program, code], env=environment, capture_output=True, text=True)]


def run_quickly(language, code, site):
    """The shell still splits each command into its words, but a fork runs it."""
    if language == "python":
        Path("block.py").write_text(code)
        return [forking.run("block.py", [], site)]
    echo = r"""python() { printf '%s\t' "$@"; echo; }; """
    lines = subprocess.check_output(["bash", "-ec", echo + shortened(code)], text=True).splitlines()
    commands = [line.split("\t")[:-1] for line in lines]
    assert {words[0] for words in commands} == {"-m"}
    return [forking.run(module, words, site) for _, module, *words in commands]


@pytest.mark.needs("stations", "lines", "flatland", "signalled")
@pytest.mark.parametrize("page", ["tutorial.md", "planning.md", "research.md", "signalling_tutorial.md"])
def test_a_tutorial_works_in_an_empty_folder(site, page, request, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(site))
    run = run_as_written if request.config.getoption("--as-written") else run_quickly
    blocks = re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
    assert len(blocks) >= 5
    printed = ""
    for before, language, code in blocks:
        if name := re.search(r"as `([\w./]+)`:$", before):
            Path(name[1]).parent.mkdir(exist_ok=True)
            Path(name[1]).write_text(code)
        elif language == "text":
            assert set(code.splitlines()) <= set(printed.splitlines()), printed
        else:
            commands = run(language, code, site)
            print(code, printed := "".join(done.stdout for done in commands))
            assert [done.stderr for done in commands if done.returncode] == []


@pytest.mark.needs("stations")
def test_the_program_of_the_readme_works_in_an_empty_folder(site):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    (done,) = run_quickly("python", program, site)
    assert re.search("solved|deadlock|timed_out", done.stdout), done.stderr
