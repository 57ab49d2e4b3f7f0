"""The functions that a formula may call, as builders of graph nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from rigor.errors import InputError
from rigor.kernels.rigorous import catalogue
from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.graph import Node


class Function(NamedTuple):
    build: Callable[..., Node]
    # The names of its arguments, or None if it takes any number.
    arguments: tuple[str, ...] | None = ("x",)


def _sqrt(x: Node) -> Node:
    return x if graph.rational(x) == 0 else graph.apply("sqrt", x)


def _norm(*entries: Node) -> Node:
    if len(entries) == 1:
        return graph.absolute(entries[0])
    return _sqrt(reduce(Node.__add__, (entry * entry for entry in entries)))


def _clip(x: Node, low: Node, high: Node) -> Node:
    if not (low.variables or high.variables) and compare(low, high) == 1:
        raise InputError("the limits of clip are reversed; write clip(x, low, high)")
    return graph.minimum(graph.maximum(x, low), high)


def _sign(x: Node) -> Node:
    not_positive = graph.choice(graph.strict(x), graph.number(-1), graph.number(0))
    return graph.choice(graph.strict(-x), graph.number(1), not_positive)


FUNCTIONS = {
    **{
        name: Function(partial(graph.apply, name))
        for name, entry in catalogue.FUNCTIONS.items()
        if entry.in_formulas
    },
    "sqrt": Function(_sqrt),
    "abs": Function(graph.absolute),
    "min": Function(lambda *entries: reduce(graph.minimum, entries), None),
    "max": Function(lambda *entries: reduce(graph.maximum, entries), None),
    "clip": Function(_clip, ("x", "low", "high")),
    "norm": Function(_norm, None),
    "atan2": Function(graph.atan2, ("y", "x")),
    "sign": Function(_sign),
}
