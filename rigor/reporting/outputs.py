"""The files that stand beside a certificate."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from rigor.model.constants import approximate
from rigor.model.document import decode
from rigor.model.problem import Problem
from rigor.proof.records import Certificate
from rigor.reporting import claim, provenance
from rigor.reporting.boxes import constant_value, edges_of, ranges_of
from rigor.reporting.cells import VERDICTS, CellTable, tabulate
from rigor.reporting.charts import band_chart, bound_chart
from rigor.reporting.drawing import Drawing
from rigor.reporting.page import render
from rigor.reporting.safety_map import COLOURS, safety_map
from rigor.reporting.simulation import simulation_of
from rigor.reporting.spreadsheet import cells_csv
from rigor.reporting.summary import json_text, summary_of
from rigor.reporting.text import box_text, constant_text
from rigor.reporting.tubes import Tube
from rigor.reporting.undecided import undecided_groups
from rigor.runtime.files import write_atomically

__all__ = ["write_outputs"]

_LISTED_REASONS = 12


def write_outputs(
    problem: Problem,
    certificate: Certificate,
    certificate_path: str | os.PathLike[str],
    out_dir: str | os.PathLike[str],
    *,
    run: Mapping[str, object] | None = None,
    checked: str | None = None,
    tubes: Sequence[Tube] = (),
) -> None:
    """Write summary.json, report.html, map.svg, map.png and cells.csv, each replaced atomically.

    `certificate_path` is the file that holds `certificate`; it is read for its hash. `run` has the
    costs of the run that made it, and may have its "command". `checked` is a sentence on how its
    claims were proved; without one, the report and the maps show the verdict as an unchecked claim.
    Raises InputError, and writes nothing, if the certificate contradicts itself.
    """
    table = tabulate(problem, certificate)
    summary = summary_of(certificate, table)
    cells = summary.pop("cells")
    # The long list goes last, so that the top of the file has everything else.
    summary |= ({} if run is None else {"run": dict(run)}) | {"cells": cells}
    domain_map = safety_map(problem, certificate, table, checked=bool(checked))
    picture = domain_map.picture()
    png = picture.png()
    path = Path(certificate_path)
    groups = undecided_groups(table)
    page = render(
        "report.html",
        problem=problem,
        verdict=certificate.verdict,
        headline=claim.headline(certificate, table, checked=bool(checked)),
        checked=checked,
        shares=[(verdict, table.shares[verdict], COLOURS[verdict]) for verdict in VERDICTS],
        map=domain_map,
        png=png,
        horizon=constant_text(constant_value(problem.horizon)),
        requirements=claim.requirement_rows(problem, table),
        domain=claim.domain_rows(problem),
        feedback=claim.feedback(problem),
        counterexample=_counterexample(problem, certificate, table),
        bound_charts=_bound_charts(problem, table),
        tubes=[_tube_charts(problem, tube) for tube in tubes],
        undecided=[
            (group, [claim.extent(table, group.cells), claim.extent(table, group.cells[:1])])
            for group in groups[:_LISTED_REASONS]
        ],
        unlisted_groups=len(groups[_LISTED_REASONS:]),
        record=provenance.record_rows(certificate, path, checked),
        cost=provenance.cost_rows(run or {}),
        hashes=provenance.hash_rows(certificate, path),
        check_command=provenance.check_command(path),
        commands=provenance.commands(certificate, path, run or {}),
        problem_text=decode(problem.source.text),
    )
    # All are made before any is written, so a failure above leaves no mixture of two runs.
    contents: dict[str, str | bytes] = {
        "summary.json": json_text(summary),
        "cells.csv": cells_csv(table),
        "map.svg": picture.svg(),
        "map.png": png,
        "report.html": page,
    }
    folder = Path(out_dir)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        write_atomically(folder / name, content)


def _tube_charts(problem: Problem, tube: Tube) -> tuple[str, list[Drawing]]:
    (box,) = ranges_of(edges_of(problem.domain, [tube.path]), 1)
    horizon = approximate(problem.horizon)
    return f"From {box_text(box)}", [
        band_chart(state, tube.times, tube.low[:, column], tube.high[:, column], horizon)
        for column, state in enumerate(tube.states)
    ]


def _bound_charts(problem: Problem, table: CellTable) -> list[Drawing]:
    """A domain with one axis leaves the other free for the bounds themselves."""
    if len(table.edges) != 1:
        return []
    colours = [COLOURS[cell.verdict] for cell in table.cells]
    return [
        bound_chart(
            f"{r.name}: bounds on the {claim.bounded_value(r)}",
            table.edges[0],
            table.bounds[r.name],
            colours,
            limit,
        )
        for r in problem.requirements
        if r.comparison and math.isfinite(limit := approximate(r.comparison.threshold))
    ]


def _counterexample(
    problem: Problem, certificate: Certificate, table: CellTable
) -> dict[str, object] | None:
    if certificate.counterexample is None:
        return None
    start = certificate.counterexample.start
    return {
        "start": start,
        "cell": claim.unsafe_cell_rows(problem, table, start),
        "simulation": simulation_of(problem, {name: float(x) for name, x in start.items()}),
    }
