"""A trained Stable-Baselines3 model as a policy on the budget."""

from typing import Any

from aloha_env.policies import as_policy, scale_to_budget
from aloha_env.scenarios.scenario import Scenario


def export_policy(
    model: Any, env: Any = None, scenario: Scenario | None = None, calibrate: bool = True, effort: float = 1.0
) -> Any:
    """`as_policy`, followed by `scale_to_budget` if `calibrate`.

    `env` is the wrapped environment that the model was trained on, and defaults to the model's own. The model's
    `VecNormalize` and `VecFrameStack` apply either way. `scenario` is what the policy is for, if that differs from the
    one that the environment was made with.
    """
    policy = as_policy(model, env, scenario=scenario)
    return scale_to_budget(policy, effort=effort) if calibrate else policy
