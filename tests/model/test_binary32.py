"""The bound on binary32 rounding: it holds for runtimes and for the worst order, and is tight."""

import itertools
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
import pytest
import rounding
from onnx import TensorProto
from onnx_models import model, op, symbolic
from proving import EXAMPLES

from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model import graph, kinds
from rigor.model.network import rounding_assumptions
from rigor.model.onnx.activation_errors import DEFAULTS
from rigor.simulation.floats import FloatEvaluator, to_floats

EXPORTS = Path(__file__).parents[1] / "data" / "exports"
U, FLOAT = 2.0**-24, TensorProto.FLOAT
single = np.float32


def bound_at(network, *point, errors=None):
    node, names = symbolic(network, rounding=errors or {})
    value, bound = rounding.value_and_bound(node, names, np.array(point, dtype=float)[:, None])
    return value[:, 0], bound[:, 0]


def added_by(nodes, *point, kind=FLOAT, **weights):
    """The bound in units of U, less the effect of rounding the inputs. The nodes start from r."""
    network = model([op("Relu", "x", "r"), *nodes], (1, len(point)), 20, kind, **weights)
    node, names = symbolic(network, rounding={})
    first = next(part for part in graph.ordered([node]) if part.kind is kinds.SLACK)
    rest = {}
    for part in graph.ordered([node]):
        args = [rest[arg] for arg in part.args]
        rest[part] = args[0] * 0 if part is first else graph.rebuilt(part, args) if args else part
    return rounding.value_and_bound(rest[node], names, np.array(point)[:, None] * 1.0)[1][:, 0] / U


def slacks(network):
    return [n for n in graph.ordered([symbolic(network, rounding={})[0]]) if n.kind is kinds.SLACK]


@pytest.mark.parametrize("name", ["cw_b", "em_a"])
def test_onnxruntime_is_within_the_bound_along_trajectories(name, monkeypatch):
    monkeypatch.setattr(rounding, "STEPS", 200)
    problem = load_problem(EXAMPLES / f"{name}.toml")
    network = onnx.load_from_string(problem.source.network)
    error, bound, _ = rounding.errors_and_bounds(network, rounding.flown_inputs(problem, 300))
    assert (error <= bound).all() and (error > bound / 100).any()


@pytest.mark.parametrize("path", sorted(EXPORTS.glob("*.onnx")), ids=lambda path: path.stem)
def test_onnxruntime_is_within_the_bound_for_exports(path):
    points = np.random.default_rng(0).normal(size=(4, 200))
    error, bound, _ = rounding.errors_and_bounds(onnx.load(path), points)
    assert (error <= bound).all() and (error > bound / 300).any()


FUSED_BY_DEFAULT = {
    "LayerNormalization": [
        *(op("ReduceMean", "x", "m", axes=[-1]), op("Sub", "x,m", "d"), op("Pow", "d,two", "s")),
        *(op("ReduceMean", "s", "v", axes=[-1]), op("Add", "v,small", "e"), op("Sqrt", "e", "r")),
        *(op("Div", "d,r", "n"), op("Mul", "n,ones", "p"), op("Add", "p,ones")),
    ],
    "Gelu": [
        *(op("Div", "x,root", "d"), op("Erf", "d", "e"), op("Add", "e,one", "a")),
        *(op("Mul", "x,a", "p"), op("Mul", "p,half")),
    ],
}


@pytest.mark.parametrize("pattern", FUSED_BY_DEFAULT)
def test_the_stated_setting_keeps_a_pattern_within_the_bound(pattern):
    numbers = {"two": 2.0, "small": 1e-5, "root": 2**0.5, "one": 1.0, "half": 0.5}
    network = model(FUSED_BY_DEFAULT[pattern], (1, 8), 13, FLOAT, ones=np.ones(8), **numbers)
    points = np.random.default_rng(0).normal(size=(8, 200)) + np.repeat([0, 300], 100)
    error, bound, _ = rounding.errors_and_bounds(network, points, optimised=False)
    assert (error <= bound).all() and (error > bound / 300).any()


@pytest.mark.parametrize("operator", DEFAULTS)
def test_onnxruntime_meets_the_default_errors(operator):
    x = rounding.arguments(40_000)
    found = rounding.largest_error(operator, x, rounding.by_onnxruntime(operator, x))
    assert DEFAULTS[operator].size / 30 < found <= DEFAULTS[operator].size


def test_a_layer_costs_one_slack_and_an_activation_another():
    network = onnx.load(EXAMPLES / "cw_b.onnx")
    assert [node.width for node in slacks(network)] == [4, 4, *[32] * 10, 2]


@pytest.mark.parametrize("last", [-1.0, 0.0])
def test_the_worst_order_of_a_sum_nearly_attains_the_bound(last):
    """Each small term is just under half a unit of 1, and is lost."""
    terms = [1.0, *[float(single(0.9999 * U))] * 62, last]
    error = abs(float(sum(map(single, terms))) - math.fsum(terms)) / U
    (bound,) = added_by([op("MatMul", "r,w")], *map(abs, terms), w=np.sign(terms)[:, None])
    assert 61.9 < error <= bound < 64.1


