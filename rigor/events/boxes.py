"""Finds the boxes that hold a start: its leaf, and the parts of that leaf around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TypeAlias

from flint import arb

from rigor.arithmetic.exact import Number, is_number, rational
from rigor.errors import InputError
from rigor.model import graph
from rigor.model.constants import compare, enclose
from rigor.model.graph import Node
from rigor.model.messages import place, quoted, suggestion
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf

Start: TypeAlias = Mapping[str, Number] | Sequence[Number]


def coordinates(problem: Problem, start: Start) -> list[Fraction]:
    """The start's exact value on each axis."""
    names = [axis.name for axis in problem.domain]
    if isinstance(start, Mapping):
        for name in start.keys() - set(names):
            raise InputError(f"{quoted(name)} is not an axis{suggestion(str(name), names)}")
        start = [start[name] for name in names if name in start]
    if isinstance(start, str) or not hasattr(start, "__len__") or len(start) != len(names):
        raise InputError(f"a start needs one value for each axis: {', '.join(names) or 'none'}")
    values = []
    for name, value in zip(names, start, strict=True):
        with place(name):
            if not is_number(value):
                raise InputError(f"{quoted(value)} is not a number")
            values.append(rational(value))
    return values


def leaf_holding(problem: Problem, leaves: Sequence[Leaf], start: Sequence[Fraction]) -> int:
    """The index of the first leaf whose box holds the start."""
    holds: dict[str, bool] = {}

    def inside(path: str) -> bool:
        if path not in holds:
            holds[path] = (not path or inside(path[:-1])) and _holds(problem, path, start)
        return holds[path]

    if not inside(""):
        advice = "a float is its binary value, so give an end of a range as a string"
        raise InputError(f"the start lies outside the domain; {advice}")
    for index, leaf in enumerate(leaves):
        if inside(leaf.path):
            return index
    raise InputError("no leaf holds the start")


def path_around(
    problem: Problem, leaf: str, start: Sequence[Fraction], depths: Sequence[int]
) -> str:
    """From the leaf to a part of it that holds the start, with each axis halved so many times."""
    path = ""
    for axis, depth in enumerate(depths):
        for _ in range(depth):
            lower, upper = cover.halves(path, axis)
            path = lower if _holds(problem, leaf + lower, start) else upper
    return path


def sides(
    problem: Problem, path: str, precision: int
) -> list[tuple[arb | Fraction, arb | Fraction]]:
    """The ends of a path's box: exact if they are rational, and enclosed otherwise."""

    def end(node: Node) -> arb | Fraction:
        value = graph.rational(node)
        return enclose(node, 2 * precision + 64)[0] if value is None else value

    return [(end(c - r), end(c + r)) for c, r in box_of_path(problem, path)]


def _holds(problem: Problem, path: str, start: Sequence[Fraction]) -> bool:
    return all(
        compare(centre - radius, graph.number(value)) in (-1, 0)
        and compare(graph.number(value), centre + radius) in (-1, 0)
        for (centre, radius), value in zip(box_of_path(problem, path), start, strict=True)
    )
