"""The source files behind `module:factory`, and a hash that changes whenever a policy may act in another way."""

import ast
import hashlib
import importlib
import os
import re
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from aloha_env.agents.mixing import Mix
from aloha_env.baselines.names import PolicyLike, import_factory, looked_up, policy_kind
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.files import write_atomically


def source_files(module: str) -> dict[str, bytes]:
    """By path within the folder, for a module that has been imported. Imports inside functions count too."""
    file = Path(getattr(sys.modules[module], "__file__", None) or "")
    if file.suffix != ".py" or module.partition(".")[0] == "aloha_env":
        return {}
    folder = file.resolve().parents[module.count(".") + (file.name == "__init__.py")]
    is_installed = folder.name.endswith("-packages") or folder == Path(sysconfig.get_path("stdlib")).resolve()
    found: dict[str, bytes] = {}
    names = [module]
    for name in names:
        parts = name.split(".")
        if parts[0] == "aloha_env" or (is_installed and parts[0] != module.partition(".")[0]):
            continue
        packages = ["/".join([*parts[:depth], "__init__.py"]) for depth in range(1, len(parts) + 1)]
        for path in (*packages, "/".join(parts) + ".py"):
            if path not in found and (folder / path).is_file():
                found[path] = (folder / path).read_bytes()
                names += _imported(found[path], path.split("/")[:-1])
    return found


def _imported(source: bytes, package: list[str]) -> Iterator[str]:
    try:
        nodes = ast.walk(ast.parse(source))
    except SyntaxError:  # in a module that was never imported
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            base = [*start, *filter(None, [node.module])]
            yield from [".".join(base)] if base else []
            yield from (".".join([*base, alias.name]) for alias in node.names)


@contextmanager
def importable(files: Mapping[str, bytes], folder: Path) -> Iterator[None]:
    """For a while, import these files in place of any modules with their names."""
    tops = {path.partition("/")[0].removesuffix(".py") for path in files}

    def put_aside() -> dict[str, object]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in tops}

    for path, data in files.items():
        write_atomically(folder / path, data)
    others = put_aside()
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        put_aside()
        sys.modules.update(others)  # type: ignore[arg-type]


def can_import(factory: str) -> bool:
    """Whether the module of module:factory is there. This runs none of its code."""
    top = re.split(r"[.:]", factory)[0]
    return top in sys.modules or PathFinder.find_spec(top, [os.getcwd()]) is not None or find_spec(top) is not None


def code_of(factory: str) -> bytes:
    """What stands for module:factory in a hash: that text, and its source files."""
    import_factory(factory)
    module = factory.partition(":")[0]
    file = getattr(sys.modules[module], "__file__", None)
    own = Path(file).read_bytes() if file else b""
    files = source_files(module)
    others = [path.encode() + hashlib.sha256(data).digest() for path, data in sorted(files.items()) if data != own]
    return b"".join([factory.encode(), own, *others])


def behaviour_hash(policy: PolicyLike, scenarios: Sequence[Scenario]) -> str:
    """It covers the source files, every member of a mix, and whatever Python code reads to play these scenarios."""
    digest = hashlib.sha256()
    for part in _parts(policy, scenarios):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _parts(policy: PolicyLike, scenarios: Sequence[Scenario]) -> Iterator[bytes]:
    kind = policy_kind(policy) if isinstance(policy, str) else None
    if kind == "name":
        yield str(policy).encode()
        return
    found = looked_up(policy)
    yield code_of(str(policy)) if kind == "factory" else found.identity()
    if isinstance(found, Mix):
        yield repr((list(found.policies), found.shares, found.counts)).encode()
        for member in found.policies.values():
            yield from _parts(member, scenarios)
        return
    signatures = []
    for scenario in scenarios:
        # Its evaluation will tell what is wrong with it.
        with suppress(AlohaError), warnings.catch_warnings(action="ignore"):
            signatures.append(found.signature(scenario))
    yield from signatures
