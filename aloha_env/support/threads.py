"""The thread pool that compiled simulators share."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import joblib

from aloha_env.errors import AlohaError, whole_number
from aloha_env.support import progress

_USER_SLOTS_PER_CALL = 20_000_000  # short enough for Ctrl-C and progress bars to answer
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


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


@contextmanager
def threads_limited(threads: int) -> Iterator[None]:
    """Within this, that is the default of `thread_count`."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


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
