import warnings

import pytest
from networks import THREE, busy

from aloha_env import AlohaWarning, baselines
from aloha_env.agents.policy_files import policy_to_bytes
from aloha_env.baselines import tables
from aloha_env.baselines.protocols import tuning
from aloha_env.support.cache import cached

SMALL = busy([THREE] * 2, 1.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ALOHA_ENV_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_policy_is_calibrated_once_for_each_scenario(folder, monkeypatch):
    first = baselines.tdma(SMALL, effort=0.01)
    monkeypatch.setattr(tables, "on_budget", None)
    assert policy_to_bytes(baselines.tdma(SMALL, True, 0.01)) == policy_to_bytes(first)
    for scenario, effort in ((SMALL.replace(snr_db=11), 0.01), (SMALL, 0.02)):
        with pytest.raises(TypeError, match="not callable"):
            baselines.tdma(scenario, effort=effort)


def test_a_protocol_is_tuned_once(folder, monkeypatch):
    first = baselines.backoff(SMALL, effort=0.01)
    monkeypatch.setattr(tuning, "calibrated", None)
    baselines.backoff.__self__._made.clear()  # so that only the disk remembers
    again = baselines.backoff(SMALL, effort=0.01)
    assert again.content() == first.content()


def test_a_damaged_or_unwritable_cache_only_costs_time(folder, monkeypatch):
    assert cached("key", lambda: b"right", bytes, bytes) == cached("key", lambda: b"unused", bytes, bytes)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes().replace(b"right", b"wrong"))
    assert cached("key", lambda: b"right", bytes, bytes) == b"right"
    monkeypatch.setenv("ALOHA_ENV_CACHE", str(path / "below a file"))
    assert cached("key", lambda: b"new", bytes, bytes) == b"new"


def test_a_notice_comes_every_time(folder):
    for _ in range(2):
        with pytest.warns(AlohaWarning, match="doubt"):
            cached("key", lambda: warnings.warn("doubt", AlohaWarning, stacklevel=1) or b"", bytes, bytes)
