"""What the PettingZoo and the batched environment share: arguments, state, and a checked step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.dynamics import spaces
from aloha_env.dynamics.blocks import block_space, step_in_blocks, suits_blocks
from aloha_env.dynamics.scenario_arrays import compile_scenario
from aloha_env.dynamics.stepping import (
    NetworkState,
    check_batch,
    flat_model,
    flat_world,
    reset_networks,
    start_networks,
    step_general_networks,
    step_networks,
)
from aloha_env.dynamics.streams import derive_seed
from aloha_env.envs.settings import check_options, fixed
from aloha_env.errors import AlohaError, real_number, whole_number
from aloha_env.scenarios.scenario import SETTINGS, Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray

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
        self.possible_agents = spaces.agent_names(scenario)
        self.max_cycles = max_cycles
        self.power_price = 0.5 / scenario.power_budget if power_price is None else power_price
        self.local_ratio = local_ratio
        self.state_space = spaces.state_space(scenario)
        self._shape = (count, scenario.num_users)
        self._state: IntArray | None = None
        self._counters = np.empty(0, np.uint64)
        self._traffic_states = np.zeros(self._shape)
        self._prepare_kernel()
        self._cycles = 0
        self._seeded = False
        self._np_random: np.random.Generator | None = None

    def _prepare_kernel(self) -> None:
        """What each step passes on unchanged. These are views, so a copy makes its own."""
        self._kernel = step_networks if self.scenario.is_papers_model else step_general_networks
        self._model = flat_model(self.scenario)
        if suits_blocks(self.scenario, self._shape[0]):
            self._kernel, self._model = step_in_blocks, (*self._model, *block_space(self.scenario))
        self._world = None if self._state is None else flat_world(self._network_state())
        self._slot: tuple[Any, ...] | None = None

    def _network_state(self) -> NetworkState:
        return NetworkState(self._running(), self._counters, self._traffic_states)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_kernel", "_model", "_world", "_slot")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of 0.1.0 lack some attributes, and name others without their underscore."""
        hidden = ("scenario", "local_ratio", "render_mode", "num_envs")
        vars(self).update(
            _seeded=state["_state"] is not None, _np_random=None, _traffic_states=np.zeros(state["_shape"])
        )
        vars(self).update({f"_{name}" if name in hidden else name: value for name, value in state.items()})
        self._prepare_kernel()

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

    def raw_observations(self) -> IntArray:
        """(networks, K, 5): what the users see now, whatever wrappers make of it."""
        return self._running().copy()

    def _running(self) -> IntArray:
        if self._state is None:
            raise RuntimeError("The environment has not started. Call reset() first.")
        return self._state

    def _restart(self, seed: int | None, options: Mapping[str, Any] | None = None) -> IntArray:
        """Until it is seeded, each episode takes fresh entropy, so that copies of an environment part ways."""
        check_options(options)
        if seed is not None or not self._seeded:
            self._state, self._counters, self._traffic_states = start_networks(self.scenario, self._shape[0], seed)
            self._prepare_kernel()
            self._seeded = seed is not None
            self._np_random = None if seed is None else np.random.default_rng(derive_seed("wrappers", seed))
        else:
            reset_networks(*self._network_state(), *compile_scenario(self.scenario))
        self._cycles = 0
        return self.raw_observations()

    def _advance(self, actions: Array) -> tuple[Array, Array]:
        """Play one slot from (networks, K, 2) actions, and return its events and amounts."""
        events = np.empty((5, *self._shape), np.bool_)
        amounts = np.empty((3, *self._shape))
        bad = self._kernel(
            self._world, actions.ravel(), self._prices, self._local_ratio, events.ravel(), amounts.ravel(), self._model
        )
        if bad >= 0:
            raise spaces.batch_error(self.scenario, actions, bad)
        self._cycles += 1
        return events, amounts


for _setting in SETTINGS:
    setattr(Networks, _setting, fixed(_setting, f"_scenario.{_setting}"))
