"""Results that took long to compute, kept on disk. A damaged or unwritable cache only costs time."""

import hashlib
import importlib.util
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import platformdirs

from aloha_env.errors import AlohaError
from aloha_env.support.files import write_atomically
from aloha_env.version import __version__

_T = TypeVar("_T")
_MOST_BYTES = 2**28
_SUFFIX = ".aloha-cache"


def cache_folder() -> Path | None:
    """ALOHA_ENV_CACHE names another folder, or is empty for none."""
    chosen = os.environ.get("ALOHA_ENV_CACHE", platformdirs.user_cache_dir("aloha-env"))
    return Path(chosen).expanduser() if chosen else None


@cache
def _code() -> str:
    """The version, and a hash of the source, because a checkout changes without its version."""
    specs = [importlib.util.find_spec(f"aloha_env{name}") for name in ("", ".policies", ".baselines")]
    roots = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    sources = sorted(path.read_bytes() for root in roots for path in root.rglob("*.py"))
    return __version__ + hashlib.sha256(b"".join(sources)).hexdigest()


def cached(key: object, make: Callable[[], _T], encode: Callable[[_T], bytes], decode: Callable[[bytes], _T]) -> _T:
    """`make()`, or its result from an earlier process. `repr(key)` must tell all that it depends on.

    A result that came with a notice is not kept, so that the notice comes again.
    """
    if (folder := cache_folder()) is None:
        return make()
    path = folder / (hashlib.sha256(f"{_code()} {key!r}".encode()).hexdigest() + _SUFFIX)
    with suppress(OSError, AlohaError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return decode(stored[32:])
    with warnings.catch_warnings(record=True, action="always") as notices:
        result = make()
    for each in notices:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if not notices:
        with suppress(OSError, AlohaError):
            content = encode(result)
            write_atomically(path, hashlib.sha256(content).digest() + content)
            _prune(folder)
    return result


def _prune(folder: Path) -> None:
    size = 0
    for path in sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        if (size := size + path.stat().st_size) > _MOST_BYTES:
            path.unlink()
