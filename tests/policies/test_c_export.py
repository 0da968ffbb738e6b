"""`export`: the C compiles cleanly, and answers as the Python policy does."""

import re
import subprocess

import numpy as np
import onnx
import pytest
from hypothesis import given, settings, strategies as st
from networks import ROOT, SAMPLES, THREE, TWO, busy, device_scenarios, packets, random_policy, shared

from aloha_env import AlohaError, AlohaWarning, aloha_v0, load_scenario, save_policy, wrappers
from aloha_env.agents.cells.layout import layout_for
from aloha_env.benchmark import export
from aloha_env.errors import NotApplicableError
from aloha_env.features.selection import INPUTS, MORE_INPUTS, NEED_A_KNOWN_NETWORK, all_tables
from aloha_env.policies import as_policy, evolved, mixed
from aloha_env.policies.c_export import writing
from aloha_env.policies.shipped import FOLDER
from aloha_env.training import cell_policy, load_recipe, train

pytestmark = pytest.mark.filterwarnings("ignore:This code is for user", "ignore:.*No policy can shorten")
STRICT = ("-pedantic", "-Wall", "-Wextra", "-Werror")
CELLS = sorted(FOLDER.rglob("evolved.*.npz"))


def built(folder, *command):
    done = subprocess.run([*command, *STRICT], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:2000]


def checked(folder):
    built(folder, "cc", "-std=c99", "check.c", "aloha_policy.c", "-lm", "-o", "check")
    return subprocess.run([folder / "check"], capture_output=True, text=True)


def assert_agrees(policy, folder, scenario=None, **options):
    made = export(policy, scenario, out=folder, **options)
    done = checked(folder)
    assert done.returncode == 0, done.stdout
    assert int(re.match(r"All (\d+) slots agree", done.stdout)[1]) > 100
    return made


@pytest.fixture(scope="module", autouse=True)
def _short_episodes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writing, "_TURNS", 300)
        patch.setattr(writing, "_MOST_USERS", 2)
        yield


def random_actor(scenario, folder, names, whole_turns=False, activation="Tanh"):
    """Each feature has a weight, so a wrong one changes the probabilities."""
    env = wrappers.features(aloha_v0.vector_env(1, scenario), names, whole_turns)
    env = wrappers.send_or_wait(env) if env.scenario.has_fixed_packets else wrappers.discrete_actions(env)
    widths = [len(wrappers.feature_names(env)), 8, int(env.action_spaces[0].n)]
    random = np.random.default_rng(0)
    arrays = {"w0": random.normal(0, 0.15, widths[:2]), "b0": np.zeros(8), "w1": random.normal(0, 0.5, widths[1:])}
    arrays["b1"] = 2.0 * (np.arange(widths[2]) == 0)
    make = onnx.helper
    nodes = [
        make.make_node("Gemm", ["x", "w0", "b0"], ["sums"]),
        make.make_node(activation, ["sums"], ["units"]),
        make.make_node("Gemm", ["units", "w1", "b1"], ["y"]),
    ]
    ends = [
        [make.make_tensor_value_info(name, 1, ["rows", width])] for name, width in zip("xy", widths[::2], strict=True)
    ]
    weights = [onnx.numpy_helper.from_array(array.astype(np.float32), name) for name, array in arrays.items()]
    model = make.make_model(make.make_graph(nodes, "actor", *ends, weights), opset_imports=[make.make_opsetid("", 18)])
    model.ir_version = 9
    onnx.save(model, folder / "actor.onnx")
    return as_policy(folder / "actor.onnx", env)


@pytest.mark.parametrize("path", CELLS, ids=lambda path: path.stem)
def test_every_shipped_cell_agrees_and_fits_a_small_device(path, tmp_path):
    made = assert_agrees(path, tmp_path)
    assert (made.kind, made.constant_bytes <= 16_000, made.state_bytes <= 512) == ("cell", True, True)


@settings(max_examples=25)
@given(device_scenarios(), st.booleans(), st.integers(2, 9))
def test_a_cell_with_every_input_agrees_on_any_network(tmp_path_factory, scenario, whole_turns, frame):
    layout = layout_for(scenario, INPUTS + MORE_INPUTS, frame, whole_turns)
    weights = np.random.default_rng(frame).normal(0, 0.2, layout.size)
    assert_agrees(cell_policy(weights, scenario, layout), tmp_path_factory.mktemp("cell"), user=scenario.agents[-1])


@pytest.mark.parametrize(
    ("scenario", "whole_turns"),
    [
        ("wild", True),
        ("deadlines", False),
        (shared(4, bands=2, feedback="sense", packet_slots=2, gap_slots=1).with_users(retry_limit=2), False),
        (busy([THREE] * 3), False),
    ],
    ids=["whole turns", "deadlines", "bands", "the paper's model"],
)
def test_an_actor_on_every_feature_agrees(scenario, whole_turns, tmp_path):
    scenario = load_scenario(scenario)
    names = [name for tables in all_tables(scenario) for name in tables]
    names = [name for name in names if scenario.is_known or name not in NEED_A_KNOWN_NETWORK]
    assert assert_agrees(random_actor(scenario, tmp_path, names, whole_turns), tmp_path).kind == "actor"


