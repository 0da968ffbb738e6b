"""An access protocol with its settings and powers for one scenario, and the agents who share each band."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from aloha_env.accelerators import quiet_slots
from aloha_env.agents.compiled_agent import CompiledAgent
from aloha_env.agents.interface import Playable, checked_agent
from aloha_env.agents.power_control import PowerControl, controlled_power
from aloha_env.agents.protocols.code import ProtocolCode
from aloha_env.agents.protocols.decisions import CHOSEN, DEALT, DRAWN_EACH_TIME, DRAWN_ONCE, Setup
from aloha_env.agents.protocols.in_python import explain
from aloha_env.dynamics.chances import access_of
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.loops.closed_loop import ClosedLoop, PolicyState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.zones import zones_unchecked
from aloha_env.support import limits
from aloha_env.support.arrays import Array, Flag, FloatArray, IntArray, Long, Short, frozen, record_type

_MUST_MATCH = ("users", "bands", "is_known")


class Member:
    """One agent of a band group."""

    kind: Short  # its row of the powers
    band: Short  # if it is dealt one
    user: Long  # its index in its group
    users: Long
    listens: Flag  # whether it keeps up the common memory that it reads
    common_start: Long
    common_end: Long
    prepared_start: Long
    prepared_end: Long


class BandGroup(NamedTuple):
    """Agents who run one copy of a protocol."""

    users: IntArray
    network: Scenario
    """Of them alone."""


def band_mode(scenario: Scenario, wanted: object) -> int:
    """For the `bands` of a `@protocol`. Dealing agents out needs their indices."""
    if scenario.bands == 1:
        return DEALT
    if wanted == "split":
        return DEALT if scenario.is_known else DRAWN_ONCE
    return DRAWN_EACH_TIME if wanted == "random" else CHOSEN


def band_groups(scenario: Scenario, mode: int) -> list[BandGroup]:
    """Dealt agents go to the bands in turn, and form a group on each. No group is larger than the first."""
    is_one_group_already = scenario.bands == 1 and not scenario.has_legacy_users
    if is_one_group_already or not scenario.is_known:
        return [BandGroup(scenario.agents, scenario)]
    return _split(scenario, mode)


@lru_cache(maxsize=16)
def _split(scenario: Scenario, mode: int) -> list[BandGroup]:
    count = min(scenario.bands, scenario.num_agents) if mode == DEALT else 1
    settings = {"bands": 1 if mode == DEALT else scenario.bands, "peak_power": scenario.peak_power}
    groups = [scenario.agents[band::count] for band in range(count)]
    with zones_unchecked():
        return [BandGroup(own, scenario.replace(users=[scenario.users[k] for k in own], **settings)) for own in groups]


def members_of(scenario: Scenario, mode: int, common_sizes: Sequence[int], prepared: Sequence[FloatArray]) -> Array:
    """(K,) of `Member`. The last two arguments are by group, and the groups' prepared numbers lie end to end."""
    members = np.zeros(scenario.num_users, record_type(Member))
    members["kind"] = scenario.kind_of_user
    shares_common_memory = hear_the_same(scenario, mode)
    common_start = prepared_start = 0
    for band, group in enumerate(band_groups(scenario, mode)):
        indices = np.arange(len(group.users))
        copy_of_member = np.zeros_like(indices) if shares_common_memory else indices
        starts = common_start + common_sizes[band] * copy_of_member
        columns = {
            "band": band,
            "user": indices if scenario.is_known else 0,
            "users": len(indices) if scenario.is_known else 1,
            "listens": indices == copy_of_member,
            "common_start": starts,
            "common_end": starts + common_sizes[band],
            "prepared_start": prepared_start,
            "prepared_end": prepared_start + len(prepared[band]),
        }
        for name, values in columns.items():
            members[name][group.users] = values
        common_start = int(starts[-1]) + common_sizes[band]
        prepared_start += len(prepared[band])
    return members


def hear_the_same(scenario: Scenario, mode: int) -> bool:
    """Whether a group needs only one copy of its common memory."""
    return scenario.has_common_feedback and mode == DEALT


