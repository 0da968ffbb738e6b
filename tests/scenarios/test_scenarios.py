"""Scenarios, channels and scenario files."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from networks import PAPER, TWO, any_scenarios, busy, fit_channel, scenarios
from scipy import integrate, special

from aloha_env import AlohaError, AlohaWarning, Channel, Scenario, User, load_scenario
from aloha_env.channels.fading import iid_channel, iid_rayleigh_channel, rayleigh_channel
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict, scenario_to_toml
from aloha_env.support import limits

MINIMAL = 'buffer_size = 5\nsnr_db = 10\n\n[[users]]\ncount = 5\narrival_rate = 1.0\nchannel = "paper-1"\n'
SECOND_GROUP = '[[users]]\narrival_rate = 1\nchannel = "paper-2"\n'


def from_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return load_scenario(tmp_path / "mine.toml")


def test_scenarios_are_immutable_even_as_copies():
    for scenario in (load_scenario(), pickle.loads(pickle.dumps(load_scenario()))):
        assert scenario == load_scenario("Symmetric-5")
        with pytest.raises(dataclasses.FrozenInstanceError):
            scenario.snr_db = 3
        with pytest.raises(ValueError, match="read-only"):
            scenario.users[0].channel.transitions[0, 0] = 1


def test_a_default_peak_power_follows_the_budget_and_a_given_one_stays():
    assert load_scenario(snr_db=20).peak_power == 20 * 5 * 100
    assert load_scenario(load_scenario().replace(peak_power=77), snr_db=20).peak_power == 77


@pytest.mark.parametrize("name", BUILTIN_SCENARIOS)
def test_a_printed_scenario_loads_as_the_original(name, cli, tmp_path):
    assert from_text(tmp_path, cli("scenario", name).stdout) == load_scenario(name)


@given(scenarios() | any_scenarios())
def test_any_scenario_survives_toml(scenario):
    import tomllib

    assert scenario_from_dict(tomllib.loads(scenario_to_toml(scenario))) == scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_toml_as_windows_saves_it(encoding, tmp_path):
    text = "# réseau\n" + MINIMAL.replace("paper-1", "Paper-1").replace("snr_db", 'System = "Actual"\nSNR_dB')
    assert from_text(tmp_path, text.replace("\n", "\r\n"), encoding) == load_scenario()


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(AlohaError, match="Save it as UTF-8"):
        from_text(tmp_path, MINIMAL, "utf-16-le")
    with pytest.raises(AlohaError, match="That is a no-break space"):
        from_text(tmp_path, MINIMAL.replace("snr_db ", "snr_db\u00a0"), "utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("buffer_size", "bufer_size", "Did you mean 'buffer_size'"),
        ("arrival_rate = 1.0", "", "table 1: The key 'arrival_rate' is missing"),
        ("paper-1", "paper-3", "Unknown channel 'paper-3'"),
        ("1.0", "1,0", "line 6"),
        ("1.0", "-1", "arrival_rate must be at least 0"),
        ("1.0", "999", "sum to 1.01, above 1"),
        ("count = 5", "count = 1000000000000", "Too many users"),
        ("buffer_size = 5", "buffer_size = 1000000", "above the limit"),
        ("buffer_size = 5", "buffer_size = true", "whole number"),
        ("snr_db = 10", "snr_db = nan", "finite"),
        ("snr_db = 10", "snr_db = 10\nSNR_DB = 3", "twice"),
        ("snr_db = 10", "capture_margin = 1.5", "capture_margin"),
        ("snr_db = 10", "format_version = 99", "Upgrade"),
        ("[[users]]", "[users]", "double brackets"),
        ('"paper-1"', '"nowhere.csv"', "nowhere.csv is not a file"),
        ('"paper-1"', "{ gains = [1, 2], transitions = [[0.5, 0.4], [0.5, 0.5]] }", "not stochastic"),
        ('"paper-1"', "{ gains = [1, 2], transitions = [[1, 0], [0.5, 0.5]] }", "not irreducible"),
        ('"paper-1"', "{ gains = [1, 2], transitions = [[1], [0.5, 0.5]] }", "equally long"),
        ('"paper-1"', "{ gains = [2, 1], transitions = [[0.5, 0.5], [0.5, 0.5]] }", "rising"),
        ('"paper-1"', '{ model = "iid", states = 100000000 }', "Too many channel states"),
        ('"paper-1"', '{ model = "rayleigh", doppler_hz = 300, states = 8 }', "too fast"),
    ],
)
def test_a_bad_file_gets_an_error_that_names_the_cause(old, new, message, tmp_path):
    with pytest.raises(AlohaError, match=f"mine.toml.*{message}"):
        from_text(tmp_path, MINIMAL.replace(old, new))


def test_other_bad_input(tmp_path, monkeypatch):
    with pytest.raises(AlohaError, match="Did you mean 'symmetric-5'"):
        load_scenario("symetric-5")
    with pytest.raises(AlohaError, match="negative"):
        Channel([1, 2], [[1.5, -0.5], [0.5, 0.5]])
    with pytest.raises(AlohaError, match="at least one User"):
        Scenario([], 5)
    with pytest.raises(AlohaError, match="must be a Channel"):
        User("paper-1", 1.0)
    with pytest.raises(AlohaError, match="may not name a file"):
        scenario_from_dict({**scenario_to_dict(busy([TWO])), "users": [{"arrival_rate": 1, "channel": "x.csv"}]})
    monkeypatch.setattr(limits, "ALL_CHANNEL_STATES", 11)
    assert load_scenario("symmetric-5").num_users == 5
    for build in (lambda: busy([PAPER, TWO]), lambda: from_text(tmp_path, MINIMAL + SECOND_GROUP)):
        with pytest.raises(AlohaError, match="over all distinct channels"):
            build()
    monkeypatch.setattr(limits, "TEXT_FILE_BYTES", 20)
    with pytest.raises(AlohaError, match="Too many bytes"):
        from_text(tmp_path, MINIMAL)


def test_channel_models_in_a_file(tmp_path):
    def channel(spec):
        return from_text(tmp_path, "slot_seconds = 0.002\n" + MINIMAL.replace('"paper-1"', spec)).users[0].channel

    assert channel('{ model = "Rayleigh", doppler_hz = 5, states = 8 }') == rayleigh_channel(5, 0.002, 8)
    assert channel('{ model = "iid", states = 4, mean_gain = 2 }') == iid_rayleigh_channel(4, 2)
    assert channel('{ model = "iid", gains = [1, 2], probabilities = [0.25, 0.75] }') == iid_channel(
        [1, 2], [0.25, 0.75]
    )


def test_rayleigh_states_are_equally_likely_and_carry_their_mean_gain():
    channel = rayleigh_channel(10, 0.001, 6, mean_gain=3)
    edges = np.append(-np.log(1 - np.arange(6) / 6), np.inf)
    means = [18 * integrate.quad(lambda x: x * np.exp(-x), *edges[i : i + 2])[0] for i in range(6)]
    assert channel.stationary == pytest.approx(np.full(6, 1 / 6))
    assert channel.gains == pytest.approx(means)
    with pytest.warns(AlohaWarning, match="skip a state"):
        rayleigh_channel(50, 0.001, 6)


def test_the_rayleigh_chain_matches_a_sampled_jakes_process():
    rng, cycles, slots = np.random.default_rng(0), 0.005, 2**16
    # Clarke's spectrum, integrated over each frequency bin.
    bins = np.fft.fftfreq(slots)[:, None] + np.array([-0.5, 0.5]) / slots
    spectrum = np.diff(np.arcsin(np.clip(bins / cycles, -1, 1)))[:, 0] / np.pi
    noise = rng.normal(size=(40, slots, 2)) @ [1, 1j] / np.sqrt(2)
    fades = np.fft.ifft(noise * np.sqrt(spectrum)) * slots
    assert np.mean(fades[:, 50:] * fades[:, :-50].conj()).real == pytest.approx(
        special.j0(2 * np.pi * cycles * 50), abs=0.03
    )
    states = np.searchsorted(-np.log(1 - np.arange(1, 5) / 5), abs(fades) ** 2)
    flows = np.array([np.bincount(s[:-1] * 5 + s[1:], minlength=25) / (slots - 1) for s in states])
    channel = rayleigh_channel(5, 0.001, 5)
    error = flows.std(axis=0, ddof=1) / np.sqrt(40)
    assert (abs(flows.mean(axis=0) - channel.transitions.ravel() / 5) <= 4 * error).all()
    fitted = fit_channel(abs(fades.ravel()) ** 2, 5, "linear")
    assert fitted.gains == pytest.approx(channel.gains, rel=4 * (abs(fades) ** 2).mean(axis=1).std() / np.sqrt(40))


def test_a_fit_counts_the_moves_of_its_trace():
    trace = np.tile([1.0, 1.0, 10.0, 100.0, 100.0, 10.0], 50)
    expected = [[50 / 100, 50 / 100, 0], [49 / 99, 0, 50 / 99], [0, 50 / 100, 50 / 100]]
    for channel in (fit_channel(trace, 3, "linear"), fit_channel(10 * np.log10(trace), 3, "dB")):
        assert channel.gains == pytest.approx([1, 10, 100])
        assert channel.transitions == pytest.approx(np.array(expected))
    assert fit_channel(trace, 3, "linear", mean_gain=1).gains == pytest.approx(np.array([1, 10, 100]) / 37)
    for bad, message in (
        (trace[:20], "too few"),
        (np.ones(99), "equal values"),
        (np.arange(99.0), "never returns"),
        (-trace, "dB"),
    ):
        with pytest.raises(AlohaError, match=message):
            fit_channel(bad, 3, "linear")


def test_acceleration_keeps_the_load_and_stays_valid():
    fast = load_scenario().accelerated()
    assert (fast.slot_seconds, fast.users) == (pytest.approx(0.005), load_scenario().users)
    assert 0.001 < Scenario([User(PAPER, 0.001)], 5, 60).accelerated().slot_seconds < 0.04
