"""Work on several cores: threads for compiled simulators, and processes for what needs the GIL too often."""

import multiprocessing
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil
from joblib.externals.loky import ProcessPoolExecutor

from aloha_env.errors import AlohaError, whole_number
from aloha_env.support import progress

_USER_SLOTS_PER_CALL = 20_000_000  # short enough for Ctrl-C and progress bars to answer
_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_R = TypeVar("_R")
_IDLE_SECONDS = 60
_PICKLES = 5  # the first protocol that keeps an array read-only, and with that its type in compiled code
_lock = threading.Lock()


def thread_count(threads: int | None = None) -> int:
    """`threads`, or else ALOHA_ENV_THREADS, or else the number of cores that this process may use."""
    if threads is not None:
        return whole_number("threads", threads, 1, 4096)
    if limit := _limit.get():
        return limit
    if setting := os.environ.get("ALOHA_ENV_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise AlohaError(f"ALOHA_ENV_THREADS must be a whole number of at least 1, not {setting!r}.")
        return int(setting)
    return joblib.cpu_count()


def threads_limited(threads: int) -> AbstractContextManager[None]:
    """Within this, that is the default of `thread_count`."""
    return progress.set_for_a_while(_limit, threads)


def run_on_threads(
    play: Callable[[int, int, int], None], runs: int, users: int, slots: int, threads: int, cost: float = 1.0
) -> None:
    """Call `play(run, slots done, slots to play)` until every run has played its slots. Runs share nothing.

    `cost` is the time of a user-slot, relative to a table's.
    """
    stride = max(int(_USER_SLOTS_PER_CALL / (users * cost)), 1)
    stopping = False
    with progress.task("Simulating", slots) as advance:

        def finish(run: int) -> None:
            for done in range(0, slots, stride):
                if not stopping:
                    play(run, done, min(stride, slots - done))
                    advance(min(stride, slots - done) / runs)

        if threads == 1 or runs * users * slots * cost < 100_000:
            for run in range(runs):
                finish(run)
            return
        with ThreadPoolExecutor(min(threads, runs)) as pool:
            try:
                list(pool.map(finish, range(runs)))
            finally:
                stopping = True


def end_with(parent: int) -> None:
    """A killed parent cannot stop its workers, so each watches for itself.

    `os.getppid` would not do: on Windows it goes on giving a dead parent's id.
    """

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def in_a_worker(workers: int, function: Callable[..., _R], *arguments: Any) -> _R:
    """Call it on copies of the arguments, in one of so many processes. Its notices are passed on.

    If that fails in any way, this process makes the call. So a killed worker only costs time.
    """
    if multiprocessing.current_process().daemon:  # which may have no children
        return function(*arguments)
    try:
        with _lock:
            pool = _pool(workers, os.getpid())
        called = pool.submit(_call, cloudpickle.dumps((function, arguments), _PICKLES))
        result, notices = pickle.loads(called.result())
    except Exception:
        result = function(*arguments)
        notices = []
    for each in notices:
        warnings.warn(each, stacklevel=2)
    return result


@lru_cache(maxsize=1)
def _pool(workers: int, parent: int) -> Any:
    """Loky starts new interpreters, which inherit no state and do not run the main script again."""
    settings = {"ALOHA_ENV_PROGRESS": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, initializer=end_with, initargs=(parent,), env=settings)


def _call(job: bytes) -> bytes:
    function, arguments = pickle.loads(job)
    with warnings.catch_warnings(record=True, action="always") as notices:
        result = function(*arguments)
    return cloudpickle.dumps((result, [each.message for each in notices]), _PICKLES)
