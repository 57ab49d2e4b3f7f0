"""Operators against ONNX's own node tests and random graphs, and the two guards on a reading."""

import importlib
import pkgutil
import re
import warnings

import numpy as np
import onnx
import pytest
import random_networks
from onnx import TensorProto, numpy_helper
from onnx.backend.test.case import node as node_cases
from onnx_models import model, op, symbolic, values_at
from running import python

from rigor.errors import InputError
from rigor.model.onnx import activation_errors, guard, operators, rounding
from rigor.model.onnx.versions import VERSIONS

# The forms that rigor declines, by what it says of them.
DECLINED = "training mode|constant matrix|min is above max|to a Python scalar|UINT|is empty"
# Their cases are on integers, truth values or constants, or have kernels that slide.
WITHOUT_CASES = {"Cast", "Constant", "ConstantOfShape", "Conv", "Equal", "Greater", "Mod"}
WITHOUT_CASES |= {"Shape", "Where"}
# Theirs have several sequences or steps. test_memory.py holds them against onnxruntime.
WITHOUT_CASES |= {"GRU", "LSTM", "RNN"}


def node_tests(operator):
    """ONNX's cases for an operator on a real tensor. Importing their module makes them."""
    for module in pkgutil.iter_modules(node_cases.__path__):
        if module.name.replace("_", "") == operator.lower():
            with warnings.catch_warnings(action="ignore"):
                importlib.import_module(f"{node_cases.__name__}.{module.name}")
    for case in node_cases._NodeTestCases:
        ((inputs, outputs),) = case.data_sets
        alone = [node.op_type for node in case.model.graph.node] == [operator]
        if alone and getattr(inputs[0], "dtype", None) in (np.float32, np.float64):
            yield case, inputs, outputs


@pytest.mark.parametrize("operator", sorted(VERSIONS.keys() - WITHOUT_CASES))
def test_onnx_node_tests(operator):
    passed = 0
    for case, (x, *weights), outputs in node_tests(operator):
        network = onnx.ModelProto.FromString(case.model.SerializeToString())
        for port, weight in zip(network.graph.input[1:], weights, strict=True):
            network.graph.initializer.append(numpy_helper.from_array(np.asarray(weight), port.name))
        if operator == "Erf":  # Its only case has too many entries.
            x, outputs = x[:, :1, :1], [outputs[0][:, :1, :1]]
            for dim in network.graph.input[0].type.tensor_type.shape.dim[:3]:
                dim.dim_value = 1
        ports = network.graph.output[: None if operator == "Split" else 1]
        for port, expected in zip(ports, outputs, strict=False):
            if not (x.size and expected.size and np.isfinite(x).all()):
                continue
            try:
                (found,) = values_at(network, x, output_name=port.name)
            except InputError as refusal:
                assert re.search(DECLINED, str(refusal)), case.name
                continue
            np.testing.assert_allclose(found, expected.ravel(), case.rtol, 1e-6, err_msg=case.name)
            passed += 1
    assert passed


@pytest.mark.parametrize("opset", random_networks.OPSETS)
def test_random_graphs(opset):
    first = random_networks.OPSETS.index(opset)
    for seed in (first, first + len(random_networks.OPSETS)):
        assert random_networks.run_case(seed).startswith("agrees")


def test_every_operator_has_versions_and_a_rounding_rule():
    rules = rounding.rules_for(activation_errors.DEFAULTS)
    assert VERSIONS.keys() == operators.OPERATORS.keys() == rules.keys()
    for operator, versions in VERSIONS.items():
        assert all(onnx.defs.get_schema(operator, v).since_version == v for v in versions)


def test_a_version_that_is_not_listed_is_refused(monkeypatch):
    monkeypatch.setitem(VERSIONS, "Gemm", (6, 7, 9, 11, 13))
    assert symbolic(model([op("Gemm", "x,w")], opset=28, w=np.eye(3) * 28))
    with pytest.raises(InputError, match=r"node 1 \(Gemm\): version 29 of the operator is not"):
        symbolic(model([op("Gemm", "x,w")], opset=29, w=np.eye(3) * 29))


REAL = dict(operators.OPERATORS)
MISREADINGS = {
    "Gemm": (
        lambda *operands, **given: REAL["Gemm"](*operands, **given | {"version": 13}),
        model([op("Gemm", "x,w")], (1, 1, 1), 29, w=[[2.0, 3.0]]),
    ),
    "Gelu": (
        lambda x, approximate: REAL["Gelu"](x, b"none"),
        model([op("Gelu", "x", approximate="tanh")], (1, 4), 20),
    ),
    "Sub": (  # The saturated activation after it would hide this from a test of the whole.
        lambda a, b: a + b,
        model([op("Sub", "x,c", "d"), op("Add", "d,far", "e"), op("Tanh", "e")], c=1.0, far=99.0),
    ),
    "Log": (REAL["Sqrt"], model([op("Log", "x")], (1, 7))),
    "Clip": (lambda x, low, high: x, model([op("Clip", "x,a,b")], a=-3e38, b=6.0)),
}


