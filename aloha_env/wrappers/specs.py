"""A wrapped Gymnasium environment keeps a `spec`, from which Minari has `gymnasium.make` build it again."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from gymnasium.envs.registration import WrapperSpec

_W = TypeVar("_W", bound=Callable[..., Any])


def in_spec(wrapper: _W) -> _W:
    """For a function of `aloha_env.wrappers` whose other arguments are plain data."""

    @wraps(wrapper)
    def apply(env: Any, *arguments: Any, **settings: Any) -> Any:
        spec = getattr(env, "spec", None)
        wrapped = wrapper(env, *arguments, **settings)
        if spec is not None:
            _, *given = inspect.signature(wrapper).bind(env, *arguments, **settings).arguments.items()
            plain = {key: np.asarray(value).tolist() for key, value in given}
            step = WrapperSpec(wrapper.__name__, f"aloha_env.wrappers:{wrapper.__name__}", plain)
            wrapped.spec = replace(spec, additional_wrappers=(*spec.additional_wrappers, step))
        return wrapped

    return cast(_W, apply)
