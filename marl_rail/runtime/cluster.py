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
from marl_rail.runtime.garbage import collect_garbage_rarely

RETRIES = 3
CONNECT_TIMEOUT = 5  # seconds
PLACING_TIMEOUT = 120  # seconds, in which all actors must have got a core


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


class Actors:
    """So many objects of a class, each in a process of its own on the cluster, with one core."""

    def __init__(self, cluster: Cluster, actor_class: type, count: int) -> None:
        self._ray = cluster._ray
        remote = self._ray.remote(num_cpus=1)(_Actor)
        made = code_hash(), cluster._plugins, self._ray.cloudpickle.dumps(actor_class)
        self._actors = [remote.remote() for _ in range(count)]
        joining = [actor.join.remote(*made) for actor in self._actors]
        try:
            _, unplaced = self._ray.wait(joining, num_returns=count, timeout=PLACING_TIMEOUT)
            if unplaced:
                raise ClusterError(f"the cluster does not have {count} free cores; lower workers")
            with ray_errors_explained():
                self._ray.get(joining)
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of each object, with that object's rank before the arguments, and return the results."""
        sent = self._ray.cloudpickle.dumps(arguments)
        calls = [actor.call.remote(method, rank, sent) for rank, actor in enumerate(self._actors)]
        results = {}
        pending = calls
        with ray_errors_explained():
            while pending:  # in the order of their arrival, since the others may wait for one that has failed
                (done,), pending = self._ray.wait(pending)
                results[done] = pickle.loads(self._ray.get(done))
        return [results[call] for call in calls]

    def close(self) -> None:
        while self._actors:
            self._ray.kill(self._actors.pop())


class _Actor:
    """The process that holds one of the objects of `Actors`."""

    def join(self, driver_hash: str, plugins: tuple[str, ...], actor_class: bytes) -> None:
        join_as_worker(driver_hash)
        import_plugins(plugins)
        self._held = pickle.loads(actor_class)()

    def call(self, method: str, rank: int, arguments: bytes) -> bytes:
        return pickle.dumps(getattr(self._held, method)(rank, *pickle.loads(arguments)))


def node_address() -> str:
    """Return the IP address under which the cluster knows this worker's machine."""
    return str(sys.modules["ray"].util.get_node_ip_address())


def interface_of(address: str) -> str | None:
    """Return the name of the network interface that has this IP address."""
    import psutil

    interfaces = psutil.net_if_addrs().items()
    return next((name for name, own in interfaces if any(each.address == address for each in own)), None)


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
    """Check that this worker has the driver's code, and keep it to the cores and GPUs that Ray has given it."""
    import ray

    require(code_hash() == driver_hash, f"the Ray node {socket.gethostname()} has another version of marl_rail")
    collect_garbage_rarely()
    allot_cores(max(1, int(ray.get_runtime_context().get_assigned_resources().get("CPU", 1))))
    if not ray.get_gpu_ids():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or every task would take the first GPU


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
