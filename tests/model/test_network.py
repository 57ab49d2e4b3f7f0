"""ONNX networks: exact weights, agreement with the reference evaluator, and refusals."""

import math
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx_models import input_of, model, op, symbolic

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model import graph, kinds
from rigor.model.limits import Budget
from rigor.model.network import apply_network
from rigor.model.reader import read_problem
from rigor.simulation.floats import FloatEvaluator

EXAMPLES = Path(rigor.__file__).parent / "examples"
EXPORTED = Path(__file__).parents[1] / "data" / "exported"
_RNG = np.random.default_rng(0)


def rand(*shape):
    return _RNG.normal(size=shape)


def exactly(network, *point):
    node = apply_network(network.SerializeToString(), [graph.number(x) for x in point])
    return [graph.rational(graph.select(node, [i])) for i in range(node.width)]


def assert_agrees(network, node, names, dtype, tolerance):
    (port, shape), reference = input_of(network), ReferenceEvaluator(network)
    for point in np.random.default_rng(1).uniform(-2, 2, (8, len(names))).astype(dtype):
        (expected,) = reference.run(None, {port: point.reshape(shape)})
        found = FloatEvaluator([node], names)(point[:, None].astype(float))[:, 0]
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, expected.ravel(), rtol=tolerance, atol=tolerance)


SQUARE = op("Mul", "x,x", "s")
AGREEING = {
    **{
        kind: model([op(kind, "x")])
        for kind in ("Sin", "Cos", "Atan", "Exp", "Tanh", "Sigmoid", "Softplus", "Relu", "Neg")
    },
    **{kind: model([SQUARE, op(kind, "s")]) for kind in ("Log", "Sqrt", "Reciprocal")},
    "Erf": model([op("Erf", "x")]),
    "Gelu": model([op("Gelu", "x")], opset=20),
    "SiLU": model([op("Sigmoid", "x", "s"), op("Mul", "x,s")]),
    "Swish": model([op("Swish", "x", alpha=1.5)], opset=24),
    "LeakyRelu": model([op("LeakyRelu", "x", alpha=0.25)]),
    "LeakyRelu default": model([op("LeakyRelu", "x")]),
    "Clip": model([op("Clip", "x,a,b")], a=-0.5, b=1.0),
    "Clip above": model([op("Clip", "x,,b")], b=0.0),
    "Clip below": model([op("Clip", "x,a")], a=0.0),
    "Clip attributes": model([op("Clip", "x", min=-1.0, max=0.5)], opset=6),
    "Pow": model([op("Pow", "x,p")], p=3.0),
    "Pow integer": model([op("Pow", "x,p")], p=np.int64(-2)),
    "Pow fraction": model([SQUARE, op("Pow", "s,p")], p=0.75),
    "constant minus input": model([op("Sub", "c,x")], c=rand(3)),
    "constant over input": model([op("Div", "c,x")], c=rand(3)),
    "broadcast both ways": model([op("Mul", "x,c")], c=rand(2, 1)),
    "arithmetic on weights": model(
        [op("Div", "w,c", "v"), op("Add", "v,c", "u"), op("MatMul", "x,u")], w=rand(3, 2), c=rand(2)
    ),
    "function of weights": model([op("Exp", "c", "e"), op("Mul", "x,e")], c=rand(3)),
    "Constant": model(
        [op("Constant", "", "c", value=numpy_helper.from_array(rand(3))), op("Add", "x,c")]
    ),
    "symbolic batch": model([op("MatMul", "x,w")], ("N", 3), w=rand(3, 2)),
    "MatMul of vectors": model([op("MatMul", "x,w")], (3,), w=rand(3)),
    "MatMul from the left": model([op("MatMul", "w,x")], (3,), w=rand(3, 3)),
    "Gemm without bias": model([op("Gemm", "x,w")], w=rand(3, 3)),
    **{
        f"Gemm {a} {b}": model(
            [op("Gemm", "x,w,c", transA=a, transB=b, alpha=0.5, beta=-2.0)],
            (3, 1) if a else (1, 3),
            w=rand(3, 3),
            c=rand(3),
        )
        for a in (0, 1)
        for b in (0, 1)
    },
    "Gemm from the left": model(
        [op("Gemm", "w,x,c", transA=1, transB=1)], w=rand(3, 3), c=rand(3, 1)
    ),
    "Gemm with a skip": model([op("Gemm", "x,w,x")], w=rand(3, 3)),
    "Conv": model([op("Conv", "x,w,b")], (1, 2, 2, 3), w=rand(4, 2, 2, 3), b=rand(4)),
    "skip": model([op("MatMul", "x,w", "h"), op("Tanh", "h", "a"), op("Add", "a,x")], w=rand(3, 3)),
    "Transpose": model([op("Transpose", "x", "h", perm=[1, 2, 0]), op("Sin", "h")], (2, 3, 2)),
    "Flatten": model([op("Flatten", "x", "h", axis=-1), op("Add", "h,c")], (2, 1, 3), c=rand(2, 1)),
    "Reshape": model(
        [op("Reshape", "x,s", "h"), op("Add", "h,c")], (2, 2, 2), s=[0, -1], c=rand(4)
    ),
    "Squeeze": model([op("Squeeze", "x,a", "h"), op("Add", "h,c")], (3, 1), a=[1], c=rand(3)),
    "Unsqueeze": model([op("Unsqueeze", "x", "h", axes=[1]), op("Add", "h,x")], (3,), opset=11),
    "Concat": model([op("Sin", "x", "h"), op("Concat", "h,c,x", axis=1)], (2, 2), c=rand(2, 1)),
    "Gather": model([op("Gather", "x,i", axis=1)], (2, 3), i=[-1, 0, 0]),
    "Slice": model([op("Slice", "x,a,b,c,d")], (2, 5), a=[-1], b=[-99], c=[1], d=[-2]),
    "Slice attributes": model([op("Slice", "x", starts=[1, 1], ends=[2, 99])], (2, 3), opset=9),
    "Gemm of a stack": model([op("Gemm", "x,w,c")], (2, 1, 3), 29, w=rand(3, 2), c=rand(2)),
    "Max with open entries": model([op("Max", "c,x")], c=[-math.inf, 0.5, -math.inf]),
    "Min of weights": model(
        [op("Min", "a,b", "c"), op("Abs", "c", "d"), op("Mul", "x,d")], a=rand(3), b=rand(3)
    ),
    "mean by a counted length": model(
        [
            op("Shape", "x", "n", start=1),
            op("Cast", "n", "m", to=TensorProto.DOUBLE),
            op("Div", "x,m"),
        ]
    ),
    "many divisors": model([op("Div", "x,c")], (1, 200), c=rand(200)),
    "Cast": model([op("Cast", "x", "h", to=TensorProto.DOUBLE), op("Identity", "h")]),
}


