import json
import os
import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from math import prod
from pathlib import Path

import pytest
from report_samples import LOW, certificate_of, cut_of, problem_of, random_paths

import rigor
from rigor.comparison.changes import Changes
from rigor.comparison.diff import diff, write_diff
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model.limits import MAX_DEPTH
from rigor.proof.cover import share, tiles, unit_box
from rigor.proof.records import Cell

EXAMPLES = Path(rigor.__file__).parent / "examples"
PLANE = "x = [1, 2]\ny = [0, 4]"


def all_safe(problem):
    return certificate_of(problem, [("", "safe")])


def overlap(first, second, axes):
    pairs = zip(unit_box(first, axes), unit_box(second, axes), strict=True)
    return prod(max(0, min(b, d) - max(a, c)) for (a, b), (c, d) in pairs)


@pytest.mark.parametrize("seed", range(12))
def test_against_intersecting_every_pair_of_cells(seed):
    generator, axes = random.Random(seed), 1 + seed % 3
    problem = problem_of("\n".join(f"{state} = [1, 2]" for state in "xyz"[:axes]))
    verdicts = ["safe", "safe", "unsafe", "undecided"]
    old, new = (
        [(path, generator.choice(verdicts)) for path in random_paths(generator, axes, 25)]
        for _ in range(2)
    )
    difference = diff(certificate_of(problem, old), certificate_of(problem, new))
    expected = Counter()
    for first, was in old:
        for second, now in new:
            expected[was == "safe", now == "safe"] += overlap(first, second, axes)
            expected[was, now] += overlap(first, second, axes)
    assert difference.now_unsafe == expected["safe", "unsafe"]
    assert difference.no_longer_decided == expected["safe", "undecided"]
    assert difference.kept == expected[True, True]
    assert difference.gained == expected[False, True]
    assert difference.lost == expected[True, False]
    assert tiles([piece.path for piece in difference.pieces], axes)
    for piece in difference.pieces:
        for cells, verdict in ((old, piece.old), (new, piece.new)):
            inside = sum(overlap(piece.path, path, axes) for path, v in cells if v == verdict)
            assert inside == share(piece.path)


def test_the_files_list_what_was_lost_and_gained(tmp_path):
    problem = problem_of(PLANE)
    old = certificate_of(problem, [("a", "safe"), ("A", "unsafe")])
    new = certificate_of(problem, [("b", "safe"), ("B", "undecided")])
    write_diff(diff(old, new), tmp_path / "out")
    assert sorted(os.listdir(tmp_path / "out")) == [
        "diff.html",
        "diff.json",
        "diff.png",
        "diff.svg",
    ]
    assert json.loads((tmp_path / "out" / "diff.json").read_text()) == {
        "format": 1,
        "old": {"name": "sample", "verdict": "refuted"},
        "new": {"name": "sample", "verdict": "undecided"},
        "shares": {"lost": 0.25, "gained": 0.25, "kept": 0.25},
        "now_unsafe": 0,
        "no_longer_decided": 0.25,
        "counterexample_was_safe": False,
        "cut_short": {"old": None, "new": None},
        "margins": [
            {
                "name": "low",
                "old": {"status": "undecided", "margin": None},
                "new": {"status": "undecided", "margin": None},
                "change": None,
            }
        ],
        "changes": {"network": False, "plant": [], "requirements": []},
        "lost": [{"box": {"x": [1, 1.5], "y": [2, 4]}, "old": "safe", "new": "undecided"}],
        "gained": [{"box": {"x": [1.5, 2], "y": [0, 2]}, "old": "unsafe", "new": "safe"}],
    }


def test_a_lost_sliver_counts():
    problem = problem_of()
    cells = [("a" * depth + "A", "safe") for depth in range(80)] + [("a" * 80, "undecided")]
    worse = certificate_of(problem, cells)
    difference = diff(all_safe(problem), worse)
    assert difference.lost == Fraction(1, 2**80)
    assert difference.headline.startswith("8.3e-23% of the domain")
    assert diff(worse, all_safe(problem)).headline.startswith("Nothing lost")


