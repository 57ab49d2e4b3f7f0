"""diff and compare on certificates with cuts, and the volumes that they rest on."""

import json
import math
import pickle
import random
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from report_samples import certificate_of, problem_of, random_paths
from scipy.spatial import ConvexHull, HalfspaceIntersection

import rigor
from rigor.comparison import claims
from rigor.comparison.compare import compare
from rigor.comparison.diff import diff, write_diff
from rigor.comparison.volumes import share_on, share_on_both
from rigor.errors import InputError
from rigor.heuristic.result import Estimate, Subdomain
from rigor.proof import container
from rigor.proof.cover import tiles, unit_box
from rigor.proof.cuts import MILLION, millionths_on
from rigor.proof.records import Cell, Cut
from rigor.writers.certificate import write_certificate

RELEASED = Path(__file__).parents[1] / "data" / "format1"
PLANE = "x = [1, 2]\ny = [0, 4]"


def cut(path, normal, below, above=None, **more):
    return Cell(path, "undecided", cut=Cut(normal, below, above, 0, 0), **more)


def random_normal(draw, axes):
    """Small entries, so that zeros and ties are common."""
    while not any(normal := tuple(draw.randint(-2, 2) for _ in range(axes))):
        pass
    return normal


@pytest.mark.parametrize("axes", [2, 3, 5])
def test_volumes_against_convex_hulls(axes):
    draw = random.Random(axes)
    for _ in range(40):
        inside = np.array([draw.uniform(-0.9, 0.9) for _ in range(axes)])
        normals = random_normal(draw, axes), random_normal(draw, axes)
        a, b = ((n, math.ceil(inside @ n + 0.01)) for n in normals)
        faces = np.column_stack([np.vstack([np.eye(axes), -np.eye(axes)]), -np.ones(2 * axes)])
        planes = np.vstack([faces, *([*normal, -level] for normal, level in (a, b))])
        corners = HalfspaceIntersection(planes, inside).intersections
        both = share_on_both(a, b)
        assert both == pytest.approx(ConvexHull(corners, qhull_options="QJ").volume / 2**axes, 1e-6)
        opposite = tuple(-entry for entry in b[0]), -b[1]
        assert both == share_on_both(b, a) == share_on(a) - share_on_both(a, opposite)
        assert int(share_on(a) * MILLION) == millionths_on(a)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("halvings", [0, 3])
def test_a_diff_against_sampling(seed, halvings, monkeypatch):
    monkeypatch.setattr(claims, "MAX_HALVINGS", halvings)
    draw, axes = random.Random(seed), 1 + seed % 3
    points = np.random.default_rng(seed).random((100_000, axes))
    certificates, safe = [], []
    # The new problem lists its axes in another order.
    for order in (list(range(axes)), [*range(1, axes), 0]):
        cells, mine = [], points[:, order]
        safe.append(np.zeros(len(points), dtype=bool))
        for path in random_paths(draw, axes, 6):
            low, high = np.array(unit_box(path, axes), dtype=float).T
            local = 2 * (mine - low) / (high - low) - 1
            normal, level = random_normal(draw, axes), draw.randint(-2, 2)
            whole = draw.random() < 0.3
            cells.append(Cell(path, "safe") if whole else cut(path, normal, level, level + 1))
            safe[-1] |= (abs(local) <= 1).all(axis=1) & (whole | (local @ normal <= level))
        problem = problem_of("\n".join(f"{'xyz'[axis]} = [1, 2]" for axis in order))
        certificates.append(certificate_of(problem, cells))
    difference, (was, now) = diff(*certificates), safe
    assert tiles([piece.path for piece in difference.pieces], axes)
    table = difference.table()
    for change, hits in {"kept": was & now, "lost": was & ~now, "gained": now & ~was}.items():
        share = float(getattr(difference, change))
        assert share == pytest.approx(hits.mean(), abs=0.006)
        assert share == pytest.approx(np.dot(table["share"], table[change]))
    same = diff(certificates[0], certificates[0])
    assert (same.lost, same.gained) == (0, 0)


