import csv
import inspect
import json
import subprocess
import sys

import numpy as np
import pytest
from networks import FOUR, PAPER, SAMPLES, THREE, busy

from aloha_env import AlohaError, Table, TablePolicy, baselines, load_policy, save_policy
from aloha_env.benchmark import LearningCurve, evaluate, grid, sweep
from aloha_env.benchmark.sweeps import reproduction, running as sweeps
from aloha_env.scenarios.toml_files import scenario_to_toml

SAME, UNEQUAL = busy([THREE] * 2, 1.0), busy([THREE, FOUR], 1.0)


@pytest.mark.torch
def test_one_process_several_and_ray_give_identical_results(tmp_path, cli, python, monkeypatch):
    monkeypatch.setenv("ALOHA_ENV_CACHE", "")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.toml").write_text(scenario_to_toml(SAME))
    save_policy(baselines.tdma(SAME, calibrate=False), tmp_path / "mine.npz")
    line = "sweep --scenario net.toml --effort 0.01 --steps 3000 --policy reference"
    command = (
        f"{line} --policy mine.npz --policy train:a2c --policy train:evolve --training-seed 1 --training-seed 2".split()
    )
    alone, pooled = (cli.json(*command, "--out", name, "--workers", n)["rows"] for name, n in (("a", 1), ("b", 2)))
    on_ray = json.loads(python("-m", "aloha_env.benchmark.cli", *command, "--out", "c", "--ray", "--json"))["rows"]
    assert alone == pooled == on_ray
    assert alone[1]["mean_queue"] == evaluate(tmp_path / "mine.npz", effort=0.01).mean_queue.to_dict()
    assert alone[2]["mean_queue"] != alone[3]["mean_queue"]
    assert load_policy(tmp_path / "c" / alone[3]["policy_file"]).metadata["seed"] == 2
    assert [row["policy"] for row in on_ray[4:]] == ["train:evolve"] * 2


def test_a_private_ray_stays_on_loopback_and_starts_no_dashboard(python):
    script = """
from aloha_env.benchmark.executors import ray_session
with ray_session(1) as ray:
    node = ray._private.worker._global_node
    print(ray.nodes()[0]["NodeManagerAddress"], node.gcs_address.partition(":")[0], "dashboard" in node.all_processes)
"""
    assert python("-c", script).split() == ["127.0.0.1", "127.0.0.1", "False"]


def test_a_sweep_joins_a_running_ray_and_survives_a_killed_worker(tmp_path, python):
    fatal = f"""
class Fatal(Fixed):
    def __init__(self, scenario, user):
        is_a_worker = "RAY_JOB_ID" in os.environ
        if is_a_worker and scenario.snr_db == 10 and not os.path.exists({str(tmp_path / "killed")!r}):
            open({str(tmp_path / "killed")!r}, "w").close()
            os.kill(os.getpid(), 9)
"""
    (tmp_path / "swept.py").write_text("import os\nimport numpy as np\n" + inspect.getsource(Fixed) + fatal)
    (tmp_path / "net.toml").write_text(scenario_to_toml(SAME))
    script = """
import os, subprocess, sys
from aloha_env.benchmark.executors import ray_session
command = "sweep --scenario net.toml --policy swept:Fatal --effort 0.01 --out a --ray"
command += " --snr-db 9 --snr-db 10 --snr-db 11"
with ray_session(1) as ray:
    address = ray.get_runtime_context().gcs_address
    assert address.startswith("127.0.0.1:")
    joining = {**os.environ, "RAY_ADDRESS": address}
    subprocess.run([sys.executable, "-m", "aloha_env.benchmark.cli", *command.split()], env=joining, check=True)
    print("jobs:", len(ray._private.state.jobs()))
"""
    assert "jobs: 2" in python("-c", script)
    assert (tmp_path / "killed").exists()
    local = sweep(grid([SAME], [Fixed], [9, 10, 11], effort=0.01), tmp_path / "b", workers=1)
    rows = json.loads((tmp_path / "a" / "sweep.json").read_text())["rows"]
    assert [row["run_queues"] for row in rows] == [record["run_queues"] for record in local]


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    cells = grid([SAME, UNEQUAL], ["tdma", "variable-rate"], [0, 10], effort=0.01)
    run_point, calls = sweeps.run_point, []

    def counting(cell):
        calls.append(cell)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run_point(cell)

    monkeypatch.setattr(sweeps, "run_point", counting)
    with pytest.raises(KeyboardInterrupt):
        sweep(cells, tmp_path / "a", workers=1)
    records = sweep(cells, tmp_path / "a", workers=1)
    assert calls == cells[:4] + cells[3:]
    assert records == sweep(cells, tmp_path / "b", workers=1)
    assert ["skipped" in record for record in records] == [False] * 5 + [True, False, True]
    assert len(list(csv.DictReader((tmp_path / "a/sweep.csv").read_text().splitlines()))) == 6
    assert (
        sweep(grid([SAME], ["tdma"], [0], effort=0.01, seed=1), tmp_path / "a")[0]["mean_queue"]
        != records[0]["mean_queue"]
    )