def test_the_deepest_paths_across_each_other():
    problem, depth = problem_of(PLANE), 2 * MAX_DEPTH
    old = certificate_of(problem, [("a", "safe"), ("A", "unsafe")])
    cells = [("b" * k + "B", "safe") for k in range(depth)] + [("b" * depth, "unsafe")]
    assert diff(old, certificate_of(problem, cells)).lost == Fraction(1, 2 ** (depth + 1))


def test_a_single_start(tmp_path):
    problem = problem_of("x = 1")
    write_diff(diff(all_safe(problem), certificate_of(problem, [("", "unsafe")])), tmp_path)
    lost = json.loads((tmp_path / "diff.json").read_text())["lost"]
    assert lost == [{"box": {}, "old": "safe", "new": "unsafe"}]


def test_axes_are_matched_by_name_and_ranges_by_value():
    old = certificate_of(problem_of(PLANE), [("a", "safe"), ("A", "unsafe")])
    swapped = problem_of('y = [0, "8/2"]\nx = [1.0, 2]')
    difference = diff(old, certificate_of(swapped, [("b", "safe"), ("B", "unsafe")]))
    assert (difference.lost, difference.gained, difference.notes) == (0, 0, ())


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ("x = [1, 2]\ny = 0", "over x, y, and the new one over x"),
        ("x = [1, 2]\ny = [0, 4.00000000000000000001]", r"y is in \[0, 4\].*4\.0{19}1\]"),
    ],
)
def test_different_domains_are_refused(initial, message):
    with pytest.raises(InputError, match=message):
        diff(all_safe(problem_of(PLANE)), all_safe(problem_of(initial)))


def test_a_missing_cell_is_refused():
    problem = problem_of()
    with pytest.raises(InputError, match=r"new certificate.*do not tile"):
        diff(all_safe(problem), certificate_of(problem, [("a", "safe")]))


def test_too_many_pieces_are_refused(monkeypatch):
    monkeypatch.setattr("rigor.comparison.diff.MAX_PIECES", 3)
    problem = problem_of(PLANE)
    old, new = (certificate_of(problem, [(a, "safe"), (a.upper(), "unsafe")]) for a in "ab")
    with pytest.raises(InputError, match="over 3 pieces"):
        diff(old, new)


def test_changed_plants_and_requirements_are_named():
    new = problem_of(
        requirements=[LOW.replace("0.5", "0.6"), LOW.replace("low", "more")], rate="2*"
    )
    assert diff(all_safe(problem_of()), all_safe(new)).notes == (
        "The plants differ: the dynamics of x.",
        "The requirements differ: low, more.",
    )


def test_retraining_changes_only_the_network():
    old, new = (all_safe(load_problem(EXAMPLES / f"{name}.toml")) for name in ("cw_a", "cw_b"))
    assert diff(old, new).changes == Changes(network=True, plant=(), requirements=())
    text = new.source.text.replace(b"2.5e-3 / 30", b"2.6e-3 / 30").replace(b"5^2", b"6^2")
    assert diff(old, replace(new, source=replace(new.source, text=text))).changes == Changes(
        True, ("the dynamics of vx", "the dynamics of vy"), ("arrival",)
    )


def test_what_is_now_unsafe_between_two_cuts():
    problem = problem_of(PLANE)
    old = certificate_of(problem, [Cell("", "undecided", cut=cut_of([3, 0], 0, None))])
    new = certificate_of(problem, [Cell("", "undecided", cut=cut_of([0, 3], -1, 1))])
    difference = diff(old, new)
    assert difference.now_unsafe == pytest.approx(1 / 6, abs=1e-15)
    assert difference.no_longer_decided == pytest.approx(1 / 6, abs=1e-15)


@pytest.mark.parametrize(("x", "was_safe"), [("1.1", True), ("1.75", True), ("1.7501", False)])
def test_a_counterexample_alone_can_show_a_safe_start_to_be_unsafe(x, was_safe):
    problem = problem_of(PLANE)
    old = certificate_of(problem, [("a", "safe"), Cell("A", "undecided", cut=cut_of([1, 0], 0, 1))])
    difference = diff(old, certificate_of(problem, [("", "undecided")], {"x": x, "y": "4"}))
    assert (difference.now_unsafe, difference.became_unsafe) == (0, was_safe)
