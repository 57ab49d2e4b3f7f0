"""The nodes that some outputs of a network need, checked against their schemas, in order."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import onnx
from onnx import AttributeProto, GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import place, quoted, suggestion
from rigor.model.onnx.recurrent import CELLS
from rigor.model.onnx.storage import REAL_TYPES, read_array
from rigor.model.onnx.tensors import Tensor, stored
from rigor.model.onnx.versions import OLDEST_OPSET, VERSIONS

_STANDARD_DOMAINS = ("", "ai.onnx")
# What some operators must know beyond their attributes. It is passed in the same way.
_NEED_VERSION = ("Gemm", "PRelu", "Split")
_NEED_OUTPUT_COUNT = ("BatchNormalization", "Split", *CELLS)

Value = TypeVar("Value")


class OnnxNode(NamedTuple):
    node: NodeProto
    # The operator's version.
    version: int
    attributes: dict[str, Any]


class Program(NamedTuple):
    opset: int
    # The controller's own come first, and then each memory's.
    inputs: list[ValueInfoProto]
    outputs: list[str]
    weights: list[TensorProto]
    # By their numbers in the file.
    nodes: dict[int, NodeProto]

    def input_shapes(self, count: int) -> list[list[int]]:
        shapes = [_shape(self.inputs[0])]
        if (size := math.prod(shapes[0])) != count:
            raise InputError(f"it takes {size} inputs, of shape {shapes[0]}, but has {count}")
        for port in self.inputs[1:]:
            with place(f"memory: {quoted(port.name)}"):
                shapes.append(_shape(port))
        size = sum(map(math.prod, shapes[1:]))
        limits.require(size, limits.MAX_STATES, "memory: the number of its entries")
        return shapes

    def run(
        self,
        xs: Sequence[Tensor],
        files: Mapping[str, bytes],
        as_value: Callable[[Tensor], Value],
        execute: Callable[[OnnxNode, list[Value | None]], Sequence[Value]],
    ) -> list[Value]:
        """The outputs. `as_value` takes in each input and weight, and `execute` runs each node."""
        budget = xs[0].budget
        values = {port.name: as_value(x) for port, x in zip(self.inputs, xs, strict=True)}
        for weight in self.weights:
            with place(f"weight {quoted(weight.name)}"):
                budget.spend(50)
                values[weight.name] = as_value(stored(read_array(weight, files), budget))
        for number, node in self.nodes.items():
            with place(f"node {number} ({node.op_type})"):
                budget.spend(145 + 5 * (len(node.input) + len(node.output)))
                operands = [_find(values, name) if name else None for name in node.input]
                step = _step(node, self.opset, files, budget)
                try:
                    values.update(zip(node.output, execute(step, operands), strict=False))
                except InputError:
                    raise
                except (ValueError, IndexError, OverflowError) as error:
                    shapes = quoted([list(x.shape) for x in operands if x])  # type: ignore[attr-defined]
                    raise InputError(f"operands of shapes {shapes} do not fit: {error}") from None
        return [_find(values, name) for name in self.outputs]


def _shape(port: ValueInfoProto) -> list[int]:
    tensor = port.type.tensor_type
    if tensor.elem_type not in REAL_TYPES or not tensor.HasField("shape"):
        raise InputError("the input must be a floating-point tensor of a stated shape")
    limits.require(len(tensor.shape.dim), limits.MAX_RANK, "the rank of the input")
    # A symbolic length is a batch size.
    return [max(dim.dim_value, 1) for dim in tensor.shape.dim]


def program_of(
    model: ModelProto, input_name: str | None, output_name: str | None, memory: Mapping[str, str]
) -> Program:
    """By default, the first output that is no memory, and the only other input that is needed.

    `memory` has the output that feeds each of some inputs.
    """
    graph, opset = model.graph, _opset(model)
    if not graph.output:
        raise InputError("the network has no output")
    outputs, weights = [port.name for port in graph.output], {w.name for w in graph.initializer}
    free = [port for port in graph.input if port.name not in weights]
    _refuse_repeated_names(graph, free)
    with place("memory"):
        fed = [_named_input(free, name) for name in memory]
        for name in memory.values():
            _require_output(outputs, name)
        others = [name for name in outputs if name not in memory.values()]
        if output_name is None and not others:
            raise InputError("it takes every output; say with `output` which one is the command")
        if input_name in memory or len(fed) == len(free) > 0:
            raise InputError("it takes the tensor that `inputs` must fill")
    output = others[0] if output_name is None else output_name
    _require_output(outputs, output)
    chosen = [output, *memory.values()]
    needed, nodes = set(chosen), {}
    for number, node in reversed(list(enumerate(graph.node, 1))):
        if any(name and name in needed for name in node.output):
            nodes[number] = node
            needed.update(node.input)
    nodes = dict(reversed(nodes.items()))
    _refuse_unsupported(model, list(nodes.values()), needed - {""})
    _refuse_loose_comparisons(list(nodes.values()), chosen)
    port = _input_port([p for p in free if p.name not in memory], needed, input_name, output)
    used = [weight for weight in graph.initializer if weight.name in needed]
    return Program(opset, [port, *fed], chosen, used, nodes)


def _require_output(outputs: Sequence[str], name: str) -> None:
    if name not in outputs:
        raise InputError(f"there is no output {quoted(name)}{suggestion(name, _text(outputs))}")


def _named_input(free: Sequence[ValueInfoProto], name: str) -> ValueInfoProto:
    names = [port.name for port in free]
    if name not in names:
        raise InputError(f"there is no input {quoted(name)}{suggestion(name, _text(names))}")
    return free[names.index(name)]


def _text(names: Sequence[str | bytes]) -> list[str]:
    """Protobuf gives bytes for a name that is not UTF-8."""
    return [name for name in names if isinstance(name, str)]


def _opset(model: ModelProto) -> int:
    versions = {entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS}
    newest = onnx.defs.onnx_opset_version()
    if len(versions) != 1 or not OLDEST_OPSET <= min(versions) <= newest:
        found = quoted(sorted(versions))
        raise InputError(f"the opset must be one from {OLDEST_OPSET} to {newest}, not {found}")
    return int(min(versions))


def _refuse_repeated_names(graph: GraphProto, free: Sequence[ValueInfoProto]) -> None:
    given = [part.name for part in (*graph.initializer, *free)]
    seen = {""}
    for name in (*given, *(name for node in graph.node for name in node.output if name)):
        if name in seen:
            raise InputError(f"the tensor name {quoted(name)} is empty or used twice")
        seen.add(name)


def _refuse_unsupported(model: ModelProto, nodes: Sequence[NodeProto], needed: set[str]) -> None:
    unsupported = {
        quoted(
            node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        )
        for node in nodes
        if node.op_type not in VERSIONS or node.domain not in _STANDARD_DOMAINS
    }
    if unsupported:
        raise InputError(f"unsupported operator: {', '.join(sorted(unsupported)[:10])}")
    if any(function.domain in _STANDARD_DOMAINS for function in model.functions):
        raise InputError("the network redefines a standard operator")
    if any(weight.values.name in needed for weight in model.graph.sparse_initializer):
        raise InputError("sparse weights are not supported")
    for node in nodes:
        if node.op_type not in ("Split", *CELLS) and not needed.isdisjoint(node.output[1:]):
            raise InputError(f"only the first output of {node.op_type} is supported")


def _refuse_loose_comparisons(nodes: Sequence[NodeProto], outputs: Sequence[str]) -> None:
    """There are no truth values here, so a comparison must pair with a Where that expects that."""
    tests = {name for node in nodes if node.op_type in ("Greater", "Equal") for name in node.output}
    uses = [
        (name, n.op_type == "Where" and i == 0) for n in nodes for i, name in enumerate(n.input)
    ]
    if not tests.isdisjoint(outputs) or any((name in tests) != is_test for name, is_test in uses):
        raise InputError(
            "Greater, Equal and Where are supported only as PyTorch's threshold on Softplus, "
            "or to choose between constant integers"
        )


def _input_port(
    free: Sequence[ValueInfoProto], needed: set[str], name: str | None, output: str
) -> ValueInfoProto:
    named = None if name is None else _named_input(free, name)
    used = [port for port in free if port.name in needed]
    if len(used) > 1 or (used and name not in (None, used[0].name)):
        listed = ", ".join(quoted(port.name) for port in used[:10])
        only = "one input" if name is None else quoted(name)
        raise InputError(
            f"the output {quoted(output)} must depend on {only} alone, not {listed}; "
            "an input that is fed back from an output belongs in `memory`"
        )
    if named is not None:
        return named
    if not used and len(free) != 1:
        raise InputError(f"the output {quoted(output)} depends on none of {len(free)} inputs")
    return (used or free)[0]


def _find(values: Mapping[str, Value], name: str) -> Value:
    if not name or name not in values:
        raise InputError(f"the tensor {quoted(name)} is used before it is computed")
    return values[name]


def _step(
    node: NodeProto, opset: int, files: Mapping[str, bytes], budget: limits.Budget
) -> OnnxNode:
    operator = node.op_type
    try:
        schema = onnx.defs.get_schema(operator, opset)
    except onnx.defs.SchemaError:
        raise InputError(f"the operator is not in opset {opset}") from None
    if schema.since_version not in VERSIONS[operator]:
        raise InputError(
            f"version {schema.since_version} of the operator is not supported; "
            f"the supported ones are from opsets {', '.join(map(str, VERSIONS[operator]))}"
        )
    if (
        not schema.min_input <= len(node.input) <= schema.max_input
        or len(node.output) > schema.max_output
    ):
        raise InputError("the number of inputs or outputs is wrong")
    variadic = operator in ("Concat", "Max", "Min")
    if not all(node.input if variadic else node.input[: schema.min_input]):
        raise InputError("a required input is missing")
    attributes = _attributes(node, schema.attributes, files, budget)
    if operator in _NEED_VERSION:
        attributes["version"] = schema.since_version
    if operator in _NEED_OUTPUT_COUNT:
        attributes["outputs"] = len(node.output)
    return OnnxNode(node, schema.since_version, attributes)


def _attributes(
    node: NodeProto, known: Mapping[str, Any], files: Mapping[str, bytes], budget: limits.Budget
) -> dict[str, Any]:
    """The node's attributes, and the defaults of the other `known` ones."""
    given = {a.name: a for a in node.attribute}
    for name, attribute in given.items():
        if name not in known or attribute.type != int(known[name].type) or attribute.ref_attr_name:
            raise InputError(f"the attribute {quoted(name)} is unknown, or of the wrong type")
    if len(given) != len(node.attribute) or (node.op_type == "Constant" and len(given) != 1):
        raise InputError("an attribute is repeated or missing")
    defaults = {name: a.default_value for name, a in known.items() if name not in given}
    if node.op_type == "Clip":  # Its default limits only stand for "none".
        defaults = {}
    values: dict[str, Any] = {}
    for name, a in ({name: a for name, a in defaults.items() if a.type} | given).items():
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
        elif name == "activations":
            values[name] = list(a.strings)
        else:
            raise InputError(f"the attribute {quoted(name)} is not supported")
    if missing := [name for name, a in known.items() if a.required and name not in values]:
        raise InputError(f"the attribute {quoted(missing[0])} is missing")
    return values
