"""Steps from one decision to the next. With long packets, most slots hold none."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from aloha_env.dynamics import spaces
from aloha_env.dynamics.stepping import Results
from aloha_env.dynamics.stretches import (
    AGE,
    BAD_ACTION,
    DELIVERED,
    DONE,
    GIVEN_UP,
    WAIT,
    Log,
    doubled,
    new_log,
    play_stretches,
)
from aloha_env.envs.parallel import Step
from aloha_env.envs.vector import BatchStep, numeric_actions
from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import ParallelWrapper, Stretches, Transform, VectorWrapper, inside, transforms_of, wrap
from aloha_env.wrappers.specs import in_spec


class _Deciding:
    transform: Transform

    @property
    def deciding(self) -> Array:
        """(networks, agents): who has a packet and may start."""
        base = self.transform.base
        return base.may_start & (base.batch.users["queue"][:, base.scenario.agents] > 0)


def _added(infos: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return later | {key: value + later[key] for key, value in infos.items()}


class Skipping(Transform):
    """It changes nothing that a policy would have to replay."""

    skips_slots = True


class SkippingParallel(_Deciding, ParallelWrapper):
    def step(self, actions: Mapping[str, Any]) -> Step:
        base = self.unwrapped
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        slots = 1
        others = base.before_step
        while self.env.agents and not self.deciding.any():
            base.before_step = lambda given: self._waiting(given if others is None else others(given))
            try:
                observations, more, terminations, truncations, later = self.env.step(actions)
            finally:
                base.before_step = others
            rewards = {name: reward + more[name] for name, reward in rewards.items()}
            infos = {name: _added(own, later[name]) for name, own in infos.items()}
            slots += 1
        return observations, rewards, terminations, truncations, {n: own | {"slots": slots} for n, own in infos.items()}

    def _waiting(self, actions: Mapping[str, Any]) -> dict[str, Any]:
        """Raw actions that stay silent on the last band."""
        base = self.unwrapped
        bands = base.batch.users["band"][0, base.scenario.agents]
        highs = [base.action_space(name).high for name in actions]
        return {
            name: (high[0], 0.0, band)[: len(high)] for name, high, band in zip(actions, highs, bands, strict=False)
        }


class SkippingBatch(_Deciding, VectorWrapper):
    """It plays the slots itself, and then shows them to the transforms inside, each slot as if it were a network."""

    _log: Log | None = None

    def __init__(self, env: Any, transform: Transform) -> None:
        super().__init__(env, transform)
        self._inner = list(transforms_of(env))[::-1]
        self._slots = np.zeros(env.num_envs, np.int64)

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        self._slots[:] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: ArrayLike) -> BatchStep:
        base = self.transform.base
        present = base.present
        seen = base.raw_observations()
        joint = numeric_actions(actions, self._action_shape).copy()
        joint[~present] = 0
        for transform in reversed(self._inner):
            joint = transform.actions(joint, seen)
        stretches = self._played(np.ascontiguousarray(joint, np.float64), seen, present)
        self._slots += stretches.slots
        ended = bool((self._slots >= base.max_cycles).all())

        rewards = stretches.rewards
        observations = base.raw_observations()
        infos = {key: stretches.summed(stretches.infos[key]) for key in stretches.counted}
        for transform in self._inner:
            rewards = transform.over_stretches(rewards, stretches)
            infos |= transform.infos_of_stretches(rewards, stretches, ended)
            observations = transform.observations(observations)
        infos |= {"slots": stretches.slots} | ({} if base.scenario.has_fixed_users else {"present": present})
        if ended:
            infos["final_obs"] = observations
            observations = self.reset()[0]
        if not base.scenario.has_fixed_users:
            infos["next_present"] = base.present
        return observations, stretches.summed(rewards), np.zeros_like(present), np.full(present.shape, ended), infos

    def _played(self, actions: Array, seen: Array, present: Array) -> Stretches:
        base = self.transform.base
        log = self._log or new_log(base.batch, 2 * len(seen), seen.shape)
        log.slots[:] = log.progress[:] = 0
        slots_left = np.maximum(base.max_cycles - self._slots, 0)
        while (status := play_stretches(base.batch, actions, slots_left, log)) != DONE:
            if status == BAD_ACTION:
                raise spaces.batch_error(base.scenario, actions, log.progress[0])
            log = doubled(log)
        self._log = log
        rows = log.progress[1]
        slots = log.slots.copy()
        results = Results(log.results.observations[:rows], log.results.events[:, :rows], log.results.amounts[:, :rows])
        networks = np.repeat(np.arange(len(slots)), slots)
        first_rows = (slots.cumsum() - slots)[slots > 0]
        before = np.roll(results.observations, 1, axis=0)
        before[first_rows] = seen[slots > 0]
        infos = results.infos()
        if base.scenario.gives_up:
            infos["given_up"] = log.users[GIVEN_UP, :rows][:, base.scenario.agents]
        counted = tuple(infos)
        infos["present"] = present[networks]
        if base.batch.parameters.keeps_records:
            users = log.users[:, :rows]
            ages = np.roll(users[AGE], -1, axis=0)
            ages[first_rows + slots[slots > 0] - 1] = base.ages()[slots > 0]
            infos |= {"final_waits": (users[WAIT], users[DELIVERED]), "first_ages": users[AGE], "final_ages": ages}
        return Stretches(slots, networks, first_rows, before, results.rewards, infos, counted)


@in_spec
def skip_to_decisions(env: Any) -> Any:
    """Each step plays on until some agent with a packet may start. Apply it after the wrappers that learners need.

    A step's rewards and infos are sums over its slots, and `infos["slots"]` tells how many those were. In a batch each
    network advances by itself. One that has played `max_cycles` slots stands still, with 0 slots, until all have.
    `env.deciding` tells whose actions matter.
    """
    transform = Skipping(env)
    if any(inner.skips_slots for inner in transforms_of(env)):
        raise AlohaError("The environment skips to decisions already. Apply skip_to_decisions once.")
    if transform.scenario.system != "actual":
        raise AlohaError('skip_to_decisions needs system = "actual". In the other, users send without a packet too.')
    return wrap(env, transform, SkippingParallel if isinstance(inside(env), ParallelEnv) else SkippingBatch)