@dataclass(frozen=True, eq=False)
class CompiledProtocol(Playable):
    """Calling it with (scenario, user) gives that user's agent.

    `power` and `share` are by kind of user: the power in each channel state, and the share of the best slots in which
    it may send.
    """

    scenario: Scenario
    code: ProtocolCode
    own_size: int
    members: Array
    band_mode: int
    power: list[FloatArray]
    share: FloatArray
    prepared: FloatArray
    settings: Mapping[str, float] = field(default_factory=dict)
    rebuild: Callable[[Scenario, Mapping[str, float]], "CompiledProtocol"] | None = None
    """The same code with these settings for another scenario, at textbook powers."""

    def __repr__(self) -> str:
        return f"CompiledProtocol({self.scenario.name}, settings={self.tuned_settings})"

    @property
    def tuned_settings(self) -> dict[str, float]:
        return dict(self.settings)

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> ClosedLoop:
        setup = self.fitted(scenario).setup(scenario)
        fix = "Keep fewer for each user, or use fewer runs."
        limits.require("numbers in the memory of all runs", runs * setup.memory_size, limits.STATE_OF_ALL_RUNS, fix)
        memory = np.zeros((runs, setup.memory_size))
        play = quiet_slots.loop_for(scenario, runs, seed)
        explaining = partial(explain, self.code)
        loop = ClosedLoop(self.code.decider, setup, memory, scenario, seed, threads, explaining, play=play)
        with self.code.compiling():
            loop.compile()
        return loop

    def content(self) -> bytes:
        setup = self.setup(self.scenario)
        states = np.array([len(power) for power in self.power])
        parts = (setup.settings, setup.prepared, self.scenario.kind_of_user, setup.power, setup.admission, states)
        return b"".join(part.tobytes() for part in parts)

    def identity(self) -> bytes:
        return self.content() + self.code.fingerprint.encode()

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "CompiledProtocol":
        """With its settings and powers as they are, even for other users."""
        if not self._fits(scenario):
            return self._carried_to(scenario).fitted(scenario, control)
        if control is None:
            return self
        first = scenario.first_of_kind
        own = control.limits(scenario, first)
        power = [controlled_power(own, kind, np.arange(len(each)), each) for kind, each in enumerate(self.power)]
        return replace(self, power=power, share=self.share if control.share is None else control.share[first])

    def _carried_to(self, scenario: Scenario) -> "CompiledProtocol":
        """A user takes the powers of an equal user, or else of one with its channel. A fixed packet's are known."""
        if self.rebuild is None or scenario.packet_model != self.scenario.packet_model:
            raise NotApplicableError(f"The protocol was tuned for {self.scenario}, and does not fit {scenario}.")
        carried = self.rebuild(scenario.task, self.settings)
        power = list(carried.power)
        share = carried.share.copy()
        known = self.scenario.kinds
        for index, kind in enumerate(carried.scenario.kinds):
            alike = [each for each in known if each.channel == kind.channel and not each.legacy]
            if alike:
                donor = known.index(kind if kind in alike else alike[0])
                share[index] = self.share[donor]
                power[index] = power[index] if scenario.has_fixed_packets else self.power[donor]
            elif not scenario.has_fixed_packets:
                raise NotApplicableError(f"The protocol was tuned for other channels than those of {scenario}.")
        return replace(carried, power=power, share=share)

    def setup(self, scenario: Scenario) -> Setup:
        """For a scenario that it is `fitted` to."""
        power = np.zeros((len(self.power), max(map(len, self.power))))
        for kind, own in enumerate(self.power):
            power[kind, : len(own)] = np.minimum(own, scenario.peak_power)
        control = PowerControl(np.ones(self.scenario.num_users), self.share[self.scenario.kind_of_user])
        admitted = control.limits(self.scenario, self.scenario.first_of_kind).admission * (power > 0)
        return Setup(
            settings=np.array([*self.settings.values()], float),
            prepared=frozen(np.array(self.prepared, float)),
            power=power,
            admission=admitted,
            members=self.members[: scenario.num_users],
            own_size=self.own_size,
            bands=scenario.bands,
            band_mode=self.band_mode,
            is_slotted=scenario.is_slotted,
            senses=scenario.senses,
            follows_acks=scenario.keeps_time_by_acks,
        )

    def _fits(self, scenario: Scenario) -> bool:
        if scenario == self.scenario.told(0)[0]:
            return True
        has_same_users = all(getattr(scenario, key) == getattr(self.scenario, key) for key in _MUST_MATCH)
        loses_common_feedback = self.scenario.has_common_feedback and not scenario.has_common_feedback
        return has_same_users and not (loses_common_feedback and self.code.listen)

    def __call__(self, scenario: Scenario, user: int) -> CompiledAgent:
        """With its own copy of the common memory."""
        task = self.scenario if scenario == self.scenario.told(0)[0] else scenario.task
        index = checked_agent(task, user)
        copies = partial(_shared_setup(self, task).copies, index)
        return CompiledAgent(partial(_decide_or_explain, self.code), copies, task, index, access_of(task))


@lru_cache(maxsize=8)
def _shared_setup(protocol: CompiledProtocol, task: Scenario) -> Setup:
    """It grows with the users, so all their agents hold the same one."""
    return protocol.fitted(task).setup(task)


def _decide_or_explain(code: ProtocolCode, setup: Setup, policy_state: PolicyState, users: Array) -> None:
    before = PolicyState(*map(np.copy, policy_state))
    try:
        with code.compiling():
            code.decide(setup, policy_state, users)
    except AlohaError:
        raise
    except Exception as error:
        explain(code, setup, before, users, error)
