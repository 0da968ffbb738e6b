"""The slots that check.c replays: what users observed in a simulated episode, and what the Python policy answers."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np

from aloha_env.benchmark.c_export.programs import Answer, Program
from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.streams import derive_seed
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray

_MOST_USERS = 3
_MOST_STEPS = 1200  # of each
_MOST_SLOTS = 10_000
_BRISK_ARRIVALS = 0.02  # in a slot, so that the paper's slow queues rise and fall


class Step(NamedTuple):
    agent: int
    """Its index among the agents. A new one starts afresh."""
    slots: int
    """How many alike come in a row."""
    seen: tuple[int, ...]
    answer: Answer


def observed_members(program: Program, scenario: Scenario) -> list[str]:
    """Of the struct aloha_observation."""
    if program.kind == "table":
        return ["queue", "heard", "state", "previous_state", "previous_threshold"]
    fields = observation_fields(scenario).names
    optional = {"previous_band": "band", "on_air": "on_air", "gave_up": "gave_up", "slots_left": "slots_left"}
    return ["queue", "heard", "state", "sent", *(name for field, name in optional.items() if field in fields)]


def recorded_steps(policy: Any, program: Program, users: IntArray) -> list[Step]:
    scenario = policy.scenario
    brisk = scenario.accelerated(_BRISK_ARRIVALS)
    slots = min(_MOST_STEPS * scenario.turn_slots, _MOST_SLOTS) + scenario.start_spread
    trace = policy.fitted(brisk).simulator(brisk, 1, derive_seed("export"), 1).trace(slots)
    steps: list[Step] = []
    for user in users[trace["present"][0, users]][:_MOST_USERS]:
        agent = int(np.searchsorted(scenario.agents, user))
        runs = groupby(_slots(program, scenario, int(user), trace[trace["start"][0, user] :, user]))
        steps += [Step(agent, len(list(alike)), *slot) for slot, alike in islice(runs, _MOST_STEPS)]
    return steps


def _slots(program: Program, scenario: Scenario, user: int, trace: Array) -> Iterator[tuple[tuple[int, ...], Answer]]:
    """Each record of the trace holds the next slot's observation."""
    fields = observation_fields(scenario)
    first = {"queue": trace["queue_before"][0], "state": trace["previous_state"][0]}
    first["previous_threshold"] = scenario.users[user].channel.num_states
    seen = {field.member: np.append(first.get(field.member, 0), trace[field.member]) for field in fields}
    observations = np.stack(list(seen.values()), axis=1).astype(np.int64)
    seen["sent"] = seen["previous_state"] >= seen["previous_threshold"]
    if "on_air" in seen:
        seen["on_air"] = seen["on_air"] > 0
    rows = np.stack([seen[name] for name in observed_members(program, scenario)], axis=1).tolist()
    for slot, (row, answer) in enumerate(zip(rows, program.answers(user, observations), strict=False)):
        if scenario.senses and scenario.bands > 1 and slot and answer.band != seen["band"][slot]:  # it listens first
            answer = answer._replace(send=False, power=0.0)
        yield tuple(row), answer
