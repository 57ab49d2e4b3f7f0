"""What a certificate is about and what it claims, as rows for a terminal or a page."""

from __future__ import annotations

import hashlib
from collections import Counter
from fractions import Fraction
from typing import get_args

from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import Problem, Requirement
from rigor.proof.records import CellVerdict, Certificate
from rigor.runtime.terminal import Row, shares_text, start_text


def problem_rows(problem: Problem) -> list[Row]:
    source = problem.source
    axes = [f"{axis.name} in {_range(axis.low, axis.high)}" for axis in problem.domain]
    rows = [
        ("problem", problem.name),
        ("problem file", _hash(source.text)),
        ("network", "none" if source.network is None else _hash(source.network)),
        *(("weights", f"{_hash(data)} ({location})") for location, data in source.weights),
        ("domain", ", ".join(axes) or "a single start"),
        ("horizon", _number(problem.horizon)),
        *([("period", _number(problem.period))] if problem.period else []),
        *(("requirement", _requirement(requirement)) for requirement in problem.requirements),
    ]
    return [Row(*pair) for pair in rows]


def claim_rows(certificate: Certificate) -> list[Row]:
    """For a certificate whose cells tile the domain."""
    rows = [Row("claimed shares", shares_text(shares_of(certificate).items()))]
    if certificate.counterexample:
        rows.append(Row("counterexample", start_text(certificate.counterexample.start)))
    return rows


def shares_of(certificate: Certificate) -> dict[str, Fraction]:
    counts = Counter(
        (cell.verdict, len(leaf.path) + len(cell.path))
        for leaf in certificate.leaves
        for cell in leaf.cells
    )
    shares = dict.fromkeys(get_args(CellVerdict), Fraction(0))
    for (verdict, depth), count in counts.items():
        shares[verdict] += Fraction(count, 1 << depth)
    return shares


def _requirement(requirement: Requirement) -> str:
    when = f"{requirement.when} during {_range(*requirement.during)}"
    if requirement.when == "end":
        when = "at the end"
    elif requirement.when == "crossing":
        when = f"when {requirement.surface_text} first falls to 0"
    return f"{requirement.name}: {when}, {requirement.condition_text}"


def _range(low: Node, high: Node) -> str:
    return f"[{_number(low)}, {_number(high)}]"


def _number(node: Node) -> str:
    return repr(approximate(node)).removesuffix(".0")


def _hash(data: bytes) -> str:
    return f"sha256 {hashlib.sha256(data).hexdigest()}"
