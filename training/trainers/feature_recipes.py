"""The defaults of `aloha-env train --features`. They follow from a scenario's kind, and never from its name."""

from typing import Any

import numpy as np

from aloha_env.objectives import objective_of
from aloha_env.scenarios.legacy import Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import with_short_turns


def feature_layers(tuned: dict[str, Any], scenario: Scenario | None, whole_turns: bool) -> list[dict[str, Any]]:
    """Later ones override earlier ones. `episode` and `steps` are tuned for packets of one slot."""
    if scenario is None or not scenario.has_fixed_packets:
        return [tuned["common"], tuned["exponential"]]
    settings = tuned["common"] | tuned[_kind_of(scenario)]
    played = with_short_turns(scenario) if whole_turns else scenario
    settings["whole_turns"] = whole_turns
    longer = {key: settings[key] * played.packet_slots for key in ("episode", "steps")}
    return [settings, longer]


def _kind_of(scenario: Scenario) -> str:
    objective = objective_of(scenario)
    if objective.weighs_queues:
        return "queues"
    if objective.keeps_ages:
        return "ages"
    if not objective.wants_regular_service:
        if any(isinstance(kind.legacy, Tdma) for network in scenario.networks(np.arange(32)) for kind in network.kinds):
            return "beside-tdma"
        if scenario.bands > 1:
            return "bands"
        return "unheard" if scenario.feedback == "ack" else "throughput"
    if scenario.senses and not scenario.hidden:
        return "beside-legacy" if scenario.has_legacy_users else "sensing"
    return "slotted" if scenario.is_slotted else "waits"
