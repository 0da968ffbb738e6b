"""An assignment to a setting takes effect or raises, on an environment and on everything of ours around one."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from aloha_env.errors import AlohaError, notice
from aloha_env.scenarios.settings import SETTINGS

ASSIGNABLE = ("max_cycles", "power_price", "local_ratio")
FIXED = ("scenario", *SETTINGS)


class Default(int):
    """A number that the caller left open, so that the scenario may choose another."""


def fixed(name: str, source: str) -> Any:
    """A property that reads the dotted attribute `source`, and refuses another value."""

    def refuse(env: Any, value: Any) -> None:
        if value != getattr(env, name):
            how = f"{name}=..." if name not in SETTINGS else f"scenario=env.scenario.replace({name}=...)"
            raise AlohaError(f"{name} is fixed when an environment is made. Make a new one with {how}.")

    return property(attrgetter(source), refuse)


def forwarded(name: str, inner: str) -> Any:
    """A property that lives on the attribute `inner`."""
    return property(attrgetter(f"{inner}.{name}"), lambda outer, value: setattr(getattr(outer, inner), name, value))


def forward_settings(outer: type, inner: str, *more: str) -> None:
    """Make the settings of the class `outer` those of the environment in its attribute `inner`."""
    for name in (*ASSIGNABLE, *FIXED, *more):
        setattr(outer, name, forwarded(name, inner))


def check_options(options: Mapping[str, Any] | None) -> None:
    """`reset` has no options. Tools pass their own, so only one that names a setting gets a notice."""
    for key in options if isinstance(options, Mapping) else ():
        if key in ASSIGNABLE:
            notice(f"reset() ignores the option {key!r}. Assign env.{key} instead.")
        elif key in (*FIXED, "render_mode", "num_envs"):
            notice(f"reset() ignores the option {key!r}. Set it when you make the environment or its scenario.")
        elif key == "seed":
            notice("reset() ignores the option 'seed'. Call reset(seed=...) instead.")
