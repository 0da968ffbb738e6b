"""Every example runs, as a user would run it."""

import os
import re

import nbclient
import nbformat
import pytest
from manual import shortened
from networks import ROOT

# What each example prints, and what must hold of the number in it.
EXAMPLES = {
    "step_loop": (r"Delivered (\d+) packets", lambda packets: 10 < packets < 70),
    "own_policy": (r"(?s)feasible: True.*Paired difference: (\S+)", lambda difference: difference < 0),
    "cloning": (r"Minus the teacher's: (\S+)", lambda difference: abs(difference) < 0.02),  # of 0.33
    "own_optimiser": (r"Mean queue: (\S+)", lambda queue: queue < 1),  # backoff has 2.5
    "first_learner": (r"Difference: (\S+) ±", lambda difference: difference < -0.5),
    "sb3_features": (r"PPO: (\S+)", lambda ratio: ratio < 3.5),  # after a twelfth of its steps; backoff has 4
    "with_supersuit": (r"Trained for (\d+)", lambda steps: steps >= 10_000),
    "textbook_curves": (r"pure ALOHA: at most (\S+)", lambda distance: distance < 0.02),
    "animation": (r"Saved (\d+) frames", lambda frames: frames == 40),
    "mappo": (r"with a ratio of (\S+)\.", lambda ratio: ratio < 2.57),  # that of ppo-memory
    "with_benchmarl": (r"(?s)mappo: mean queue (\S+).*qmix: mean queue", lambda queue: queue < 3),
    "with_jax": (r"with a mean queue of (\S+)\.", lambda queue: queue < 2.5),  # the reference has 3.18
    "with_rllib": (r"(?s)lasted 100 slots.*optimum: (\S+)", lambda ratio: ratio < 4),  # a fair coin has 6.7
    "with_skrl": (r"Mean queue: (\S+)", lambda queue: queue < 4),  # p-persistent has 4.4
    "with_torchrl": (r"Finished (\d+) episodes of 100 slots", lambda episodes: episodes == 3),
}
ARGUMENTS = {"sb3_features": [500_000]}
FRAMEWORKS = ("with_benchmarl", "with_jax", "with_rllib", "with_skrl", "with_torchrl")
MARKS = dict.fromkeys(FRAMEWORKS, pytest.mark.frameworks)
MARKS |= dict.fromkeys(("cloning", "first_learner", "mappo", "sb3_features", "with_supersuit"), pytest.mark.torch)
MARKS |= dict.fromkeys(("first_learner", "mappo"), (pytest.mark.torch, pytest.mark.release))


@pytest.mark.torch
@pytest.mark.parametrize(("name", "most"), [("first_learner", 1), ("mappo", 4)])
def test_a_long_example_learns_in_a_short_training(name, most, python, tmp_path):
    """Full buffers would make the first 1.7 packets worse than the reference. For the other, backoff has 4."""
    (tmp_path / "short.py").write_text(shortened((ROOT / "examples" / f"{name}.py").read_text(), 200_000))
    assert float(re.search(EXAMPLES[name][0], python("short.py"))[1]) < most


@pytest.mark.parametrize(
    "name",
    [pytest.param(path.stem, marks=MARKS.get(path.stem, ())) for path in sorted((ROOT / "examples").glob("*.py"))],
)
def test_example(name, python, tmp_path):
    pattern, holds = EXAMPLES[name]
    output = python(
        ROOT / "examples" / f"{name}.py", *ARGUMENTS.get(name, ()), env={**os.environ, "HOME": str(tmp_path)}
    )
    assert holds(float(re.search(pattern, output)[1])), output


@pytest.mark.parametrize(
    ("name", "users"),
    [("lorawan", 100), ("office", 11), ("5g-rach", 600), ("sensors", 44)],
)
def test_example_scenario(name, users, cli):
    result = cli.json(
        "evaluate", "--scenario", ROOT / "examples" / f"{name}.toml", "--policy", "backoff", "--effort", 0.02
    )
    assert len(result["users"]) == users
    assert result["drop_probability"]["value"] < 0.1


def test_the_notebook_trains_a_policy_and_draws_it_beside_the_papers(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    notebook.cells = [cell for cell in notebook.cells if not cell.source.startswith("%pip")]
    for cell in notebook.cells:
        cell.source = re.sub(r"STEPS = [\d_]+\nEFFORT = [\d.]+", "STEPS = 100_000_000\nEFFORT = 0.05", cell.source)
    nbclient.NotebookClient(notebook, kernel_name="python3", resources={"metadata": {"path": tmp_path}}).execute()
    outputs = notebook.cells[-2].outputs
    queues = dict(re.findall(r"(\w+): mean queue (\S+)", "".join(output.get("text", "") for output in outputs)))
    assert float(queues["mine"]) < float(queues["reference"])
    assert "image/png" in outputs[-1].data
