"""Problems and networks mean what the manual says, and whatever else is refused by name."""

import math

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from referee_support import flow_of, move_of, problem_of, text_of
from rigor_referee.errors import RefusedError
from rigor_referee.problems import Problem


def first_states(problem):
    slab = flow_of(problem, [move_of(problem, (1e-9,), 2)]).slabs[0]
    assert slab.tube.box.max() < 1e-9
    return slab.inputs.terms[0, : problem.states]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^-1", -3.5),
        ("2^3^2 - 2**3", 504),
        ("8/4/2 - 1 - 2*+3", -6),
        ("0^0 + (-2)^3 + 4^1.5 + 8^(1/3) + sqrt(0)", 3),
        ("1.5e1 + .5 + 2.", 17.5),
        ("min(3, 1, 2) + max(3, 5, 4) + abs(-2) + clip(5, 0, 1) + clip(0, 3, 2)", 11),
        ("norm(3, 4) + cos(pi) + tan(1)", 4 + math.tan(1)),
        ("sinh(1) + 2*cosh(1) + log(2)", math.sinh(1) + 2 * math.cosh(1) + math.log(2)),
        ("max*max(max, 1)", 9),
        ("lambda - if*None + 007", 1),
    ],
)
def test_constant_expressions(text, value):
    constants = {"max": 3, "lambda": 2, "if": 4, "None": 2}
    problem = problem_of({"x": text}, {"x": 0}, constants=constants)
    assert first_states(problem) == pytest.approx([value], rel=1e-14)


def test_decimals_are_exact_and_axes_are_in_order():
    initial = {"b": [0, 0.1], "point": ["pi", "pi"], "a": ["0.1*3", 1]}
    problem = problem_of(initial, dict.fromkeys(initial, 0), horizon=0.3, period=0.1,
                         parameters={"z": [1, 2]}, update={"a": "a"})  # fmt: skip
    assert list(problem.axes) == ["z", "b", "a"] and str(problem.axes["a"][0]) == "3/10"
    assert problem.samples == {0, 1, 2, 3} and len(problem.landmarks) == 4


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"dynamics": {"x": "1 if t < 0.5 else 0"}}, "`if`"),
        ({"dynamics": {"x": "sign(t)"}}, "`sign`"),
        ({"dynamics": {"x": "d"}, "definitions": {"d": "atan(x)"}}, "`atan`"),
        ({"dynamics": {"x": "x^x"}}, "exponent"),
        ({"dynamics": {"x": "1/0"}}, "divisor"),
        ({"dynamics": {"x": "log(-1)"}}, "undefined"),
        ({"dynamics": {"x": "2 x"}}, "expected"),
        ({"dynamics": {"x": "(x < 1)"}}, "condition"),
        ({"dynamics": {"x": "(" * 999 + "x" + ")" * 999}}, "expected"),
        ({"dynamics": {"x": "-" * 9999 + "x"}}, "expected|nesting"),
        ({"dynamics": {"x": "x" + "+x" * 9999}}, "nesting"),
        *(
            ({"dynamics": {"x": text}}, "expected")
            for text in ("x.x", "x[0]", "x == 1", "0x1F", "x % 2")
        ),
        *(({"dynamics": {"x": text}}, "list") for text in ("x, x", "()", "max()", "max(*x)")),
        ({"dynamics": {"x": "$"}}, "decimal"),
        ({"dynamics": {"x": True}}, "number"),
        ({"dynamics": {}}, "rate"),
        ({"constants": {"x": 1}}, "taken"),
        ({"tables": {"cd": 1}}, "'tables'"),
        ({"event": {"name": "bounce"}}, "'event'"),
        ({"noise": {"gyro": 1}}, "'noise'"),
        ({"horizon": "forever"}, "'forever'"),
        ({"horizon": "sqrt(2)^2", "period": 1}, "equal"),
        ({"controller": {"rounding": "float32"}}, "'rounding'"),
        ({"controller": {"memory": "h"}}, "'memory'"),
    ],
)
def test_a_problem_is_refused_by_name(tables, named):
    with pytest.raises(RefusedError, match=named):
        problem_of(**{"initial": {"x": [0, 1]}, "dynamics": {"x": "x"}} | tables)


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ("risk = 1e-6\n", "", "'risk'"),
        ("", "[noise]\ngyro = { sigma = 5e-4 }\n", "'noise'"),
        ("", '[[event]]\nname = "bounce"\nsurface = "x"\nset = { x = "1" }\n', "'event'"),
    ],
)
def test_a_key_that_changes_the_claim_is_refused_by_name(before, after, named):
    with pytest.raises(RefusedError, match=named):
        Problem(before.encode() + text_of({"x": 1}, {"x": 0}, period=1) + after.encode(), None)


