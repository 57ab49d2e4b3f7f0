"""cells.csv: one row for each cell."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence

from rigor.reporting.cells import CellTable
from rigor.reporting.text import printable


def cells_csv(table: CellTable) -> str:
    # Users' names never begin a heading, so they can neither collide nor start a formula.
    columns: dict[str, Sequence[object]] = {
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
    columns["reason"] = [inert(c.reason) if c.verdict == "undecided" else "" for c in table.cells]
    columns["path"] = table.paths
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
