"""Run independent jobs on local cores or on Ray. Both yield (index, result) as jobs finish."""

import importlib.util
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar
from unittest import mock

from joblib import Parallel, delayed, parallel_config

from aloha_env.errors import AlohaWarning, MissingExtraError
from aloha_env.scenarios.toml_files import add_classes, own_classes
from aloha_env.support.workers import end_with

_J = TypeVar("_J")
_R = TypeVar("_R")


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """For a job to hand back. The list is filled when the block ends, with each notice once."""
    notices: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=AlohaWarning) as caught:
        yield notices
    notices += dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, AlohaWarning))


def _in_worker(work: Callable[[_J], _R], index: int, job: _J, cores: int, own: list[type]) -> tuple[int, _R]:
    add_classes(own)
    os.environ["ALOHA_ENV_THREADS"] = str(cores)  # the other cores have jobs of their own
    os.environ["ALOHA_ENV_PROGRESS"] = "0"
    return index, work(job)


def _cores_of(jobs: Sequence[_J], shares: Sequence[float] | None, cores: float) -> list[int]:
    """One each, or by their shares of all the work."""
    return [1] * len(jobs) if shares is None else [max(math.ceil(share * cores - 1e-9), 1) for share in shares]


def run_locally(
    work: Callable[[_J], _R], jobs: Sequence[_J], workers: int, shares: Sequence[float] | None = None
) -> Iterator[tuple[int, _R]]:
    if min(workers, len(jobs)) <= 1:
        yield from enumerate(map(work, jobs))
        return
    # loky replaces a worker between two jobs once it has grown by 300 MB, which loading onnxruntime and Numba can do.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning, r"joblib\.")
    with parallel_config("loky", inner_max_num_threads=1, initializer=end_with, initargs=(os.getpid(),)):
        pool = Parallel(min(workers, len(jobs)), return_as="generator_unordered", batch_size=1)
        cores = _cores_of(jobs, shares, workers)
        calls = (delayed(_in_worker)(work, index, job, cores[index], own_classes()) for index, job in enumerate(jobs))
        yield from pool(calls)


def require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        raise MissingExtraError("Running on Ray", "ray")


@contextmanager
def ray_session(cpus: int | None = None) -> Iterator[Any]:
    """Yield `ray`, connected to what is running already, or to RAY_ADDRESS, or else to a private instance.

    The private one listens on 127.0.0.1 and has no dashboard or usage statistics. Ray reads the setting
    that keeps it on loopback when it is imported, so enter this before importing Ray yourself.
    """
    require_ray()
    address = os.environ.get("RAY_ADDRESS", "")
    private = not address
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if private or address.startswith(("127.0.0.1:", "localhost:")):  # else Ray looks for an outside address to use
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # despite its name, on every system
    import ray

    if ray.is_initialized():
        yield ray
        return
    if private:
        # Even with both switched off, Ray starts a dashboard process whose statistics module asks cloud
        # metadata servers where it is running. Tasks and actors do not need that process.
        with mock.patch("ray._private.node.Node.start_api_server"):
            ray.init(
                "local", num_cpus=cpus, include_dashboard=False, _node_ip_address="127.0.0.1", logging_level="error"
            )
    else:
        ray.init(logging_level="error")
    try:
        yield ray
    finally:
        ray.shutdown()


def run_on_ray(
    work: Callable[[_J], _R], jobs: Sequence[_J], workers: int, shares: Sequence[float] | None = None
) -> Iterator[tuple[int, _R]]:
    with ray_session(workers) as ray:
        machines = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        cores = [min(count, max(*machines, 1)) for count in _cores_of(jobs, shares, sum(machines))]
        remote = ray.remote(_in_worker)
        waiting = [
            remote.options(num_cpus=cores[index]).remote(work, index, job, cores[index], own_classes())
            for index, job in enumerate(jobs)
        ]
        try:
            while waiting:
                (done,), waiting = ray.wait(waiting)
                yield ray.get(done)
        finally:
            for job in waiting:
                ray.cancel(job, force=True)
