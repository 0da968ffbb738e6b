"""What is scored is the function that the user wrote."""

import types

import numba
import numpy as np
import pytest
from networks import SHARED, assert_close, shared

from aloha_env import AlohaError, baselines, load_scenario
from aloha_env.agents.protocols.in_python import rehearse
from aloha_env.baselines import protocol
from aloha_env.baselines.names import resolve_policy
from aloha_env.benchmark import evaluate
from aloha_env.errors import NotApplicableError
from aloha_env.simulation import simulator
from aloha_env.support.code import fingerprint, frozen_copy

TWELVE = shared(12)


def assert_is_aloha(policy, probability):
    result = evaluate(policy, TWELVE, runs=8, slots=4000, effort=0.002)
    assert_close(result.objective, 12 * probability * (1 - probability) ** 11)


def marked_line(error):
    line = int(str(error).partition(".py, line ")[2].partition(")")[0])
    with open(__file__) as source:
        return source.readlines()[line - 1].endswith("# here\n")


def test_a_tuned_protocol_keeps_the_values_of_its_moment():
    """A built-in is not rehearsed, so it compiles as late as one whose tuning came from the disk once did."""
    names = {"__name__": "aloha_env.example", "WEIGHTS": np.ones(1)}
    exec("def rule(slot, memory, settings): return slot.random < P * WEIGHTS[0]", names)
    aloha, tuned = protocol(names["rule"]), {}
    for names["P"] in (0.02, 0.3):
        tuned[names["P"]] = aloha.tuned(TWELVE, calibrate=False)
    names["P"], names["WEIGHTS"][0] = 0.9, 0.0
    for probability, policy in tuned.items():
        assert_is_aloha(policy, probability)


def test_an_edit_to_what_prepare_reads_is_seen():
    class Config:
        p = 0.0

    rule = protocol(lambda slot, memory, settings: slot.random < slot.prepared[0], prepare=lambda *_: [Config.p])
    for Config.p in (0.1, 0.3):
        assert_is_aloha(rule, Config.p)


def holders():
    """Ways to refer to a number, each with the way to edit it."""
    package, inner = types.ModuleType("package"), types.ModuleType("package.config")
    package.config, inner.package = inner, package
    box, table, config = types.SimpleNamespace(), np.zeros(1), type("Config", (), {})
    exec("def chance(): return p", vars(inner))
    inner.fast = numba.njit(inner.chance)
    return {
        "nested module": (lambda: package.config.p, lambda p: setattr(inner, "p", p)),
        "helper in a module": (lambda: package.config.chance(), lambda p: setattr(inner, "p", p)),
        "njit helper": (lambda: inner.fast(), lambda p: setattr(inner, "p", p)),
        "class": (lambda: config.p, lambda p: setattr(config, "p", p)),
        "object": (lambda: box.p, lambda p: setattr(box, "p", p)),
        "array": (lambda: table[0], table.fill),
        "default": (lambda table=table: table[0], table.fill),
    }


@pytest.mark.parametrize("kind", holders())
def test_an_edit_changes_the_fingerprint_and_never_a_frozen_copy(kind):
    read, write = holders()[kind]
    write(0.25)
    copy, before = frozen_copy(read), fingerprint(read)
    assert fingerprint(read) == before
    write(0.5)
    assert (copy(), frozen_copy(read)()) == (0.25, 0.5)
    assert fingerprint(read) != before


@numba.njit
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def test_helpers_may_lie_in_modules_and_classes_and_call_themselves():
    mine, config = types.ModuleType("mine"), type("Config", (), {"n": 3})
    mine.factorial = factorial
    assert_is_aloha(protocol(lambda slot, memory, settings: slot.random * mine.factorial(config.n) < 1), 1 / 6)


@numba.njit
def peek(memory):
    return memory[2]  # here


LATE = 6000  # after the rehearsal, so that only the compiled code can notice


def njit_index(slot, memory, settings):
    return peek(memory) > 0


def late_faults(slot, memory, settings):
    zero = int(slot.now < LATE)
    if settings.fault == 0:
        chance = 2 ** (zero - 1)  # here
    elif settings.fault == 1:
        chance = 1 / zero  # here
    elif settings.fault == 2:
        chance = slot.now % zero  # here
    elif settings.fault == 3:
        chance = memory[0] / (memory[1] + zero)  # here
    elif settings.fault == 4:
        chance = 1 / 3 ** (50 - 49 * zero)  # here
    elif settings.fault == 5:
        return zero - 1.0  # here
    else:
        return 0.0 if zero else np.nan  # here
    return slot.random < chance


LATE_FAULTS = protocol(late_faults, memory=2, settings={"fault": 0})


@pytest.mark.parametrize(
    ("fault", "cause"),
    list(enumerate(["2.0 ", "by zero", "by zero", "invalid value", "64 bits", "NaN or negative", "NaN or negative"])),
)
def test_undefined_arithmetic_names_its_line_however_late_it_comes(fault, cause):
    runs = simulator(LATE_FAULTS.tuned(TWELVE, calibrate=False, fault=fault), TWELVE, 1, 0)
    runs.run(LATE)
    with pytest.raises(AlohaError, match=cause) as caught:
        runs.run(1)
    assert marked_line(caught.value)


