"""cells.csv: one row for each cell."""

from __future__ import annotations

import csv
import io
from math import isfinite
from typing import Any

import numpy as np

from rigor.proof.cuts import MILLION
from rigor.reporting.cells import CellTable
from rigor.reporting.text import printable
from rigor.reporting.violations import Violations


def cell_columns(table: CellTable) -> dict[str, list[Any]]:
    """By heading, one entry for each cell. None is an unknown side, or a cut that is not there."""
    # Users' names never begin a heading, so they can neither collide nor start a formula.
    columns: dict[str, list[Any]] = {
        "verdict": [cell.verdict for cell in table.cells],
        "share": [0.5 ** len(path) for path in table.paths],
    }
    for axis in table.edges:
        columns[f"box.{axis.name}.low"] = axis.values[axis.low].tolist()
        columns[f"box.{axis.name}.high"] = axis.values[axis.high].tolist()
    for kind, group in (("bounds", table.bounds), ("event_times", table.event_times)):
        for name, bounds in group.items():
            columns[f"{kind}.{name}.low"] = [low for low, _ in bounds]
            columns[f"{kind}.{name}.high"] = [high for _, high in bounds]
    reasons = (cell.reason if cell.verdict == "undecided" else None for cell in table.cells)
    columns["reason"] = [str(reason or "") for reason in reasons]
    columns["path"] = table.paths
    violations = Violations(table.problem)
    columns["violated"] = [", ".join(violations.of_cell(cell)) for cell in table.cells]
    if table.joined:
        counts = (table.joined.get(index) for index in range(len(table.cells)))
        columns["joined"] = [joined and joined.cells for joined in counts]
    return columns | _cut_columns(table)


def _cut_columns(table: CellTable) -> dict[str, list[Any]]:
    planes = table.planes
    if not len(planes.cells):
        return {}
    normals, below, above = planes.in_domain(table.edges)
    safe, unsafe = planes.millionths.T
    parts = {f"normal.{axis.name}": normals[:, i] for i, axis in enumerate(table.edges)}
    parts |= {"safe_below": below, "unsafe_above": above}
    shares = {"safe": safe, "unsafe": unsafe, "undecided": MILLION - safe - unsafe}
    parts |= {f"shares.{verdict}": count / MILLION for verdict, count in shares.items()}
    columns = {}
    for name, values in parts.items():
        column = np.full(len(table.cells), np.nan)
        column[planes.cells] = values
        columns[f"cut.{name}"] = [x if isfinite(x) else None for x in column.tolist()]
    return columns


def cells_csv(table: CellTable) -> str:
    columns = cell_columns(table)
    for heading in ("reason", "violated"):
        safe_texts = {text: inert(text) for text in set(columns[heading])}
        columns[heading] = [safe_texts[text] for text in columns[heading]]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(inert, columns))
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue()


def inert(text: str) -> str:
    """One line that no spreadsheet takes for a formula."""
    line = " ".join(printable(text).split())
    # Where the list separator is a semicolon, a spreadsheet starts a new field after each one.
    return ";".join(
        "'" + part if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part
        for part in line.split(";")
    )