@pytest.mark.parametrize(
    ("policy", "scenario"),
    [
        ("reference", "symmetric-5-fast"),
        ("channel-holding-memory", "symmetric-5"),
        ("ppo-features", "come-and-go"),
        ("ppo-features", "four-bands"),
        (random_policy(busy([TWO, THREE], system="dominant"), 0), None),
    ],
)
def test_other_policies_agree(policy, scenario, tmp_path):
    assert_agrees(policy, tmp_path, scenario)


@pytest.mark.parametrize(
    ("policy", "scenario"), [("evolved", "wifi-54"), ("ppo-features", "wifi"), ("channel-holding", "symmetric-5")]
)
def test_it_is_also_cpp_needs_only_mathematics_and_has_the_stated_sizes(policy, scenario, tmp_path, cli):
    made = cli.json("export", "--policy", policy, "--scenario", scenario, "--out", tmp_path)
    (tmp_path / "size.c").write_text(
        '#include "aloha_policy.h"\nint main() { return sizeof(aloha_user) != ALOHA_STATE_BYTES; }'
    )
    built(tmp_path, "c++", "-x", "c++", "-O2", "size.c", "aloha_policy.c", "-o", "size")
    assert subprocess.run([tmp_path / "size"]).returncode == 0
    assert f"State: {made['state_bytes']} bytes" in (tmp_path / "aloha_policy.h").read_text()

    built(tmp_path, "cc", "-std=c99", "-fno-stack-protector", "-c", "aloha_policy.c")
    listed = subprocess.run(["nm", "-P", "-t", "d", "aloha_policy.o"], cwd=tmp_path, capture_output=True, text=True)
    symbols = [line.split() for line in listed.stdout.splitlines()]
    assert {name for name, kind, *_ in symbols if kind == "U"} <= {"expf", "fminf", "fmaxf", "tanhf"}
    assert {kind for _, kind, *_ in symbols} <= set("UTtr")  # nothing that can be written
    assert sum(int(symbol[3]) for symbol in symbols if symbol[1] == "r") == made["constant_bytes"]


@pytest.mark.parametrize(
    ("policy", "scenario", "right", "wrong"),
    [
        ("evolved", "come-and-go", r"(weights\[\d+\]\[\d+\] = \{\s+\{)", r"\g<1>0.1f + "),
        ("evolved", "come-and-go", r"count_11 == 3", "count_11 == 4"),
        ("evolved", "come-and-go", r"user->waited \+ user->has_packet", "user->waited + 2"),
        ("ppo-features", "come-and-go", r"(biases_2\[2\] = \{\s+)", r"\g<1>0.01f + "),
        ("channel-holding", "symmetric-5", r"\? power\[", "? 1.01f * power["),
    ],
)
def test_the_check_fails_for_a_wrong_weight_or_feature(policy, scenario, right, wrong, tmp_path):
    export(policy, scenario, out=tmp_path)
    code, changes = re.subn(right, wrong, (tmp_path / "aloha_policy.c").read_text())
    (tmp_path / "aloha_policy.c").write_text(code)
    done = checked(tmp_path)
    assert (changes, done.returncode, "WRONG" in done.stdout) == (1, 1, True)


def test_names_stay_inside_their_comments(tmp_path):
    scenario = packets([0.1] * 3, name="γ */ #error /* ??/ \\")
    layout = layout_for(scenario)
    path = tmp_path / "*" / "#error ??" / "mine\\\n.npz"
    save_policy(cell_policy(layout.first_weights(), scenario), path)
    assert_agrees(path, tmp_path)
    assert "/ #error" not in "".join(file.read_text("ascii") for file in tmp_path.glob("*.[ch]"))


def test_wild_observations_and_draws_touch_no_memory_out_of_bounds(tmp_path):
    export("evolved", "four-bands", out=tmp_path)
    (tmp_path / "wild.c").write_text("""#include "aloha_policy.h"
int main(void) {
    aloha_user user;
    int slot;
    aloha_init(&user, -7);
    for (slot = 0; slot < 5000; slot++) {
        const int value = slot * 7919 % 2001 - 1000;
        const aloha_observation seen = {value, -value, value, slot % 3, value};
        const float draws[ALOHA_DRAWS] = {0, 0, 1, 0, 1, 1};
        const int band = aloha_step(&user, &seen, draws).band;
        if (band < 0 || band >= ALOHA_BANDS) return 1;
    }
    return 0;
}
""")
    traps = ("-fsanitize=undefined", "-fsanitize-undefined-trap-on-error")
    built(tmp_path, "cc", "-std=c99", *traps, "wild.c", "aloha_policy.c", "-lm", "-o", "wild")
    assert subprocess.run([tmp_path / "wild"]).returncode == 0


