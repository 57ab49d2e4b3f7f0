"""The threshold that PyTorch's newer exporter puts on Softplus.

It writes Where(Greater(z, c), x, Softplus(z) / beta), with z = beta x and usually c = 20. That
function jumps at z = c, by about 2e-9 / beta. Greater yields c - z here, which is called the room.
"""

from __future__ import annotations

from fractions import Fraction

from flint import fmpq, fmpq_mat

from rigor.errors import InputError
from rigor.model import graph, kinds
from rigor.model.constants import enclose
from rigor.model.graph import Node
from rigor.model.onnx.tensors import Tensor
from rigor.model.thresholds import jump


def thresholded_softplus(room: Tensor, above: Tensor, below: Tensor) -> Tensor:
    parts = () if below.is_constant else (below.node, *below.node.args)
    curves = [part for part in parts if part.kind is kinds.SOFTPLUS]
    if not curves:
        raise InputError("the operator is supported only as PyTorch's threshold on Softplus")
    if above.shape != below.shape:
        raise InputError("the branches differ in shape")
    if room.shape == below.shape and curves[0].width == below.data.size:
        added = _added(room, above, below, curves[0])
        if added is not None:
            return below + below.holding(added)
    # Nothing is known of the other branch, so the result is defined only where there is room.
    return below + room.apply("log") * 0


def _added(room: Tensor, above: Tensor, below: Tensor, curve: Node) -> Node | None:
    """What Where adds to `below`, as slack. None unless the three fit PyTorch's pattern.

    Let curve = softplus(z), room = c - z, and above - below = k (z - curve) + rest, where the rest
    is 0 but for earlier slack. Where z <= c, nothing is added. Where z > c, |z - curve| is
    softplus(-z) < softplus(-c), and relu(1 - room) > 1. So |k| softplus(-c) relu(1 - room) + |rest|
    is a bound on both sides, and its first term vanishes up to z = c - 1.
    """
    z, lower = below.holding(curve.args[0]), below.flat()
    k = fmpq(1) if lower is curve else _weights(lower).get(curve, fmpq_mat(1, 1))[0, 0]
    factor = Fraction(int(k.p), int(k.q))
    rest = (above - below - (z - below.holding(curve)) * factor).flat()
    threshold = (room + z).flat()
    if rest.offset is None or threshold.offset is None or _weights(threshold):
        return None
    least = min(threshold.offset.entries())
    if (
        least < 0
        or any(rest.offset.entries())
        or any(a.kind is not kinds.SLACK for a in _weights(rest))
    ):
        return None
    size, whole = (
        graph.diagonal([entry] * curve.width) for entry in (abs(k) * _gap(least), fmpq(1))
    )
    return jump(room.flat(), size, [(whole, _only_slack(rest))] if _weights(rest) else [])


def _weights(node: Node) -> dict[Node, fmpq_mat]:
    """An affine node's matrices by argument, but for those that are 0."""
    pairs = zip(node.args, node.matrices, strict=False)
    return {arg: m for arg, m in pairs if m != fmpq_mat(m.nrows(), m.ncols())}


def _only_slack(rest: Node) -> Node:
    terms = [(matrix, arg) for arg, matrix in _weights(rest).items()]
    return graph.affine(terms, fmpq_mat(rest.width, 1))


def _gap(threshold: fmpq) -> fmpq:
    """At least softplus(-threshold)."""
    point = -Fraction(int(threshold.p), int(threshold.q))
    (ball,) = enclose(graph.apply("softplus", graph.number(max(point, Fraction(-100)))), 64)
    return ball.mid().fmpq() + ball.rad().fmpq()
