"""Finds a graph's chains of layers, which the kernels take as a whole."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from rigor.model import graph, kinds
from rigor.model.graph import Node


class ChainLayer(NamedTuple):
    """`result` is a function of the affine node `linear` alone, entry by entry."""

    linear: Node
    result: Node


class Chain(NamedTuple):
    """Each layer reads only the last one's result. Affine `readers` use the result of them all."""

    layers: list[ChainLayer]
    readers: list[Node]


def plan(
    roots: Sequence[Node], given: Collection[Node], most_outputs: int
) -> tuple[list[Node], dict[Node, Chain]]:
    """The nodes to compute one by one, in order, and the chains by their last result.

    A chain stands in for its nodes only to readers of at most `most_outputs` lanes.
    """
    nodes, wanted, chains = graph.ordered(roots), set(roots), dict[Node, Chain]()
    for node in reversed(nodes):
        if node not in wanted or node in given or node.kind is kinds.SLACK or not node.variables:
            continue
        is_narrow = node.kind is kinds.AFFINE and node.width <= most_outputs
        for arg in node.args:
            if is_narrow and (layers := _layers_to(arg)):
                chains.setdefault(arg, Chain(layers, [])).readers.append(node)
                wanted.update(layers[0].linear.args)
            else:
                wanted.add(arg)
    return [node for node in nodes if node in wanted], chains


def _layers_to(result: Node) -> list[ChainLayer]:
    """Empty unless there are two or more, as a single one has no wide matrix to spare."""
    layers: list[ChainLayer] = []
    while linear := _only_source(result):
        layers.append(ChainLayer(linear, result))
        if len(linear.args) > 1:
            break
        result = linear.args[0]
    return layers[::-1] if len(layers) > 1 else []


def _only_source(result: Node) -> Node | None:
    """The affine vector of which a node is a function, entry by entry, if there is one."""
    sources, pending, seen = set[Node](), [result], set[Node]()
    while pending:
        if (node := pending.pop()) in seen or not node.variables:
            continue
        seen.add(node)
        if node.kind is kinds.AFFINE or not node.args or node.kind is kinds.SLACK:
            sources.add(node)
        else:
            pending += node.args
    if len(sources) != 1 or result in sources or result.width == 1:
        return None
    return source if (source := sources.pop()).kind is kinds.AFFINE else None
