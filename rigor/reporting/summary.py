"""summary.json: the result, for scripts."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from rigor.checker.odds import monte_carlo_runs
from rigor.model.problem import Problem
from rigor.proof.outline import has_unsafe_starts
from rigor.proof.probability import two_sided
from rigor.proof.records import Certificate
from rigor.reporting.boxes import ranges_of
from rigor.reporting.cells import CellTable, tabulate
from rigor.reporting.margins import requirement_rows
from rigor.reporting.text import share_number
from rigor.reporting.violations import Violations

FORMAT = 1
NO_REASON = "no reason was recorded"


def summarise(problem: Problem, certificate: Certificate) -> dict[str, Any]:
    """The contents of summary.json, as plain data. It repeats the certificate and checks no proof.

    Raises InputError if the cells do not tile the domain, or contradict the verdict "proved".
    """
    return summary_of(certificate, tabulate(problem, certificate))


def summary_of(certificate: Certificate, table: CellTable) -> dict[str, Any]:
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
            entry["reason"] = cell.reason or NO_REASON
        if has_unsafe_starts(cell):
            entry["violated"] = violations.of_cell(cell)
        if cell.cut:
            entry["cut"] = cuts[index]
        entries.append(entry)
    example, probability = certificate.counterexample, certificate.probability
    return {
        "format": FORMAT,
        "rigorous": True,
        "verdict": certificate.verdict,
        "shares": {verdict: share_number(share) for verdict, share in table.shares.items()},
        "counterexample": counterexample_start(certificate),
        "violated": violations.of_counterexample(certificate),
        "counterexample_signals": {
            name: {"times": list(signal.times), "values": list(map(float, signal.values))}
            for name, signal in (example.signals if example else {}).items()
        },
        "probability": probability and {k: list(v) for k, v in two_sided(probability).items()},
        "monte_carlo_runs": probability and monte_carlo_runs(probability),
        "requirements": [row.entry() for row in requirement_rows(certificate, table)],
        "leaves": len(certificate.leaves),
        "cells": entries,
    }


def counterexample_start(certificate: Certificate) -> dict[str, float] | None:
    """The floats nearest the counterexample's exact decimals."""
    if certificate.counterexample is None:
        return None
    return {name: float(value) for name, value in certificate.counterexample.start.items()}


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON with one line for each key, and for each entry of a list."""
    encode = json.JSONEncoder(allow_nan=False).encode

    def block(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n    " + ",\n    ".join(map(encode, value)) + "\n  ]"
        return encode(value)

    lines = (f"  {encode(key)}: {block(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
