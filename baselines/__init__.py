"""The paper's baselines, reconstructed from its descriptions, and two classic access schemes.

Each takes (scenario, calibrate=True, effort=1.0) and returns a `TablePolicy`. Without calibration
the power is what spends the budget when every queue is backlogged.
"""

from aloha_env.baselines.classic import p_persistent, tdma
from aloha_env.baselines.fixed_threshold import binary_scheduling, bsp, variable_rate
from aloha_env.baselines.lcsihp import lcsihp_fixed_power

__all__ = ["binary_scheduling", "bsp", "lcsihp_fixed_power", "p_persistent", "tdma", "variable_rate"]