@pytest.mark.parametrize("name", AGREEING)
def test_operators_agree_with_the_reference(name):
    network = AGREEING[name]
    # The reference takes erf in binary32.
    tolerance = 1e-6 if name in ("Erf", "Gelu") else 1e-12
    assert_agrees(network, *symbolic(network), np.float64, tolerance)


@pytest.mark.parametrize("name", ["cw_a", "em_a"])
def test_bundled_networks_agree_and_have_one_affine_node_a_layer(name):
    network = onnx.load(EXAMPLES / f"{name}.onnx")
    node, names = symbolic(network)
    assert_agrees(network, node, names, np.float32, 2e-3)
    ops = [part.kind.name for part in graph.ordered([node]) if part.kind is not kinds.VARIABLE]
    assert ops == ["affine", "sin"] * 5 + ["affine"]


def write_problem(folder, network):
    path = folder / "problem.toml"
    path.write_text(f"""
        name = "exported"
        horizon = 1
        initial = {{ a = 0, b = 0, c = 0 }}
        dynamics = {{ a = "u", b = "v", c = 0 }}
        controller.network = '{network}'
        controller.inputs = ["a", "b", "c"]
        controller.outputs = ["u", "v"]
        controller.period = 1
        require = [{{ name = "r", when = "end", condition = "a <= 1" }}]
    """)
    return path


