"""Slotted ALOHA over Markov fading channels, as a multi-agent reinforcement learning benchmark."""

import pkgutil
from typing import TYPE_CHECKING

import gymnasium
import pettingzoo
from gymnasium.envs.registration import WrapperSpec

# In a checkout the subpackages lie beside this folder, so look for them in the installed copy too.
__path__ = pkgutil.extend_path(__path__, __name__)

from aloha_env.agents.actors.policy import NetworkPolicy as NetworkPolicy
from aloha_env.agents.policy_files import load_policy as load_policy, save_policy as save_policy
from aloha_env.agents.tables.policy import TablePolicy as TablePolicy, tabulate as tabulate
from aloha_env.agents.tables.table import Table as Table
from aloha_env.channels.channel import Channel as Channel
from aloha_env.errors import AlohaError as AlohaError, AlohaWarning as AlohaWarning
from aloha_env.scenarios.family import Family as Family
from aloha_env.scenarios.scenario import Scenario as Scenario
from aloha_env.scenarios.toml_files import load_scenario as load_scenario
from aloha_env.scenarios.user import User as User
from aloha_env.support.exports import lazily
from aloha_env.version import __version__ as __version__

if TYPE_CHECKING:  # loaded on first use, because they bring in Numba
    from aloha_env import aloha_v0 as aloha_v0, wrappers as wrappers
    from aloha_env.dynamics.own_code import register as register

# By name only: nothing is imported until somebody makes an environment.
_FORMS = "aloha_env.benchmark.gymnasium_forms"
_OUTERMOST = (WrapperSpec("OutermostWrapper", "aloha_env.envs.gymnasium_view:OutermostWrapper", {}),)
gymnasium.register("aloha_env/SingleUser-v0", f"{_FORMS}:single_user_env", additional_wrappers=_OUTERMOST)
# Gymnasium's checker would object to a list of rewards.
gymnasium.register("aloha_env/Team-v0", f"{_FORMS}:team_env", additional_wrappers=_OUTERMOST, disable_env_checker=True)
pettingzoo.register("parallel", "aloha_env/aloha-v0", "aloha_env.aloha_v0:parallel_env")
pettingzoo.register("aec", "aloha_env/aloha-v0", "aloha_env.aloha_v0:env")

__getattr__ = lazily(__name__)
