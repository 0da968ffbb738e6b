"""Access protocols whose memory is too large for a table, as small compiled state machines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.power_control import PowerControl, admission
from aloha_env.dynamics.layout import FEEDBACK, PREVIOUS_STATE, PREVIOUS_THRESHOLD, QUEUE, STATE
from aloha_env.dynamics.spaces import checked_observations, observation_sizes
from aloha_env.dynamics.streams import INCREMENT, RESOLUTION, high_half, low_half, scramble
from aloha_env.errors import NotApplicableError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation.closed_loop import ClosedLoopSimulator
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import inlined


@inlined
def _act(
    step: Any, rule: Any, own: Array, common: Array, user: int, seen: Array, now: int, counter: Array
) -> tuple[float, float]:
    parameters, kinds, power, going, _ = rule
    counter[0] += INCREMENT
    bits, kind, state = scramble(counter[0]), kinds[user], seen[STATE]
    ready = (seen[QUEUE] > 0) & (np.int64(low_half(bits)) < going[kind, state] * RESOLUTION)
    sent, draw = seen[PREVIOUS_STATE] >= seen[PREVIOUS_THRESHOLD], np.int64(high_half(bits)) / RESOLUTION
    if step(parameters, own, common, user, now, ready, sent, seen[FEEDBACK], draw) & ready:
        return 0.0, power[kind, state]
    return float(rule[4][kind]), 0.0


@inlined
def decide_all(
    listen: Any, step: Any, rule: Any, memory: Array, seen: Array, actions: Array, now: int, counter: Array
) -> None:
    """A protocol's `decide` for `play_slots`.

    `step(parameters, own, common, user, now, ready, sent, heard, draw)` says whether a user would send. `own` is its
    private memory, `ready` whether it has a packet and may use this channel state, `sent` and `heard` are about the
    last slot, and `draw` is uniform. `listen(parameters, common, now, heard)` keeps what every user works out from
    the common feedback; their copies would be equal, so the simulator keeps one.
    """
    width = np.int64(memory[0])
    common = memory[1 + width * len(seen) :]
    listen(rule[0], common, now, seen[0, FEEDBACK])
    for user in range(len(seen)):
        own = memory[1 + width * user : 1 + width * (user + 1)]
        actions[user, 0], actions[user, 1] = _act(step, rule, own, common, user, seen[user], now, counter)


@inlined
def no_common_memory(parameters: Array, common: Array, now: int, heard: int) -> None:
    pass


@dataclass(frozen=True)
class Machine:
    """A protocol's code: its `listen` and `step`, and the kernel that plays them. `decide_all` describes the two."""

    listen: Callable[..., None]
    step: Callable[..., bool]
    play: Callable[[Any, Any], None]


@dataclass(frozen=True, eq=False)
class CompiledProtocol:
    """A protocol with its settings for one scenario. Calling it with (scenario, user) gives that user's agent.

    Memories start at zeros. `power` and `share` are by kind of user: the power in each channel state, and the share
    of the best slots in which it may send.
    """

    scenario: Scenario
    machine: Machine
    settings: Mapping[str, float]
    own_size: int
    common_size: int
    power: list[FloatArray]
    share: FloatArray
    by_user: FloatArray
    """More parameters, which follow the settings."""

    def controlled(self, scenario: Scenario, control: PowerControl) -> "CompiledProtocol":
        first = scenario.first_of_kind
        power = [own * control.scale[user] for own, user in zip(self.power, first, strict=True)]
        return replace(self, power=power, share=self.share if control.share is None else control.share[first])

    def rule(self, scenario: Scenario) -> tuple[Array, ...]:
        if scenario.users != self.scenario.users:
            raise NotApplicableError(f"The protocol was tuned for {self.scenario}, not for {scenario}.")
        states = np.array([len(power) for power in self.power])
        power, going = np.zeros((2, len(states), states.max()))
        for kind, user in enumerate(scenario.kinds):
            power[kind, : states[kind]] = np.minimum(self.power[kind], scenario.peak_power)
            going[kind, : states[kind]] = admission(user, self.share[kind]) * (self.power[kind] > 0)
        return np.array([*self.settings.values(), *self.by_user], float), scenario.kind_of_user, power, going, states

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> ClosedLoopSimulator:
        memory = np.zeros(1 + self.own_size * scenario.num_users + self.common_size)
        memory[0] = self.own_size
        return ClosedLoopSimulator(self.machine.play, self.rule(scenario), memory, scenario, runs, seed, threads)

    def __call__(self, scenario: Scenario, user: int) -> "ProtocolAgent":
        return ProtocolAgent(self, scenario, user)


class ProtocolAgent:
    """Plays one user in a Python loop, with its own copy of the common memory."""

    def __init__(self, protocol: CompiledProtocol, scenario: Scenario, user: int) -> None:
        self._protocol, self._rule = protocol, protocol.rule(scenario)
        self._user = whole_number("user", user, 0, scenario.num_users - 1)
        self._sizes = observation_sizes(scenario, user)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Clear the memory. Call it whenever the environment is reset."""
        self._own, self._common, self._now = np.zeros(self._protocol.own_size), np.zeros(self._protocol.common_size), 0
        self._counter = np.random.PCG64(None if seed is None else [seed, self._user]).random_raw(1)

    def act(self, observation: ArrayLike) -> FloatArray:
        seen, machine = checked_observations(observation, self._sizes).astype(np.int64), self._protocol.machine
        machine.listen(self._rule[0], self._common, self._now, seen[FEEDBACK])
        action = _act(machine.step, self._rule, self._own, self._common, self._user, seen, self._now, self._counter)
        self._now += 1
        return np.array(action, np.float32)
