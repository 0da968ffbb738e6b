"""The paper's reference policy, stronger policies, calibration and the lower bound."""

from aloha_env.agents.mixing import mixed
from aloha_env.policies.bounds.central import central_optimal
from aloha_env.policies.bounds.max_weight import max_weight
from aloha_env.policies.bounds.selection import lower_bound, objective_bound
from aloha_env.policies.budget.calibration import calibrated
from aloha_env.policies.budget.scaling import scale_to_budget
from aloha_env.policies.learned.conversion import as_policy
from aloha_env.policies.paper.power_only import power_only
from aloha_env.policies.paper.reference import ReferenceAgent, reference_policy, solve
from aloha_env.policies.paper.thresholds import lcsihp_thresholds
from aloha_env.policies.shipped import evolved, ppo_features, pretrained_ppo
from aloha_env.support.exports import lazily

__all__ = [
    "ReferenceAgent",
    "as_policy",
    "calibrated",
    "central_optimal",
    "channel_holding",
    "evolved",
    "lcsihp_thresholds",
    "lower_bound",
    "max_weight",
    "mixed",
    "objective_bound",
    "power_only",
    "ppo_features",
    "pretrained_ppo",
    "reference_policy",
    "scale_to_budget",
    "solve",
]


__getattr__ = lazily(__name__, {"aloha_env.baselines.protocols.holding": "channel_holding"})
