"""Runs commands in forks of one process that has imported torch, which takes longer than most of them do."""

import json
import os
import runpy
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from budgets import validate_on_few_starts

SLOW_IMPORTS = "torch", "torch._dynamo", "matplotlib.figure", "marl_rail.jobs.train", "marl_rail.cli.commands"
TIMEOUT = 300


def run_in(server, module, words):
    """As `python -m module`, in this folder and environment."""
    with TemporaryDirectory() as folder:
        outputs = [str(Path(folder, name)) for name in ("out", "err")]
        print(json.dumps([module, words, str(Path.cwd()), dict(os.environ), outputs]), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        return subprocess.CompletedProcess(words, status, *(Path(path).read_text() for path in outputs))


def become(module, words, folder, environment, outputs):
    signal.alarm(TIMEOUT)
    for number, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[0], sys.argv[1:] = folder, words
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    for name in SLOW_IMPORTS:
        import_module(name)
    validate_on_few_starts()
    for line in sys.stdin:
        if not (child := os.fork()):
            become(*json.loads(line))
            break
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
