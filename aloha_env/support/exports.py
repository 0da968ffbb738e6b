"""Names that a package loads on first use."""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any


def lazily(package: str) -> Callable[[str], Any]:
    """A package's `__getattr__`. It exports each `import name as name`, also those under `if TYPE_CHECKING`."""
    nodes = ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
    imports = [each for each in nodes if isinstance(each, ast.ImportFrom)]
    homes = {name.name: str(each.module) for each in imports for name in each.names if name.asname}

    def find(name: str) -> Any:
        if name == "__all__":
            return sorted(homes)
        if homes.get(name) == package:
            return importlib.import_module(f"{package}.{name}")
        if name in homes:
            return getattr(importlib.import_module(homes[name]), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
