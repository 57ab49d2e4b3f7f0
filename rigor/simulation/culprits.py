"""Finds the function that has no value at a point, and the user's expression that holds it."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.expression import parse_expression
from rigor.model.graph import Node, ordered
from rigor.model.messages import quoted
from rigor.model.problem import Problem, SurfaceEvent
from rigor.model.tokens import mentioned
from rigor.simulation.floats import FloatEvaluator, Floats, needed


class Entry(NamedTuple):
    """One of the user's expressions. The network has neither a name nor a text."""

    section: str
    name: str
    text: str
    node: Node


def values_at(nodes: Sequence[Node], variables: Sequence[str], point: Floats) -> dict[Node, Floats]:
    """The value of every node that those need there, in order, without branches not chosen."""
    every = needed(nodes)
    ends = np.cumsum([node.width for node in every])
    found = FloatEvaluator(every, variables)(point[:, None])[:, 0]
    values, used = dict(zip(every, np.split(found, ends[:-1]), strict=True)), set(nodes)
    for node in reversed(every):
        if node in used and node.kind is kinds.CHOICE:
            test, then, otherwise = node.args
            holds = values[test][0] < 0 if test.kind is kinds.STRICT else values[test][0] <= 0
            used.update((test, then if holds else otherwise))
        elif node in used:
            used.update(node.args)
    return {node: value for node, value in values.items() if node in used}


def first_undefined(values: dict[Node, Floats]) -> Node | None:
    return next((node for node, value in values.items() if not np.isfinite(value).all()), None)


def room(node: Node, values: dict[Node, Floats]) -> float:
    """How far the node's argument is from where it has no value; infinite if it always has one."""
    if node.kind is kinds.RECIPROCAL:
        return float(np.abs(values[node.args[0]]).min())
    if node.kind is kinds.POWER:
        return float(values[node.args[0]].min())
    if node.kind.table and not node.kind.is_total:
        given = (float(values[arg][0]) for arg in node.args)
        pairs = zip(node.kind.table.points, given, strict=True)
        return min(min(x - points[0], points[-1] - x) for points, x in pairs)
    if node.kind.function is None:
        return math.inf
    (low, high), arg = node.kind.function.domain, values[node.args[0]]
    return float(min(arg.min() - low, high - arg.max()))


def unavoidable(root: Node) -> list[Node]:
    """The nodes that `root` needs whichever way its choices go."""
    nodes, used = needed([root]), {root}
    for node in reversed(nodes):
        if node in used:
            used.update(node.args[:1] if node.kind is kinds.CHOICE else node.args)
    return [node for node in nodes if node in used]


def divisors(node: Node) -> list[Node]:
    """Scalars at whose zeros the node is undefined, though it may have values on both sides."""
    negative_power = node.kind is kinds.POWER and approximate(node.args[1]) < 0
    pending = [node.args[0]] if negative_power or node.kind in (kinds.RECIPROCAL, kinds.LOG) else []
    factors: dict[Node, None] = {}
    while pending:
        part = pending.pop()
        scaled = part.offset is not None and len(part.args) == 1 and not any(part.offset.entries())
        if part.kind is kinds.PRODUCT:
            pending.extend(dict.fromkeys(part.args))
        elif (
            part.kind is kinds.POWER
            or scaled
            or (part.kind is kinds.MAX and graph.rational(part.args[0] + part.args[1]) == 0)
        ):
            pending.append(part.args[0])
        elif part.variables and part.width == 1:
            factors[part] = None
    return list(factors)


def author(problem: Problem, entry: Entry, culprit: Node) -> Entry:
    """The expression, among `entry` and those that it uses, in whose own text the culprit is."""
    for name in sorted(mentioned(entry.text)):
        if name in problem.names and culprit in ordered([problem.names[name]]):
            if name in problem.outputs:
                return author(problem, network_of(problem), culprit)
            if text := problem.written["definitions"].get(name):
                used = Entry("definitions", name, text, problem.names[name])
                return author(problem, used, culprit)
    for name, text in problem.written["inputs"].items() if entry.section == "controller" else ():
        node = parse_expression(text, problem.names)
        if culprit in ordered([node]):
            return author(problem, Entry("inputs", name, text, node), culprit)
    return entry


def place_of(entry: Entry) -> str:
    """The expression as a message names it."""
    section, name, text, _ = entry
    return {
        "controller": "the network",
        "inputs": f"[controller] input {name}, {quoted(text)}",
        "require": f"{quoted(text)}, in the requirement {quoted(name)}",
        "event": f"{quoted(text)}, in the event {quoted(name)}",
    }.get(section, f"[{section}] {name} = {quoted(text)}")


def entries_of_event(event: SurfaceEvent) -> list[Entry]:
    """Its surface and its new values. One that sets nothing is a requirement's `until`."""
    section = "event" if event.assignments else "require"
    nodes = event.surface, *(node for _, node in event.assignments)
    texts = event.surface_text, *event.value_texts
    return [Entry(section, event.name, *each) for each in zip(texts, nodes, strict=True)]


def network_of(problem: Problem) -> Entry:
    assert problem.control is not None
    return Entry("controller", "", "", problem.control)


def described(culprit: Node, text: str) -> tuple[str, str]:
    """The function as the user knows it, and what is wrong with its argument."""
    called = set(re.findall(r"(\w+)\s*\(", text))
    if culprit.kind is kinds.RECIPROCAL:
        if "tan" in called and culprit.args[0].kind is kinds.COS:
            return "tan", "the argument of tan reaches a pole"
        if "atan2" in called and "/" not in text:
            return "atan2", "atan2(y, x) reaches its cut, where y = 0 and x <= 0"
        return "division", "a divisor reaches 0"
    if culprit.kind is kinds.POWER:
        if "sqrt" in called and approximate(culprit.args[1]) == 0.5:
            return "sqrt", "the argument of sqrt does not stay positive"
        return "power", "the base of a fractional power does not stay positive"
    if culprit.kind.table:
        return "a table", "the argument of a table leaves its points"
    name = culprit.kind.name
    return name, f"the argument of {name} does not stay {FUNCTIONS[name].inside()}"
