"""Holds each node, as rigor read it, against ONNX's reference evaluator at a few inputs.

The evaluator is given rigor's own values of the node's operands. So errors do not build up along
the network, a saturated activation hides nothing, and a difference is traced to its node.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb, arb_mat
from onnx import NodeProto, TensorProto

from rigor.errors import InputError
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.model import kinds
from rigor.model.graph import Node
from rigor.model.onnx.program import OnnxNode
from rigor.model.onnx.recurrent import CELLS
from rigor.model.onnx.reference import Reference, reference_for
from rigor.model.onnx.tensors import Array, Floats, Scaled, Tensor

_POINTS, _PRECISION = 3, 128
# The evaluator takes Erf and LayerNormalization in binary32, whatever it is given.
_RELATIVE, _ABSOLUTE, _LARGEST = 1e-5, 1e-6, 1e15
_NUDGE, _NUDGES = 1e-6, 8
# Judging a node takes longer than a budget allows for it. No real controller has this many.
_MOST_NODES = 1000
# Casts round nothing in real arithmetic, and the other two yield nothing to compare.
_EXEMPT = ("Cast", "Constant", "Greater")


class Guard:
    def __init__(self, variable: Node, opset: int) -> None:
        self._opset, self._judged = opset, 0
        # Mixed signs; all positive, for roots and logarithms; and larger, to reach limits.
        spread = _scattered((variable.width, _POINTS), 0)
        points = np.column_stack([1.5 * spread[:, 0], 1.1 + spread[:, 1], -12 * spread[:, 2]])
        self._balls: dict[Node, Array] = {variable: _each(arb, points)}
        self._floats: dict[Tensor, Array] = {}

    def check(
        self, step: OnnxNode, operands: Sequence[Tensor | None], results: list[Tensor]
    ) -> bool:
        """Raises InputError on a difference. False if the evaluator cannot judge this node."""
        if step.node.op_type in _EXEMPT or not _is_runnable(step) or self._judged == _MOST_NODES:
            return False
        self._judged += 1
        with WorkingPrecision(_PRECISION):
            given = [self._at_points(x) if x else [None] * _POINTS for x in operands]
            found = [self._at_points(x) for x in results]
        varies = any(x and not x.is_constant for x in operands)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                reference = _reference(step, self._opset)
                agree = all(
                    _agree(reference, [x[i] for x in given], [x[i] for x in found])
                    for i in range(_POINTS if varies else 1)
                )
            except Exception:  # The evaluator has no one error for what it cannot run.
                return False
        if not agree:
            raise InputError(
                "rigor's reading differs from ONNX's reference evaluator, so the network is refused"
            )
        return True

    def _at_points(self, tensor: Tensor) -> Any:
        """The tensor at each point. NaN marks an entry that is undefined, or unfit to compare."""
        if tensor not in self._floats:
            source = tensor.source
            if source is None:
                values = tensor.data if tensor.is_integer else tensor.floats()
                self._floats[tensor] = np.broadcast_to(values, (_POINTS, *tensor.shape))
            else:
                balls = self._evaluate(source.base if isinstance(source, Scaled) else source)
                if isinstance(source, Scaled):
                    balls = balls * source.scale[:, None] + source.shift[:, None]
                self._floats[tensor] = _to_floats(balls).T[:, tensor.data]
        return [np.asarray(values) for values in self._floats[tensor]]

    def _evaluate(self, root: Node) -> Array:
        """A row of balls for each entry."""
        balls, pending = self._balls, [root]
        while pending:
            node = pending.pop()
            if node in balls:
                continue
            if missing := [arg for arg in node.args if arg not in balls]:
                pending += [node, *missing]
            else:
                balls[node] = _balls_of(node, [balls[arg] for arg in node.args])
        return balls[root]


def _scattered(shape: tuple[int, ...], seed: int) -> Floats:
    """Numbers in [-1, 1] with no pattern. Importing NumPy's generators would take longer."""
    phases: Floats = (np.arange(math.prod(shape)) + 1.1 + seed * 0.37) ** 2 * 2.3
    return np.sin(phases).reshape(shape)


def _each(function: Any, *arrays: Array) -> Array:
    values = np.empty(arrays[0].size, dtype=object)
    values[:] = list(map(function, *(array.ravel().tolist() for array in arrays)))
    return values.reshape(arrays[0].shape)


def _balls_of(node: Node, args: list[Array]) -> Array:
    if node.kind is kinds.PI:
        return np.full((1, _POINTS), arb.pi())
    if node.offset is not None:
        return _affine(node.offset, node.matrices, args)
    if node.allowance is not None:
        sizes = _affine(node.allowance.least, node.allowance.shares, [abs(arg) for arg in args])
        return _each(lambda size: size * arb(0, 1), sizes)
    if node.kind is kinds.POWER:
        return _each(lambda x: (x.log() * args[1][0, 0]).exp(), args[0])
    return _each(node.kind.ball, *args)