def test_a_plane_that_retreats_a_little_loses_a_little(tmp_path):
    old, new = (
        certificate_of(problem_of(PLANE), [cut("", (2**39, 2**38), level)]) for level in (1, 0)
    )
    difference = diff(old, new)
    assert 0 <= difference.lost - Fraction(1, 2**40) < 2**-63 and difference.gained == 0
    assert diff(new, old).headline.startswith("Nothing lost")
    write_diff(difference, tmp_path)
    assert (tmp_path / "diff.json").read_text() == difference.to_json()
    lost = json.loads(difference.to_json())["lost"]
    areas = [math.prod(high - low for low, high in entry["box"].values()) / 4 for entry in lost]
    assert np.dot(areas, [entry["share"] for entry in lost]) * 2**40 == pytest.approx(1)
    assert "lost in part" in (tmp_path / "diff.svg").read_text()


@pytest.mark.parametrize(
    "cell", [cut("", (1,), 0), cut("", (0, 0), 0), cut("", (3, 1), 1, 0)], ids=str
)
def test_a_cut_that_makes_no_sense_is_refused(cell):
    problem = problem_of(PLANE)
    with pytest.raises(InputError, match=r"new certificate: .*cut"):
        diff(certificate_of(problem, [("", "safe")]), certificate_of(problem, [cell]))


def test_compare_counts_the_sides_of_a_cut_and_looks_on_the_unsafe_one(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "MAX_HALVINGS", 0)
    # x(0) in [1, 2] is safe up to e / 2 = 1.3591.
    problem, path = problem_of(), tmp_path / "certificate.rigor"
    write_certificate(certificate_of(problem, [cut("", (1000,), -290, -270)]), path)
    rows = ("aa", "unsafe"), ("aA", "safe"), ("A", "unsafe")
    parts = tuple(Subdomain(*row, {"low": (0, 1)}) for row in rows)
    heuristic = Estimate(problem, parts, 1.0, 1.0, 1)
    result = compare(path, out=tmp_path, samples=0, jobs=1, heuristic=heuristic)
    assert {pair: share for pair, share in result.agreement.items() if share} == pytest.approx(
        {
            ("unsafe", "safe"): 0.25,
            ("safe", "safe"): 0.105,
            ("safe", "undecided"): 0.01,
            ("safe", "unsafe"): 0.135,
            ("unsafe", "unsafe"): 0.5,
        }
    )
    assert result.table()["status"] == ["open", "contradicted", "open"]
    assert 1.365 < float(result.regions[1].contradiction.start["x"]) < 1.5
    assert (tmp_path / "comparison.json").read_text() == result.to_json()


def test_a_released_run_against_a_new_one(tmp_path):
    old = Path(shutil.copy(RELEASED / "refuted.rigor", tmp_path))
    (tmp_path / "decay.toml").write_bytes(container.read(old).source.text)
    new = rigor.certify(tmp_path / "decay.toml", tmp_path / "new", jobs=1, report=False)
    difference, comparison = rigor.diff(old, new.certificate), compare(old, samples=0, jobs=1)
    assert difference.kept + difference.gained == pytest.approx(new.shares["safe"], abs=2e-6)
    assert difference.kept + difference.lost == comparison.shares["certified_safe"]
    assert 0.34 < difference.kept < math.e / 2 - 1
    for result in (difference, comparison):
        assert len(repr(result)) < 200 and result._repr_html_().startswith("<table>")
    assert pickle.loads(pickle.dumps(difference)).to_json() == difference.to_json()
    assert pickle.loads(pickle.dumps(comparison)).to_json() == comparison.to_json()

    shares = {v: float(comparison.shares[f"certified_{v}"]) for v in new.shares}
    start = {"x": float(container.read(old).counterexample.start["x"])}
    summary = {"verdict": "refuted", "shares": shares, "counterexample": start, "leaves": 1}
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"run": {"seconds": 3.5}}))
    assert compare(old, samples=0, jobs=1).costs["certify"] == {"seconds": 3.5}
