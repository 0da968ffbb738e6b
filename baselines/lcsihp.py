"""The paper's thresholds without its power control."""

import numpy as np

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table, require_table_fields
from aloha_env.baselines.power import on_budget, require_symmetric
from aloha_env.errors import NotApplicableError
from aloha_env.policies.budget.remembering import remembered
from aloha_env.policies.paper.phases import PhaseChain
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.scenarios.toml_files import ScenarioLike, load_task


@remembered
def lcsihp_fixed_power(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 2: LCSIHP thresholds and constant power."""
    loaded = load_task(scenario)
    loaded.require_known("lcsihp-fixed-power", "the number of users")
    require_table_fields(loaded)
    require_symmetric(loaded, "lcsihp-fixed-power")
    if loaded.has_fixed_packets and loaded.kinds[0].channel.num_states == 1:
        raise NotApplicableError(
            f"lcsihp-fixed-power does not apply to {loaded.name}: thresholds need a fading channel."
        )
    rule = threshold_rule(loaded)
    context = rule.successor[None, None]  # the context is the next threshold itself
    thresholds = np.arange(len(rule.successor)).reshape(-1, 1, 1, 1)
    share = PhaseChain(loaded, rule, kind=0).attempt_probability()

    def table(kind: int, budget: float) -> Table:
        return Table(context, thresholds, min(budget / share, loaded.peak_power))

    return on_budget(loaded, table, calibrate, effort)