@pytest.mark.parametrize("exporter", ["dynamo", "torchscript"])
@pytest.mark.parametrize("kind", ["smooth", "kinked"])
def test_both_pytorch_exporters(kind, exporter, tmp_path, monkeypatch):
    path = EXPORTED / f"{kind}_{exporter}.onnx"
    source = load_problem(write_problem(tmp_path, "absent.onnx"), network=path).source
    assert len(source.weights) == (exporter == "dynamo")
    monkeypatch.chdir(tmp_path)
    assert_agrees(onnx.load(path), read_problem(source).control, list("abc"), np.float32, 1e-4)


def test_external_weights_need_no_length():
    network = onnx.load(EXPORTED / "kinked_dynamo.onnx", load_external_data=False)
    for weight in network.graph.initializer:
        entries = [entry for entry in weight.external_data if entry.key != "length"]
        del weight.external_data[:]
        weight.external_data.extend(entries)
    files = {"kinked_dynamo.onnx.data": (EXPORTED / "kinked_dynamo.onnx.data").read_bytes()}
    whole = onnx.load(EXPORTED / "kinked_dynamo.onnx")
    assert_agrees(whole, *symbolic(network, files=files), np.float32, 1e-4)


def test_a_missing_weight_file_is_not_looked_for_on_disk(monkeypatch):
    monkeypatch.chdir(EXPORTED)
    with pytest.raises(InputError, match=r"smooth_dynamo\.onnx\.data' is missing"):
        apply_network(Path("smooth_dynamo.onnx").read_bytes(), [graph.number(0)] * 3)


@pytest.mark.parametrize("location", ["../outside", "..\\outside", "ABSOLUTE", "link"])
def test_weight_files_must_be_beside_the_network(location, tmp_path):
    folder, outside = tmp_path / "inside", tmp_path / "outside"
    folder.mkdir()
    shutil.copy(EXPORTED / "smooth_dynamo.onnx.data", outside)
    (folder / "link").symlink_to(outside)
    network = onnx.load(EXPORTED / "smooth_dynamo.onnx", load_external_data=False)
    for entry in (e for weight in network.graph.initializer for e in weight.external_data):
        if entry.key == "location":
            entry.value = location.replace("ABSOLUTE", str(outside))
    (folder / "net.onnx").write_bytes(network.SerializeToString())
    with pytest.raises(InputError, match="inside the network's folder"):
        load_problem(write_problem(folder, "net.onnx"))


W, B = np.array([[1.0, 2], [3, 4]]), np.array([5.0, 6])


@pytest.mark.parametrize(
    "network",
    [
        model([op("Gemm", "x,w,b", transB=1)], (1, 2), w=W, b=B),
        model([op("Gemm", "x,w,b", transB=1, broadcast=1)], (1, 1, 1, 2), 6, w=W, b=B),
        model([op("MatMul", "x,w", "h"), op("Add", "b,h")], (1, 2), w=W.T, b=B),
        model([op("Conv", "x,w,b")], (1, 1, 1, 2), w=W.reshape(2, 1, 1, 2), b=B),
    ],
)
def test_no_format_transposes_the_matrix(network):
    assert exactly(network, 1, 0) == [6, 9]


def test_opset_6_broadcasts_along_the_stated_axis():
    network = model([op("Add", "x,b", broadcast=1, axis=0)], (2, 2), 6, b=B)
    assert exactly(network, 0, 0, 0, 0) == [5, 5, 6, 6]


@pytest.mark.parametrize("weight", [np.float16(0.1), np.float32(0.1), 0.1, 5e-324, -1.7e308])
def test_weights_are_exact(weight):
    exact = Fraction(float(weight))
    assert exactly(model([op("Mul", "x,w")], (1,), w=weight), 1) == [exact]
    assert exactly(model([op("Div", "x,w")], (1,), w=weight), 1) == [1 / exact]


def test_nothing_overflows_or_is_absorbed():
    nodes = [op("Mul", "x,w", "a"), op("Mul", "a,w", "b"), op("Add", "b,x", "c"), op("Sub", "c,b")]
    assert symbolic(model(nodes, (1,), w=1e200))[0] is graph.variable("x0")


def test_an_undefined_input_is_kept_even_if_its_weights_are_zero():
    undefined = graph.apply("log", graph.variable("a"))
    data = model([op("Mul", "x,w")], (1,), w=0.0).SerializeToString()
    assert undefined in graph.ordered([apply_network(data, [undefined])])


