"""ONNX's reference evaluator for one node, without the cost of importing all its operators."""

from __future__ import annotations

import importlib
import importlib.util
import re
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from onnx import NodeProto

from rigor.model.onnx.tensors import Array

Reference = Callable[[Sequence[Array | None]], Sequence[Array]]

_OPERATORS = "onnx.reference.ops"
_MODULES = {name: name.lower() for name in ("GRU", "LSTM", "MatMul", "PRelu", "RNN")}
_LOCK = threading.RLock()


def reference_for(node: NodeProto, opset: int) -> Reference:
    """The node as a function of its operands, as `ReferenceEvaluator` would run it."""
    from onnx.reference import ReferenceEvaluator

    names = [f"input{i}" if name else "" for i, name in enumerate(node.input)]
    outputs = [f"output{i}" for i in range(len(node.output))]
    alone = NodeProto(op_type=node.op_type, input=names, output=outputs, attribute=node.attribute)
    own = _implementation(node.op_type, opset)
    evaluator = ReferenceEvaluator(alone, opsets={"": opset}, new_ops=[own] if own else None)

    def run(operands: Sequence[Array | None]) -> Sequence[Array]:
        feeds = {name: operand for name, operand in zip(names, operands, strict=True) if name}
        results: Any = evaluator.run(outputs, feeds)
        return list(results)

    return run


@cache
def _implementation(operator: str, opset: int) -> Any:
    """ONNX's own class for an operator. Given None, the evaluator imports them all to find it."""
    from onnx.reference import op_run

    words = _MODULES.get(operator) or re.sub(r"\B(?=[A-Z])", "_", operator).lower()
    try:
        _defer(_OPERATORS)
        module = importlib.import_module(f"{_OPERATORS}.op_{words}")
        names = [f"{operator}_{version}" for version in range(opset, 0, -1)]
        name = next(name for name in (*names, operator) if hasattr(module, name))
        schema = op_run._schemas.get(name) or op_run._schemas[operator]
    except (ImportError, AttributeError, StopIteration):
        return None
    return type(operator, (getattr(module, name),), {"op_schema": schema})


def _defer(name: str) -> None:
    """Let a package's modules be imported singly. Its own code runs when it is first needed."""
    with _LOCK:
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        if spec is None or spec.loader is None:
            return
        package, pending = importlib.util.module_from_spec(spec), [spec.loader]

        def attribute(key: str) -> Any:
            with _LOCK:
                if pending and not key.startswith("__"):
                    pending.pop().exec_module(package)
            if key not in vars(package):
                raise AttributeError(f"module {name!r} has no attribute {key!r}")
            return vars(package)[key]

        vars(package)["__getattr__"] = attribute
        parent, _, child = name.rpartition(".")
        sys.modules[name] = vars(sys.modules[parent])[child] = package
