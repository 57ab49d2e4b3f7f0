"""Compares cells with simulated starts: python benchmarks/agreement.py SUMMARY_JSON ROWS_CSV

A row has a column for each axis, one for each requirement's bounded value, and `holds`.
"""

from __future__ import annotations

import argparse
import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

# The simulated values are only this accurate, relative to their size.
TOLERANCE = 1e-6

Row = Mapping[str, float]


def read_rows(path: Path) -> list[Row]:
    with path.open(newline="") as file:
        return [{name: float(text) for name, text in row.items()} for row in csv.DictReader(file)]


def cells_holding(summary: Mapping[str, Any], row: Row) -> list[Mapping[str, Any]]:
    """A start on a shared face is in several."""
    return [
        cell
        for cell in summary["cells"]
        if all(low <= row[name] <= high for name, (low, high) in cell["box"].items())
    ]


def verdict_at(cell: Mapping[str, Any], row: Row) -> str:
    """The cell's verdict, or that of the side of its cut on which the start lies."""
    if cut := cell.get("cut"):
        level = sum(weight * row[name] for name, weight in cut["normal"].items())
        if cut["safe_below"] is not None and level < cut["safe_below"]:
            return "safe"
        if cut["unsafe_above"] is not None and level > cut["unsafe_above"]:
            return "unsafe"
    return str(cell["verdict"])


def disagreements(summary: Mapping[str, Any], rows: Sequence[Row]) -> list[str]:
    """One line for each row that is in no cell, or contradicts a cell's verdict or bounds."""
    faults = []
    for number, row in enumerate(rows, 1):
        cells = cells_holding(summary, row)
        if not cells:
            faults.append(f"row {number} is in no cell")
        faults += [f"row {number}: {fault}" for cell in cells for fault in _faults(cell, row)]
    return faults


def _faults(cell: Mapping[str, Any], row: Row) -> Iterator[str]:
    if (verdict := verdict_at(cell, row)) == ("unsafe" if row["holds"] else "safe"):
        yield f"holds is {row['holds']:g}, but the cell {cell['box']} is {verdict} there"
    for name, (low, high) in cell["bounds"].items():
        value, noise = row[name], TOLERANCE * abs(row[name])
        if not ((low is None or low <= value + noise) and (high is None or value - noise <= high)):
            yield f"{name} is {value}, but the cell {cell['box']} has [{low}, {high}]"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("summary", type=Path)
    parser.add_argument("rows", type=Path)
    paths = parser.parse_args()
    try:
        summary, rows = json.loads(paths.summary.read_text()), read_rows(paths.rows)
        faults = disagreements(summary, rows)
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot compare {paths.summary} with {paths.rows}: {error!r}")
    if not rows:
        parser.error(f"{paths.rows} has no rows")
    verdicts = [{verdict_at(cell, row) for cell in cells_holding(summary, row)} for row in rows]
    undecided = verdicts.count({"undecided"})
    print(
        *faults, f"{len(rows)} rows, {undecided} undecided, {len(faults)} disagreements", sep="\n"
    )
    return int(bool(faults))


if __name__ == "__main__":
    raise SystemExit(main())
