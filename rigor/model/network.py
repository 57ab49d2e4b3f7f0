"""Turns an ONNX network into a graph node: the network evaluated exactly on its stored weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
import onnx
from onnx import AttributeProto, GraphProto, ModelProto, NodeProto, ValueInfoProto

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.graph import Node
from rigor.model.messages import place, quoted, suggestion
from rigor.model.onnx_file import REAL_TYPES, parse_model, read_array
from rigor.model.operators import OPERATORS
from rigor.model.tensors import Tensor, concatenate, signal, stored

_OLDEST_OPSET = 6
_STANDARD_DOMAINS = ("", "ai.onnx")


def apply_network(
    data: bytes,
    inputs: Sequence[Node],
    files: Mapping[str, bytes] | None = None,
    budget: limits.Budget | None = None,
    *,
    input_name: str | None = None,
    output_name: str | None = None,
    rounding: Mapping[str, Fraction] | None = None,
) -> Node:
    """The network's output at the scalar `inputs`. Both are in row-major order.

    `files` holds the external weight files by location. `rounding` is None for real arithmetic,
    and otherwise means binary32, with these errors of activations by operator. Raises InputError.
    """
    if rounding is not None:
        rounding_assumptions(data, rounding)
    files, budget = files or {}, budget or limits.Budget()
    size = len(data) + sum(map(len, files.values()))
    limits.require(size, limits.MAX_NETWORK_BYTES, "the size of the network in bytes")
    model = parse_model(data)
    graph, opset = model.graph, _opset(model)
    _refuse_unsupported(model)
    tensors: dict[str, Tensor] = {}

    def define(name: str, tensor: Tensor) -> None:
        if not name or name in tensors:
            raise InputError(f"the tensor name {quoted(name)} is empty or used twice")
        tensors[name] = tensor

    for weight in graph.initializer:
        with place(f"weight {quoted(weight.name)}"):
            budget.spend(50)
            define(weight.name, stored(read_array(weight, files), budget))
    free = [port for port in graph.input if port.name not in tensors]
    if len(free) != 1 or len(graph.output) != 1:
        counts = f"{len(free)} and {len(graph.output)}"
        raise InputError(f"there must be one input tensor and one output tensor, not {counts}")
    for name, ports in ((input_name, free), (output_name, graph.output)):
        if name is not None and name != ports[0].name:
            raise InputError(f"no tensor {quoted(name)}{suggestion(name, [ports[0].name])}")
    vector = concatenate([signal(node, (1,), budget) for node in inputs], 0)
    define(free[0].name, vector.moved(vector.data.reshape(_input_shape(free[0], len(inputs)))))
    _refuse_loose_comparisons(graph)
    for number, node in enumerate(graph.node, 1):
        with place(f"node {number} ({node.op_type})"):
            budget.spend(150 + 5 * len(node.input))
            operands = [_find(tensors, name) if name else None for name in node.input]
            attributes = _attributes(node, opset, files, budget)
            define(node.output[0], _run(node.op_type, operands, attributes))
    return _find(tensors, graph.output[0].name).flat()


def rounding_assumptions(data: bytes, rounding: Mapping[str, Fraction]) -> tuple[str, ...]:
    """What the bound on binary32 rounding assumes of the runtime, as sentences."""
    raise InputError("binary32 rounding is not supported")


def _opset(model: ModelProto) -> int:
    versions = {entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS}
    newest = onnx.defs.onnx_opset_version()
    if len(versions) != 1 or not _OLDEST_OPSET <= min(versions) <= newest:
        found = quoted(sorted(versions))
        raise InputError(f"the opset must be one from {_OLDEST_OPSET} to {newest}, not {found}")
    return int(min(versions))


def _refuse_unsupported(model: ModelProto) -> None:
    unsupported = {
        quoted(
            node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        )
        for node in model.graph.node
        if node.op_type not in OPERATORS or node.domain not in _STANDARD_DOMAINS
    }
    if unsupported:
        raise InputError(f"unsupported operator: {', '.join(sorted(unsupported)[:10])}")
    if any(function.domain in _STANDARD_DOMAINS for function in model.functions):
        raise InputError("the network redefines a standard operator")


def _refuse_loose_comparisons(graph: GraphProto) -> None:
    """Greater yields no truth values here, so it must pair with the Where that expects that."""
    results = {name for node in graph.node if node.op_type == "Greater" for name in node.output}
    uses = [
        (name, n.op_type == "Where" and i == 0)
        for n in graph.node
        for i, name in enumerate(n.input)
    ]
    if graph.output[0].name in results or any((name in results) != test for name, test in uses):
        raise InputError("Greater and Where are supported only as PyTorch's threshold on Softplus")


def _input_shape(port: ValueInfoProto, count: int) -> list[int]:
    tensor = port.type.tensor_type
    if tensor.elem_type not in REAL_TYPES or not tensor.HasField("shape"):
        raise InputError("the input must be a floating-point tensor of a stated shape")
    limits.require(len(tensor.shape.dim), limits.MAX_RANK, "the rank of the input")
    # A symbolic length is a batch size.
    shape = [max(dim.dim_value, 1) for dim in tensor.shape.dim]
    if math.prod(shape) != count:
        raise InputError(f"it takes {math.prod(shape)} inputs, of shape {shape}, but has {count}")
    return shape


def _find(tensors: Mapping[str, Tensor], name: str) -> Tensor:
    if name not in tensors:
        raise InputError(f"the tensor {quoted(name)} is used before it is computed")
    return tensors[name]


def _attributes(
    node: NodeProto, opset: int, files: Mapping[str, bytes], budget: limits.Budget
) -> dict[str, object]:
    """The node's attributes and their defaults, once it is seen to fit the operator's schema."""
    try:
        schema = onnx.defs.get_schema(node.op_type, opset)
    except onnx.defs.SchemaError:
        raise InputError(f"the operator is not in opset {opset}") from None
    if not schema.min_input <= len(node.input) <= schema.max_input or len(node.output) != 1:
        raise InputError("the number of inputs or outputs is wrong")
    required = node.input if node.op_type == "Concat" else node.input[: schema.min_input]
    if not all(required):
        raise InputError("a required input is missing")
    known, given = schema.attributes, {a.name: a for a in node.attribute}
    for name, attribute in given.items():
        if name not in known or attribute.type != int(known[name].type):  # type: ignore[call-overload]
            raise InputError(f"the attribute {quoted(name)} is unknown, or of the wrong type")
    if len(given) != len(node.attribute) or (node.op_type == "Constant" and len(given) != 1):
        raise InputError("an attribute is repeated or missing")
    defaults = {name: a.default_value for name, a in known.items() if a.default_value.type}
    if node.op_type == "Clip":  # Its default limits only stand for "none".
        defaults = {}
    values: dict[str, object] = {}
    for name, a in (defaults | given).items():
        if a.type == AttributeProto.TENSOR:
            values[name] = stored(read_array(a.t, files), budget)
        elif a.type in (AttributeProto.FLOAT, AttributeProto.FLOATS):
            budget.spend(len(a.floats))
            numbers = a.f if a.type == AttributeProto.FLOAT else a.floats
            values[name] = stored(np.array(numbers, dtype=np.float64), budget)
        elif a.type == AttributeProto.INTS or name == "value_int":
            budget.spend(len(a.ints))
            integers = a.i if a.type == AttributeProto.INT else a.ints
            values[name] = stored(np.array(integers, dtype=np.int64), budget)
        elif a.type in (AttributeProto.INT, AttributeProto.STRING) and node.op_type != "Constant":
            values[name] = a.i if a.type == AttributeProto.INT else a.s
        else:
            raise InputError(f"the attribute {quoted(name)} is not supported")
    if missing := [name for name, a in known.items() if a.required and name not in values]:
        raise InputError(f"the attribute {quoted(missing[0])} is missing")
    return values


def _run(operator: str, operands: list[Tensor | None], attributes: dict[str, object]) -> Tensor:
    try:
        return OPERATORS[operator](*operands, **attributes)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        shapes = quoted([list(operand.data.shape) for operand in operands if operand])
        raise InputError(f"operands of shapes {shapes} do not fit: {error}") from None
