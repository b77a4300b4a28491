"""Spread work over a Ray cluster. A task carries all that it needs, so Ray can repeat it if its worker dies."""

import atexit
import hashlib
import importlib
import logging
import os
import pickle
import secrets
import shutil
import site
import socket
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from marl_rail.errors import ClusterError, InputError, require
from marl_rail.plugins import import_plugins, located
from marl_rail.runtime.cores import Job, Output, allot_cores, core_count

RETRIES = 3
CONNECT_TIMEOUT = 5  # seconds


class Cluster:
    """A cluster runs jobs on Ray's workers, which import `plugins`. `address` is as for `connect`."""

    def __init__(self, address: str, plugins: Sequence[str] = ()) -> None:
        self._ray = connect(address)
        self._plugins = tuple(located(plugins))
        self._task = self._ray.remote(num_cpus=1, max_retries=RETRIES)(_run_task)

    @property
    def cores(self) -> int:
        return max(1, int(self._ray.cluster_resources().get("CPU", 1)))

    def map(self, work: Callable[[Job], Output], jobs: Iterable[Job]) -> Iterator[Output]:
        """Start all jobs, one core each, and return their results in order."""
        # As bytes: Ray would hand arrays over read-only, and kernels write to theirs.
        serialise = self._ray.cloudpickle.dumps
        shared = self._ray.put(serialise(work))
        return self._results([self._task.remote(code_hash(), self._plugins, shared, serialise(job)) for job in jobs])

    def _results(self, tasks: list[Any]) -> Iterator[Any]:
        tasks.reverse()
        while tasks:
            with ray_errors_explained():
                result = self._ray.get(tasks.pop())
            yield pickle.loads(result)


@contextmanager
def ray_errors_explained() -> Iterator[None]:
    """Turn an error of Ray into the InputError that caused it, or else into a ClusterError."""
    try:
        yield
    except Exception as error:
        if "ray" not in sys.modules or not isinstance(error, sys.modules["ray"].exceptions.RayError):
            raise
        cause = getattr(error, "cause", None)
        if isinstance(cause, InputError):
            raise cause from None
        raise ClusterError(f"Ray could not finish the work: {str(error).strip()}") from None


@cache
def code_hash() -> str:
    """Return a hash of the package's code. States are raw memory, which a worker with other code would misread."""
    sources = (path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def join_as_worker(driver_hash: str) -> None:
    """Check that this worker has the driver's code, and keep it to the cores that Ray has given it."""
    import ray

    require(code_hash() == driver_hash, f"the Ray node {socket.gethostname()} has another version of marl_rail")
    allot_cores(max(1, int(ray.get_runtime_context().get_assigned_resources().get("CPU", 1))))


def _run_task(driver_hash: str, plugins: tuple[str, ...], work: bytes, job: bytes) -> bytes:
    from ray import cloudpickle

    join_as_worker(driver_hash)
    import_plugins(plugins)
    result: bytes = cloudpickle.dumps(_deserialised(work)(pickle.loads(job)))
    return result


@lru_cache(maxsize=1)
def _deserialised(work: bytes) -> Any:
    return pickle.loads(work)


def connect(address: str) -> Any:
    """Connect to Ray, and return its module.

    `local` starts Ray on this machine. Any other address is `auto`, HOST:PORT or ray://HOST:PORT.
    """
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        ray = importlib.import_module("ray")
    except ImportError:
        raise InputError(f"ray={address} needs the `ray` extra: pip install '.[ray]'") from None
    if ray.is_initialized():
        return ray
    if address == "local":
        _start_here(ray)
        return ray
    if address != "auto":
        _require_listener(address)
    try:
        ray.init(address, logging_level=logging.ERROR)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(f"ray={address}: {str(error).strip().splitlines()[0]}") from None
    return ray


def _require_listener(address: str) -> None:
    """Refuse an address at which nothing answers. Ray itself would try it for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host = parts.hostname
        port = parts.port
    except ValueError:
        host = port = None
    if not (host and port):
        raise InputError(f"ray={address} is none of local, auto, HOST:PORT and ray://HOST:PORT")
    try:
        socket.create_connection((host, port), CONNECT_TIMEOUT).close()
    except OSError as error:
        raise InputError(f"ray={address}: no cluster answers there: {error.strerror or error}") from None


def _start_here(ray: Any) -> None:
    """Start Ray on this machine, with a home folder of its own.

    With usage reports off, Ray still asks cloud metadata servers where it runs, unless its home holds
    ray_bootstrap_config.yaml.
    """
    # On any system this keeps Ray on loopback. Its processes read the variable on import, which this one is past.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
    home = tempfile.mkdtemp(prefix="marl_rail-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # or Ray would keep one in that home
    # Ray's workers otherwise run at a niceness of 15, and get 3% of a core that any other process wants.
    os.environ.setdefault("RAY_worker_niceness", "0")
    for_workers = {"env_vars": {"HOME": str(Path.home())}}
    with patch.dict(os.environ, HOME=home, PYTHONUSERBASE=site.getuserbase()):
        ray.init(
            "local",
            num_cpus=core_count(),
            include_dashboard=False,
            runtime_env=for_workers,
            logging_level=logging.ERROR,
        )