@pytest.mark.parametrize(
    ("requirement", "named"),
    [
        ({"when": "sometime", "condition": "x < 1", "until": "x"}, "'until'"),
        ({"when": "always", "condition": "x < 1", "during": [0, "forever"]}, "'forever'"),
        ({"when": "always", "condition": "x < 1", "until": "x"}, "'until'"),
        ({"when": "always", "condition": "x < 1", "during": [0, 2]}, "window"),
        ({"when": "end", "condition": "0 < x > 1"}, "directions"),
        ({"when": "crossing", "condition": "x < 1", "surface": "x + w"}, "disturbance"),
    ],
)
def test_a_requirement_is_refused_by_name(requirement, named):
    with pytest.raises(RefusedError, match=named):
        problem_of({"x": 0}, {"x": 1}, requirement, disturbances={"w": [0, 1]})


START = [0.3, -0.7, 1.1]
RANDOM = np.random.default_rng(0).normal


def network_of(kind, weights=(), sizes=(1, 3), opset=17, **attributes):
    stored = [numpy_helper.from_array(np.asarray(w), f"w{i}") for i, w in enumerate(weights)]
    node = helper.make_node(kind, ["x", *(each.name for each in stored)], ["y"], **attributes)
    ports = [
        [helper.make_tensor_value_info(n, TensorProto.DOUBLE, s)]
        for n, s in (("x", sizes), ("y", None))
    ]
    graph = helper.make_graph([node], "test", *ports, stored)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)])


def outputs_of(model, count):
    names = [f"u{i}" for i in range(count)]
    controller = {"inputs": ["a", "b", "c"], "outputs": names, "period": 1}
    initial = dict(zip("abc", START, strict=True))
    text = text_of(initial, dict.fromkeys("abc", 0), controller=controller)
    return first_states(Problem(text, model.SerializeToString()))[3:]


@pytest.mark.parametrize(
    "model",
    [
        *(network_of(kind) for kind in ("Relu", "Tanh", "Sigmoid", "Softplus", "Sin", "Cos")),
        *(network_of(kind) for kind in ("Exp", "Abs", "Neg", "Identity", "LeakyRelu")),
        *(network_of(kind, [RANDOM(size=(2, 1))]) for kind in ("Add", "Sub", "Mul", "Div", "Min")),
        network_of("Max", [RANDOM(size=3), RANDOM(size=1)]),
        network_of("Clip", [-0.5, 1.0]),
        network_of("MatMul", [RANDOM(size=(3, 2))], sizes=(3,)),
        network_of("Gemm", [RANDOM(size=(2, 3)), RANDOM(size=2)], transB=1, alpha=0.5, beta=2.0),
        network_of("Gemm", [RANDOM(size=(3, 3))], sizes=(3, 1), transA=1),
        network_of("Conv", [RANDOM(size=(2, 1, 1, 3)), RANDOM(size=2)], sizes=(1, 1, 1, 3)),
        network_of("Flatten", axis=-1),
        network_of("Reshape", [[0, -1, 1]]),
    ],
    ids=lambda model: model.graph.node[0].op_type,
)
def test_an_operator_agrees_with_the_reference(model):
    sizes = [each.dim_value for each in model.graph.input[0].type.tensor_type.shape.dim]
    (truth,) = ReferenceEvaluator(model).run(None, {"x": np.reshape(START, sizes)})
    assert outputs_of(model, truth.size) == pytest.approx(truth.reshape(-1), rel=1e-12)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (network_of("Gelu", opset=20), "Gelu"),
        (network_of("Relu", opset=29), "opset"),
        (network_of("Relu", domain="other"), "other.Relu"),
        (network_of("Add", [RANDOM(size=3)], opset=6, broadcast=1, axis=0), "`axis`"),
        (
            network_of("Conv", [RANDOM(size=(3, 1, 3)), RANDOM(size=3)], (1, 1, 3), pads=[1, 1]),
            "`pads`",
        ),
        (network_of("Div", [[2]]), "integers"),
        (network_of("Mul", [[np.nan]]), "finite"),
        (network_of("Add", [RANDOM(size=2)]), "malformed"),
    ],
)
def test_a_network_is_refused_by_name(model, named):
    with pytest.raises(RefusedError, match=named):
        outputs_of(model, 3)
