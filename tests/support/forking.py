"""Runs commands in forks of one process that has imported torch and started numba, which outlasts most commands."""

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
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

SLOW_IMPORTS = "torch", "torch._dynamo", "matplotlib.figure", "matplotlib.backends.backend_agg", "wandb"
SLOW_IMPORTS += "marl_rail.jobs.train", "marl_rail.cli.commands", "marl_rail.learners.dqn", "marl_rail.learners.ppo"
TIMEOUT = 300


@cache
def _server(site):
    # W&B is imported before any job can say this.
    environment = os.environ | {"WANDB_ERROR_REPORTING": "false"} | ({"PYTHONPATH": str(site)} if site else {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([sys.executable, __file__], **pipes, text=True, env=environment)
    atexit.register(server.communicate)
    return server


def run(target, words, site=None):
    """As `python -m target`, or `python target` for a file, in this folder and environment. `site` is an install."""
    server = _server(site)
    with TemporaryDirectory() as folder:
        outputs = [str(Path(folder, name)) for name in ("out", "err")]
        job = [str(target), list(map(str, words)), str(Path.cwd()), dict(os.environ), outputs]
        print(json.dumps(job), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        return subprocess.CompletedProcess(words, status, *(Path(path).read_text() for path in outputs))


def become(target, words, folder, environment, outputs):
    signal.alarm(TIMEOUT)
    for number, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = words
    if target.endswith(".py"):
        sys.path[0] = str(Path(target).resolve().parent)
        runpy.run_path(target, run_name="__main__")
    else:
        sys.path[0] = folder
        runpy.run_module(target, run_name="__main__", alter_sys=True)


def warm_up():
    gc.disable()
    for name in SLOW_IMPORTS:
        import_module(name)
    import_module("budgets").validate_on_few_starts()
    marl_rail = import_module("marl_rail")
    marl_rail.Simulation(marl_rail.load_railway("station"))  # the first kernel takes numba a second
    gc.freeze()  # or each fork would walk all of it at its exit
    gc.enable()


if __name__ == "__main__":
    tempfile.tempdir = tempfile.mkdtemp()
    warm_up()
    imported_folders = [path for path in Path(tempfile.tempdir).iterdir() if path.is_dir()]
    for line in sys.stdin:
        for folder in imported_folders:  # W&B makes one when it is imported, and each fork removes that at its exit
            folder.mkdir(exist_ok=True)
        if not (child := os.fork()):
            become(*json.loads(line))
            break
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    else:
        shutil.rmtree(tempfile.tempdir)