def test_a_bias_may_come_first_even_if_it_is_a_node_of_its_own():
    small = [float(single(0.9999 * U))] * 30
    nodes = [op("MatMul", "r,w", "h"), op("Add", "b,h")]
    assert 29.9 < added_by(nodes, *small, w=np.ones((30, 1)), b=[1.0])[0] < 30.1


def every_sum(terms):
    """What binary32 additions can make of exact terms, each rounded first or fused."""
    if len(terms) == 1:
        return {terms[0], Fraction(float(single(terms[0])))}
    results = set()
    for count in range(1, len(terms) // 2 + 1):
        for chosen in itertools.combinations(range(len(terms)), count):
            parts = [[t for i, t in enumerate(terms) if (i in chosen) == side] for side in (0, 1)]
            pairs = itertools.product(*map(every_sum, parts))
            results |= {Fraction(float(single(a + b))) for a, b in pairs}
    return results


def test_every_order_of_a_short_layer_is_within_the_bound():
    rng, worst = np.random.default_rng(0), 0
    for _ in range(40):
        x, w = (
            rng.uniform(1, 1.1, 3).astype(single),
            rng.choice([-1, 1], 4) * rng.uniform(1, 1.1, 4),
        )
        w = w.astype(single)
        terms = [Fraction(float(a)) * Fraction(float(b)) for a, b in zip([*x, 1], w, strict=True)]
        (bound,) = added_by([op("Gemm", "r,w,b")], *x, w=w[:3, None], b=w[3:])
        worst = max(worst, *(abs(total - sum(terms)) / U / bound for total in every_sum(terms)))
    assert 0.5 < worst <= 1


@pytest.mark.parametrize(
    ("nodes", "weights", "expected"),
    [
        ([op("Neg", "r", "n"), op("Abs", "n", "a"), op("Transpose", "a")], {}, [0, 0]),
        ([op("Clip", "r,a,b")], {"a": -3e38, "b": 9.0}, [0, 0]),
        ([op("Add", "r,c")], {"c": [0.0, 1.0]}, [0, 6]),
        ([op("Mul", "r,c")], {"c": [0.25, 3.0]}, [0, 15]),
        ([op("Div", "r,c")], {"c": [4.0, 5.0]}, [0, 2]),
        ([op("Mul", "r,r")], {}, [9, 25]),
        ([op("Div", "c,r")], {"c": 15.0}, [10, 6]),
        ([op("Reciprocal", "r")], {}, [1 / 3, 1 / 5]),
        ([op("Neg", "r", "n"), op("LeakyRelu", "n", alpha=3.0)], {}, [9, 15]),
        ([op("MatMul", "r,w")], {"w": [[1.0, 3.0], [0.0, -3.0]]}, [0, 9 + 15 + 6]),
        ([op("Gemm", "r,w", alpha=3.0)], {"w": [[1.0], [0.0]]}, [18]),
        ([op("ReduceSum", "r")], {}, [8]),
        ([op("ReduceMean", "r")], {}, [4 + 8]),
        ([op("ReduceL2", "r")], {}, [34**0.5 * (7 + 2.5e-7 / U)]),
        ([op("Add", "r,c", "s"), op("Concat", "r,s", axis=1)], {"c": 1.0}, [0, 0, 4, 6]),
        ([op("Add", "r,c", "s"), op("Gather", "s,i", axis=1)], {"c": 1.0, "i": [1, 0]}, [6, 4]),
        ([op("Sin", "r")], {}, [2.5e-7 / U] * 2),
        ([op("Exp", "r")], {}, np.exp([3, 5]) * 5e-7 / U),
        ([op("Log", "r")], {}, (1 + np.log([3, 5])) * 5e-7 / U),
        ([op("Gelu", "r")], {}, [3e-6 / U, 5e-6 / U]),
        ([op("Elu", "r", alpha=2.0)], {}, [5 * 5e-7 / U, 7 * 5e-7 / U]),
    ],
)
def test_what_each_node_adds(nodes, weights, expected):
    np.testing.assert_allclose(added_by(nodes, 3, 5, **weights), expected, rtol=1e-4, atol=1e-9)


def test_normalisations_allow_for_the_forms_that_cancel():
    x = single([1000.1, 1000.7, 999.3, 1001.9])
    w, mean = single([0.7] * 4), single([1000.3] * 4)
    factor = w / np.sqrt(w + single(1e-5))
    batch = model([op("BatchNormalization", "x,w,w,m,w")], (1, 4), kind=FLOAT, w=w, m=mean)
    value, bound = bound_at(batch, *x)
    assert 0.01 < max(abs(x * factor + (w - mean * factor) - value) / bound) <= 1
    x -= 990
    layer = model([op("LayerNormalization", "x,w")], (1, 4), kind=FLOAT, w=w)
    value, bound = bound_at(layer, *x)
    variance = (x * x).mean() - x.mean() ** 2
    assert (
        0.01 < max(abs((x - x.mean()) / np.sqrt(variance + single(1e-5)) * w - value) / bound) <= 1
    )


@pytest.mark.parametrize("kind", ["Add", "Mul", "Div", "MatMul", "Max", "PRelu"])
def test_a_binary64_weight_is_rounded_too(kind):
    weight = 1 + 0.99 * U
    sign, x = (-1.0, 1.0) if kind in ("PRelu", "Add") else (1.0, 0.5)
    nodes = [op("Mul", "r,sign", "s"), op(kind, "s,w")]
    bounds = [
        added_by(nodes, x, kind=TensorProto.DOUBLE, sign=sign, w=[[w]]) for w in (1.0, weight)
    ]
    assert bounds[1] - bounds[0] >= 0.99 * (1 if kind == "Max" else x)


def test_anything_subnormal_may_be_flushed():
    assert bound_at(model([op("Identity", "x")], (1,), kind=FLOAT), 1e-39)[1] >= 1e-39
    for kind, x, w in [("Mul", 1e-19, 2.0**-64), ("Mul", 1e30, 1e-40), ("MatMul", 1e30, 1e-40)]:
        value, bound = bound_at(model([op(kind, "x,w")], (1, 1), kind=FLOAT, w=[[w]]), x)
        assert 0 < value <= bound


@pytest.mark.parametrize(
    ("nodes", "x"),
    [
        ([op("Mul", "x,small")], 4e38),
        ([op("Relu", "x", "r"), op("Mul", "r,large", "h"), op("Mul", "h,small")], 1e30),
        ([op("Relu", "x", "r"), op("MatMul", "r,large")], 2.0**97),
        ([op("Gemm", "x,large", alpha=2.0**-30)], 1e30),
        ([op("Exp", "x", "e"), op("Reciprocal", "e")], 89),
        ([op("ReduceL2", "x")], 2e19),
    ],
)
def test_an_overflow_makes_some_slack_undefined(nodes, x):
    network = model(nodes, (1, 1), kind=FLOAT, small=[[2.0**-30]], large=[[2.0**30]])

    def largest_allowance(x):
        sizes = [
            to_floats(share) @ abs(FloatEvaluator([arg], ["x0"])(np.array([[x]])))
            for node in slacks(network)
            for share, arg in zip(node.allowance.shares, node.args, strict=True)
        ]
        return max(size.max() for size in sizes)

    assert largest_allowance(1.0) < 2.0**100 <= largest_allowance(x * 1.0)


def test_the_threshold_on_softplus_is_followed_with_rounding():
    nodes = [op("Mul", "x,b", "z"), op("Softplus", "z", "s"), op("Div", "s,b", "d")]
    nodes += [op("Greater", "z,c", "g"), op("Where", "g,x,d")]
    network = model(nodes, (1,), kind=FLOAT, b=3.0, c=20.0)
    error, bound, _ = rounding.errors_and_bounds(network, np.linspace(-9, 30, 400)[None])
    assert (error <= bound).all() and bound.max() < 1e-4


def test_an_activations_error_can_be_stated():
    network, errors = model([op("Tanh", "x")], (1,), kind=FLOAT), {"Tanh": Fraction("1.5e-3")}
    assert bound_at(network, 0, errors=errors)[1] == pytest.approx(1.5e-3, rel=1e-5)
    sentences = rounding_assumptions(network.SerializeToString(), errors)
    assert all(setting in sentences[3] for setting in ("ORT_DISABLE_ALL", "use_tf32=0", "f32"))
    assert sentences[4:] == ("Each y = Tanh(x) is computed to within 1.5e-3.",)
    with pytest.raises(InputError, match="'tanh' has no error to state; did you mean 'Tanh'"):
        symbolic(network, rounding={"tanh": Fraction(0)})


def test_each_application_has_slack_of_its_own():
    network = model([op("Sin", "x")], kind=FLOAT)
    assert not set(slacks(network)) & set(slacks(network))


def test_16_bit_weights_may_be_stored_and_cast():
    nodes = [op("Cast", "w", "v", to=FLOAT), op("Mul", "r,v")]
    assert added_by(nodes, 1, kind=TensorProto.DOUBLE, w=np.float16(3)) == pytest.approx(3, 1e-4)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (model([op("Relu", "x")], kind=TensorProto.FLOAT16), "16 bits"),
        (model([op("Cast", "x", to=TensorProto.BFLOAT16)], kind=FLOAT), "16 bits"),
        (model([op("Mul", "w,w", "v"), op("Add", "x,v")], w=np.float16(3)), "16 bits"),
        (model([op("Mul", "x,w")], w=1e39), "too large for binary32"),
        (model([op("Mul", "w,w", "v"), op("Div", "x,v")], w=1e30), "too large for binary32"),
        (model([op("Div", "x,w")], w=1e-40), "may be zero"),
        (model([op("Pow", "x,w")], w=0.1), "exponent"),
    ],
)
def test_refusals_with_rounding(network, cause):
    with pytest.raises(InputError, match=cause):
        symbolic(network, rounding={})
