"""How this package compiles with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# Compiled code allocates nothing, so it can do without Numba's runtime and its reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: _F) -> _F:
    """An entry point from Python, cached on disk where some folder is writable.

    Kernels release the GIL and run on plain threads: Numba's own thread pool aborts after a fork.
    """
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_F, numba.njit(**_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """A small function that kernels call."""
    return cast(_F, numba.njit(forceinline=True, **_OPTIONS)(function))
