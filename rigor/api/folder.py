"""A run's folder: the result that it already holds, and replacing that with another."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from rigor.errors import Cause, InputError
from rigor.model.problem import Problem
from rigor.proof import container, cover
from rigor.proof.cuts import shares_of
from rigor.proof.records import Certificate
from rigor.runtime.files import write_atomically
from rigor.search.released_reasons import with_cause

CERTIFICATE, SUMMARY, REPORT = "certificate.rigor", "summary.json", "report.html"
# What is made from a certificate alone, and must never stand beside another one.
DERIVED = (SUMMARY, REPORT, "cells.csv", "map.svg", "map.png")
_CHECKED = (
    "These results come from the run that wrote the certificate, under the checker's rules. "
    "The file has not been checked separately."
)

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """A certificate, its file's bytes, and the `run` of its summary."""

    certificate: Certificate
    archive: bytes
    facts: Mapping[str, object]


def earlier_outcome(folder: Path) -> Outcome | None:
    """What the folder holds, unchecked. Raises InputError if its certificate cannot be read."""
    path = folder / CERTIFICATE
    if not path.exists():
        return None
    certificate, facts = container.read(path), {}
    with suppress(OSError, ValueError, RecursionError, LookupError, TypeError, AttributeError):
        found = json.loads((folder / SUMMARY).read_bytes(), parse_constant=str)["run"]
        facts = {key: x for key, x in found.items() if isinstance(x, str | int | float)}
    return Outcome(certificate, path.read_bytes(), facts)


def strength(certificate: Certificate) -> tuple[bool, float, Fraction, Fraction]:
    """Orders the certificates of one problem by how much they claim."""
    unexamined = (
        cover.share(leaf.path + cell.path)
        for leaf in certificate.leaves
        for cell in leaf.cells
        if cell.reason and with_cause(cell.reason).cause in (Cause.INTERRUPTED, Cause.OUT_OF_TIME)
    )
    return (
        certificate.verdict != "undecided",
        sum(certificate.probability or ()),
        -shares_of(certificate.leaves)["undecided"],
        -sum(unexamined, Fraction(0)),
    )


def place_certificate(folder: Path, archive: bytes) -> None:
    """The old outputs stay if it cannot be written. At no moment do two runs' outputs mix."""
    staged = folder / f".{CERTIFICATE}.new"
    try:
        write_atomically(staged, archive)
        # It may be somebody's baseline, so it stays.
        if (comparison := folder / "comparison.json").exists():
            _log.warning("%s was made from an earlier certificate", comparison)
        for name in DERIVED:
            (folder / name).unlink(missing_ok=True)
        staged.replace(folder / CERTIFICATE)
    finally:
        staged.unlink(missing_ok=True)


def write_derived(
    problem: Problem, outcome: Outcome, folder: Path, report: bool, tube_seconds: float
) -> bytes:
    """Write what stands beside the certificate, and return summary.json."""
    if not report:
        write_atomically(folder / SUMMARY, summary := summary_bytes(problem, outcome))
        return summary
    from rigor.reporting.outputs import write_outputs

    write_outputs(
        problem,
        outcome.certificate,
        folder / CERTIFICATE,
        folder,
        run=outcome.facts,
        checked=_CHECKED,
        tube_seconds=tube_seconds,
    )
    return (folder / SUMMARY).read_bytes()


def summary_bytes(problem: Problem, outcome: Outcome) -> bytes:
    from rigor.reporting.summary import json_text, summarise

    summary = summarise(problem, outcome.certificate, outcome.facts)
    cells = summary.pop("cells")  # The long list goes last.
    return json_text(summary | {"run": dict(outcome.facts), "cells": cells}).encode()


def to_resume(folder: Path, problem: Problem, has_journal: bool) -> Outcome | None:
    """The earlier result for this problem, if there is one.

    A finished run leaves no journal to refuse a changed problem, but its certificate can.
    """
    try:
        earlier = earlier_outcome(folder)
    except InputError:
        if has_journal:
            return None
        raise
    if earlier is None or earlier.certificate.source.stated == problem.source:
        return earlier
    if has_journal:
        return None
    path = folder / CERTIFICATE
    raise InputError(f"{path}: cannot resume, as the problem or its network has changed")
