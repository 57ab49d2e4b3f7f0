"""An ONNX graph, in real arithmetic on its stored weights, read into the graph."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import onnx
from flint import fmpq
from numpy.typing import NDArray

from .errors import RefusedError, limit, refuse_if
from .graph import Form, Graph
from .rounding import exact

Tensor = NDArray[Any]  # Of stored numbers, or of forms.
OPSETS, MAX_ENTRIES = range(6, 26), 2**19
_FLOATS = (onnx.TensorProto.FLOAT16, onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_OF_ONE = ("Relu", "Tanh", "Sigmoid", "Softplus", "Sin", "Cos", "Exp", "Log", "Sqrt", "Abs")
_OF_TWO = {"Add": "add", "Sub": "subtract", "Mul": "multiply", "Div": "divide"}


def read(graph: Graph, data: bytes, inputs: list[Form], ports: dict[str, Any]) -> list[Form]:
    """The network's outputs at those inputs. `ports` may name its `input` and its `output`."""
    try:
        return _evaluate(graph, onnx.load_model_from_string(data), inputs, ports)
    except Exception as error:  # From protobuf, or from shapes and names that do not fit.
        why = error if isinstance(error, RefusedError) else f"the network is malformed ({error!r})"
        raise RefusedError(why) from None


def _evaluate(graph: Graph, model: Any, inputs: list[Form], ports: dict[str, Any]) -> list[Form]:
    opsets = [each.version for each in model.opset_import if each.domain in ("", "ai.onnx")]
    if len(opsets) != 1 or opsets[0] not in OPSETS or model.functions:
        raise RefusedError("the referee knows one opset from 6 to 25, and no local functions")
    body = model.graph
    stored = {tensor.name: tensor for tensor in body.initializer}
    free = [each for each in body.input if each.name not in stored]
    names = [each.name for each in (*body.initializer, *free)]
    names += [name for node in body.node for name in node.output if name]
    if len(set(names)) < len(names) or body.sparse_initializer:
        raise RefusedError("the network defines a tensor twice, or has a sparse one")
    output = ports.get("output", body.output[0].name)
    needed, nodes = {output}, []
    for node in reversed(body.node):
        if needed.intersection(node.output):
            needed.update(name for name in node.input if name)
            nodes.append(node)
    (source,) = [each for each in free if each.name in needed]
    if ports.get("input", source.name) != source.name:
        raise RefusedError("the network's output does not depend on the input that is named")
    refuse_if(source.type.tensor_type.elem_type not in _FLOATS, "the network does not take floats")
    sizes = [size.dim_value or 1 for size in source.type.tensor_type.shape.dim]
    tensors = {name: _stored(stored[name]) for name in needed & stored.keys()}
    tensors[source.name] = np.array(inputs, object).reshape(sizes)
    for node in reversed(nodes):
        attributes = {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
        if node.domain not in ("", "ai.onnx") or len(attributes) < len(node.attribute):
            raise RefusedError(f"the referee does not know {node.domain}.{node.op_type}")
        operands = [tensors[name] if name else None for name in node.input]
        (name,) = node.output
        tensors[name] = np.asarray(_operate(graph, node.op_type, operands, attributes, opsets[0]))
        if attributes:
            raise RefusedError(f"the referee does not know `{min(attributes)}` of {node.op_type}")
    return list(_forms(tensors[output]).flat)


def _operate(graph: Graph, kind: str, operands: Any, given: dict[str, Any], opset: int) -> Any:
    """It removes from `given` each attribute that it has understood."""
    if opset < 7 and kind in (*_OF_TWO, "Gemm"):
        given.pop("broadcast", None)  # Without `axis`, that is NumPy's rule.
    match kind, operands:
        case "Constant", []:
            return _stored(given.pop("value"))
        case _, [x] if kind in _OF_ONE:
            return _each(lambda u: graph.apply(kind.lower(), u), x)
        case _, [a, b] if kind in _OF_TWO:
            return _each(getattr(graph, _OF_TWO[kind]), a, b)
        case "Neg", [x]:
            return _each(lambda u: graph.combine((-1, u)), x)
        case "Identity", [x]:
            return x
        case "Max" | "Min", [_, *_]:
            return _each(graph.maximum if kind == "Max" else graph.minimum, *operands)
        case "LeakyRelu", [x]:
            leak = exact(given.pop("alpha", float(np.float32(0.01))))
            return _each(lambda u: graph.combine((leak, u), (1 - leak, graph.apply("relu", u))), x)
        case "Clip", [x, low, high] if opset >= 11 and low is not None and high is not None:
            return _each(lambda u, a, b: graph.minimum(graph.maximum(u, a), b), x, low, high)
        case "MatMul", [a, b]:
            return _matrix_product(graph, a, b)
        case "Gemm", [a, b, *bias] if a.ndim >= b.ndim == 2 and len(bias) < 2:
            a = a.reshape(len(a), -1)  # MATLAB leaves more dimensions of length 1.
            a, b = (x.T if given.pop(key, 0) else x for x, key in ((a, "transA"), (b, "transB")))
            alpha, beta = (exact(given.pop(key, 1.0)) for key in ("alpha", "beta"))
            c = bias[0] if bias and bias[0] is not None else np.zeros(1)
            product = _matrix_product(graph, a, b)
            c = np.broadcast_to(c, product.shape)
            return _each(lambda u, v: graph.combine((alpha, u), (beta, v)), product, c)
        case "Conv", [x, kernels, bias] if x.shape == (1, *kernels.shape[1:]):
            # One unpadded kernel over the whole input is a layer, whatever its stride.
            given.pop("strides", None)
            plain = {"pads": [0] * (2 * x.ndim - 4), "dilations": [1] * (x.ndim - 2), "group": 1}
            plain |= {"kernel_shape": list(x.shape[2:]), "auto_pad": b"NOTSET"}
            for key in [key for key in plain if given.get(key) == plain[key]]:
                del given[key]
            sums = _matrix_product(graph, x.reshape(-1), kernels.reshape(len(kernels), -1).T)
            return _each(graph.add, sums, bias).reshape(1, len(kernels), *[1] * (x.ndim - 2))
        case "Flatten", [x]:
            return x.reshape(prod(x.shape[: given.pop("axis", 1)]), -1)
        case "Reshape", [x, sizes] if sizes.dtype == np.int64 and not given.pop("allowzero", 0):
            return x.reshape([size or x.shape[i] for i, size in enumerate(sizes.tolist())])
    raise RefusedError(f"the referee does not know the operator {kind}, or this use of it")


def _stored(tensor: onnx.TensorProto) -> Tensor:
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        raise RefusedError("the referee does not know external weight files")
    if tensor.data_type not in (*_FLOATS, onnx.TensorProto.INT64):
        raise RefusedError(f"the referee does not know the type of the tensor {tensor.name!r}")
    return onnx.numpy_helper.to_array(tensor)


def _numbers(tensor: Tensor) -> list[fmpq]:
    if tensor.dtype.kind != "f" or tensor.size > MAX_ENTRIES or not np.isfinite(tensor).all():
        raise RefusedError("the referee needs weights that are stored, finite and not integers")
    return [exact(x) for x in tensor.reshape(-1).tolist()]


def _forms(tensor: Tensor) -> Tensor:
    if tensor.dtype == object:
        return tensor
    return np.array([Form(x) for x in _numbers(tensor)], object).reshape(tensor.shape)


def _each(function: Callable[..., Form], *tensors: Tensor) -> Tensor:
    limit(prod(np.broadcast_shapes(*(each.shape for each in tensors))), 4096, "values in a tensor")
    return np.asarray(np.frompyfunc(function, len(tensors), 1)(*map(_forms, tensors)), object)


def _matrix_product(graph: Graph, rows: Tensor, weights: Tensor) -> Tensor:
    if weights.ndim != 2 or rows.size != rows.shape[-1] or weights.size > MAX_ENTRIES:
        raise RefusedError("the referee knows only products of one row with a stored matrix")
    row = _forms(rows).reshape(-1)
    sums = [graph.combine(*zip(_numbers(column), row, strict=True)) for column in weights.T]
    return np.array(sums, object).reshape(*rows.shape[:-1], -1)