def test_unlike_users_get_code_of_their_own(tmp_path):
    with pytest.warns(AlohaWarning, match="--user 1"):
        assert export("evolved", "asymmetric-2", out=tmp_path / "first").users == [0]
    assert assert_agrees("evolved", tmp_path / "second", "asymmetric-2", user=1).users == [1]


def test_a_moved_cell_keeps_the_timing_of_its_new_scenario(tmp_path):
    assert_agrees(evolved("wifi"), tmp_path, "wifi-54")
    assert "#define ALOHA_PACKET_SLOTS 28" in (tmp_path / "aloha_policy.h").read_text()


@pytest.mark.parametrize(
    ("policy", "scenario"),
    [
        ("wary-eca", "wifi"),
        ("ppo-memory", "wifi"),
        (SAMPLES / "v3" / "network.npz", None),
        (mixed({"a": "evolved", "b": "dcf"}), "wifi"),
    ],
)
def test_anything_else_is_told_what_can_be_exported(policy, scenario, tmp_path):
    with pytest.raises(NotApplicableError, match=r"tables.*cells.*ONNX"):
        export(policy, scenario, out=tmp_path / "code")
    assert not (tmp_path / "code").exists()


def test_an_actor_with_another_layer_is_refused(tmp_path):
    with pytest.raises(NotApplicableError, match="dense layers"):
        export(random_actor("come-and-go", tmp_path, ["default"], activation="Sigmoid"), out=tmp_path)


def test_a_file_of_the_users_is_never_replaced_but_an_earlier_export_is(tmp_path):
    policy = random_policy(packets([0.1, 0.1]), 0)
    (tmp_path / "check.c").write_text("/* my own tests */")
    with pytest.raises(AlohaError, match="was not written by export"):
        export(policy, out=tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("check.c", "/* my own tests */")]
    (tmp_path / "check.c").unlink()
    export(random_policy(packets([0.1, 0.1]), 1), out=tmp_path)
    assert_agrees(policy, tmp_path)


def test_a_failed_write_leaves_the_earlier_export_whole(tmp_path, monkeypatch):
    export(random_policy(packets([0.1, 0.1]), 0), out=tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    room = iter([True, True, False])

    def sync(descriptor):
        if not next(room):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", sync)
    with pytest.raises(AlohaError, match="No space left"):
        export(random_policy(packets([0.1, 0.1]), 1), out=tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["waiting.npz", "moved-actor.npz", "moved-cell.npz"])
def test_policies_that_wait_for_a_packet_or_keep_their_turns(name, tmp_path):
    assert_agrees(SAMPLES / "v6" / name, tmp_path)


def test_two_policies_share_a_program_under_their_prefixes(tmp_path, cli):
    for prefix, scenario in (("near", "wifi-54"), ("far_2", "come-and-go")):
        cli("export", "--policy", "evolved", "--scenario", scenario, "--prefix", prefix, "--out", tmp_path)
    (tmp_path / "both.c").write_text("""#include "near_policy.h"
#include "far_2_policy.h"
int main(void) {
    near_user first;
    far_2_user second;
    near_init(&first, 0);
    far_2_init(&second, 0);
    return NEAR_PACKET_SLOTS != 28 || FAR_2_BANDS != 1;
}
""")
    built(tmp_path, "cc", "-std=c99", "both.c", "near_policy.c", "far_2_policy.c", "-lm", "-o", "both")
    assert subprocess.run([tmp_path / "both"]).returncode == 0
    assert "prefix" in cli.error("export", "--policy", "evolved", "--prefix", "2 x", "--out", tmp_path)


def test_the_check_fits_64_kb_and_a_small_int_stops_the_compiler(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_TURNS", 600)
    export("evolved", "wifi-54", out=tmp_path)
    built(tmp_path, "cc", "-std=c99", "-Os", "-c", "check.c")
    sizes = subprocess.run(["size", "check.o"], cwd=tmp_path, capture_output=True, text=True).stdout.split()
    assert 10_000 < int(sizes[9]) < 64_000
    (tmp_path / "limits.h").write_text("#define INT_MAX 32767")
    done = subprocess.run(["cc", "-I.", "-c", "aloha_policy.c"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "32 bits" in done.stderr) == (1, True)


@pytest.mark.torch
@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
def test_an_actor_that_was_trained_for_unlike_groups_exports_for_each(tmp_path):
    office = load_scenario(ROOT / "examples" / "office.toml")
    policy = train(tmp_path / "run", office, load_recipe("ppo-features", office, steps=4000, calibration_effort=0.02))
    for group in ("bulk", "voice", "far"):
        made = assert_agrees(policy, tmp_path / group, user=group)
        assert set(made.users) >= set(np.flatnonzero(office.groups[group]))
