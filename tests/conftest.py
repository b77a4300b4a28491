import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import forking
import remembered
from budgets import FULL_PICTURES, spare_time
from marl_rail.check import main as check_main
from missing_kinds import MISSING_KINDS, missing_for

# The tests run in two processes, and torch is very slow when its threads share cores.
os.environ["OMP_NUM_THREADS"] = "1"
# A process with a home of its own, such as a job on Ray, would compile the kernels again.
os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))

# numba makes millions of objects, and each collection of garbage would walk all that the libraries hold.
gc.set_threshold(50_000, 20, 100)

# The first example of a test may have to compile the kernel.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
spare_time()

collect_ignore = [f"kinds/{kind}" for kind in MISSING_KINDS]

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Compiling takes most of the time, and a process compiles each further kernel of a rulebook faster than its first.
# So each process begins with its own rulebooks. xdist starts the largest groups first, and the other tests reuse them.
GROUPS = {
    "benchmarks": "circuits displib displib_groups displib_properties flatland flatland_rl gate graph holding_back "
    "known_delays level_learning levels stops",
    "signalled": "signalled signalled_properties signalled_tables",
    "lines": "at_once check_schedules credit dispatcher envs kernel_properties line_methods observations planners "
    "rescheduling search simulator stations",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if missing := missing_for(item):
            item.add_marker(pytest.mark.skip(f"the kind {min(missing)} is not installed"))
        for group, files in GROUPS.items():
            if item.path.stem.removeprefix("test_") in files.split() and "command" not in item.fixturenames:
                item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.collect()  # so that pytest still hears of what fails in a finalizer
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--as-written", action="store_true", help="run the tutorials with their full budgets")
    parser.addoption(
        "--all-combinations", action="store_true", help="train every learner on every kind and observation"
    )


@pytest.fixture
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public benchmark inputs are not in ../shared")
    return SHARED


@pytest.fixture
def lines(shared):
    return shared / "data" / "lines"


@pytest.fixture
def check_schedule(lines, request):
    """The independent checker: it returns the delay of a valid schedule, and raises otherwise."""
    import runpy

    checker = SHARED / "tools" / "check_schedule.py"
    check = runpy.run_path(str(checker))["check"]

    def checked(folder, timetable, schedule):
        files = checker, *sorted(folder.glob("*.csv")), timetable, schedule
        name = request.node.nodeid, timetable
        return remembered.remembered(name, files, lambda: check(folder, timetable, schedule))

    checked.BrokenRule = check.__globals__["BrokenRule"]
    return checked


@pytest.fixture(autouse=True, scope="session")
def _remembered_folder(pytestconfig):
    os.environ[remembered.FOLDER] = str(pytestconfig.cache.mkdir("remembered"))


@pytest.fixture
def full_pictures(monkeypatch):
    monkeypatch.setenv(FULL_PICTURES, "1")


@pytest.fixture(autouse=True)
def _private_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path.parent / "wandb-home"))


@pytest.fixture(autouse=True)
def _no_wandb_variables(monkeypatch):
    for name in ("MODE", "PROJECT", "ENTITY", "NAME", "DIR", "RUN_GROUP", "RUN_ID", "SWEEP_ID"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)


@pytest.fixture
def command():
    def run(name, *words, status=0, **environment):
        module, words = f"marl_rail.{name}", list(map(str, words))
        if not environment and "PYTHONPATH" not in os.environ:  # a fork has missed them
            done = forking.run(module, words)
        else:
            done = subprocess.run(
                [sys.executable, "-m", module, *words],
                capture_output=True,
                text=True,
                env=os.environ | environment,
                timeout=forking.TIMEOUT,
            )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def in_flatland():
    """Runs flatland-rl's own Python, with marl_rail on its path."""
    root = Path(__file__).resolve().parents[1]
    python = root / ".venv-flatland" / "bin" / "python"
    if not python.exists():
        pytest.skip("flatland-rl is not installed; run `make flatland`")

    def run(*words):
        path = os.pathsep.join([str(root), str(root / "benchmarks" / "in_flatland")])
        done = forking.run_in_flatland(python, path, words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def check(capsys):
    """Runs the command in this process, requires its status, and returns all that it has printed."""

    def run(*words, status=0):
        capsys.readouterr()
        found = check_main(list(map(str, words)))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
