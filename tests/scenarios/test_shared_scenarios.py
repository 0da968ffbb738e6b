"""The keys of shared networks."""

import tomllib

import pytest
from hypothesis import given
from networks import shared, shared_scenarios, unslotted_scenarios

from aloha_env import AlohaError, aloha_v0, load_scenario, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict, scenario_to_toml


def document(group=None, **settings):
    users = [{"channel": "none", "arrival_rate": 1}, {"channel": "none", "traffic": "saturated", **(group or {})}]
    return {"buffer_size": 1, "packet_model": "fixed", "users": users, **settings}


@given(shared_scenarios() | unslotted_scenarios())
def test_a_file_holds_all_of_it(scenario):
    written = tomllib.loads(scenario_to_toml(scenario))
    assert scenario_from_dict(written) == scenario
    is_newest = scenario.objective == "wait" or scenario.feedback == "sense" or scenario.packet_slots > 1
    older = 4 if is_newest else 3 if scenario.shared_keys else 2
    assert written["format_version"] == (6 if scenario.objective == "delay" else older)


def test_defaults_leave_a_file_as_it_was():
    assert scenario_to_dict(load_scenario("noisy-10").replace(bands=1, objective="queue")) == scenario_to_dict(
        load_scenario("noisy-10")
    )
    assert not {"bands", "objective"} & scenario_to_dict(load_scenario("noisy-10")).keys()


def test_a_legacy_band_may_stand_in_either_place():
    rule = {"model": "aloha", "probability": 0.5}
    inside, beside = document({"legacy": {**rule, "band": 1}}, bands=2), document({"legacy": rule, "band": 1}, bands=2)
    assert (
        scenario_from_dict(inside)
        == scenario_from_dict(beside)
        != scenario_from_dict(document({"legacy": rule}, bands=2))
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (document(bands=0), "bands must be"),
        (document(bands=257), "bands is 257, above the limit of 256"),
        (document(bands=2, packet_model="exponential"), 'bands needs packet_model = "fixed"'),
        (document(objective="age", packet_model="exponential"), "objective needs packet_model"),
        (document({"traffic": "fresh"}, packet_model="exponential"), "fresh packets needs packet_model"),
        (document(objective="fair_throughput"), "Did you mean 'fair-throughput'"),
        (document({"traffic": "bernoulli", "arrival_rate": 0}, objective="age"), "objective.*arrival_rate = 0"),
        (document({"band": 1}, bands=2), "band belongs"),
        (document({"legacy": {"model": "aloha", "probability": 0.1, "band": 1}}), "band = 1, and bands = 1"),
        (document({"legacy": {"model": "aloha", "probability": 2}}), "aloha legacy: probability"),
        (document({"legacy": "aloha"}), "'probability' is missing"),
        (document({"legacy": True}), "Unknown legacy model"),
        (document({"legacy": {"model": "tdma", "frame": 4, "slots": [4]}}), "slots must be.*0 to 3"),
        (document({"legacy": {"model": "tdma", "frame": 4, "slots": 2}}), "slots must be a list"),
        (document({"legacy": {"model": "backoff", "window": 2**20, "stages": 20}}), "Lower window or stages"),
        (document({"traffic": {"model": "sessions", "on_seconds": 1e-4, "off_seconds": 1}}), "on_seconds.*one slot"),
        (
            {
                **document(),
                "users": [{"channel": "none", "arrival_rate": 1, "legacy": {"model": "aloha", "probability": 1}}],
            },
            "legacy rule, so there is no agent",
        ),
    ],
)
def test_a_bad_combination_names_its_key(content, words):
    with pytest.raises(AlohaError, match=words):
        scenario_from_dict(content)


def test_resizing_keeps_the_legacy_users():
    resized = shared(2, {"model": "aloha", "probability": 0.5}).resized(5)
    assert (resized.num_agents, resized.num_users) == (5, 6)


@pytest.mark.parametrize(("sign", "shown"), [("\u00a0", " "), ("\u202f", " "), ("\u00ad", "")])
def test_a_name_may_hold_what_a_word_processor_puts_in(sign, shown, tmp_path, cli):
    text = f'name = "floor{sign}2"\nbuffer_size = 1\n[[users]]\nchannel = "paper-1"\narrival_rate = 1'
    (tmp_path / "floor.toml").write_text(text)
    assert load_scenario(tmp_path / "floor.toml").name == f"floor{sign}2"
    assert f"floor{shown}2" in cli("solve", "--scenario", tmp_path / "floor.toml").stdout


@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda: aloha_v0.vector_env(5_000_000, shared(1, bands=256)), "bands in one batch"),
        (lambda: wrappers.ready_to_learn(aloha_v0.vector_env(10**6, shared(1).replace(buffer_size=9999))), "features"),
        (lambda: evaluate("tdma", shared(1).replace(buffer_size=9999), runs=250_000), "places in all buffers"),
    ],
)
def test_a_batch_that_would_not_fit_is_refused(make, what):
    with pytest.raises(AlohaError, match=f"Too many {what}"):
        make()
