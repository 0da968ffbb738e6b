"""The layout, what importing loads, and the package as users install it."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pytest
from networks import ROOT

LAYERS = ["aloha_env", "policies", "baselines", "training", "benchmark"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_layers_and_only_training_uses_torch(layer):
    forbidden = [f"aloha_env.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    if layer != "training":
        forbidden += ["torch", "stable_baselines3"]
    found = [(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports_of(path)]
    assert found
    assert [item for item in found if item[1].startswith(tuple(forbidden))] == []


def test_importing_loads_nothing_heavy(python):
    script = """
import sys
def loaded(): return [name for name in ("numba", "matplotlib", "torch") if name in sys.modules]
import aloha_env, aloha_env.benchmark.cli
print(loaded())
from aloha_env import aloha_v0, baselines, policies, wrappers
from aloha_env.benchmark import evaluate
print(loaded())
"""
    assert python("-c", script).splitlines() == ["[]", "['numba']"]


def test_forked_workers_simulate_after_their_parent_has(python):
    script = """
import multiprocessing
from aloha_env.benchmark import evaluate
def work(_): return evaluate("tdma", calibrate=False, effort=0.02, threads=2).mean_queue.value
first = work(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(work, range(2)) == [first] * 2)
"""
    assert python("-c", script, timeout=300) == "True\n"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which a wheel, built from a source archive, was installed."""
    folder = tmp_path_factory.mktemp("installed")
    for name in LAYERS:
        shutil.copytree(ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    run = {"check": True, "capture_output": True, "cwd": folder}
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "source"], **run)
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "--target",
            "site",
            *folder.glob("dist/*.whl"),
        ],
        **run,
    )
    return folder / "site"


def test_the_wheel_holds_every_file_under_one_name(installed):
    def files(folder):
        return {
            path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts
        }

    assert {path.name for path in installed.iterdir() if path.suffix != ".dist-info"} == {"aloha_env", "bin"}
    for layer in LAYERS:
        wanted = {path for path in files(ROOT / layer) if not path.name.startswith(".")}
        assert wanted <= files(installed / "aloha_env" / (layer if layer != "aloha_env" else ""))


def test_a_read_only_wheel_without_torch_runs_beside_a_users_own_modules(installed, tmp_path, python):
    for name in ("policies", "baselines", "training", "benchmark"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the user\\'s own module was imported')")
    # A file in the place of each cache folder stops even root from writing there.
    for cache in list(installed.rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    (tmp_path / "blocked").touch()
    homes = {name: str(tmp_path / "blocked" / "home") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    script = f"""
import sys
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in ("torch", "stable_baselines3", "ray") else find(name, *rest)
import aloha_env.policies
from aloha_env.benchmark.cli import app
assert aloha_env.policies.__file__.startswith({str(installed)!r})
app(["benchmark", "--effort", "0.02", "--json"], standalone_mode=False)
sys.stderr = open("errors", "w")
assert app(["train", "--out", "run"], standalone_mode=False) == 2
assert app(["sweep", "--out", "run", "--ray"], standalone_mode=False) == 2
"""
    output = python("-c", script, env={**os.environ, **homes, "PYTHONPATH": str(installed)})
    assert "ppo" in {row["policy"] for row in json.loads(output)["rows"]}
    assert all(f'pip install ".[{extra}]"' in (tmp_path / "errors").read_text() for extra in ("train", "ray"))
    assert not list(installed.rglob("*.nbi"))
