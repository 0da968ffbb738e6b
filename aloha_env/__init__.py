"""Slotted ALOHA over Markov fading channels, as a multi-agent reinforcement learning benchmark."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# In a checkout the subpackages lie beside this folder, so look for them in the installed copy too.
__path__ = pkgutil.extend_path(__path__, __name__)

from aloha_env.channel import Channel
from aloha_env.errors import AlohaError, AlohaWarning
from aloha_env.registration import register_environments
from aloha_env.scenario import Scenario, User
from aloha_env.scenario_files import load_scenario
from aloha_env.table_files import load_policy, save_policy
from aloha_env.tables import Table, TablePolicy
from aloha_env.tabulation import tabulate
from aloha_env.version import __version__

if TYPE_CHECKING:
    from aloha_env import aloha_v0

__all__ = [
    "AlohaError",
    "AlohaWarning",
    "Channel",
    "Scenario",
    "Table",
    "TablePolicy",
    "User",
    "__version__",
    "aloha_v0",
    "load_policy",
    "load_scenario",
    "save_policy",
    "tabulate",
]

register_environments()


def __getattr__(name: str) -> Any:
    if name == "aloha_v0":  # loaded on first use, because it brings in Numba
        return importlib.import_module("aloha_env.aloha_v0")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
