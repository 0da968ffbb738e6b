"""How much an evaluation simulates."""

from dataclasses import dataclass

from aloha_env.dynamics.batches import check_batch
from aloha_env.errors import whole_number
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, pace, settling_slots

_NETWORKS = {"compiled": 1024, "batched": 512, "one by one": 32}
_RUNS_OF_A_CROWD = 4
_MOST_WORK_IN_A_CROWD = {"compiled": 1e10, "batched": 1e9, "one by one": 6e7}


@dataclass(frozen=True)
class Plan:
    """How much to simulate: each of `runs` runs plays `warmup` slots and then `slots` measured ones."""

    runs: int
    warmup: int
    slots: int


def plan_of_long_runs(policy: AnyPolicy, scenario: Scenario, effort: float = 1.0) -> Plan:
    """A warm-up that settles the scenario, and as much measuring as the policy's speed affords."""
    speed = pace(policy, scenario)
    return _long_enough(_steady_plan(scenario, speed, effort), scenario, speed, min(effort, 1.0))


def plan_of_draws(policy: AnyPolicy, family: Scenario, effort: float = 1.0) -> Plan:
    """Each run is another network."""
    return Plan(max(round(_NETWORKS[pace(policy, family)] * effort), 8), 0, family.episode_slots)


def _steady_plan(scenario: Scenario, speed: str, effort: float) -> Plan:
    if speed == "compiled":
        runs = 32
        fewest_runs = 8
        warmups = 4
        most_work = 2e10
        wanted = 1e8 * effort
        if scenario.has_fixed_packets:  # queues move in every slot, and each slot costs more
            warmups = 1
            most_work = 8e8
            wanted = wanted / 5
    elif speed == "batched":
        runs = 128
        fewest_runs = 32
        warmups = 1
        most_work = 1e9
        wanted = 1.2e7 * effort
    else:
        runs = 12
        fewest_runs = 8
        warmups = 1
        most_work = 6e7
        wanted = 1.2e6 * effort
    warmup = settling_slots(scenario)
    users = scenario.num_users
    if effort < 0.5:
        runs = fewest_runs
        warmups = 1
        most_work *= effort if speed == "compiled" else min(10 * effort, 1.0)
    slots = max(int(wanted * min(1.0, 10 / users) / runs), warmups * warmup)
    runs = min(runs, max(int(most_work / (users * (warmup + slots))), fewest_runs))
    room = max(int(most_work / (users * runs)), 2000)
    if warmup + slots > room:
        warmup = min(warmup, room // 2)
        slots = room - warmup
    return Plan(runs, warmup, slots)


def _long_enough(plan: Plan, scenario: Scenario, speed: str, effort: float) -> Plan:
    """Some figures need long runs in a crowd. Runs of so many users differ little, so a few will do."""
    needed = effort * objective_of(scenario).slots_needed(scenario.num_users, scenario.bands) * scenario.turn_slots
    affordable = effort * _MOST_WORK_IN_A_CROWD[speed] / (_RUNS_OF_A_CROWD * scenario.num_users)
    slots = int(min(needed, affordable))
    if slots <= plan.slots:
        return plan
    return Plan(max(plan.runs * plan.slots // slots, _RUNS_OF_A_CROWD), plan.warmup, slots)


def checked_lengths(scenario: Scenario, runs: int | None, warmup: int | None, slots: int | None) -> dict[str, int]:
    """The parts of a plan that the caller chose."""
    given = {"runs": (runs, 2), "warmup": (warmup, 0), "slots": (slots, 4)}
    chosen = {key: whole_number(key, value, low, 10**13) for key, (value, low) in given.items() if value is not None}
    check_batch(scenario, chosen.get("runs", 1))
    return chosen