def test_reading_again_gives_the_same_graph_at_the_same_cost():
    data = model([op("MatMul", "x,w", "h"), op("Sin", "h")], w=rand(3, 1)).SerializeToString()
    inputs, budgets = list(map(graph.variable, "abc")), [Budget(), Budget()]
    first, second = (apply_network(data, inputs, None, budget) for budget in budgets)
    assert first is second and budgets[0].spent == budgets[1].spent > 0
    assert apply_network(data, [inputs[0]] * 3).variables == {"a"}


@pytest.mark.parametrize(("count", "rounding"), [(1024, None), (256, {})])
def test_many_inputs(count, rounding):
    nodes = [op("Sub", "x,m", "c"), op("Mul", "c,s", "n"), op("Gemm", "n,w", "h"), op("Tanh", "h")]
    weights = {"m": rand(count), "s": rand(count) / 30, "w": rand(count, 16)}
    network = model(nodes, (1, count), kind=TensorProto.FLOAT, **weights)
    assert_agrees(network, *symbolic(network, rounding=rounding), np.float32, 1e-4)


def two_heads():
    """y = sin(x) and value = Softmax(other)."""
    network = model([op("Sin", "x"), op("Softmax", "other", "value"), op("Add", "x,other", "both")])
    network.graph.node.append(op("Neg", "other", "negative"))
    for ports, names in (
        (network.graph.input, ["other"]),
        (network.graph.output, ["value", "both", "negative"]),
    ):
        ports.extend(onnx.ValueInfoProto(name=name, type=ports[0].type) for name in names)
    return network


def test_the_first_output_and_its_input_are_taken_unless_others_are_named():
    assert symbolic(two_heads())[0].kind is kinds.SIN
    for names in ({}, {"input_name": "other"}):
        node, inputs = symbolic(two_heads(), output_name="negative", **names)
        assert FloatEvaluator([node], inputs)(np.ones((3, 1))).ravel().tolist() == [-1] * 3


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"output_name": "value"}, "unsupported operator: 'Softmax'"),
        ({"output_name": "valeu"}, "no output 'valeu'; did you mean 'value'"),
        ({"output_name": "both"}, "on one input alone, not 'x', 'other'"),
        ({"output_name": "both", "input_name": "x"}, "on 'x' alone"),
        ({"input_name": "other"}, "on 'other' alone, not 'x'"),
        ({"input_name": "y"}, "no input 'y'"),
    ],
)
def test_tensors_that_cannot_be_chosen(names, cause):
    with pytest.raises(InputError, match=cause):
        symbolic(two_heads(), **names)


def repeated(kind, first, count, other=None):
    names = [first, *(f"h{i}" for i in range(count))]
    return [op(kind, f"{a},{other or a}", b) for a, b in zip(names, [*names[1:], "y"], strict=True)]