def test_a_failing_cell_does_not_cost_the_others(tmp_path):
    huge = busy([PAPER] * 2, 1.0, 10_000)
    cells = grid([huge], ["reference"]) + grid([SAME], ["tdma"], effort=0.01)
    with pytest.raises(AlohaError, match=r"1 point.* failed.*solver states"):
        sweep(cells, tmp_path, workers=1)
    assert len(list(tmp_path.glob("cells/*.json"))) == 1


def test_reproduce_draws_every_figure_with_its_data(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(reproduction, "_QUICK_SNRS", (10, 20))
    monkeypatch.setattr(reproduction, "_QUICK_EFFORT", 0.01)
    cli("reproduce", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 7
    assert all(path.with_suffix(".csv").exists() for path in tmp_path.glob("*.png"))
    rows = list(csv.DictReader((tmp_path / "symmetric-delay.csv").read_text().splitlines()))
    queues = np.array([float(row["mean_queue"]) for row in rows]).reshape(2, 5, 2)
    queues, optimum = queues[:, :4], queues[:, 4:]
    assert rows[-1]["curve"] == "centralised optimum"
    assert (optimum < queues).all()
    assert (np.diff(queues, axis=2) < 0).all()
    assert (queues[1] < queues[0]).all()


class Fixed:
    def __init__(self, scenario, user):
        pass

    def act_batch(self, observations):
        return np.tile([2, 20], (len(observations), 1))


def test_python_policies_users_and_load(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "import numpy as np\n" + inspect.getsource(Fixed)
    (tmp_path / "swept.py").write_text(source)
    (tmp_path / "net.toml").write_text(scenario_to_toml(SAME))
    command = ["sweep", "--scenario", "net.toml", "--policy", "swept:Fixed", "--effort", 0.01, "--out", "a"]
    rows = cli.json(*command, "--users", 2, "--users", 4, "--load", 1, "--load", 0.5, "--workers", 2)["rows"]
    assert [(len(row["users"]), row["scenario"]["users"][0]["arrival_rate"]) for row in rows] == [
        (2, 1),
        (2, 0.5),
        (4, 1),
        (4, 0.5),
    ]
    assert sweep(grid([SAME], [Fixed], effort=0.01), "b")[0]["mean_queue"] == rows[0]["mean_queue"]
    (tmp_path / "swept.py").write_text(source + "# edited\n")
    cli(*command)
    assert len(list(tmp_path.glob("a/cells/*.json"))) == 5


@pytest.mark.torch
def test_curves_from_a_sweep_a_run_folder_and_a_loop_of_ones_own(tmp_path, cli):
    records = sweep(
        grid([SAME], ["train:a2c"], training_seeds=[1, 2], effort=0.01, steps=6000), tmp_path / "sweep", workers=1
    )
    for steps, power in ((0, 2), (5000, 20), (0, 1)):
        curve = LearningCurve(tmp_path / "mine.json", "mine, $x$", SAME, seed=4)
        point = curve.add(steps, TablePolicy(SAME, [Table(0, 2, power)]))
    result = cli("curves", tmp_path / "sweep", tmp_path / "mine.json", SAMPLES / "v1" / "run", "--out", tmp_path)
    assert "curves.png" in result.stdout
    assert "leaves out seed 2 of a2c" in result.stderr
    (task,), rows = (
        json.loads((tmp_path / "marl-eval.json").read_text())["aloha"].values(),
        (tmp_path / "curves.csv").read_text(),
    )
    assert {name: list(runs) for name, runs in task.items()} == {"a2c": ["run_1"], "mine  $x$": ["run_1"]}
    assert task["mine  $x$"]["run_1"]["step_1"] == {
        "step_count": 0,
        "return": [-point["mean_queue"]],
        "mean_queue": [point["mean_queue"]],
    }
    steps, queues = zip(*((each["steps"], each["mean_queue"]) for each in records[0]["curve"]), strict=True)
    assert task["a2c"]["run_1"]["absolute_metrics"]["mean_queue"] == [np.interp(5000, steps, queues)]
    assert str(records[0]["curve"][1]["mean_queue"]) in rows
    with pytest.raises(AlohaError, match="another name, seed or scenario"):
        LearningCurve(tmp_path / "mine.json", "other", SAME)


def test_workers_end_with_a_killed_parent(tmp_path):
    (tmp_path / "work.py").write_text(
        "import os, time\ndef work(job):\n    print(os.getpid(), flush=True)\n    time.sleep(300)"
    )
    script = (
        "from aloha_env.benchmark.executors import run_locally; import work; list(run_locally(work.work, [0, 1], 2))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as parent:
        assert len({int(parent.stdout.readline()) for _ in range(2)}) == 2
        parent.kill()
        assert parent.communicate(timeout=100)[0] == b""  # the pipe closes only when every worker has gone