@pytest.mark.parametrize("operator", MISREADINGS)
def test_the_reference_evaluator_catches_a_misreading(operator, monkeypatch):
    wrong, network = MISREADINGS[operator]
    monkeypatch.setitem(operators.OPERATORS, operator, wrong)
    with pytest.raises(InputError, match=rf"\({operator}\): rigor's reading differs"):
        symbolic(network)


def test_the_reference_evaluator_judges_every_other_operator(monkeypatch):
    judged, check = {}, guard.Guard.check

    def recording(self, step, *tensors):
        judged.setdefault(step.node.op_type, set()).add(check(self, step, *tensors))

    monkeypatch.setattr(guard.Guard, "check", recording)
    for seed in range(1000, 1060):
        with np.errstate(all="ignore"):
            symbolic(random_networks.draw(seed).model(np.float32))
    assert len(judged) > 40
    assert {name for name, outcomes in judged.items() if outcomes != {True}} <= {"Greater"}


ONES, NO_AXES = np.ones(3), np.zeros(0, np.int64)


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        # The evaluator runs these old forms wrongly.
        (model([op("BatchNormalization", "x,w,w,w,w", epsilon=3.0)], opset=7, w=ONES), [1, 1.5, 2]),
        (model([op("BatchNormalization", "x,w,w,w,w", epsilon=3.0)], opset=9, w=ONES), [1, 1.5, 2]),
        (model([op("Unsqueeze", "x", axes=[2, 0])], opset=11), [1, 2, 3]),
        (model([op("Squeeze", "x", axes=[2, 0])], (1, 3, 1), 11), [1, 2, 3]),
        # These it runs wrongly in onnx 1.19.
        (model([op("Conv", "x,w", auto_pad="VALID")], (1, 1, 3), w=[[ONES]]), [6]),
        (model([op("ReduceL2", "x", noop_with_empty_axes=1)], opset=18), [1, 2, 3]),
        (model([op("ReduceMean", "x,a", noop_with_empty_axes=1)], opset=18, a=NO_AXES), [1, 2, 3]),
        # These it runs with a large error, or not at all.
        (
            model(
                [op("Add", "x,c", "z"), op("LayerNormalization", "z,w", epsilon=0.0)], c=1e6, w=ONES
            ),
            [-(1.5**0.5), 0, 1.5**0.5],
        ),
        (model([op("Add", "x,c", "z"), op("Sub", "z,c")], c=1e14), [1, 2, 3]),
        (model([op("Mul", "x,c", "z"), op("Sin", "z", "s"), op("Sub", "s,s")], c=1e13), [0, 0, 0]),
        (model([op("Mul", "x,c", "z"), op("Exp", "z", "e"), op("Min", "e,c")], c=200.0), [200] * 3),
        (model([op("Sub", "x,x", "z"), op("Sqrt", "z")]), [0, 0, 0]),
        (model([op("Cast", "x", to=TensorProto.FLOAT16)]), [1, 2, 3]),
    ],
)
def test_the_reference_evaluator_refuses_nothing_that_is_read_rightly(network, expected):
    np.testing.assert_allclose(values_at(network, [1, 2, 3])[0], expected, atol=1e-9)


def test_the_evaluator_is_spared_the_forms_that_its_old_releases_misread(monkeypatch):
    asked, real = [], guard.reference_for

    def recording(node, opset):
        run = real(node, opset)
        return lambda operands: asked.append({a.name for a in node.attribute}) or run(operands)

    monkeypatch.setattr(guard, "reference_for", recording)
    symbolic(model([op("Conv", "x,w", auto_pad="VALID")], (1, 1, 3), w=[[2 * ONES]]))
    symbolic(model([op("ReduceL2", "x", noop_with_empty_axes=1)], (5,), 18))
    assert asked and not any(asked)


def test_only_the_reference_operators_in_use_are_imported(tmp_path):
    path = tmp_path / "net.onnx"
    path.write_bytes(model([op("Tanh", "x")], (1,)).SerializeToString())
    script = """
import sys, onnx, numpy
from rigor.model import graph, network
network.apply_network(open(sys.argv[1], "rb").read(), [graph.number(1)])
print([name.rpartition(".")[2] for name in sys.modules if ".ops.op_" in name])
print(onnx.reference.ReferenceEvaluator(sys.argv[1]).run(None, {"x": numpy.zeros(1)})[0])
"""
    assert python(["-c", script], path).split() == ["['op_tanh']", "[0.]"]
