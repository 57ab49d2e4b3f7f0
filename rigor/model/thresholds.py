"""Functions that are smooth but for a tiny jump at a threshold, which they carry as slack."""

from __future__ import annotations

from collections.abc import Sequence

from flint import fmpq_mat

from rigor.model import graph, kinds
from rigor.model.graph import SLACK, Node

_NAME = "threshold"


def jump(room: Node, size: fmpq_mat, earlier: Sequence[tuple[fmpq_mat, Node]]) -> Node:
    """What is added where `room` is negative: at most `size`, and the `earlier` terms of slack."""
    ramp = graph.apply("relu", -room + 1)
    return graph.slack([(size, ramp), *earlier], fmpq_mat(room.width, 1), _NAME)


def below_thresholds(root: Node) -> Node:
    """The same function without those jumps. It is defined only while each has room."""

    def rewrite(node: Node) -> Node:
        if node.kind is not kinds.SLACK or node.name != _NAME:
            return node
        room = -node.args[0].args[0] + 1
        return graph.apply("log", room) * 0

    return graph.rewritten(root, rewrite, {}) if SLACK in root.variables else root
