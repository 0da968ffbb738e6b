"""What the PettingZoo and the batched environment share: settings, state, and a checked step."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.accelerators import paper_batches
from aloha_env.dynamics import fields
from aloha_env.dynamics.batches import batch_of, check_batch, restart
from aloha_env.dynamics.chances import access_of
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results, observation_shape, observe_all, step_batch
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.errors import AlohaError, notice, real_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import SETTINGS
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import entry_point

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


DEFAULT_MAX_CYCLES = Default(10_000)
ArrayStep = tuple[Array, Array, Any, Any, dict[str, Any]]
"""Observations, rewards, terminations, truncations and infos, whose arrays start with (networks, agents)."""


class Networks:
    """Independent networks of one scenario that step together."""

    scenario = fixed("scenario", "_scenario")
    has_absent_agents = False
    """Whether `present` is false anywhere in this episode."""
    total_agents: int | None = None
    """For a learner with a fixed number of rows: a family's draws are then held to this many agents in all."""

    def __init__(
        self, scenario: Scenario, count: int, max_cycles: int, power_price: ArrayLike | None, local_ratio: float
    ) -> None:
        check_batch(scenario, count)
        scenario.check_objective()
        self._scenario = scenario
        self._played = scenario
        self._in_whole_turns = np.zeros(scenario.num_agents, bool)
        self._networks: Sequence[Scenario] = [scenario] * count
        self._batch: Batch | None = None
        self._steppers: dict[type, tuple[Callable[..., int], tuple[Any, ...]]] = {}
        self.possible_agents = fields.agent_names(scenario)
        self.max_cycles = scenario.episode_slots if isinstance(max_cycles, Default) else max_cycles
        default_price = objective_of(scenario).default_price(scenario.power_budget)
        self.power_price = default_price if power_price is None else power_price
        self.local_ratio = local_ratio
        self.state_space = fields.state_space(scenario)
        self._shape = (count, scenario.num_agents)
        self._cycles = 0
        self._seeded = False
        self._np_random: np.random.Generator | None = None

    def _adopt(self, batch: Batch) -> None:
        batch.users["ignores_turns"][:, self.scenario.agents] = ~self._in_whole_turns
        self._batch = batch.with_access(access_of(self.scenario, bool(self._in_whole_turns.any())))
        self._steppers = {}
        self._observer: Callable[..., None] | None = None
        self._present = batch.agents_present
        self._observation_shape = observation_shape(self.scenario, len(batch.users))
        self.has_absent_agents = not self._present.all()
        self.power_price = self._prices
        self.local_ratio = self._local_ratio

    def __getstate__(self) -> dict[str, Any]:
        """Without compiled code and its addresses, which are a process's own."""
        state: dict[str, Any] = {**vars(self), "_batch": None, "_steppers": {}, "_observer": None, "_buffers": None}
        return state | {"_episode": self._batch and self._batch.episode()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if episode := vars(self).pop("_episode"):
            self.start(self._networks, start_counters(0, self._shape[0]))
            for own, saved in zip(self.batch.episode(), episode, strict=True):
                own[...] = saved

    @property
    def batch(self) -> Batch:
        """The records themselves, for a front end that keeps the state."""
        if self._batch is None:
            raise RuntimeError("The environment has not started. Call reset() first.")
        return self._batch

    @property
    def has_started(self) -> bool:
        return self._batch is not None

    @property
    def has_ended(self) -> bool:
        return self._cycles >= self._max_cycles

    def start(self, networks: Sequence[Scenario], counters: Array) -> None:
        """What `reset` comes down to: begin these networks on these random streams."""
        self._networks = networks
        self._adopt(self._new_batch(counters))

    def _new_batch(self, counters: Array) -> Batch:
        played = self._played
        networks = played.networks(counters) if played.has_fixed_users else self._networks
        return batch_of(played, networks, counters, rewarded=True)

    @property
    def played_scenario(self) -> Scenario:
        """The `scenario`, unless `wrappers.ready_to_learn` has made its queues quick."""
        return self._played

    @property
    def has_quick_queues(self) -> bool:
        return self._played is not self._scenario

    def play_in_place(self, scenario: Scenario) -> None:
        """From now on, play a copy of its `scenario` that differs in the length of its slot alone."""
        if scenario is self._played:
            return
        self._played = scenario
        if (running := self._batch) is not None:
            other = self._new_batch(running.counters.copy())
            self._adopt(running._replace(parameters=other.parameters, catalogue=other.catalogue))

    @property
    def networks(self) -> Sequence[Scenario]:
        """What a family drew for this episode. It is for a critic or a reward, and never for an agent."""
        _ = self.batch  # which raises before the first reset
        return self._networks

    def ages(self) -> IntArray:
        """(networks, K), with legacy users, and 0 for absent ones. They are kept only if the objective is the age."""
        return (self.batch.clocks[:, None] - self.batch.records["newest"]) * self.batch.users["present"]

    @property
    def present(self) -> Array:
        """(networks, agents): who takes part in this episode. In a family some do not."""
        _ = self.batch  # which raises before the first reset
        return self._present.copy()

    @property
    def may_start(self) -> Array:
        """(networks, agents): whose next action has an effect. It follows from each agent's own observation."""
        return self.batch.users["may_start"][:, self.scenario.agents] & self._present

    @property
    def switched_on(self) -> Array:
        """(networks, agents). Under `start_spread`, an agent's memory should start when this turns true."""
        return (self.batch.users["off_for"][:, self.scenario.agents] == 0) & self._present

    def _given_up(self) -> IntArray:
        """(networks, agents): the packets of the last slot."""
        return self.batch.users["given_up"][:, self.scenario.agents].astype(np.int64)

    def _infos_of(self, results: Results) -> dict[str, Any]:
        infos = results.infos()
        if self._scenario.gives_up:
            infos["given_up"] = self._given_up()
        return infos

    def keep_to_whole_turns(self, agents: ArrayLike) -> None:
        """From now on, the agents of this mask may start only when a turn begins."""
        self._in_whole_turns = np.full(self.scenario.num_agents, agents)
        if self._batch is not None:
            self._adopt(self._batch)

    def waits(self) -> tuple[Array, Array, Array]:
        """(networks, K): each user's wait in the last slot, its expected deliveries, and its objective's tally."""
        batch = self.batch
        return batch.records["wait"].copy(), batch.users["service"].copy(), batch.records["tally"].copy()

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
        self._set_parameters(local_ratio=self._local_ratio)

    def keep_records(self) -> None:
        """Call it after a reset, to keep the users' records in this episode even if no reward reads them."""
        self._set_parameters(keeps_records=True)

    def _set_parameters(self, **values: Any) -> None:
        if self._batch is not None:
            self._batch = self._batch._replace(parameters=self._batch.parameters._replace(**values))
            self._steppers = {}

    @property
    def max_cycles(self) -> int:
        """The number of slots after which an episode is truncated."""
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, slots: int) -> None:
        self._max_cycles = whole_number("max_cycles", slots, 1)

    @property
    def power_price(self) -> FloatArray:
        """(agents,): what a unit of power costs each, ξ. Assign one number, or one for each agent."""
        return self._prices.copy()

    @power_price.setter
    def power_price(self, price: ArrayLike) -> None:
        prices = np.asarray(price)
        users = self.scenario.num_agents
        valid = prices.dtype.kind in "iuf" and prices.shape in ((), (users,))
        if not valid or not (np.isfinite(prices) & (prices >= 0)).all():
            raise AlohaError(f"power_price must be a finite number of at least 0, or {users} of them, not {price!r}.")
        self._prices = np.full(users, prices, np.float64)
        if self._batch is not None:
            self._batch.prices[self.scenario.agents] = self._prices

    def raw_observations(self) -> IntArray:
        """(networks, agents, ...): what they see now, whatever wrappers make of it."""
        batch = self.batch
        observations = np.empty(self._observation_shape, np.int64)
        if self._observer is None:
            self._observer = entry_point(observe_all, batch.users, batch.parameters, observations)
        self._observer(batch.users, batch.parameters, observations)
        return observations

    def _restart(self, seed: int | None, options: Mapping[str, Any] | None = None) -> IntArray:
        """Until it is seeded, each episode takes fresh entropy, so that copies of an environment part ways."""
        check_options(options)
        if seed is not None or not self._seeded:
            self._draw(start_counters(seed, self._shape[0]))
            self._seeded = seed is not None
            self._np_random = None if seed is None else np.random.default_rng(derive_seed("wrappers", seed))
        elif not self.scenario.has_fixed_users:  # a fixed network has one draw, so its records can stay
            self._draw(self.batch.counters)
        else:
            restart(self.batch)
        self._cycles = 0
        return self.raw_observations()

    def _draw(self, counters: Array) -> None:
        self.start(with_total(self.scenario, counters, self.total_agents), counters)

    def _advance(self, actions: Array, results: Results) -> None:
        """Play one slot from contiguous (networks, agents, ...) actions of 32- or 64-bit floats."""
        if (dtype := actions.dtype.type) not in self._steppers:
            kernel: Any = step_batch
            more: tuple[Any, ...] = ()
            if paper_batches.takes(self._played, len(actions)) and not self.batch.parameters.keeps_records:
                kernel = paper_batches.step_in_blocks
                more = (paper_batches.working_space(self.batch),)
            self._steppers[dtype] = entry_point(kernel, self.batch, actions, results, *more), more
        step, more = self._steppers[dtype]
        if (bad := step(self._batch, actions, results, *more)) >= 0:
            raise fields.batch_error(self.scenario, actions, bad)
        self._cycles += 1


for _setting in SETTINGS:
    setattr(Networks, _setting, fixed(_setting, f"_scenario.{_setting}"))


def typical_total(scenario: Scenario, networks: int) -> int:
    """A number of agents that so many draws can have, and that is close to their mean."""
    sizes = np.array([network.num_agents for network in scenario.networks(np.arange(max(networks, 512)))])
    totals = np.random.default_rng(0).choice(sizes, (64, networks)).sum(axis=1)
    return int(totals[np.abs(totals - networks * sizes.mean()).argmin()])


def with_total(scenario: Scenario, counters: Array, total: int | None) -> Sequence[Scenario]:
    """The networks of these streams. Some are drawn again, until they have `total` agents if that is given."""
    networks = list(scenario.networks(counters))
    if total is None:
        return networks
    random = np.random.default_rng(counters)
    excess = sum(network.num_agents for network in networks) - total
    while excess:
        place = random.integers(len(networks))
        (other,) = scenario.networks(random.integers(2**63, size=1))
        changed = excess + other.num_agents - networks[place].num_agents
        if abs(changed) <= abs(excess) or random.random() < 0.01:  # a step away leads out of dead ends
            networks[place] = other
            excess = changed
    return networks
