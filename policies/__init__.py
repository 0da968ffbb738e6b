"""The paper's reference policy, stronger policies, calibration and the lower bound."""

from aloha_env.policies.bound import lower_bound
from aloha_env.policies.calibration import calibrated
from aloha_env.policies.holding import channel_holding
from aloha_env.policies.max_weight import max_weight
from aloha_env.policies.power_only import power_only
from aloha_env.policies.reference import ReferenceAgent, reference_policy, solve
from aloha_env.policies.shipped import pretrained_ppo
from aloha_env.policies.thresholds import lcsihp_thresholds

__all__ = [
    "ReferenceAgent",
    "calibrated",
    "channel_holding",
    "lcsihp_thresholds",
    "lower_bound",
    "max_weight",
    "power_only",
    "pretrained_ppo",
    "reference_policy",
    "solve",
]
