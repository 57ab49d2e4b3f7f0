"""Small ONNX networks from x to y, and rigor's reading of them."""

import math

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from rigor.model import graph
from rigor.model.network import apply_network
from rigor.simulation.floats import FloatEvaluator


def op(kind, inputs, outputs="y", **attributes):
    names = inputs.split(",") if inputs else []
    return helper.make_node(kind, names, outputs.split(","), **attributes)


def model(nodes, shape=(1, 3), opset=17, kind=TensorProto.DOUBLE, **weights):
    """Real weights take the network's type, unless that is DOUBLE, where they keep their own."""
    arrays = {name: np.asarray(array) for name, array in weights.items()}
    if kind != TensorProto.DOUBLE:
        dtype = helper.tensor_dtype_to_np_dtype(kind)
        arrays = {n: a.astype(dtype) if a.dtype.kind == "f" else a for n, a in arrays.items()}
    body = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("x", kind, shape)],
        [helper.make_tensor_value_info("y", kind, None)],
        [numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    return helper.make_model(body, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def with_ports(nodes, inputs, outputs, opset=14, **weights):
    def ports(shapes):
        return [helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in shapes.items()]

    stored = [numpy_helper.from_array(array, name) for name, array in weights.items()]
    body = helper.make_graph(nodes, "test", ports(inputs), ports(outputs), stored)
    return helper.make_model(body, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def integrator(shape=(1, 1)):
    """The command is the sum of the inputs before this one."""
    nodes = [op("Add", "x,h", "h_out"), op("Identity", "h", "y")]
    return with_ports(nodes, {"h": shape, "x": (1, 1)}, {"h_out": None, "y": None})


def input_of(network):
    port = network.graph.input[0]
    return port.name, [dim.dim_value or 1 for dim in port.type.tensor_type.shape.dim]


def symbolic(network, **options):
    """The network's node, and the names of its inputs."""
    names = [f"x{i}" for i in range(math.prod(input_of(network)[1]))]
    inputs = list(map(graph.variable, names))
    return apply_network(network.SerializeToString(), inputs, **options), names


def values_at(network, *points, **options):
    """A row for each point."""
    node, names = symbolic(network, **options)
    return FloatEvaluator([node], names)(np.array(points, dtype=float).reshape(len(points), -1).T).T
