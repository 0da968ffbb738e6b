import gc
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from aloha_env.benchmark.cli import app, experiments
from aloha_env.benchmark.evaluation import measuring
from aloha_env.support.workers import thread_count

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # Numba and torch make millions of objects as they load and compile

STARTUP = str(Path(__file__).parent / "startup")
HAS_TORCH = importlib.util.find_spec("torch") is not None
IMPORT_TORCH = [
    "frameworks",
    "training/test_training.py",
    "training/test_decisions.py",
    "policies/test_as_policy.py",
    "policies/test_faithful_conversion.py",
]
collect_ignore = [] if HAS_TORCH else IMPORT_TORCH


def pytest_configure(config):
    """One empty cache for all processes of a run: a result from an earlier run would prove nothing."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["ALOHA_ENV_CACHE"] = folder.name
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [STARTUP, os.environ.get("PYTHONPATH")]))
        os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  # or its workers wait for all other tests
    else:  # the other cores have tests of their own
        os.environ["ALOHA_ENV_THREADS"] = str(max(thread_count() // config.workerinput["workercount"], 1))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"python", "installed"}.intersection(item.fixturenames):
            item.add_marker("slow")
        if not HAS_TORCH and item.get_closest_marker("torch"):
            item.add_marker(pytest.mark.skip(reason="needs torch"))
    gc.freeze()  # or each collection would go through all that torch and Numba have loaded


class Command:
    """Runs `aloha-env` in this process."""

    def __call__(self, *arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).stdout)

    def error(self, *arguments):
        result = self(*arguments, status=2)
        assert result.stdout == ""
        return result.stderr


@pytest.fixture
def cli():
    return Command()


@pytest.fixture
def brief_reports(monkeypatch):
    """`aloha-env train` and `tune` end with an evaluation, which takes longer than a test's training."""
    report = experiments._report

    def brief(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(measuring, "evaluate", partial(measuring.evaluate, effort=0.05))
            return report(*arguments, **options)

    monkeypatch.setattr(experiments, "_report", brief)


@pytest.fixture
def python(tmp_path):
    """Runs a new interpreter in an empty folder, and returns what it printed."""

    def run(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run


@pytest.fixture(autouse=True)
def _seeded_fresh_checks(monkeypatch):
    monkeypatch.setattr("aloha_env.benchmark.leaderboard.verification._PROCESSES", 2)  # each takes seconds to start
    monkeypatch.setattr("aloha_env.benchmark.leaderboard.verification.fresh_seed", lambda: 77)