def with_dims(*dims):
    network = model([op("Add", "x,w")], w=rand(3))
    network.graph.initializer[0].dims[:] = dims
    return network


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (model([op("Floor", "x", "h"), op("Softmax", "h")]), "operator: 'Floor', 'Softmax'"),
        (model([op("Relu", "x", domain="mine")]), "'mine.Relu'"),
        (model([op("Relu", "x")], opset=5), "opset"),
        (model([op("Gelu", "x")]), "not in opset 17"),
        (model([op("Gelu", "x", approximate="fast")], opset=20), "'none' or 'tanh'"),
        (model([op("Relu", "x", alpha=0.5)]), "'alpha' is unknown"),
        (model([op("Gemm", "x,w", alpha=2)], w=rand(3, 3)), "wrong type"),
        (model([op("Relu", "x")], (1, 4)), "takes 4 inputs"),
        (model([op("MatMul", "x,w")], w=rand(2, 2)), r"node 1 \(MatMul\).*takes 2 values"),
        (model([op("Add", "x,w")], w=rand(2)), "do not fit"),
        (model([op("Add", "x,w")], w=[1, math.nan, 3]), "weight 'w'.*NaN"),
        (model([op("Add", "x,w")], w=math.inf), "infinite"),
        (model([op("Add", "x,w")], w=np.int8(1)), "INT8"),
        (model([op("Div", "x,w")], w=[1.0, 0, 1]), "division by zero"),
        (model([op("Add", "x,a")], a=[3]), "integer"),
        (model([op("Mul", "a,a", "s"), op("Reshape", "x,s")], a=[1 << 32]), "computed integer"),
        (model([op("Mod", "a,a", "s"), op("Reshape", "x,s")], a=[0]), "division by zero"),
        (model([op("Cast", "a", to=TensorProto.FLOAT)], a=[2**24 + 1]), "cast"),
        (model([op("Clip", "x,a")], a=math.inf), "infinite"),
        (model([op("Min", "x,a")], a=-math.inf), "infinite"),
        (model([op("Expand", "x,s")], s=[2, 2]), "do not fit"),
        (model([op("ConstantOfShape", "s")], s=[1 << 40, 0]), "size of a tensor"),
        (model([op("Split", "x", "y,z", axis=1)]), "cannot be split"),
        (model([op("Split", "x", "y,z", axis=1)], opset=18), "num_outputs"),
        (model([op("Squeeze", "x,a")], a=np.zeros(0, int)), "empty list"),
        (model([op("Slice", "x,a,b,c")], a=[0, 1], b=[3, 3], c=[1, -1]), "sliced twice"),
        (model([op("PRelu", "x,w")], (1, 3, 1), 6, w=rand(3)), "which axis"),
        (model([op("LayerNormalization", "x,w", "z,y")], w=rand(3)), "first output"),
        (model([op("BatchNormalization", "x,w,w,w,w")], opset=6, w=np.ones(3)), "training"),
        (model([op("BatchNormalization", "x,w,w,w,w", "y,z")], opset=9, w=np.ones(3)), "training"),
        (model([op("BatchNormalization", "x,w,w,w,w", training_mode=1)], w=np.ones(3)), "training"),
        (model([op("BatchNormalization", "x,w,w,w,w")], w=-np.ones(3)), "not positive"),
        (model([op("Equal", "x,x", "e"), op("Where", "e,x,x")]), "constant integers"),
        (model([op("Cast", "x", to=TensorProto.INT64)]), "cast"),
        (model([op("Clip", "x,a,b")], a=1.0, b=0.0), "min is above max"),
        (model([op("Conv", "x,w")], (1, 1, 3), w=rand(1, 1, 2)), "dense layer"),
        (model([op("Conv", "x,w", pads=[1, 1])], (1, 1, 3), w=rand(1, 1, 3)), "dense layer"),
        (model([op("Greater", "x,c")], c=0.0), "Softplus"),
        (model([op("Greater", "x,c", "g"), op("Where", "g,x,c")], c=0.0), "Softplus"),
        (model([op("Softplus", "x", "s"), op("Where", "x,x,s")]), "Softplus"),
        (model([op("Relu", "x"), op("Tanh", "x")]), "used twice"),
        (model([op("Relu", "y")]), "before it is computed"),
        (model([op("Slice", "x,a,a,b,c")], a=[-9], b=[1], c=[-1]), "backward slice"),
        (with_dims(4), "do not fit the shape"),
        (with_dims(-1), "negative"),
        (with_dims(1 << 40, 1 << 40), "size of a tensor"),
        (model([op("Add", "a,b")], a=rand(2000, 1), b=rand(2000)), "over the limit"),
        (model([op("Mul", "x,w")], w=rand(2000, 1)), "width of a layer"),
        (model(repeated("Mul", "w", 60), w=0.1), "size of a number"),
        (model(repeated("Mul", "x", 60, "w"), w=1e-300), "size of a number"),
        (
            model([op("Gather", "x,i", "g", axis=1), *repeated("Mul", "g", 60)], i=0),
            "size of a number",
        ),
    ],
)
def test_refusals_name_the_cause(network, cause):
    with pytest.raises(InputError, match=cause):
        apply_network(network.SerializeToString(), [graph.number(3)] * 3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not an ONNX file"),
        (b"PK\3\4 a pickled model", "torch.onnx.export"),
        (model([op("Relu", "x")]).SerializeToString()[:30], "cut short"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        pytest.param(b"\x42\x00" * 4_000_000, "number of fields", id="empty messages"),
    ],
)
def test_files_that_are_not_networks(data, cause):
    with pytest.raises(InputError, match=cause):
        apply_network(data, [graph.number(0)])
