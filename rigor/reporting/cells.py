"""A certificate's cells as one flat table, from which every output is made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, get_args

import numpy as np

from rigor.errors import InputError
from rigor.model.constants import compare, decimal
from rigor.model.graph import number
from rigor.model.problem import Problem
from rigor.proof.cover import tiles, unit_box
from rigor.proof.cuts import MILLION, shares_of
from rigor.proof.records import Bound, Cell, CellVerdict, Certificate
from rigor.reporting.boxes import Edges, constant_value, edges_of
from rigor.reporting.planes import Planes
from rigor.search.nominal import gap_to_nominal

VERDICTS: tuple[CellVerdict, ...] = get_args(CellVerdict)
# Above the error of a difference between two floats of at most 2.
_GAP_ROUNDING = 2.0**-48


class Joined(NamedTuple):
    """How many of the certificate's cells one box stands for, and its shares by verdict."""

    cells: int
    shares: dict[CellVerdict, float]


@dataclass(frozen=True)
class CellTable:
    """Every list has one entry for each cell, in the certificate's order."""

    problem: Problem
    cells: list[Cell]
    # From the domain to the cell.
    paths: list[str]
    edges: tuple[Edges, ...]
    shares: dict[CellVerdict, Fraction]
    # For every requirement that is one comparison with a constant.
    bounds: dict[str, list[Bound]]
    # For every requirement with an event time in some cell.
    event_times: dict[str, list[Bound]]
    planes: Planes
    # By index. Only a table that was made smaller has any; see `listing`.
    joined: dict[int, Joined] = field(default_factory=dict)


def consistent_cells(problem: Problem, certificate: Certificate) -> tuple[list[str], list[Cell]]:
    """The cells' paths from the domain, and the cells.

    Raises InputError if the certificate contradicts itself, so that no output repeats it.
    """
    cells = [cell for leaf in certificate.leaves for cell in leaf.cells]
    paths = [leaf.path + cell.path for leaf in certificate.leaves for cell in leaf.cells]
    if not tiles(paths, len(problem.domain)):
        raise InputError("the certificate's cells do not tile its domain")
    if not all(_fits(cell, len(problem.domain)) for cell in cells if cell.cut):
        raise InputError("a cut in the certificate does not fit its cell")
    all_safe = certificate.counterexample is None and all(c.verdict == "safe" for c in cells)
    if certificate.verdict == "proved" and not all_safe:
        raise InputError("the certificate says proved, but not every start in it is safe")
    example = certificate.counterexample
    if example is not None and not _in_domain(problem, example.start):
        raise InputError("the certificate's counterexample is not a start in its domain")
    return paths, cells


def tabulate(problem: Problem, certificate: Certificate) -> CellTable:
    paths, cells = consistent_cells(problem, certificate)
    return table_of(problem, paths, cells, shares_of(certificate.leaves))


def table_of(
    problem: Problem, paths: list[str], cells: list[Cell], shares: dict[CellVerdict, Fraction]
) -> CellTable:
    timed = {name for cell in cells for name in cell.event_times}
    return CellTable(
        problem,
        cells,
        paths,
        edges_of(problem.domain, paths),
        shares,
        bounds={
            r.name: [_known(cell.bounds, r.name) for cell in cells]
            for r in problem.requirements
            if r.comparison is not None
        },
        event_times={
            r.name: [_known(cell.event_times, r.name) for cell in cells]
            for r in problem.requirements
            if r.name in timed
        },
        planes=Planes.of(cells, len(problem.domain)),
    )


def cell_at(table: CellTable, start: Mapping[str, str | float]) -> int | None:
    """The index of a cell that holds a start; on an edge, an unsafe one if there is a choice."""
    nearby, positions = np.ones(len(table.cells), dtype=bool), []
    for axis, edges in zip(table.problem.domain, table.edges, strict=True):
        low, high = map(constant_value, (axis.low, axis.high))
        positions.append((decimal(str(start[axis.name])) - low) / (high - low))
        nearby &= edges.meet(float(min(max(positions[-1], Fraction(-1)), Fraction(2))))
    found: list[int] = np.flatnonzero(nearby).tolist()
    for index in sorted(found, key=lambda index: table.cells[index].verdict != "unsafe"):
        box = unit_box(table.paths[index], len(positions))
        if all(low <= at <= high for at, (low, high) in zip(positions, box, strict=True)):
            return index
    return None


def safe_factor(table: CellTable) -> Fraction:
    """The largest factor by which the domain, scaled about its centre, lies in safe cells."""
    others = np.flatnonzero([cell.verdict != "safe" for cell in table.cells])
    gaps = np.zeros(len(others))
    for edges in table.edges:
        low, high = edges.spans()[others].T
        gaps = np.maximum(gaps, np.maximum(2 * low - 1, 1 - 2 * high))
    # The floats only pick the cells to look at.
    nearest = others[gaps <= gaps.min(initial=1) + _GAP_ROUNDING].tolist()
    exact = (gap_to_nominal(table.paths[index], len(table.edges)) for index in nearest)
    return min(exact, default=Fraction(1))


def _fits(cell: Cell, axes: int) -> bool:
    assert cell.cut
    normal, _, _, safe, unsafe = cell.cut
    shaped = len(normal) == axes and any(normal)
    return shaped and cell.verdict == "undecided" and safe + unsafe <= MILLION


def _in_domain(problem: Problem, start: Mapping[str, str]) -> bool:
    if set(start) != {axis.name for axis in problem.domain}:
        return False
    points = ((axis, number(decimal(start[axis.name]))) for axis in problem.domain)
    return not any(1 in (compare(a.low, x), compare(x, a.high)) for a, x in points)


def _known(bounds: Mapping[str, Bound], name: str) -> Bound:
    low, high = bounds.get(name, (None, None))
    return (
        float(low) if low is not None and math.isfinite(low) else None,
        float(high) if high is not None and math.isfinite(high) else None,
    )
