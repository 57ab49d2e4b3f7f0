"""What a certificate claims, in words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rigor.model.constants import decimal
from rigor.model.graph import Node
from rigor.model.problem import Problem, Requirement
from rigor.proof.cover import unit_box
from rigor.proof.records import Bound, Certificate
from rigor.reporting.boxes import constant_value
from rigor.reporting.cells import CellTable
from rigor.reporting.text import bound_text, box_text, constant_text, range_text, share_text


def headline(certificate: Certificate, table: CellTable, *, checked: bool) -> str:
    """The verdict in one plain sentence."""
    shares = table.shares
    if certificate.verdict == "proved":
        finding = "every start in the domain meets every requirement"
    elif certificate.verdict == "undecided":
        finding = f"{share_text(shares['undecided'])} of the domain is neither proved nor refuted"
    elif shares["unsafe"] == 1:
        finding = "every start in the domain violates a requirement"
    elif shares["unsafe"]:
        finding = (
            f"every start in {share_text(shares['unsafe'])} of the domain violates a requirement"
        )
    else:
        finding = "at least one start in the domain violates a requirement"
    verdict = certificate.verdict
    return f"{verdict.capitalize() if checked else f'Claims {verdict}, unchecked'}: {finding}."


def bounded_value(requirement: Requirement) -> str:
    """What a requirement's bounds enclose."""
    if requirement.when in ("end", "crossing"):
        return "final value" if requirement.when == "end" else "value at the crossing"
    at_most = requirement.comparison is None or requirement.comparison.sign > 0
    lowest = at_most == (requirement.when == "sometime")
    return "minimum over time" if lowest else "maximum over time"


def requirement_rows(problem: Problem, table: CellTable) -> list[tuple[str, str, str]]:
    """Each requirement's name, its meaning, and its bound over the whole domain."""
    return [
        (
            r.name,
            f"{r.condition_text}, {_when(r)}",
            f"{bounded_value(r)}: {bound_text(_hull(table.bounds[r.name]))}"
            if r.name in table.bounds
            else "none: the condition is not one comparison with a constant",
        )
        for r in problem.requirements
    ]


def domain_rows(problem: Problem) -> list[tuple[str, str]]:
    return [(axis.name, _range(axis.low, axis.high)) for axis in problem.domain]


def unsafe_cell_rows(
    problem: Problem, table: CellTable, start: Mapping[str, str]
) -> list[tuple[str, str]]:
    """The box and the bounds of an unsafe cell that holds a start; nothing if there is none."""
    nearby = np.array([cell.verdict == "unsafe" for cell in table.cells])
    positions = []
    for axis, edges in zip(problem.domain, table.edges, strict=True):
        value, low, high = decimal(start[axis.name]), *map(constant_value, (axis.low, axis.high))
        positions.append((value - low) / (high - low))
        nearby &= edges.meet(float(positions[-1]))
    for index in np.flatnonzero(nearby).tolist():
        box = unit_box(table.paths[index], len(positions))
        if all(low <= at <= high for at, (low, high) in zip(positions, box, strict=True)):
            return [("Box", extent(table, [index]))] + [
                (f"{r.name}, {bounded_value(r)}", bound_text(table.bounds[r.name][index]))
                for r in problem.requirements
                if r.name in table.bounds
            ]
    return []


def extent(table: CellTable, cells: list[int]) -> str:
    """The smallest box around some cells."""
    return box_text(
        {
            axis.name: axis.values[[axis.low[cells].min(), axis.high[cells].max()]].tolist()
            for axis in table.edges
        }
    )


def feedback(problem: Problem) -> str:
    if problem.control is None:
        return "There is no network: the equations alone give the motion."
    network = "The controller is the ONNX graph, evaluated exactly on its stored weights."
    if problem.period is None:
        return f"{network} Its feedback is continuous, with no sampling and no delay."
    period = constant_text(constant_value(problem.period))
    return f"{network} Its outputs are computed at multiples of {period} and held in between."


def _when(requirement: Requirement) -> str:
    if requirement.when == "end":
        return "at the horizon"
    if requirement.when == "crossing":
        return (
            f"at the first time that {requirement.surface_text} falls to 0, "
            "which must happen by the horizon"
        )
    which = "some" if requirement.when == "sometime" else "every"
    return f"at {which} time in {_range(*requirement.during)}"


def _range(low: Node, high: Node) -> str:
    return range_text(constant_value(low), constant_value(high))


def _hull(bounds: list[Bound]) -> Bound:
    """A side is known only if it is known in every cell."""
    lows = [low for low, _ in bounds if low is not None]
    highs = [high for _, high in bounds if high is not None]
    return (
        min(lows) if len(lows) == len(bounds) else None,
        max(highs) if len(highs) == len(bounds) else None,
    )
