"""Cuts on the maps and in cells.csv, and lists that are kept small."""

import base64
import csv
import io
import json
import random
import re
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image
from proving import note
from report_samples import (
    certificate_of,
    cut_of,
    problem_of,
    random_cut,
    random_paths,
    words,
    written,
)

from rigor.proof.cover import tiles
from rigor.proof.records import Cell
from rigor.reporting import maps, outputs, summary
from rigor.reporting.cells import tabulate
from rigor.reporting.colours import COLOURS
from rigor.reporting.listing import coarsened
from rigor.reporting.projection import verdict_polygons

PLANE = "x = [1, 2]\ny = [-4, 4]"


@pytest.fixture(autouse=True)
def cut_cells_stay_whole(monkeypatch):
    monkeypatch.setattr("rigor.reporting.unfolding.MOST_EXTRA_ROWS", 0)


def mixed_cells(axes, count):
    """Those whose path ends in two low turns are safe, and the rest are anything."""
    generator, cells = random.Random(0), []
    for path in random_paths(generator, axes, count):
        kind = generator.choice(["safe", "unsafe", "undecided", "cut"])
        kind = "safe" if path[-2:].islower() else kind
        low = generator.random() / 4 + (kind == "unsafe")
        cut = random_cut(generator, axes) if kind == "cut" else None
        bounds = {"low": (generator.choice([low] * 9 + [None]), low + 0.1)}
        cells.append(Cell(path, "undecided" if cut else kind, bounds, cut=cut))
    return cells


def area(polygons):
    x, y = polygons[:, :, 0], polygons[:, :, 1]
    return (x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)).sum() / 2


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_polygons_cover_the_certificates_shares(axes):
    problem = problem_of("\n".join(f"{name} = [1, 2]" for name in "xyz"[:axes]))
    table = tabulate(problem, certificate_of(problem, mixed_cells(axes, 40)))
    slices = [{2: (k + 0.5) / 256} for k in range(256)] if axes == 3 else [{}]
    views = [verdict_polygons(table, range(min(axes, 2)), each) for each in slices]
    unsafe = np.mean([area(view["unsafe"]) for view in views])
    assert len(table.planes.cells) > 1
    assert unsafe == pytest.approx(table.shares["unsafe"], abs=1e-4)


def test_a_projection_shows_a_cut_at_its_worst():
    problem = problem_of(PLANE + "\nz = [0, 1]")
    cell = Cell("", "undecided", cut=cut_of([4, 0, -2], -1, 1))
    polygons = verdict_polygons(tabulate(problem, certificate_of(problem, [cell])), (0, 1))
    lefts = {verdict: points[:, :, 0].min() for verdict, points in polygons.items()}
    assert lefts == {"safe": 0, "undecided": 1 / 8, "unsafe": 3 / 8}


@pytest.mark.parametrize("most_shapes", [0, 10])
def test_the_pictures_and_the_table_count_a_cut(tmp_path, monkeypatch, most_shapes):
    monkeypatch.setattr(maps, "_MOST_SHAPES", most_shapes)
    problem = problem_of(PLANE)
    cell = Cell("", "undecided", reason=note("border"), cut=cut_of([2, 2], 0, 2))
    written(tmp_path, problem, certificate_of(problem, [cell], {"x": "2", "y": "4"}))
    svg = (tmp_path / "map.svg").read_text("utf-8")
    assert "50% safe, 12.5% unsafe, 37.5% undecided" in svg
    assert "37.5% of the domain: border" in words(tmp_path)
    with Image.open(tmp_path / "map.png") as image:
        plots = [image.crop((180, 168, 1220, 1048))]
    if not most_shapes:
        plots.append(Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', svg)[1]))))
    else:
        corners = re.search(f'fill="{COLOURS["unsafe"]}"[^>]* d="M(.*?)z', svg)[1].split()
        assert sorted(map(int, corners)) == [8400, 8400, 30400, 35000, 61000, 61000]
    for plot in plots:
        counts = {"#" + bytes(colour).hex(): n for n, colour in plot.getcolors(1 << 20)}
        shares = [counts[colour] / (plot.width * plot.height) for colour in COLOURS.values()]
        assert shares == pytest.approx([0.5, 0.125, 0.375], abs=0.005)
    with (tmp_path / "cells.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    stated = {key[4:]: float(value) for key, value in row.items() if key.startswith("cut.")}
    planes = {"normal.x": 1, "normal.y": 0.125, "safe_below": 1.5, "unsafe_above": 2}
    shares = {"shares.safe": 0.5, "shares.unsafe": 0.125, "shares.undecided": 0.375}
    assert stated == pytest.approx(planes | shares) and row["violated"] == "low"


@pytest.mark.parametrize("most", [1, 2, 30, 150, 299, 300])
def test_joined_cells_claim_only_what_their_parts_do(most):
    problem, cells = problem_of(PLANE), mixed_cells(2, 300)
    table = tabulate(problem, certificate_of(problem, cells))
    listed, safe = coarsened(table, most), 0.0
    assert len(listed.paths) == most and tiles(listed.paths, 2)
    for index, (path, cell) in enumerate(zip(listed.paths, listed.cells, strict=True)):
        parts = [part for part in cells if part.path.startswith(path)]
        if index not in listed.joined:
            assert parts == [cell]
            share = cell.cut.safe / 1e6 if cell.cut else cell.verdict == "safe"
        else:
            count, shares = listed.joined[index]
            assert count == len(parts) and cell.cut is None
            assert cell.verdict == "undecided" or {p.verdict for p in parts} == {cell.verdict}
            (low, high), share = cell.bounds["low"], shares["safe"]
            assert all(low is None or low <= part.bounds["low"][0] for part in parts)
            assert all(high >= part.bounds["low"][1] for part in parts)
        safe += share / 2 ** len(path)
    assert safe == pytest.approx(table.shares["safe"])


def test_cells_that_agree_are_joined_before_any_verdict_is_lost():
    problem = problem_of()
    cells = [("aa", "safe"), ("aA", "safe"), ("Aa", "safe"), ("AAa", "safe"), ("AAA", "unsafe")]
    listed = coarsened(tabulate(problem, certificate_of(problem, cells)), 4)
    assert sorted(listed.paths) == ["AAA", "AAa", "Aa", "a"]


def test_a_long_list_keeps_the_folder_within_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "LIST_BYTES", 300_000)
    monkeypatch.setattr(outputs, "FOLDER_BYTES", 800_000)
    monkeypatch.setattr(outputs, "_LEAST_CSV_BYTES", 1000)
    monkeypatch.setattr(maps, "MOST_INTERACTIVE", 1000)
    monkeypatch.setattr(maps, "_MOST_SHAPES", 100)
    problem = problem_of(PLANE)
    certificate = certificate_of(problem, mixed_cells(2, 5000))
    written(tmp_path, problem, certificate)
    stated = json.loads((tmp_path / "summary.json").read_text())
    assert 600_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) < 820_000
    assert sum(cell.get("joined", {"cells": 1})["cells"] for cell in stated["cells"]) == 5000
    exact = tabulate(problem, certificate).shares["safe"]
    assert abs(Fraction(stated["shares"]["safe"]) - exact) < 1e-15
    assert f"joins them into {len(stated['cells']):,}" in words(tmp_path)
    assert "too many boxes to be interactive" in words(tmp_path)
    assert '"joined"' in (tmp_path / "cells.csv").read_text().splitlines()[0]
