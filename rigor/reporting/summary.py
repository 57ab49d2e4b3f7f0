"""summary.json: the result, for scripts."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from rigor.checker.odds import monte_carlo_runs, risk_of, runs_for_risk
from rigor.checker.recurrence import forever_entry
from rigor.model.problem import Problem
from rigor.proof.outline import has_unsafe_starts
from rigor.proof.probability import two_sided
from rigor.proof.records import Certificate
from rigor.reporting.boxes import ranges_of
from rigor.reporting.cells import CellTable, safe_factor, tabulate
from rigor.reporting.listing import fitted
from rigor.reporting.margins import RequirementRow, requirement_rows
from rigor.reporting.text import down, share_number
from rigor.reporting.undecided import LISTED_REASONS, NO_REASON, UndecidedGroup, undecided_groups
from rigor.reporting.unfolding import unfolded
from rigor.reporting.violations import Violations

FORMAT = 1
# The most that the list of cells may take, and the length from which a list has no spaces.
LIST_BYTES, _DENSE_FROM = 34_000_000, 1000
_FACTOR_DIGITS = 3


def summarise(
    problem: Problem, certificate: Certificate, run: Mapping[str, object] | None = None
) -> dict[str, Any]:
    """The contents of summary.json, as plain data. It repeats the certificate and checks no proof.

    Raises InputError if the cells do not tile the domain, or contradict the verdict "proved".
    """
    table = tabulate(problem, certificate)
    groups = undecided_groups(table, certificate.stop, run or {})
    return summary_of(certificate, table, requirement_rows(certificate, table, run), groups)


def summary_of(
    certificate: Certificate,
    table: CellTable,
    rows: Sequence[RequirementRow],
    groups: Sequence[UndecidedGroup],
    listed: CellTable | None = None,
) -> dict[str, Any]:
    """`listed` saves unfolding the table again."""
    example, probability = certificate.counterexample, certificate.probability
    risk, runs = risk_of(table.problem), probability and monte_carlo_runs(probability)
    if risk and not runs and certificate.verdict == "proved":
        runs = runs_for_risk(risk)
    listed = listed or unfolded(table)
    factor = safe_factor(listed)
    listed = fitted(listed, LIST_BYTES, lambda part: len(_lines(_entries(part), dense=True)))
    return {
        "format": FORMAT,
        "rigorous": True,
        **outcome_of(certificate, table),
        "safe_factor": float(down(factor, _FACTOR_DIGITS)),
        "risk": risk,
        "violated": Violations(table.problem).of_counterexample(certificate),
        "counterexample_signals": {
            name: {"times": list(signal.times), "values": list(map(float, signal.values))}
            for name, signal in (example.signals if example else {}).items()
        },
        "probability": probability and {k: list(v) for k, v in two_sided(probability).items()},
        "monte_carlo_runs": runs,
        **({"forever": forever_entry(table.problem, certificate)} if table.problem.forever else {}),
        "requirements": [row.entry() for row in rows],
        "sensitivity": [row.influence.entry() for row in rows],
        "undecided": [group.entry() for group in groups[:LISTED_REASONS]],
        "leaves": len(certificate.leaves),
        "cells": _entries(listed),
    }


def outcome_of(certificate: Certificate, table: CellTable) -> dict[str, Any]:
    """The first keys of a summary, which every release has written alike."""
    return {
        "verdict": certificate.verdict,
        "shares": {verdict: share_number(share) for verdict, share in table.shares.items()},
        "counterexample": counterexample_start(certificate),
    }


def _entries(table: CellTable) -> list[dict[str, Any]]:
    boxes = ranges_of(table.edges, len(table.cells))
    entries, cuts, violations = [], table.planes.entries(table.edges), Violations(table.problem)
    for index, (cell, box) in enumerate(zip(table.cells, boxes, strict=True)):
        entry: dict[str, Any] = {
            "box": box,
            "verdict": cell.verdict,
            "bounds": {name: list(column[index]) for name, column in table.bounds.items()},
        }
        if cell.event_times:
            entry["event_times"] = {
                name: list(column[index])
                for name, column in table.event_times.items()
                if name in cell.event_times
            }
        if cell.verdict == "undecided":
            entry["reason"] = str(cell.reason or NO_REASON)
        if has_unsafe_starts(cell):
            entry["violated"] = violations.of_cell(cell)
        if cell.cut:
            entry["cut"] = cuts[index]
        if index in table.joined:
            entry["joined"] = table.joined[index]._asdict()
        entries.append(entry)
    return entries


def counterexample_start(certificate: Certificate) -> dict[str, float] | None:
    """The floats nearest the counterexample's exact decimals."""
    if certificate.counterexample is None:
        return None
    return {name: float(value) for name, value in certificate.counterexample.start.items()}


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON with one line for each key, and for each object in a list."""
    encode = json.JSONEncoder(allow_nan=False).encode

    def block(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return f"[\n    {_lines(value, dense=len(value) > _DENSE_FROM)}\n  ]"
        return encode(value)

    lines = (f"  {encode(key)}: {block(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _lines(entries: Sequence[object], *, dense: bool) -> str:
    separators = (",", ":") if dense else None
    encoder = json.JSONEncoder(allow_nan=False, check_circular=False, separators=separators)
    return ",\n    ".join(map(encoder.encode, entries))
