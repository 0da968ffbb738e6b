"""What the PettingZoo and the batched environment share: arguments, state, and a checked step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.accelerators import paper_batches
from aloha_env.dynamics import spaces
from aloha_env.dynamics.batches import check_batch, restart, start_batch
from aloha_env.dynamics.state import OBSERVED, Batch
from aloha_env.dynamics.stepping import Results, observations_of, step_batch
from aloha_env.dynamics.streams import derive_seed
from aloha_env.envs.settings import check_options, fixed
from aloha_env.errors import AlohaError, real_number, whole_number
from aloha_env.scenarios.scenario import SETTINGS, Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import entry_point

DEFAULT_MAX_CYCLES = 10_000


class Networks:
    """Independent copies of one scenario that step together."""

    scenario = fixed("scenario", "_scenario")

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        max_cycles: int,
        power_price: ArrayLike | None,
        local_ratio: float,
    ) -> None:
        check_batch(scenario, count)
        self._scenario = scenario
        self._batch: Batch | None = None
        self._steppers: dict[type, tuple[Callable[..., int], tuple[Any, ...]]] = {}
        self.possible_agents = spaces.agent_names(scenario)
        self.max_cycles = max_cycles
        self.power_price = 0.5 / scenario.power_budget if power_price is None else power_price
        self.local_ratio = local_ratio
        self.state_space = spaces.state_space(scenario)
        self._shape = (count, scenario.num_users)
        self._cycles = 0
        self._seeded = False
        self._np_random: np.random.Generator | None = None

    def _adopt(self, batch: Batch) -> None:
        self._batch, self._steppers = batch, {}
        self.power_price, self.local_ratio = self._prices, self._local_ratio

    def __getstate__(self) -> dict[str, Any]:
        """With plain arrays in place of the records, which may gain fields in a later release."""
        state: dict[str, Any] = {**vars(self), "_batch": None, "_steppers": {}, "_buffers": None, "_state": None}
        if (batch := self._batch) is not None:
            state |= {"_counters": batch.counters, "_traffic_states": batch.users["traffic_state"]}
            state["_state"] = observations_of(batch)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of 0.1.0 lack some attributes, and name others without their underscore."""
        hidden, own = ("scenario", "local_ratio", "render_mode", "num_envs"), vars(self)
        own.update(_seeded=state["_state"] is not None, _np_random=None, _batch=None, _steppers={})
        own.update({f"_{name}" if name in hidden else name: value for name, value in state.items()})
        if (seen := own.pop("_state")) is not None:
            self._adopt(batch := start_batch(self.scenario, len(seen), 0))
            batch.counters[:], batch.users["traffic_state"] = own.pop("_counters"), own.pop("_traffic_states", 0)
            for name, values in zip(OBSERVED, np.moveaxis(seen, -1, 0), strict=True):
                batch.users[name] = values

    @property
    def np_random(self) -> np.random.Generator:
        """For wrappers that need randomness. `reset` seeds it, and fading and traffic never draw from it."""
        if self._np_random is None:
            self._np_random = np.random.default_rng()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator

    @property
    def local_ratio(self) -> float:
        """The share of an agent's own cost in its reward."""
        return self._local_ratio

    @local_ratio.setter
    def local_ratio(self, ratio: float) -> None:
        self._local_ratio = real_number("local_ratio", ratio, 0, 1)
        if self._batch is not None:
            network = self._batch.network._replace(local_ratio=self._local_ratio)
            self._batch, self._steppers = self._batch._replace(network=network), {}

    @property
    def max_cycles(self) -> int:
        """The number of slots after which an episode is truncated."""
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, slots: int) -> None:
        self._max_cycles = whole_number("max_cycles", slots, 1)

    @property
    def power_price(self) -> FloatArray:
        """(K,): what a unit of power costs each user, ξ. Assign one number, or one for each user."""
        return self._prices.copy()

    @power_price.setter
    def power_price(self, price: ArrayLike) -> None:
        prices, users = np.asarray(price), self.scenario.num_users
        valid = prices.dtype.kind in "iuf" and prices.shape in ((), (users,))
        if not valid or not (np.isfinite(prices) & (prices >= 0)).all():
            raise AlohaError(f"power_price must be a finite number of at least 0, or {users} of them, not {price!r}.")
        self._prices = np.full(users, prices, np.float64)
        if self._batch is not None:
            self._batch.prices[:] = self._prices

    def raw_observations(self) -> IntArray:
        """(networks, K, 5): what the users see now, whatever wrappers make of it."""
        return observations_of(self._running())

    def _running(self) -> Batch:
        if self._batch is None:
            raise RuntimeError("The environment has not started. Call reset() first.")
        return self._batch

    def _restart(self, seed: int | None, options: Mapping[str, Any] | None = None) -> IntArray:
        """Until it is seeded, each episode takes fresh entropy, so that copies of an environment part ways."""
        check_options(options)
        if seed is not None or not self._seeded:
            self._adopt(start_batch(self.scenario, self._shape[0], seed))
            self._seeded = seed is not None
            self._np_random = None if seed is None else np.random.default_rng(derive_seed("wrappers", seed))
        else:
            restart(self._running())
        self._cycles = 0
        return self.raw_observations()

    def _advance(self, actions: Array, results: Results) -> None:
        """Play one slot from contiguous (networks, K, 2) actions of 32- or 64-bit floats."""
        if (dtype := actions.dtype.type) not in self._steppers:
            kernel: Any = step_batch
            more: tuple[Any, ...] = ()
            if paper_batches.takes(self.scenario, len(actions)):
                kernel, more = paper_batches.step_in_blocks, (paper_batches.working_space(self._running()),)
            self._steppers[dtype] = entry_point(kernel, self._running(), actions, results, *more), more
        step, more = self._steppers[dtype]
        if (bad := step(self._batch, actions, results, *more)) >= 0:
            raise spaces.batch_error(self.scenario, actions, bad)
        self._cycles += 1


for _setting in SETTINGS:
    setattr(Networks, _setting, fixed(_setting, f"_scenario.{_setting}"))
