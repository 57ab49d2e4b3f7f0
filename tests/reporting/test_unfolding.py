"""A reader that knows nothing of cuts finds about the true shares, and no false verdict."""

import csv
import itertools
import json
import math
import random
from collections import Counter
from fractions import Fraction

import pytest
from report_samples import certificate_of, problem_of, random_cut, random_paths

import rigor
from rigor.proof import cover
from rigor.proof.records import Cell
from rigor.reporting.cells import tabulate
from rigor.reporting.unfolding import MOST_EXTRA_ROWS, unfolded


def test_the_sums_by_verdict_are_near_the_shares(tmp_path):
    result = rigor.certify(rigor.example("decay", tmp_path), tmp_path, jobs=1)
    with (tmp_path / "cells.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    sums = Counter()
    for row in rows:
        sums[row["verdict"]] += float(row["share"])
    assert sums == pytest.approx(json.loads(json.dumps(result.shares)), abs=1e-5)
    assert len(rows) == len(result.summary["cells"]) == len(result.table()["share"]) < 50
    for cell in result.summary["cells"]:
        (first, last), (low, high) = cell["box"]["x"], cell["bounds"]["low"]
        assert low <= first / math.e and last / math.e <= high
        assert {"safe": high <= 0.5, "unsafe": low >= 0.5}.get(cell["verdict"], True)


def sums_at_corners(normal, path, axes):
    """Of a box within a cell, in the cell's coordinates."""
    corners = itertools.product(*cover.unit_box(path, axes))
    return [sum(n * (2 * x - 1) for n, x in zip(normal, at, strict=True)) for at in corners]


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_rows_claim_only_what_their_cell_s_cut_does(axes):
    problem = problem_of("\n".join(f"{name} = [1, 2]" for name in "xyz"[:axes]))
    generator = random.Random(axes)
    paths = random_paths(generator, axes, 6)
    cells = [Cell(path, "undecided", cut=random_cut(generator, axes)) for path in paths]
    table = tabulate(problem, certificate_of(problem, cells))
    listed, by_verdict, in_cuts = unfolded(table), Counter(), Counter()
    assert cover.tiles(listed.paths, axes) and len(listed.paths) <= 6 + MOST_EXTRA_ROWS
    for path, row in zip(listed.paths, listed.cells, strict=True):
        (cell,) = (cell for cell in cells if path.startswith(cell.path))
        sums = sums_at_corners(cell.cut.normal, path[len(cell.path) :], axes)
        by_verdict[row.verdict] += 0.5 ** len(path)
        if row.verdict == "safe":
            assert max(sums) <= cell.cut.safe_below
        if row.verdict == "unsafe":
            assert min(sums) >= cell.cut.unsafe_above
        if row.cut:
            own = sums_at_corners(row.cut.normal, "", axes)
            scale = Fraction(max(own) - min(own)) / (max(sums) - min(sums))
            for ours, theirs in zip(row.cut[1:3], cell.cut[1:3], strict=True):
                if ours is not None:
                    assert [x - ours for x in own] == [scale * (x - theirs) for x in sums]
            in_cuts["safe"] += row.cut.safe / 1e6 * 0.5 ** len(path)
            in_cuts["unsafe"] += row.cut.unsafe / 1e6 * 0.5 ** len(path)
    for verdict in ("safe", "unsafe"):
        assert by_verdict[verdict] + in_cuts[verdict] == pytest.approx(table.shares[verdict])
    assert by_verdict["undecided"] <= table.shares["undecided"] + (0.03 if axes < 3 else 0.15)
