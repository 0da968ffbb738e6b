"""The power control for compiled code. It stands apart so that reading a policy file does not load Numba."""

from aloha_env.agents import power_control
from aloha_env.support.compiled import inlined

controlled_power = inlined(power_control.controlled_power)
is_admitted = inlined(power_control.is_admitted)
