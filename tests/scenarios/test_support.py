"""What rests on the model stands aside for a setting that nobody has checked it with."""

from dataclasses import dataclass, replace

import pytest
from networks import THREE, busy, packets, shared

from aloha_env import Family, Scenario, User
from aloha_env.accelerators import paper_batches, paper_tables
from aloha_env.benchmark import compare, evaluate
from aloha_env.errors import NotApplicableError
from aloha_env.objectives import BUILT_IN
from aloha_env.policies import lower_bound, objective_bound, solve
from aloha_env.policies.bounds.cold_start import yardsticks
from aloha_env.policies.bounds.selection import METHODS
from aloha_env.scenarios import traffic

PAPERS, PACKETS = busy([THREE] * 2), packets([0.1, 0.2])


@dataclass(frozen=True, init=False, repr=False)
class WithDummy(Scenario):
    dummy: int = 0
    __hash__ = Scenario.__hash__


@dataclass(frozen=True)
class DummyUser(User):
    dummy: int = 0


@dataclass(frozen=True)
class DummyTraffic(traffic.Bernoulli):
    name = "dummy"


def in_the_scenario(scenario, value=1):
    changed = WithDummy(scenario.users, **scenario.settings())
    vars(changed)["dummy"] = value
    return changed


def in_a_user(scenario, value=1):
    return scenario.replace(users=[DummyUser(**vars(user), dummy=value) for user in scenario.users])


def as_a_model(scenario):
    return scenario.replace(users=[replace(user, arrival_rate=0.1, traffic=DummyTraffic()) for user in scenario.users])


def as_a_value(scenario):
    changed = scenario.replace()
    vars(changed)["feedback"] = "dummy"
    return changed


@pytest.mark.parametrize("add_dummy", [in_the_scenario, in_a_user, as_a_model, as_a_value])
def test_each_stands_aside(add_dummy):
    assert not paper_tables.takes(add_dummy(PAPERS))
    assert not paper_batches.takes(add_dummy(PAPERS), 64)
    others = [shared(2, objective=name) for name in ("throughput", "fair-throughput", "age")]
    for work, scenario in [(solve, PAPERS), (lower_bound, PAPERS), *((objective_bound, s) for s in (PACKETS, *others))]:
        with pytest.raises(NotApplicableError, match=r"does not support .*dummy"):
            work(add_dummy(scenario))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_of_the_bound_stands_aside(method):
    for scenario in (PAPERS, PACKETS):
        with pytest.raises(NotApplicableError):
            lower_bound(in_a_user(scenario), method=method)


@pytest.mark.parametrize("packet_slots", [1, 3])
@pytest.mark.parametrize("objective", [each.name for each in BUILT_IN])
def test_every_yardstick_stands_aside(objective, packet_slots):
    family = Family(lambda random: in_a_user(PACKETS.replace(objective=objective, packet_slots=packet_slots)), 2)
    with pytest.raises(NotApplicableError, match="does not support dummy = 1"):
        yardsticks(family, 2, 0, (10,))


@pytest.mark.parametrize("add_dummy", [in_the_scenario, in_a_user])
def test_a_new_setting_at_its_default_changes_nothing(add_dummy):
    assert paper_tables.takes(add_dummy(PAPERS, 0))
    assert objective_bound(add_dummy(PACKETS, 0)) == objective_bound(PACKETS)


def test_a_policy_is_still_measured_where_there_is_no_bound():
    scenario = in_a_user(PACKETS)
    assert evaluate("tdma", scenario, effort=0.01).lower_bound == 0
    comparison = compare(["tdma"], scenario, effort=0.01)
    assert (comparison.lower_bound, "dummy" in comparison.bound_method) == (None, True)
