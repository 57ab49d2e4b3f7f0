"""Memory, and the recurrent operators against onnxruntime."""

import itertools

import numpy as np
import pytest
import rounding
from onnx_models import integrator, op, with_ports
from proving import require

import rigor
from rigor.model import graph
from rigor.model.network import apply_with_memory
from rigor.model.onnx import guard
from rigor.simulation.floats import FloatEvaluator

GATES = {"GRU": 3, "LSTM": 4, "RNN": 1}


def cell_of(operator, inputs=3, width=4, opset=14, bias=True, peepholes=False, steps=1, **options):
    """A network from x and its memory to y and the next memory; and that memory."""
    rng, rows = np.random.default_rng(width), GATES[operator] * width
    shapes = {
        "W": (1, rows, inputs),
        "R": (1, rows, width),
        "B": (1, 2 * rows),
        "P": (1, 3 * width),
    }
    weights = {name: rng.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}
    memory = {"h": "h_out", "c": "c_out"} if operator == "LSTM" else {"h": "h_out"}
    given = ",".join(["x,W,R", "B" * bias, "", *memory, *"P" * peepholes])
    node = op(operator, given, ",".join(["y", *memory.values()]), hidden_size=width, **options)
    ports = {"x": (steps, 1, inputs)} | dict.fromkeys(memory, (1, 1, width))
    return with_ports([node], ports, dict.fromkeys(node.output), opset, **weights), memory


def read(network, memory, **options):
    count = network.graph.input[0].type.tensor_type.shape.dim[-1].dim_value
    names = [f"x{i}" for i in range(count)]
    data, inputs = network.SerializeToString(), list(map(graph.variable, names))
    node, kept = apply_with_memory(data, inputs, memory=memory, **options)
    return node, names + [name for each in kept for name in each.entries]


def run(session, point):
    ports = session.get_inputs()
    parts = np.split(point.astype(np.float32), np.cumsum([port.shape[-1] for port in ports[:-1]]))
    feeds = {port.name: part.reshape(port.shape) for port, part in zip(ports, parts, strict=True)}
    return np.concatenate([y.ravel() for y in session.run(None, feeds)])


CELLS = [
    *(("GRU", {"linear_before_reset": r, "bias": b}) for r, b in itertools.product((0, 1), (0, 1))),
    ("GRU", {"activations": ["Sigmoid", "Relu"], "direction": "reverse", "opset": 7}),
    ("GRU", {"inputs": 1, "width": 1, "opset": 22}),
    ("GRU", {"inputs": 16, "width": 16, "linear_before_reset": 1}),
    ("LSTM", {}),
    ("LSTM", {"peepholes": True, "opset": 22}),
    ("LSTM", {"inputs": 1, "width": 1, "bias": False, "opset": 7}),
    ("LSTM", {"activations": ["Sigmoid", "Relu", "Sigmoid"]}),
    ("RNN", {}),
    ("RNN", {"inputs": 1, "width": 1}),
    ("RNN", {"activations": ["Relu"], "bias": False, "opset": 7}),
]


@pytest.mark.parametrize(("operator", "options"), CELLS, ids=range(len(CELLS)))
def test_onnxruntime_is_within_the_rounding_bound_of_the_real_cell(operator, options):
    network, memory = cell_of(operator, **options)
    (real, names), (rounded, _) = read(network, memory), read(network, memory, rounding={})
    rng = np.random.default_rng(0)
    points = rng.normal(size=(len(names), 300)) * 10 ** rng.uniform(-3, 1.5, 300)
    session = rounding.session_for(network, optimised=False)
    computed = np.array([run(session, point) for point in points.T]).T
    value, bound = rounding.value_and_bound(rounded, names, points)
    np.testing.assert_allclose(FloatEvaluator([real], names)(points), value, 1e-9, 1e-12)
    error = abs(computed - value)
    assert (error <= bound).all() and (error > bound / 20).any()


def test_the_blend_of_a_gru_allows_for_its_own_rounding():
    """With no weights and exact activations, z = 1/2 and n = 0, so only h and the blend round."""
    network, memory = cell_of("GRU", 1, 1, bias=False)
    for weight in network.graph.initializer:
        weight.raw_data = bytes(len(weight.raw_data))
    node, names = read(network, memory, rounding={"Sigmoid": 0, "Tanh": 0})
    _, bound = rounding.value_and_bound(node, names, np.array([[0.0], [1.0]]))
    assert bound[0, 0] / 2.0**-24 == pytest.approx(3.5, rel=1e-3)


