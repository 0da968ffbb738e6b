"""Worker processes, for long work that needs the GIL too often to gain from threads."""

import multiprocessing
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import psutil
from joblib.externals.loky import ProcessPoolExecutor

_R = TypeVar("_R")
_IDLE_SECONDS = 60
_PICKLES = 5  # the first protocol that keeps an array read-only, and with that its type in compiled code
_lock = threading.Lock()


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
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        result = function(*arguments)
    return cloudpickle.dumps((result, [each.message for each in notices]), _PICKLES)
