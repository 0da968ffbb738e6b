"""Slotted ALOHA over Markov fading channels, as a multi-agent reinforcement learning benchmark."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# In a checkout the subpackages lie beside this folder, so look for them in the installed copy too.
__path__ = pkgutil.extend_path(__path__, __name__)

from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.policy_files import load_policy, save_policy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.agents.tables.tabulation import tabulate
from aloha_env.channels.channel import Channel
from aloha_env.envs.registration import register_environments
from aloha_env.errors import AlohaError, AlohaWarning
from aloha_env.scenarios.family import Family
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.scenarios.user import User
from aloha_env.version import __version__

if TYPE_CHECKING:
    from aloha_env import aloha_v0
    from aloha_env.dynamics.own_code import register

__all__ = [
    "AlohaError",
    "AlohaWarning",
    "Channel",
    "Family",
    "NetworkPolicy",
    "Scenario",
    "Table",
    "TablePolicy",
    "User",
    "__version__",
    "aloha_v0",
    "load_policy",
    "load_scenario",
    "register",
    "save_policy",
    "tabulate",
]

register_environments()


def __getattr__(name: str) -> Any:
    if name in ("aloha_v0", "wrappers"):  # loaded on first use, because they bring in Numba
        return importlib.import_module(f"{__name__}.{name}")
    if name == "register":
        return importlib.import_module("aloha_env.dynamics.own_code").register
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