def _affine(offset: Any, matrices: Sequence[Any], args: list[Array]) -> Array:
    total = arb_mat(offset) * arb_mat(1, _POINTS, [1] * _POINTS)
    for matrix, arg in zip(matrices, args, strict=True):
        total += arb_mat(matrix) * arb_mat(len(arg), _POINTS, arg.ravel().tolist())
    return np.array(total.entries(), dtype=object).reshape(-1, _POINTS)


def _to_floats(balls: Array) -> Floats:
    values, radii = balls.astype(float), _each(arb.rad, balls).astype(float)
    unfit = ~(abs(values) < _LARGEST) | ~(radii <= 1e-8 * abs(values) + 1e-30)
    underflows = abs(values) < 1e-300
    unfit[underflows] |= np.array([not ball.contains(0) for ball in balls[underflows]], dtype=bool)
    return np.where(unfit, np.nan, values)


def _is_runnable(step: OnnxNode) -> bool:
    """The evaluator ignores opset 6's axis of broadcasting and a cell's own activations, and it
    opens weight files by itself."""
    if step.node.op_type in CELLS:
        defaults = CELLS[step.node.op_type][1]
        if tuple(step.attributes.get("activations", defaults))[: len(defaults)] != defaults:
            return False
    misaligned = step.attributes.get("broadcast") and "axis" in step.attributes
    external = any(a.t.data_location == TensorProto.EXTERNAL for a in step.node.attribute)
    return not misaligned and not external


def _reference(step: OnnxNode, opset: int) -> Reference:
    """Where the evaluator cannot run an old form, or runs it wrongly, it gets a later one."""
    operator = step.node.op_type

    def later(version: int, *kept: str, inputs: Sequence[str] = step.node.input) -> Reference:
        attributes = [a for a in step.node.attribute if a.name in kept]
        node = NodeProto(op_type=operator, input=inputs, output=["y"], attribute=attributes)
        return reference_for(node, version)

    if operator == "BatchNormalization" and step.version < 14:
        return later(14, "epsilon")
    if operator == "Gemm" and step.version < 29:
        gemm = later(13, "alpha", "beta", "transA", "transB")
        return lambda operands: gemm([_as_matrix(operands[0]), *operands[1:]])
    if operator in ("Squeeze", "Unsqueeze") and "axes" in step.attributes:
        moved = later(13, inputs=["x", "axes"])
        return lambda operands: moved([*operands, step.attributes["axes"].data])
    if operator == "Conv" and step.attributes["auto_pad"] == b"VALID":  # onnx 1.19 pads it.
        return later(opset, "dilations", "group", "kernel_shape", "strides")
    reference = reference_for(step.node, opset)
    if step.attributes.get("noop_with_empty_axes"):  # onnx 1.19 misreads having no axes.
        single = later(18, inputs=["x", "axes"])
        return lambda operands: _over_no_axes(single, *operands) or reference(operands)
    if operator == "Where":
        return lambda operands: reference([_as_truth(operands[0]), *operands[1:]])
    if operator == "LayerNormalization":  # A constant, too, may overflow when it is squared.
        return lambda operands: reference([_if_moderate(operands[0]), *operands[1:]])
    return reference


def _over_no_axes(reduction: Reference, x: Any, axes: Array | None = None) -> list[Array]:
    """That is the same as over a new axis of length 1. It gives nothing if there are axes."""
    if axes is not None and axes.size:
        return []
    return [reduction([x[..., None], np.array([-1])])[0][..., 0]]


def _if_moderate(x: Any) -> Array:
    return np.where(abs(x) < _LARGEST, x, np.nan)


def _as_matrix(a: Any) -> Array:
    return np.asarray(a.reshape(len(a), -1))


def _as_truth(test: Any) -> Array:
    """Equal yields 1 or 0, and Greater the room below its threshold."""
    return np.asarray(test != 0 if test.dtype == np.int64 else test < 0)


def _agree(reference: Reference, operands: list[Array | None], results: list[Array]) -> bool:
    expected = [np.asarray(y, dtype=float) for y in reference(operands)[: len(results)]]
    if [y.shape for y in expected] != [y.shape for y in results]:
        return False
    wanted, found = _joined(expected), _joined(results)
    # Nothing is judged where either is NaN, or the evaluator has overflowed.
    excess = abs(found - wanted) - _RELATIVE * abs(wanted) - _ABSOLUTE
    if not (excess > 0).any():
        return True
    # The node may be ill-conditioned here. If so, slightly different operands move its result.
    moved = np.zeros(wanted.size)
    for seed in range(_NUDGES):
        nudged = [_nudged(x, seed * len(operands) + i) for i, x in enumerate(operands)]
        moved = np.maximum(moved, abs(_joined(reference(nudged)[: len(results)]) - wanted))
    return not (excess > 4 * moved).any()


def _joined(arrays: Sequence[Array]) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays]).astype(float)


def _nudged(x: Array | None, seed: int) -> Array | None:
    if x is None or x.dtype == np.int64:
        return x
    return np.asarray(x * (1 + _NUDGE * _scattered(x.shape, seed)))
