"""Sine networks to and from ONNX."""

from __future__ import annotations

import numpy as np
import torch
from onnx import TensorProto, helper, numpy_helper

from rigor.errors import InputError
from rigor.model import kinds
from rigor.model.document import parse_document
from rigor.model.graph import Node
from rigor.model.problem import Problem
from rigor.simulation.floats import to_floats
from rigor.training.extremals import Array
from rigor.training.siren import OMEGA, Siren, input_scaling

_OPSET = 17
_IR_VERSION = 8


def to_onnx(network: Siren) -> bytes:
    """A graph that takes the state in the problem's units."""
    weights = {"centre": network.centre, "scale": network.scale, "omega": torch.tensor(OMEGA)}
    nodes = [
        helper.make_node("Sub", ["state", "centre"], ["offset"]),
        helper.make_node("Mul", ["offset", "scale"], ["input0"]),
    ]
    for i, layer in enumerate(network.layers):
        weights |= {f"weight{i}": layer[:, :-1], f"bias{i}": layer[:, -1]}
        output = f"sum{i}" if i + 1 < len(network.layers) else "control"
        inputs = [f"input{i}", f"weight{i}", f"bias{i}"]
        nodes.append(helper.make_node("Gemm", inputs, [output], transB=1))
        if output != "control":
            nodes.append(helper.make_node("Mul", [output, "omega"], [f"angle{i}"]))
            nodes.append(helper.make_node("Sin", [f"angle{i}"], [f"input{i + 1}"]))
    graph = helper.make_graph(
        nodes,
        "siren",
        [helper.make_tensor_value_info("state", TensorProto.FLOAT, [1, len(network.centre)])],
        [helper.make_tensor_value_info("control", TensorProto.FLOAT, [1, len(network.layers[-1])])],
        [numpy_helper.from_array(value.detach().numpy(), name) for name, value in weights.items()],
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(
        graph, producer_name="rigor", opset_imports=opsets, ir_version=_IR_VERSION
    )
    data: bytes = model.SerializeToString()
    return data


def sine_layers(problem: Problem) -> list[Array]:
    """The problem's controller as matrices [W b] with a sine between each pair.

    The reader has multiplied out all scaling and frequencies, however the file spelt them.
    """
    layers: list[Array] = []
    node = problem.control
    while node and node.offset is not None:
        if all(arg.kind is kinds.VARIABLE for arg in node.args) and layers:
            return [_first_layer(node, problem), *reversed(layers)]
        if [arg.kind for arg in node.args] != [kinds.SIN]:
            break
        layers.append(np.hstack([to_floats(node.matrices[0]), to_floats(node.offset)]))
        node = node.args[0].args[0]
    raise InputError("only dense layers with sine activations and a linear output can be trained")


def from_sine_layers(layers: list[Array], states: torch.Tensor) -> Siren:
    """The same function as `sine_layers` describes, with its inputs scaled to suit `states`."""
    centre, scale = input_scaling(states)
    weight, bias = layers[0][:, :-1], layers[0][:, -1]
    first = np.column_stack([weight / scale.numpy(), bias + weight @ centre.numpy()])
    matrices = [layer / OMEGA for layer in (first, *layers[1:-1])] + [layers[-1]]
    return Siren(centre, scale, [torch.tensor(m, dtype=torch.float32) for m in matrices])


def _first_layer(node: Node, problem: Problem) -> Array:
    assert node.offset is not None
    columns = {arg.name: to_floats(m) for arg, m in zip(node.args, node.matrices, strict=True)}
    inputs = parse_document(problem.source.text)["controller"]["inputs"]
    unused = np.zeros((node.width, 1))
    return np.hstack([*(columns.get(name, unused) for name in inputs), to_floats(node.offset)])
