"""What tables and networks share: they are data, so they can be saved, and verified without anybody's code."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from aloha_env.agents.interface import Playable
from aloha_env.agents.sharing import donors
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_to_dict
from aloha_env.support.archives import pack
from aloha_env.support.arrays import Array, IntArray
from aloha_env.version import ENVIRONMENT_VERSION


class SavedPolicy(Playable):
    is_data = True
    scenario: Scenario
    metadata: Mapping[str, Any]

    @property
    @abstractmethod
    def has_memory(self) -> bool: ...

    @property
    @abstractmethod
    def behaviour(self) -> IntArray:
        """(K,): equal for users who act alike."""

    @abstractmethod
    def check(self, scenario: Scenario) -> None:
        """Raise unless the policy can run in `scenario` with each user in its own part."""

    @abstractmethod
    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its own keys of the header, and its arrays."""

    @property
    def policy_class(self) -> str:
        return "with memory" if self.has_memory else "memoryless"

    @property
    def sees(self) -> str:
        return "history" if self.has_memory else "observations"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        return self.behaviour[donors(self.scenario, scenario, self.behaviour)]

    def content(self) -> bytes:
        own, arrays = self._file_parts()
        about = {"environment": ENVIRONMENT_VERSION, "scenario": scenario_to_dict(self.scenario)}
        return pack("policy", {**about, **own, "metadata": dict(self.metadata)}, arrays)