def departures_from_python(slot, memory, settings):
    if settings.fault == 0:
        memory[1] = (slot.now + 2) << 62  # here
    if settings.fault == 1 and slot.now > 1000:
        return (~slot.sent) > 0  # here
    return False


DEPARTURES = protocol(departures_from_python, memory=2, settings={"fault": 0})


def unseeded(slot, memory, settings):
    draw = np.random.random()  # noqa: NPY002  # here
    return draw < 0.1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: protocol(njit_index, memory=2).tuned(TWELVE), "IndexError"),
        (lambda: DEPARTURES.tuned(TWELVE, fault=0), r"memory\[1\] is -9.22337e\+18 in place of 9.22337e\+18"),
        (lambda: DEPARTURES.tuned(TWELVE, fault=1), "sends in place of waiting"),
        (lambda: protocol(unseeded).tuned(TWELVE), "no seed fixes"),
    ],
)
def test_a_difference_from_python_names_its_line(make, cause, monkeypatch):
    monkeypatch.setattr("aloha_env.agents.protocols.in_python._MOST_SECONDS", np.inf)
    with pytest.raises(AlohaError, match=cause) as caught:
        make()
    assert marked_line(caught.value)


def test_prepared_numbers_must_repeat():
    rule = protocol(lambda slot, memory, settings: True, prepare=lambda *_: np.random.default_rng().random(2))
    with pytest.raises(AlohaError, match="other numbers in each call"):
        rule.tuned(TWELVE)


BUILT_IN = {
    "unequal-10": "backoff pseudo-bayesian tree cima aloha-q weighted-tdma polling splitting belief open-splitting",
    "churn": "long-turns policy-tree threshold-aloha p-persistent spaced-turns",
    "noisy-10": "borrowing",
    "strangers": "census aloha-q",
    "hidden-nodes": "rounds reservation eca idle-sense",
    "freshness": "census",
    "neighbours": "courtesy",
    SHARED / "dqsa.toml": "tdma",
}


@pytest.mark.parametrize(("task", "name"), [(task, name) for task, own in BUILT_IN.items() for name in own.split()])
def test_a_built_in_protocol_passes_the_rehearsal_that_it_is_spared(task, name, monkeypatch):
    monkeypatch.setattr("aloha_env.agents.protocols.in_python._MOST_SECONDS", np.inf)
    monkeypatch.setattr("aloha_env.agents.protocols.in_python._USERS_IN_A_SLOT", 4)
    assert rehearse(resolve_policy(name, load_scenario(task), calibrate=False)) > 400


def test_a_family_refuses_an_index_in_any_helper_and_takes_a_setting_of_that_name():
    my_turn = numba.njit(lambda view: view.now % 24 == view.user)
    with pytest.raises(NotApplicableError, match="tells its agents nothing"):
        protocol(lambda slot, memory, settings: my_turn(slot)).tuned("strangers")
    guessing = protocol(lambda slot, memory, settings: slot.random * settings.users < 1, settings={"users": [1, 12]})
    assert guessing.tuned("strangers", effort=0.01).settings == {"users": 12}
    outline = load_scenario("strangers").outline
    assert guessing.tuned(outline, effort=0.01).settings == {"users": 12}


@pytest.mark.parametrize("maker", [baselines.backoff, baselines.p_persistent, baselines.aloha_q, baselines.census])
def test_a_familys_outline_gets_the_familys_protocol(maker):
    family = load_scenario("strangers")
    made = maker(family.outline, False)
    assert (made.scenario, made.settings) == (family, maker(family, False).settings)
    assert made(family.outline, 0).act([1, 0, 1, 0, 0]).shape == (2,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: simulator(baselines.policy_tree("strangers", False, depth=15), load_scenario("strangers"), 1024, 0),
            "memory of all runs",
        ),
        (lambda: protocol(unseeded, settings=dict.fromkeys("abcdefgh", range(256))).tuned(TWELVE), "combinations"),
        (lambda: protocol(unseeded, settings={"p": range(10**12)}).tuned(TWELVE), "values of one setting"),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_allocated(make, message):
    with pytest.raises(AlohaError, match=message):
        make()


@pytest.mark.parametrize(
    ("maker", "setting"),
    [(baselines.policy_tree, {"depth": 8}), (baselines.census, {"chairs": 40}), (baselines.courtesy, {"chairs": 40})],
)
def test_a_built_in_protocols_memory_follows_its_settings(maker, setting):
    assert simulator(maker(TWELVE, False, **setting), TWELVE, 1, 0).run(4000).departures.sum() > 1000


def test_policy_tree_learns_nothing_between_its_sessions():
    agent = baselines.policy_tree("churn", False)(load_scenario("churn").outline, 0)
    agent.reset(0)
    weights = []
    for queue in (1, 1, 0, 0, 0, 1, 1):
        agent.act([queue, 0, 1, 0, 0])
        weights.append(agent._policy_state.memory[1:-1].copy())
    assert np.diff(weights, axis=0).any(axis=1).tolist() == [True, False, False, False, False, True]