@pytest.mark.parametrize("operator", GATES)
def test_the_reference_evaluator_judges_a_cell(operator, monkeypatch):
    judged, check = [], guard.Guard.check
    monkeypatch.setattr(guard.Guard, "check", lambda *given: judged.append(check(*given)))
    network, memory = cell_of(operator, width=5)
    read(network, memory)
    assert judged == [True]


@pytest.mark.parametrize(
    ("operator", "options", "cause"),
    [
        ("GRU", {"steps": 2}, "one time step"),
        ("GRU", {"clip": 3.0}, "'clip' is not supported"),
        ("LSTM", {"input_forget": 1}, "'input_forget' is not supported"),
        ("RNN", {"direction": "bidirectional"}, "one direction"),
        ("RNN", {"activations": ["Softsign"]}, "1 of the activations"),
        ("GRU", {"activations": ["Tanh", "Tanh"]}, "must be Sigmoid"),
    ],
)
def test_a_cell_that_is_not_followed_is_refused(operator, options, cause):
    network, memory = cell_of(operator, **options)
    inputs = [graph.number(1)] * 3 * options.get("steps", 1)
    with pytest.raises(rigor.InputError, match=rf"node 1 \({operator}\): .*{cause}"):
        apply_with_memory(network.SerializeToString(), inputs, memory=memory)


def problem_of(condition="x <= 9", when="end", **controller):
    stated = {"inputs": ["p"], "outputs": ["u"], "period": 1, "memory": {"h": "h_out"}}
    return {
        "name": "summing",
        "horizon": 4,
        "parameters": {"p": [1, 2]},
        "initial": {"x": 0},
        "controller": stated | controller,
        "dynamics": {"x": "u"},
        "require": [require(when, condition)],
    }


@pytest.mark.parametrize("options", [{}, {"rounding": "float32"}])
def test_memory_starts_from_zero_and_passes_once_at_each_sample(tmp_path, options):
    """u is 0, p, 2p, 3p and at the horizon 4p, so x + u ends at 10 p."""
    problem = problem_of("x + u <= 12.5", **options)
    result = rigor.certify(problem, tmp_path, network=integrator(), jobs=1)
    assert 0.24 < result.shares["safe"] <= 0.25 and 0.74 < result.shares["unsafe"] <= 0.75
    checked = rigor.check(result, problem=problem, network=integrator(), expect="refuted", jobs=1)
    for text in (checked.statement, (tmp_path / "report.html").read_text()):
        assert checked and "is 0 at first, and then the last sample" in text
    flown = rigor.simulate(problem, at={"p": 1.5}, network=integrator()).trajectory()
    assert (flown.states["x"][-1], flown.outputs["h[0]"][-1]) == pytest.approx((9, 7.5))


def test_estimate_refuses_memory_by_name():
    with pytest.raises(rigor.InputError, match="cannot handle memory"):
        rigor.estimate(problem_of(), network=integrator(), jobs=1)


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        ({"memory": None}, "alone, not 'h', 'x'.* belongs in `memory`"),
        ({"period": None}, "memory: it needs a `period`"),
        ({"memory": "h"}, "memory: expected tensors as in"),
        ({"memory": {"hh": "h_out"}}, "memory: there is no input 'hh'; did you mean 'h'"),
        ({"memory": {"h": "hout"}}, "memory: there is no output 'hout'; did you mean 'h_out'"),
        ({"memory": {"h": "h_out", "x": "y"}}, "memory: it takes every output"),
        ({"input": "h"}, "memory: it takes the tensor that `inputs` must fill"),
        ({"outputs": ["u", "v"]}, "2 named, but the network gives 1"),
    ],
)
def test_bad_memory_is_refused(controller, cause):
    with pytest.raises(rigor.InputError, match=rf"^\[controller\]: .*{cause}"):
        rigor.load_problem(problem_of(**controller), integrator())


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((1,), r"'h_out' has the shape \[1, 1\], but the input 'h' has \[1\]"), ((1, 300), "256")],
)
def test_memory_of_the_wrong_shape_is_refused(shape, cause):
    with pytest.raises(rigor.InputError, match=f"network: memory: .*{cause}"):
        rigor.load_problem(problem_of(), integrator(shape))
