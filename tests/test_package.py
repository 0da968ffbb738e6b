"""The layout, what importing loads, and the package as users install it."""

import ast
import graphlib
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from networks import ROOT
from numba import TypingError

from aloha_env.support.compiled import generated_kernel, records

LAYERS = ["aloha_env", "policies", "baselines", "training", "benchmark"]
ROOMS = [
    *("support", "channels", "objectives", "scenarios", "dynamics", "features", "loops", "accelerators", "agents"),
    *("simulation", "envs", "wrappers"),
    *(f"policies.{room}" for room in ("shipped", "budget", "paper", "bounds", "learned", "c_export")),
    *LAYERS[2:],
]
FRAMEWORKS = {"torch", "stable_baselines3", "sb3_contrib", "torchrl", "tensordict", "benchmarl"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def named_in(path):
    texts = (node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant))
    return [*imports_of(path), *(text for text in texts if text in SOURCES)]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["aloha_env", *parts[parts[0] == "aloha_env" :]]).removesuffix(".__init__")


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


SOURCES = {module_name(path): path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_up_the_rooms(room):
    later = [f"aloha_env.{name}" for name in ROOMS[ROOMS.index(room) + 1 :]]
    inside = [path for name, path in SOURCES.items() if within(name, f"aloha_env.{room}")]
    found = [(path.name, name) for path in inside for name in imports_of(path)]
    assert found
    assert [item for item in found if any(within(item[1], package) for package in later)] == []


def test_every_module_has_a_room():
    loose = {name for name in SOURCES if not any(within(name, f"aloha_env.{room}") for room in ROOMS)}
    assert {name.rpartition(".")[2] for name in loose} == {"aloha_env", "aloha_v0", "errors", "version", "policies"}


def test_no_modules_import_each_other_in_a_circle():
    """A module that is named in a string counts too, since that is how optional ones are loaded."""
    modules = {name for name, path in SOURCES.items() if path.name != "__init__.py"}
    needs = {name: {m for i in named_in(SOURCES[name]) for m in modules if within(i, m)} for name in modules}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(modules)


def test_only_training_and_its_speed_races_import_a_learning_framework():
    users = {name for name, path in SOURCES.items() if {i.partition(".")[0] for i in imports_of(path)} & FRAMEWORKS}
    assert users
    assert {name for name in users if not name.startswith(("aloha_env.training", "aloha_env.benchmark.speed"))} == {
        "aloha_env.policies.learned.torch_actors"
    }


def test_a_kernels_cache_does_not_outlive_an_edit_to_what_it_inlines(tmp_path, python):
    shutil.copytree(ROOT / "aloha_env", tmp_path / "aloha_env", ignore=shutil.ignore_patterns("*.tmp.*", "*.pyc*"))
    script = """
from aloha_env import aloha_v0
from aloha_env.dynamics.stepping import step_batch
env = aloha_v0.vector_env(50, "symmetric-5-fast")
env.reset(seed=0), env.step([[(10, 0)] * 5] * 50)
print(env.step([[(0, 50)] * 5] * 50)[4]["expected_service"].sum(), sum(step_batch.stats.cache_hits.values()))
"""
    (first, _), (again, hits) = (python("-c", script).split() for _ in range(2))
    assert (again, hits) == (first, "1")
    source = tmp_path / "aloha_env" / "scenarios" / "link.py"  # two steps away from the kernel's file
    source.write_text(source.read_text().replace("return scale *", "return 0.5 * scale *"))
    assert float(python("-c", script).split()[0]) == float(first) / 2 > 0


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


def test_the_environments_step_the_same_without_compiling(python):
    script = """
from aloha_env import aloha_v0
for networks in (2, 64):
    env = aloha_v0.vector_env(networks, "symmetric-5-fast")
    env.reset(seed=0)
    print([env.step([[(7, 50)] * 5] * networks)[0].sum() for _ in range(20)])
"""
    assert python("-c", script) == python("-c", script, env={**os.environ, "NUMBA_DISABLE_JIT": "1"})


def test_a_damaged_or_full_kernel_cache_only_costs_time(tmp_path, python):
    (tmp_path / "mine.py").write_text("from aloha_env.support.compiled import kernel\ndouble = kernel(lambda x: 2 * x)")
    script = "from mine import double; print(double(2), sum(double.stats.cache_hits.values()))"
    full = (
        "import resource, signal; signal.signal(25, signal.SIG_IGN); resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0));"
    )
    assert [python("-c", each) for each in (full + script, script, script)] == ["4 0\n", "4 0\n", "4 1\n"]
    for suffix in ("nbi", "nbc"):
        (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
        path.write_bytes(b"")
        assert [python("-c", script) for _ in range(2)] == ["4 0\n", "4 1\n"]


@pytest.mark.parametrize("numbers", [np.zeros(4, np.float32), np.zeros(8)[::2], np.zeros((2, 2))])
def test_compiled_records_refuse_an_array_that_they_would_misread(numbers):
    pair = np.dtype([("first", float), ("second", float)])
    second = generated_kernel(lambda numbers: records(numbers, pair)[1].second, key="")
    assert second(np.arange(4.0)) == 3
    with pytest.raises(TypingError):
        second(numbers)
