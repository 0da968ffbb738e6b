"""The paper's reference policy, stronger policies, calibration and the lower bound."""

from typing import TYPE_CHECKING

from aloha_env.agents.mixing import mixed as mixed
from aloha_env.policies.bounds.central import central_optimal as central_optimal, max_weight as max_weight
from aloha_env.policies.bounds.relaxation import decentralised_bound as decentralised_bound
from aloha_env.policies.bounds.selection import lower_bound as lower_bound, objective_bound as objective_bound
from aloha_env.policies.budget.calibration import calibrated as calibrated, scale_to_budget as scale_to_budget
from aloha_env.policies.learned.conversion import as_policy as as_policy
from aloha_env.policies.paper.power_only import power_only as power_only
from aloha_env.policies.paper.reference import (
    ReferenceAgent as ReferenceAgent,
    reference_policy as reference_policy,
    solve as solve,
)
from aloha_env.policies.paper.thresholds import lcsihp_thresholds as lcsihp_thresholds
from aloha_env.policies.shipped import (
    evolved as evolved,
    ppo_features as ppo_features,
    pretrained_ppo as pretrained_ppo,
)
from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.baselines.protocols.holding import channel_holding as channel_holding


__getattr__ = lazily(__name__)
