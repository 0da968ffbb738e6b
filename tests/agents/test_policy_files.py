"""Tables, and policy files as untrusted data."""

import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import THREE, TWO, busy, random_policy, scenarios

from aloha_env import AlohaError, Table, TablePolicy, baselines, load_policy, save_policy, tabulate
from aloha_env.agents.policy_files import policy_from_bytes, policy_to_bytes
from aloha_env.benchmark import evaluate
from aloha_env.dynamics.fields import all_observations
from aloha_env.support import files, limits

SCENARIO = busy([THREE] * 2)
GOOD = policy_to_bytes(baselines.p_persistent(SCENARIO, calibrate=False))


def altered(**changes):
    arrays = {**np.load(io.BytesIO(GOOD)), **changes}
    buffer = io.BytesIO()
    np.savez(buffer, **{name: array for name, array in arrays.items() if array is not None})
    return buffer.getvalue()


def with_header(**changes):
    header = json.loads(np.load(io.BytesIO(GOOD))["header"].tobytes()) | changes
    return altered(header=np.frombuffer(json.dumps(header).encode(), np.uint8))


@given(scenarios(), st.integers(0, 99))
def test_a_saved_policy_is_the_same_policy(scenario, seed):
    policy = random_policy(scenario, seed)
    loaded = policy_from_bytes(policy_to_bytes(policy))
    assert loaded.scenario == scenario
    assert np.array_equal(loaded.initial_memory, policy.initial_memory)
    for mine, theirs in zip(policy.tables, loaded.tables, strict=True):
        assert all(np.array_equal(array, theirs.arrays()[name]) for name, array in mine.arrays().items())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"not an archive", "not a usable"),
        (GOOD[:-30], "not a usable"),
        (altered(header=None), "no header"),
        (altered(power_0=None), "lacks 'power_0'"),
        (altered(power_0=np.full((1, 1, 1, 2), np.nan)), "finite"),
        (altered(power_0=np.full((1, 1, 1, 2), -1.0)), "not negative"),
        (altered(power_0=np.full((1, 1, 1, 2), 401.0)), "above the peak power"),
        (altered(power_0=np.ones((1, 9, 1, 2))), "does not fit"),
        (altered(power_0=np.ones((1, 1, 1, 3))), "do not fit together"),
        (altered(probability_0=np.full((1, 1, 1, 2), 0.6)), "sum to 1"),
        (altered(probability_0=np.ones((1, 1, 1, 1))), "sum to 1"),
        (altered(threshold_0=np.full((1, 1, 1, 2), 4)), "threshold above 3"),
        (altered(threshold_0=np.full((1, 1, 1, 2), 0.5)), "whole"),
        (altered(context_0=np.ones((1, 1, 1, 1), int)), "names row 1"),
        (altered(context_0=np.full((1, 1, 1, 1), 2**32)), "finite"),
        (altered(next_memory_0=np.ones((1, 1, 1, 1), int)), "memory"),
        (altered(initial_memory=np.array([0, 1])), "memory"),
        (altered(table_of_user=np.array([0, 1])), "need 2 tables"),
        (altered(table_of_user=np.array([0])), "each of the 2 users"),
        (
            altered(power_0=np.ones((9000, 1, 1, 1)), threshold_0=np.ones((1, 9000, 1, 1), int)),
            "Too many table entries",
        ),
        (with_header(format_version=99), "Upgrade"),
        (with_header(environment="aloha_v9"), "Upgrade"),
        (with_header(scenario=[]), "Expected a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused(data, message):
    with pytest.raises(AlohaError, match=message):
        policy_from_bytes(data)


def test_a_pickle_inside_is_never_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    with pytest.raises(AlohaError, match="pickled"):
        policy_from_bytes(altered(power_0=np.array([Marker()], object)))
    assert not (tmp_path / "ran").exists()


def test_sizes_are_checked_before_unpacking(monkeypatch):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive, archive.open("power_0.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(AlohaError, match="declares more data"):
        policy_from_bytes(buffer.getvalue())
    monkeypatch.setattr(limits, "POLICY_FILE_BYTES", 100_000)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.zeros(10**6))
    with pytest.raises(AlohaError, match="unpacked bytes"):
        policy_from_bytes(buffer.getvalue())


@given(st.integers(0, len(GOOD) - 1), st.integers(1, 255))
def test_a_damaged_byte_is_refused_or_harmless(position, flip):
    data = bytearray(GOOD)
    data[position] ^= flip
    try:
        result = policy_to_bytes(policy_from_bytes(bytes(data)))
    except AlohaError:
        return
    assert result == GOOD


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    save_policy(policy_from_bytes(GOOD), tmp_path / "policy.npz")
    monkeypatch.setattr(files.os, "fsync", full_disk)
    with pytest.raises(AlohaError, match="No space"):
        save_policy(random_policy(SCENARIO, 0), tmp_path / "policy.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["policy.npz"]
    assert policy_to_bytes(load_policy(tmp_path / "policy.npz")) == GOOD


def test_a_table_refuses_what_it_does_not_fit():
    with pytest.raises(AlohaError, match="threshold above"):
        evaluate(policy_from_bytes(GOOD), busy([TWO] * 2))
    for other, message in ((busy([THREE] * 3), "has 3"), (SCENARIO.replace(snr_db=-9), "peak")):
        with pytest.raises(AlohaError, match=message):
            policy_from_bytes(GOOD).check(other)
    with pytest.raises(AlohaError, match="five whole numbers"):
        TablePolicy(SCENARIO, [Table(0, 1, 5)])(SCENARIO, 0).act([0, 0, 0, 0, -1])


class ByObservation:
    def __init__(self, scenario, user):
        self.user = user

    def act(self, observation):
        queue, previous, threshold, heard, state = observation
        return (heard + self.user) / 2, 3 * queue + state + (previous >= threshold)


def test_tabulating_keeps_every_answer_and_refuses_randomness():
    policy, grid = tabulate(ByObservation, SCENARIO), all_observations(SCENARIO, 0).reshape(-1, 5)
    for user in range(2):
        expected = np.ceil([ByObservation(SCENARIO, user).act(observation) for observation in grid])
        assert np.array_equal(policy(SCENARIO, user).act(grid), expected)
        assert policy.tables[user].shape[0] <= 6
    with pytest.raises(AlohaError, match="memory or randomness"):
        tabulate(policy_from_bytes(GOOD), SCENARIO)
