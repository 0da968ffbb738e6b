"""A short episode of the compiled protocol beside the user's own functions in plain Python."""

import time
from typing import NamedTuple

import numpy as np

from aloha_env.agents.interface import PolicyError, blamed_on_policy
from aloha_env.agents.protocols.code import ProtocolCode
from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.decisions import Setup
from aloha_env.agents.protocols.in_python import Lines, advice, decide_in_python, unseeded_line
from aloha_env.dynamics.airtime import moves_to_listen
from aloha_env.dynamics.streams import INCREMENT, derive_seed
from aloha_env.loops.closed_loop import PolicyState, Snapshot
from aloha_env.support.arrays import Array, FloatArray

_RUNS = 2
_USERS_IN_A_SLOT = 24
_MOST_SECONDS = 0.3
_NUDGES = 12
# The slots to skip before each check. They grow, so that the checks reach to about slot 4,000.
_GAPS = [0] * 120 + list(range(88))


class _Decision(NamedTuple):
    sends: bool
    band: int
    memory: FloatArray
    """The user's own, and then the common one."""


def rehearse(protocol: CompiledProtocol) -> int:
    """Raise at the first decision that differs, or return how many agreed.

    Each starts from the compiled state, so that rounding cannot add up.
    """
    setup = protocol.setup(protocol.scenario)
    loop = protocol.simulator(protocol.scenario, _RUNS, derive_seed("rehearsal"), threads=1)
    loop.compile()
    deadline = time.monotonic() + _MOST_SECONDS
    agreed = 0
    for check, gap in enumerate(_GAPS):
        loop.run(gap)
        before = loop.snapshot(check % _RUNS)
        loop.run(1)
        after = loop.snapshot(check % _RUNS)
        agents = np.flatnonzero(before.users["is_agent"] & before.users["present"] & before.users["may_start"])
        for turn in range(min(len(agents), _USERS_IN_A_SLOT)):
            rank = (check // _RUNS * _USERS_IN_A_SLOT + turn) % len(agents)
            _compare(protocol.code, setup, before, after, int(agents[rank]), rank)
            agreed += 1
            if time.monotonic() > deadline:
                return agreed
    return agreed


def _compare(code: ProtocolCode, setup: Setup, before: Snapshot, after: Snapshot, user: int, rank: int) -> None:
    """`rank` is the number of agents who decide before this one."""
    own = setup.own_span(user)
    common = setup.common_span(user)
    listens = bool(setup.members[user].listens)
    alone = setup.alone(user, listens)

    def start() -> Snapshot:
        memory = np.append(before.policy_state.memory[own], (before if listens else after).policy_state.memory[common])
        counter = before.policy_state.counter + INCREMENT * np.array([rank], np.uint64)
        return Snapshot(PolicyState(memory, counter, before.policy_state.now), before.users[[user]])

    def decided(state: Snapshot) -> _Decision:
        with blamed_on_policy(f"deciding slot {before.policy_state.now[0]} in plain Python"):
            decide_in_python(code, alone, *state)
        chosen = state.users[0]
        sends = chosen.threshold == 0 and not moves_to_listen(chosen, before.users[user].band, setup.senses)
        return _Decision(sends, chosen.band, state.policy_state.memory)

    memory = np.append(after.policy_state.memory[own], after.policy_state.memory[common])
    compiled = _Decision(after.users[user].previous_threshold == 0, after.users[user].band, memory)
    plain = decided(start())
    if _is_same(compiled, plain):
        return
    repeats = not unseeded_line(code) and _is_same(plain, decided(start()))
    if repeats and any(not _is_same(plain, decided(_nudged(start(), trial))) for trial in range(_NUDGES)):
        return  # the function's own answer hangs on the last bit, as in a tie between two sums
    state = start()
    with Lines(code, state.policy_state.memory) as lines:
        decided(state)
    what, place = _difference(code, setup, compiled, plain, lines)
    raise PolicyError(
        f"The compiled protocol does not act as your function does ({unseeded_line(code) or place}). In slot "
        f"{before.policy_state.now[0]} of a trial episode, for user_{user}, {what}. {advice(code)}"
    )


def _nudged(state: Snapshot, seed: int) -> Snapshot:
    """With the fractions in its memory moved by about a rounding error."""
    memory = state.policy_state.memory
    is_fraction = memory != np.round(memory)
    memory *= 1 + 1e-14 * is_fraction * np.random.default_rng(seed).standard_normal(len(memory))
    return state


def _is_same(first: _Decision, second: _Decision) -> bool:
    is_same_action = (first.sends, first.band) == (second.sends, second.band)
    return is_same_action and bool(_agree(first.memory, second.memory).all())


def _agree(compiled: FloatArray, plain: FloatArray) -> Array:
    """Sums may be taken in another order, and 32-bit constants are widened at another point."""
    return np.isclose(compiled, plain, rtol=1e-4, atol=1e-6, equal_nan=True)


def _difference(
    code: ProtocolCode, setup: Setup, compiled: _Decision, plain: _Decision, lines: Lines
) -> tuple[str, str]:
    """In words, and the line that it comes from."""
    for index in np.flatnonzero(~_agree(compiled.memory, plain.memory)).tolist():
        is_own = index < setup.own_size
        name = f"memory[{index}]" if is_own else f"common[{index - setup.own_size}]"
        what = f"{name} is {compiled.memory[index]:.6g} in place of {plain.memory[index]:.6g}"
        return what, lines.writes.get(index) or lines.return_of(code.rule if is_own else code.listen)
    if compiled.sends != plain.sends:
        what = "it sends in place of waiting" if compiled.sends else "it waits in place of sending"
        return what, lines.return_of(code.rule)
    return f"it takes band {compiled.band} in place of {plain.band}", lines.return_of(code.band)
