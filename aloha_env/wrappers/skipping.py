"""Steps from one decision to the next. With long packets, most slots hold none."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from aloha_env.accelerators import quiet_slots
from aloha_env.dynamics import fields
from aloha_env.dynamics.fields import POWER, THRESHOLD
from aloha_env.dynamics.stepping import Results
from aloha_env.envs.base import ArrayStep
from aloha_env.envs.parallel import AlohaParallelEnv
from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import Stretches, Transform, in_spec, inside, transforms_of
from aloha_env.wrappers.forms import ParallelWrapper, VectorWrapper, checked_actions, wrap
from aloha_env.wrappers.kernels import AGE, BAD_ACTION, DONE, GIVEN_UP, SERVICE, TALLY, WAIT, new_log, play_stretches

_LINEAR_WHILE_QUIET = ("queue", "throughput", "wait", "delay")  # objectives, with their dense rewards
_LOGGED_USER_SLOTS = 2**16
_LOGGED_SLOTS_OF_A_NETWORK = 8


def _counted(infos: dict[str, Any]) -> dict[str, Any]:
    """Truth values become whole numbers, so that they can be added up."""
    return {key: 1 * each if np.asarray(each).dtype == bool else each for key, each in infos.items()}


def _added(sums: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return later | {key: value + later[key] for key, value in sums.items()}


class Skipping(Transform):
    skips_slots = True


class _Stretching:
    """It plays the slots itself, and then shows them to the transforms inside, each row as if it were a network."""

    _base: Any

    @property
    def may_start(self) -> Array:
        """(networks, agents). Nobody may in a network that has played all its slots."""
        return self._base.may_start & self._goes_on()

    @property
    def deciding(self) -> Array:
        """(networks, agents): who has a packet and may start."""
        return self.may_start & (self._base.batch.users["queue"][:, self._base.scenario.agents] > 0)

    def _goes_on(self) -> Any:
        raise NotImplementedError

    def _prepare(self, env: Any) -> None:
        self._inner = list(transforms_of(env))[::-1]
        self._log: Any = None
        self._checked: object = None

    def _has_spans(self) -> bool:
        base = self._base
        if self._checked is not base.networks:
            self._checked = base.networks
            is_linear = objective_of(base.scenario).name in _LINEAR_WHILE_QUIET
            are_ready = not any(each.needs_single_slots for each in self._inner)
            self._skips = is_linear and are_ready and quiet_slots.takes(base.scenario, base.networks)
        return self._skips

    def _stretch(self, actions: Array, slots_left: IntArray) -> tuple[Array, Array, dict[str, Any]]:
        """A step's observations, and the sums of its rewards and infos."""
        seen = self._base.raw_observations()
        for transform in reversed(self._inner):
            actions = transform.actions(actions, seen)
        rewards, infos = self._play_parts(np.ascontiguousarray(actions, np.float64), seen, slots_left)
        observations = self._base.raw_observations()
        for transform in self._inner:
            observations = transform.observations(observations)
        return observations, rewards, infos

    def _play_parts(self, actions: Array, seen: IntArray, slots_left: IntArray) -> tuple[Array, dict[str, Any]]:
        """A part ends when the log is full."""
        base = self._base
        rows = max(_LOGGED_USER_SLOTS // base.scenario.num_users, _LOGGED_SLOTS_OF_A_NETWORK * len(seen))
        log = self._log = self._log or new_log(base.batch, rows, seen.shape)
        log.slots[:] = log.progress[:] = 0
        sums: dict[str, Any] = {}
        while True:
            earlier_slots = log.slots.copy()
            status = play_stretches(base.batch, actions, slots_left, log, self._has_spans())
            if status == BAD_ACTION:
                raise fields.batch_error(base.scenario, actions, log.progress[0])
            stretches, counted = self._logged(seen, earlier_slots)
            rewards = stretches.rewards
            more: dict[str, Any] = {}
            for transform in self._inner:
                rewards = transform.over_stretches(rewards, stretches)
                more |= transform.infos_of_stretches(rewards, stretches, (log.slots == slots_left).all())
            counted["rewards"] = rewards
            sums = _added(sums, {key: stretches.summed(each) for key, each in counted.items()})
            if status == DONE:
                return sums.pop("rewards"), sums | more | {"slots": log.slots.copy()}
            seen = base.raw_observations()

    def _logged(self, seen: IntArray, earlier_slots: IntArray) -> tuple[Stretches, dict[str, Array]]:
        """What the log holds, and those of its infos that a step reports."""
        base = self._base
        log = self._log
        rows = log.progress[1]
        slots = log.slots - earlier_slots
        results = Results(log.results.observations[:rows], log.results.events[:, :rows], log.results.amounts[:, :rows])
        networks = log.networks[:rows]
        first_rows = np.searchsorted(networks, np.flatnonzero(slots))
        before = np.roll(results.observations, 1, axis=0)
        before[first_rows] = seen[slots > 0]
        counted = results.infos()
        if base.scenario.gives_up:
            counted["given_up"] = log.users[GIVEN_UP, :rows][:, base.scenario.agents].astype(np.int64)
        infos = counted | {"present": base.present[networks]}
        if base.batch.parameters.keeps_records:
            users = log.users[:, :rows]
            ages = np.roll(users[AGE], -1, axis=0)
            ages[np.append(first_rows[1:], rows) - 1] = base.ages()[slots > 0]
            infos |= {"final_waits": users[[WAIT, SERVICE, TALLY]], "first_ages": users[AGE], "final_ages": ages}
        return Stretches(slots, earlier_slots, networks, log.spans[:rows], before, results.rewards, infos), counted


class SkippingParallel(_Stretching, ParallelWrapper):
    def __init__(self, env: Any, transform: Transform) -> None:
        super().__init__(env, transform)
        self._prepare(env)
        pipeline = getattr(env, "_pipeline", None)
        is_own_core = type(getattr(env, "_core", env)) is AlohaParallelEnv
        self._is_all_ours = is_own_core and not (pipeline and pipeline.users_own)

    def _goes_on(self) -> bool:
        return bool(self._base.agents)

    def empty_info(self) -> dict[str, Any]:
        return _counted(self.env.empty_info()) | {"slots": 0}

    def step_arrays(self, actions: Array) -> ArrayStep:
        base = self._base
        is_watched = base.before_step or base.render_mode or not self._is_all_ours
        if is_watched or not self._has_spans():
            return self._slot_by_slot(actions)
        flags = dict.fromkeys(base.agents, False)
        observations, rewards, infos = self._stretch(actions, np.array([base.slots_left]))
        base.count_slots(int(infos["slots"][0]))
        infos["slots"] = np.full(rewards.shape, infos["slots"][0])
        return observations, rewards, flags, dict.fromkeys(flags, not base.agents), infos

    def _slot_by_slot(self, actions: Array) -> ArrayStep:
        base = self._base
        others = base.before_step
        base.before_step = partial(self._keep_silent, others)
        try:
            observations, rewards, terminations, truncations, infos = super().step_arrays(actions)
            sums = _counted(infos)
            slots = 1
            while base.agents and not self.deciding.any():
                observations, more, terminations, truncations, infos = super().step_arrays(actions)
                rewards = rewards + more
                sums = _added(sums, infos)
                slots += 1
        finally:
            base.before_step = others
        sums["slots"] = np.full(rewards.shape, slots)
        return observations, rewards, terminations, truncations, sums

    def _keep_silent(self, then: Callable[[Array], None] | None, actions: Array) -> None:
        """Agents who have no decision stay on their band."""
        batch = self._base.batch
        waiting = np.flatnonzero(~self.deciding[0, : len(actions)])
        users = batch.users[0, self.scenario.agents[waiting]]
        actions[waiting, THRESHOLD] = batch.catalogue.kinds["states"][users["kind"]]
        actions[waiting, POWER] = 0.0
        actions[waiting, POWER + 1 :] = users["band"][:, None]
        if then is not None:
            then(actions)


class SkippingBatch(_Stretching, VectorWrapper):
    def __init__(self, env: Any, transform: Transform) -> None:
        super().__init__(env, transform)
        self._prepare(env)
        self._slots = np.zeros(env.num_envs, np.int64)

    def _goes_on(self) -> Array:
        return (self._slots < self._base.max_cycles)[:, None]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        self._slots[:] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: ArrayLike) -> ArrayStep:
        base = self._base
        present = base.present
        joint = checked_actions(actions, self._action_shape, self.transform)
        observations, rewards, infos = self._stretch(joint, np.maximum(base.max_cycles - self._slots, 0))
        self._slots += infos["slots"]
        ended = not self._goes_on().any()
        if ended:
            infos["final_obs"] = observations
            observations = self.reset()[0]
        if not base.scenario.has_fixed_users:
            infos |= {"present": present, "next_present": base.present}
        return observations, rewards, np.zeros_like(present), np.full(present.shape, ended), infos


@in_spec
def skip_to_decisions(env: Any) -> Any:
    """Each step plays on until some agent with a packet may start. Apply it after the wrappers that learners need.

    A step's rewards and infos are sums over its slots, and `infos["slots"]` tells how many those were. In a batch each
    network advances by itself. One that has played `max_cycles` slots stands still, with 0 slots, until all have.
    `env.deciding` tells whose actions matter. The others stay silent on their band.
    """
    transform = Skipping(env)
    if any(inner.skips_slots for inner in transforms_of(env)):
        raise AlohaError("The environment skips to decisions already. Apply skip_to_decisions once.")
    if transform.scenario.system != "actual":
        raise AlohaError('skip_to_decisions needs system = "actual". In the other, users send without a packet too.')
    return wrap(env, transform, SkippingParallel if isinstance(inside(env), ParallelEnv) else SkippingBatch)
