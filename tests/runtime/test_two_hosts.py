"""A Ray cluster of two hosts. They are network namespaces of this machine, with no route to the outside."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from marl_rail.formats.checkpoint import read_checkpoint

ADDRESSES = "10.213.0.1", "10.213.0.2"
HEAD = f"{ADDRESSES[0]}:6379"
TIMEOUT = 600  # seconds; each host may have to compile

TRAINING = """
import marl_rail.jobs.training.loop, marl_rail.train
marl_rail.jobs.training.loop.CHECKPOINT_SECONDS = 0.2
marl_rail.train.main()
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def kill_all_in(host):
    for process in ip("netns", "pids", host).split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)


@pytest.fixture
def hosts():
    pytest.importorskip("ray", reason="the ray extra is not installed")
    names = [f"rail-{secrets.token_hex(3)}" for _ in ADDRESSES]
    with ExitStack() as stack:
        try:
            for name in names:
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
                stack.callback(kill_all_in, name)
            ip("link", "add", "eth0", "netns", names[0], "type", "veth", "peer", "eth0", "netns", names[1])
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("it needs iproute2, and the right to make network namespaces")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
        yield names


@pytest.fixture
def start():
    """Starts a program on a host. Ray's home holds the file that keeps it from asking where it runs."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        own = {"HOME": home, "RAY_TMPDIR": home, "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "disabled"}
        own |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "RAY_worker_niceness": "0"}
        own |= {"RAY_health_check_period_ms": "500"}  # so that it notices a dead host sooner

        def on(host, *words):
            with Path("output").open("w") as output:
                command = ["ip", "netns", "exec", host, *words]
                return subprocess.Popen(command, env=os.environ | own, stdout=output, stderr=subprocess.STDOUT)

        yield on


def status_of(process):
    return process.wait(TIMEOUT), Path("output").read_text()


@pytest.mark.needs("stations")
def test_ppo_trains_on_two_hosts_and_resumes_after_one_has_died(hosts, start):
    ray = shutil.which("ray", path=Path(sys.executable).parent)
    roles = ["--head", "--port=6379", "--include-dashboard=false", "--no-monitor"], [f"--address={HEAD}"]
    for host, address, role in zip(hosts, ADDRESSES, roles, strict=True):
        sizes = "--num-cpus=1", "--object-store-memory=100000000", "--include-log-monitor=false"
        status, output = status_of(start(host, ray, "start", *role, f"--node-ip-address={address}", *sizes))
        assert status == 0, output

    words = "algo=ppo", "obs=vector", "algo.envs=32", "rules.patience=3", "validation.episodes=2", "episodes=2"
    words += "compare=[]", "figures=[]", "wandb.mode=disabled", f"ray={HEAD}", "out=run"
    training = start(hosts[0], sys.executable, "-c", TRAINING, *words, "steps=1000000")
    checkpoint = Path("run", "checkpoint.safetensors")
    while not (checkpoint.exists() and read_checkpoint(checkpoint).steps):
        assert training.poll() is None, Path("output").read_text()
        time.sleep(0.2)
    kill_all_in(hosts[1])
    status, output = status_of(training)
    assert status == 1, output
    assert "Training on 2 workers." in output
    assert "Go on with resume=run" in output

    steps = read_checkpoint(checkpoint).steps
    resuming = "-m", "marl_rail.train", "resume=run", f"steps={steps + 2}"
    status, output = status_of(start(hosts[0], sys.executable, *resuming))
    assert status == 0, output
    assert read_checkpoint(checkpoint).decisions == (steps + 2) * 32 * 32
    assert json.loads(Path("run/results.json").read_text())["policies"]["trained"]["episodes"] == 2
