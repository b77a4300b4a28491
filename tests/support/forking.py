"""Runs commands in forks of one process that has already imported its libraries, which outlasts most commands."""

import atexit
import gc
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
import weakref
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

SLOW_IMPORTS = "torch", "torch._dynamo", "matplotlib.figure", "matplotlib.backends.backend_agg", "wandb"
SLOW_IMPORTS += "marl_rail.jobs.train", "marl_rail.cli.commands", "marl_rail.learners.dqn", "marl_rail.learners.ppo"
SLOW_IMPORTS += "wandb.sdk.wandb_init", "plotly.offline", "marl_rail.jobs.schedule", "marl_rail.jobs.evaluate"
SLOW_IMPORTS += "marl_rail.train", "openpyxl", "wandb.sdk.wandb_run", "wandb.sdk.lib.service.service_connection"
FLATLAND_IMPORTS = "flatland.envs.rail_env", "flatland.envs.persistence", "flatland.envs.malfunction_generators"
TIMEOUT = 300


@cache
def _server(side, python=sys.executable, path=None):
    # W&B is imported before any job can say this.
    environment = os.environ | {"WANDB_ERROR_REPORTING": "false"} | ({"PYTHONPATH": str(path)} if path else {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([python, __file__, side], **pipes, text=True, env=environment)
    atexit.register(server.communicate)
    return server


def _run(server, target, words, environment):
    with TemporaryDirectory() as folder:
        outputs = [str(Path(folder, name)) for name in ("out", "err")]
        job = [str(target), list(map(str, words)), str(Path.cwd()), environment, outputs]
        print(json.dumps(job), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        return subprocess.CompletedProcess(words, status, *(Path(path).read_text() for path in outputs))


def run(target, words, site=None):
    """As `python -m target`, or `python target` for a file, in this folder and environment. `site` is an install."""
    return _run(_server("ours", path=site), target, words, dict(os.environ))


def run_in_flatland(python, path, words):
    """As `python WORDS` with this PYTHONPATH, for flatland-rl's Python."""
    target, *rest = words[1:] if words[0] == "-m" else words
    return _run(_server("flatland", str(python), path), target, rest, os.environ | {"PYTHONPATH": path})


def run_with_numba_alone(code, **environment):
    """As `python -B -c CODE`, in a process that has not imported marl_rail."""
    return _run(_server("numba"), "-c", [code], os.environ | environment)


def become(target, words, folder, environment, outputs):
    signal.alarm(TIMEOUT)
    for number, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = words
    if target == "-c":
        sys.path[0] = folder
        exec(sys.argv.pop(1), {"__name__": "__main__"})
    elif target.endswith(".py"):
        sys.path[0] = str(Path(target).resolve().parent)
        runpy.run_path(target, run_name="__main__")
    else:
        sys.path[0] = folder
        runpy.run_module(target, run_name="__main__", alter_sys=True)


def serve(job, statuses):
    """Run a job in a fork, and note the status with which Python would end."""
    try:
        become(*job)
        statuses.append(0)
    except BaseException as end:
        code = end.code if isinstance(end, SystemExit) else 1
        statuses.append(code if isinstance(code, int) else int(code is not None))
        raise


def leave_at_once(statuses):
    """End a fork after its exit handlers. Taking the modules apart would outlast most commands."""
    if statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


def warm_up():
    """Import what the commands need, and load the kernels that most of them call."""
    for name in SLOW_IMPORTS:
        import_module(name)
    learners = import_module("marl_rail.learners.registry").LEARNERS
    for name in learners.names():
        learners[name].options()  # as `train` does for every one of them
    import_module("budgets").spare_time()
    import_module("hydra.core.plugins").Plugins.instance()
    presets = import_module("marl_rail.jobs.training.presets")
    for name in presets.preset_names():
        presets.read_preset(name)
    marl_rail = import_module("marl_rail")
    for kind, env in {"stations": "station", "lines": "toy"}.items():
        if kind in import_module("missing_kinds").MISSING_KINDS:
            continue
        batch = marl_rail.batch_env(env, "vector", size=1)
        batch.step([0])
        simulation = marl_rail.Simulation(marl_rail.load_railway(env), safety=True)
        marl_rail.load_policy("safe").play_one(simulation, None)
        simulation.result()
    for finalizer in list(weakref.finalize._registry):
        finalizer.atexit = False  # or each fork would take torch's operators apart


def warm_up_flatland():
    for name in FLATLAND_IMPORTS:
        import_module(name)


def warm_up_numba():
    import_module("numba").njit(lambda: 0)()
    sys.dont_write_bytecode = True


if __name__ == "__main__":
    statuses = []
    atexit.register(leave_at_once, statuses)  # the first handler runs last
    tempfile.tempdir = tempfile.mkdtemp()
    gc.disable()
    {"ours": warm_up, "flatland": warm_up_flatland, "numba": warm_up_numba}[sys.argv[1]]()
    gc.freeze()  # or each fork would walk all of it at its exit
    gc.enable()
    imported_folders = [path for path in Path(tempfile.tempdir).iterdir() if path.is_dir()]
    for line in sys.stdin:
        for folder in imported_folders:  # W&B makes one when it is imported, and each fork removes that at its exit
            folder.mkdir(exist_ok=True)
        if not (child := os.fork()):
            serve(json.loads(line), statuses)
            break
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    else:
        shutil.rmtree(tempfile.tempdir)
        statuses.append(0)
