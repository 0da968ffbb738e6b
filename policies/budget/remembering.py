"""Built-in policies are solved and calibrated once for a scenario."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, cast

from aloha_env.agents.policy_files import policy_from_bytes, policy_to_bytes
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.errors import check_calibrate
from aloha_env.scenarios.toml_files import load_task, scenario_key
from aloha_env.support.cache import cached

_P = ParamSpec("_P")


def remembered(build: Callable[_P, TablePolicy]) -> Callable[_P, TablePolicy]:
    """Keep the results on disk. The first argument of `build` is `scenario`, and the others are plain values."""

    @wraps(build)
    def look_up(*args: _P.args, **kwargs: _P.kwargs) -> TablePolicy:
        call = signature(build).bind(*args, **kwargs)
        call.apply_defaults()
        check_calibrate(call.arguments.get("calibrate"))
        scenario = call.arguments["scenario"] = load_task(call.arguments["scenario"])
        key = (build.__name__, scenario_key(scenario), call.args[1:])
        return cached(key, lambda: cast(Any, build)(*call.args), policy_to_bytes, cast(Any, policy_from_bytes))

    return look_up
