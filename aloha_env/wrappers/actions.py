"""Action spaces that learners handle well. Each is the same for all users, so they can share a network."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from aloha_env.agents.actors.encoder import from_unit_box
from aloha_env.channels.channel import number_array
from aloha_env.dynamics.fields import POWER, action_fields, in_range, observation_fields
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.wrappers.base import Transform, in_spec
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.kernels import decode_levels


def power_levels(scenario: Scenario, powers: ArrayLike | None = None) -> FloatArray:
    """0, then the given powers. The default is seven levels from K·P0 / 4 to 4·K·P0."""
    if powers is None:
        levels = np.minimum(scenario.num_users * scenario.power_budget * np.geomspace(0.25, 4, 7), scenario.peak_power)
    else:
        levels = number_array("powers", powers, 1)
        if levels.min() <= 0 or levels.max() > scenario.peak_power:
            raise AlohaError(f"powers must be above 0 and at most the peak power, {scenario.peak_power:g}.")
    return np.append(0.0, levels).astype(np.float32)


class _ActionTransform(Transform):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        inner = self.action_spaces[0]
        if not isinstance(inner, Box) or inner.low.any():
            raise AlohaError("The actions are wrapped already. Use one action wrapper, after power_only if any.")
        self._power_only = inner.shape == (1,)
        self._silent = np.array([self.scenario.users[user].channel.num_states for user in self.scenario.agents])

    def _refuse(self, actions: Array, fits: Array, allowed: str) -> None:
        if not fits.all():
            network, agent = np.argwhere(~fits)[0][:2]
            user = self.scenario.agents[agent]
            raise AlohaError(f"The action of user_{user} is {actions[network, agent]}. It must be {allowed}.")

    def _indices(self, actions: Array, sizes: int | IntArray) -> IntArray:
        fits = (actions >= 0) & (actions < sizes)
        if actions.dtype.kind == "f":
            fits &= actions == np.floor(actions)
        self._refuse(actions, fits, f"whole, at least 0 and below {sizes}")
        return actions.astype(np.intp)

    def _joined(self, threshold: Array, power: Array, *band: Array) -> Array:
        if self._power_only:
            return power[..., None]
        joint = np.empty((*power.shape, 2 + len(band)), np.float32)
        for column, values in enumerate((threshold, power, *band)):
            joint[..., column] = values
        return joint


class _Levels(_ActionTransform):
    """Action 0 waits. The others send at one of some levels of power, on each band in turn."""

    def _offer(self, powers: Array, kinds: IntArray) -> None:
        """`powers` is (kinds, channel states, 1 + levels), and `kinds` is (agents,)."""
        bands = self.scenario.bands
        self._choices = 1 + (powers.shape[2] - 1) * bands
        self._width = len(action_fields(self.scenario))
        self._decoding = (powers, kinds, self._silent, bands, observation_fields(self.scenario).column("previous_band"))
        self.action_spaces = [Discrete(self._choices) for _ in self.action_spaces]

    def actions(self, actions: Array, seen: IntArray) -> Array:
        joint = np.empty((*actions.shape, self._width), np.float32)
        chosen = actions if actions.dtype.kind == "i" else actions.astype(float)
        if not decode_levels(np.ascontiguousarray(chosen), np.ascontiguousarray(seen), *self._decoding, joint):
            self._indices(actions, self._choices)  # which names the bad action
        return joint[..., POWER:] if self._power_only else joint


class _Discrete(_Levels):
    def __init__(self, env: Any, powers: ArrayLike | None) -> None:
        super().__init__(env)
        levels = np.tile(power_levels(self.scenario, powers), (1, self._silent.max(), 1))
        self._offer(levels, np.zeros_like(self._silent))


class _MultiDiscrete(_ActionTransform):
    def __init__(self, env: Any, powers: ArrayLike | None) -> None:
        super().__init__(env)
        if self._power_only:
            raise AlohaError("The power-only task has no threshold to choose. Use discrete_actions.")
        self._powers = power_levels(self.scenario, powers)
        sizes = {"threshold": self._silent.max() + 1, "power": len(self._powers), "band": self.scenario.bands}
        self._sizes = np.array([sizes[name] for name in action_fields(self.scenario).names])
        self.action_spaces = [MultiDiscrete(self._sizes) for _ in self.action_spaces]

    def actions(self, actions: Array, seen: IntArray) -> Array:
        threshold, level, *band = np.moveaxis(self._indices(actions, self._sizes), -1, 0)
        return self._joined(np.minimum(threshold, self._silent), self._powers[level], *band)


class _Normalized(_ActionTransform):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        typical = self.scenario.num_users * self.scenario.power_budget
        self._curve = max(math.log2(self.scenario.peak_power / typical), 1.0)
        self.action_spaces = [Box(-1.0, 1.0, space.shape, np.float32) for space in self.action_spaces]

    def actions(self, actions: Array, seen: IntArray) -> Array:
        self._refuse(actions, in_range(np.abs(actions), 1.0), "within [-1, 1]")
        parts = from_unit_box(actions, self._silent, self.scenario.peak_power, self._curve, self.scenario.bands)
        return self._joined(*parts)


class _SendOrWait(_Levels):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        if not self.scenario.has_fixed_packets:
            raise NotApplicableError(
                f'send_or_wait needs packet_model = "fixed". In {self.scenario.name} no power is sure to deliver, so '
                f"use discrete_actions."
            )
        powers = np.zeros((len(self.scenario.kinds), self._silent.max(), 2), np.float32)
        for kind, user in enumerate(self.scenario.kinds):
            if not user.legacy:
                powers[kind, : user.channel.num_states, 1] = self.scenario.delivering_power(user)
        self._offer(powers, self.scenario.kind_of_user[self.scenario.agents])


@in_spec
def discrete_actions(env: Any, powers: ArrayLike | None = None) -> Any:
    """Action 0 stays silent, and action i attempts at `powers[i - 1]` whatever the channel state.

    With several bands the powers come again for each further band, and a silent user stays on its band.
    """
    return wrap(env, _Discrete(env, powers))


@in_spec
def multi_discrete_actions(env: Any, powers: ArrayLike | None = None) -> Any:
    """(threshold, power level), where level 0 is no power and level i is `powers[i - 1]`; then any band."""
    return wrap(env, _MultiDiscrete(env, powers))


@in_spec
def normalized_actions(env: Any) -> Any:
    """Actions in [-1, 1]. The thresholds get equal shares of it; power follows a curve through K·P0 at 0."""
    return wrap(env, _Normalized(env))


@in_spec
def send_or_wait(env: Any) -> Any:
    """For fixed packets: 0 waits, and 1 sends at the least power that delivers, if the peak allows that.

    With several bands, i sends on band i − 1, and a user who waits stays on its band. Under carrier sense, i only
    moves a user who is on another band there to listen.
    """
    return wrap(env, _SendOrWait(env))
