"""ONNX graphs and network files as untrusted data."""

import io
import json

import numpy as np
import onnx
import pytest
from hypothesis import given, settings, strategies as st
from networks import SAMPLES
from onnx import TensorProto, helper, numpy_helper

from aloha_env import AlohaError
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.policy_files import policy_from_bytes

ROWS = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)  # square, so that no shape gives a mix away


def model(body, **constants):
    made = onnx.parser.parse_model(
        f'<ir_version: 10, opset_import: ["": 20]> g (float[n, 6] x) => (float[n, m] y) {{ {body} }}'
    )
    made.graph.initializer.extend(numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items())
    return made


def run(made):
    return Graph(made.SerializeToString())(ROWS)


def test_an_honest_graph_runs():
    made = model("t = Transpose(x) p = MatMul(w, t) b = Transpose(p) y = Softmax(b)", w=ROWS)
    weights = np.exp(ROWS @ ROWS.T)
    assert run(made) == pytest.approx(weights / weights.sum(axis=1, keepdims=True), rel=1e-4)


@pytest.mark.parametrize(
    ("body", "constants"),
    [
        ("y = Softmax<axis=0>(x)", {}),
        ("t = Transpose(x) y = Add(x, t)", {}),
        ("y = MatMul(w, x)", {"w": ROWS}),
        ("y = Gemm<transA=1>(x, w)", {"w": ROWS}),
        ("y = Gather(x, i)", {"i": np.arange(6)[::-1]}),
        ("y = Slice(x, a, b, c, d)", {"a": [-1], "b": [-99], "c": [0], "d": [-1]}),
        ("r = Reshape(x, s) t = Transpose<perm=[1, 0, 2]>(r) y = Reshape(t, u)", {"s": [2, 3, 6], "u": [6, 6]}),
        ("y = LayerNormalization<axis=0>(x, w)", {"w": ROWS}),
        (
            "u = Unsqueeze(x, a) o, h = RNN<hidden_size=6>(u, w, w) y = Squeeze(h, z)",
            {"a": [1], "z": [0], "w": ROWS[None]},
        ),
        (
            "r = Reshape(x, s) t = Reshape(r, u) m = Softmax(t) y = Reshape(m, v)",
            {"s": [36], "u": [3, 12], "v": [6, 6]},
        ),
        ("r = Reshape(x, s) m = Softmax<axis=0>(r) y = Reshape(m, v)", {"s": [12, 3], "v": [6, 6]}),
        ("u = Unsqueeze(x, a) c = Conv(u, w) y = Squeeze(c, a)", {"a": [0], "w": ROWS[..., None]}),
        ("y = Pad(x, p)", {"p": [1, 0, -1, 0]}),
        # It mixes only above a value that no test would reach.
        ("m = ReduceMax(x, a) g = Greater(x, t) y = Where(g, m, x)", {"a": [0], "t": np.float32(1e9)}),
    ],
)
def test_a_graph_that_could_mix_rows_is_refused(body, constants):
    with pytest.raises(AlohaError, match="one row depend on another"):
        run(model(body, **constants))


def test_the_constants_that_were_vetted_are_the_ones_that_run():
    """onnxruntime's ArgMax passes over NaN and NumPy's does not. One would pick the rows' axis, and mix them."""
    made = model("a = ArgMax(c) m = ReduceMax(x, a) y = Sub(x, m)", c=np.array([0, np.nan], np.float32))
    assert run(made) == pytest.approx(ROWS - ROWS.max(axis=1, keepdims=True))


def with_external_weights():
    made = model("y = MatMul(x, w)", w=ROWS)
    made.graph.initializer[0].data_location = TensorProto.EXTERNAL
    made.graph.initializer[0].external_data.add(key="location", value="weights.bin")
    return made


def with_node(node):
    made = model("y = Identity(x)")
    made.graph.node.insert(0, node)
    return made


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (model("y = RandomUniformLike(x)"), "'RandomUniformLike', which is not allowed"),
        (with_node(helper.make_node("Loop", ["", ""], ["z"], body=model("y = Identity(x)").graph)), "'Loop'"),
        (with_node(helper.make_node("Relu", ["x"], ["z"], body=model("y = Identity(x)").graph)), "holds a graph"),
        (with_node(helper.make_node("Relu", ["x"], ["z"], domain="com.example")), "not allowed"),
        (with_external_weights(), "another file"),
        (model("z = ConstantOfShape(s) y = Identity(x)", s=[10**6, 10**6]), "working memory"),
        (
            model(" ".join(f"c{i + 1} = Concat<axis=0>(c{i}, c{i})" for i in range(60)) + " y = Identity(x)", c0=[1]),
            "working memory",
        ),
        (
            model("r = ReduceMax<keepdims=0>(x, a) s = Cast<to=7>(r) z = ConstantOfShape(s) y = Identity(x)", a=[1]),
            "cannot be known",
        ),
        (
            model(
                'u = Unsqueeze(x, a) e = Expand(u, s) "", h = GRU<hidden_size=64>(e, w, r) y = Squeeze(h, a)',
                a=[0],
                s=[200_000, 6, 6],
                w=np.zeros((1, 192, 6), np.float32),
                r=np.zeros((1, 192, 64), np.float32),
            ),
            "working memory",
        ),
        (model("i = Cast<to=7>(x) d = Div(i, z) y = Cast<to=1>(d)", z=np.int64(0)), "positive constant"),
        (model("y = MatMul(x, w)", w=ROWS[:3]), "does not work on inputs"),
        (model("y = Transpose(x)"), "one row for each row"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_dangerous_graph_is_refused(made, message):
    with pytest.raises(AlohaError, match=message):
        run(made)


GOOD = model(
    "p = Gemm(x, w, b) s = Shape(p) r = Reshape(p, s) y = Tanh(r)", w=ROWS[:, :2], b=ROWS[0, :2]
).SerializeToString()


@settings(max_examples=300)
@given(st.integers(0, len(GOOD) - 1), st.integers(1, 255))
def test_a_damaged_byte_gives_an_answer_or_a_refusal(position, flip):
    data = bytearray(GOOD)
    data[position] ^= flip
    try:
        assert len(Graph(bytes(data))(ROWS)) == 6
    except AlohaError as error:
        assert str(error)  # noqa: PT017


def altered(arrays=(), **wrappers):
    content = dict(np.load(SAMPLES / "v2" / "network.npz")) | dict(arrays)
    header = json.loads(content["header"].tobytes())
    header["wrappers"] |= wrappers
    buffer = io.BytesIO()
    np.savez(buffer, **{**content, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("arrays", "wrappers", "message"),
    [
        ({"graph_0": np.arange(9, dtype=np.uint8)}, {}, "not an ONNX model"),
        ({"graph_0": np.frombuffer(GOOD, np.uint8)}, {}, "Check state_size"),
        ({"role_of_user": np.array([0, 9])}, {}, "one of the roles"),
        ({"actor_of_user": np.array([0, -1])}, {}, "one of the actors"),
        ({"power_scale": np.array([1, np.nan])}, {}, "finite power scale"),
        ({"features_0": np.zeros((1, 99, 1, 1, 1, 1, 1))}, {}, "does not fit"),
        ({}, {"sizes": [1, 2]}, "does not fit"),
        ({}, {"branches": [99]}, "do not fit together"),
        ({}, {"branches": 3}, "not a valid policy"),
    ],
)
def test_a_bad_network_file_is_refused(arrays, wrappers, message):
    with pytest.raises(AlohaError, match=message):
        policy_from_bytes(altered(arrays, **wrappers))
