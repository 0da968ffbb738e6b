"""What the JAX form calls back to: a batched environment that is loaded from arrays, and keeps nothing of its own."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import transforms_of
from aloha_env.wrappers.observations import Features, Memory

INFOS = ("attempt", "decoded", "power_spent", "arrival", "drop", "departure")


def infos_of(scenario: Scenario) -> tuple[str, ...]:
    return (*INFOS, "given_up") if scenario.gives_up else INFOS


class Packed(NamedTuple):
    """Each array starts with an axis of networks. JAX has 32-bit numbers, so records travel as words."""

    words: Any
    """A list, in the order of `_Networks._state`."""
    observations: Any
    present: Any
    may_start: Any

    @property
    def arrays(self) -> list[Array]:
        return [*self.words, self.observations, self.present, self.may_start]


class Host:
    """`make_env(networks)` gives a wrapped batch that never ends an episode."""

    def __init__(self, make_env: Callable[[int], Any]) -> None:
        self._make_env = make_env
        self._idle: dict[int, list[_Networks]] = {}
        self._lock = threading.Lock()

    @contextmanager
    def _lent(self, count: int) -> Iterator["_Networks"]:
        """JAX may call from several threads at once."""
        with self._lock:
            idle = self._idle.setdefault(count, [])
            networks = idle.pop() if idle else _Networks(self._make_env(count))
        try:
            yield networks
        finally:
            idle.append(networks)

    def example(self) -> Packed:
        with self._lent(1) as networks:
            return networks.start(np.zeros(1, np.uint64))

    def start(self, out: Packed, streams: Array) -> None:
        """Fill `out` from (networks, 2) words, which are the state of each one's random stream."""
        with self._lent(len(streams)) as networks:
            _copy(networks.start(np.ascontiguousarray(streams).view(np.uint64)[:, 0]), out)

    def step(self, out: tuple[Packed, Array], words: Sequence[Array], actions: Array, restarts: Array) -> None:
        """The second of `out` is (networks, 1 + infos, agents): the rewards, and then `infos_of`."""
        after, results = out
        with self._lent(len(actions)) as networks:
            networks.load(words)
            observations, results[:, 0], _, _, infos = networks.env.step(actions)
            for index, key in enumerate(infos_of(networks.env.scenario), 1):
                results[:, index] = infos[key]
            _copy(networks.packed(observations), after)
            if restarts.any():
                _copy(networks.start(networks.streams, restarts), after, restarts)


def _copy(source: Packed, out: Packed, networks: Any = ...) -> None:
    for given, filled in zip(source.arrays, out.arrays, strict=True):
        filled[networks] = given[networks]


class _Networks:
    def __init__(self, env: Any) -> None:
        self.env = env
        self._base = env.unwrapped
        self._draws_networks = not env.scenario.has_fixed_users
        self._transforms = list(transforms_of(env))[::-1]
        self._memories = [each for each in self._transforms if isinstance(each, Memory | Features)]
        self.start(np.zeros(env.num_envs, np.uint64))

    @property
    def streams(self) -> Array:
        return self._base.batch.counters.copy()

    def _words(self, *arrays: Array) -> list[Array]:
        return [array.reshape(len(array), -1).view(np.uint32) for array in arrays if array.size]

    def _state(self) -> list[Array]:
        """(networks, ...) views of all that an episode keeps."""
        return self._records + self._words(*(each.values for each in self._memories))

    def packed(self, observations: Array) -> Packed:
        """Views, which last until the next call."""
        return Packed(self._state(), observations, self._present, self._base.may_start)

    def start(self, streams: Array, wanted: Any = True) -> Packed:
        base = self._base
        self._draws: Array = streams.copy() if wanted is True else np.where(wanted, streams, self._draws)
        base.start(self._networks(), streams.copy())
        batch = base.batch
        draws = (self._draws,) if self._draws_networks else ()
        is_shared = base.scenario.shared_keys or batch.parameters.keeps_records
        shared = (batch.legacy_states, batch.clocks, batch.records, batch.arrival_slots) if is_shared else ()
        held = () if base.scenario.is_slotted else (batch.held,)
        self._records = self._words(*draws, batch.counters, batch.users, *shared, *held)
        self._present = base.present
        observations = base.raw_observations()
        for transform in self._transforms:
            transform.restart()
            observations = transform.observations(observations)
        return self.packed(observations)

    def _networks(self) -> list[Scenario]:
        """A family draws each from the stream that it started on."""
        scenario = self._base.scenario
        if not self._draws_networks:
            return [scenario] * len(self._draws)
        return [_drawn(scenario, draw) for draw in self._draws.tolist()]

    def load(self, words: Sequence[Array]) -> None:
        base = self._base
        kinds = None
        if self._draws_networks:
            draws = np.ascontiguousarray(words[0]).view(np.uint64)[:, 0]
            if not np.array_equal(draws, self._draws):
                self.start(draws)
            kinds = base.batch.users["kind"].copy()  # which are numbered anew in each batch
        for part, given in zip(self._state(), words, strict=True):
            part[:] = given
        if kinds is not None:
            base.batch.users["kind"] = kinds
        for transform in self._transforms:
            if transform not in self._memories:
                transform.restart()  # a reward may keep a copy of the state


@lru_cache(maxsize=8192)
def _drawn(family: Scenario, stream: int) -> Scenario:
    return family.networks(np.array([stream], np.uint64))[0]
