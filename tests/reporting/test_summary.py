import json
import math
import random
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import mpmath
import pytest
from report_samples import LOW, certificate_of, problem_of, random_paths

from rigor.errors import InputError
from rigor.proof.cover import unit_box
from rigor.proof.records import Cell, Leaf
from rigor.reporting.summary import json_text, summarise


def test_the_documented_example():
    problem = problem_of()
    leaves = (
        Leaf("a", (), (Cell("", "safe", {"low": (0.36, 0.56)}, reason="not shown"),)),
        Leaf(
            "A",
            (),
            (
                Cell("a", "undecided", {"low": (0.55, None)}, reason="too close"),
                Cell("A", "unsafe", {"low": (0.64, 0.74)}),
            ),
        ),
    )
    certificate = replace(certificate_of(problem, [], {"x": "1.875"}), leaves=leaves)
    expected = {
        "format": 1,
        "rigorous": True,
        "verdict": "refuted",
        "shares": {"safe": 0.5, "unsafe": 0.25, "undecided": 0.25},
        "counterexample": {"x": 1.875},
        "leaves": 2,
        "cells": [
            {"box": {"x": [1, 1.5]}, "verdict": "safe", "bounds": {"low": [0.36, 0.56]}},
            {
                "box": {"x": [1.5, 1.75]},
                "verdict": "undecided",
                "bounds": {"low": [0.55, None]},
                "reason": "too close",
            },
            {"box": {"x": [1.75, 2]}, "verdict": "unsafe", "bounds": {"low": [0.64, 0.74]}},
        ],
    }
    assert summarise(problem, certificate) == expected
    assert json.loads(json_text(expected)) == expected


def test_edges_are_the_floats_nearest_the_exact_ones():
    problem = problem_of('x = [0.1, 0.7]\ny = ["-1/3", 1e5]\nz = [1, 1.0000000000000009]')
    ends = [("0.1", "0.7"), ("-1/3", "1e5"), ("1", "1.0000000000000009")]
    paths = random_paths(random.Random(1), 3, 500)
    summary = summarise(problem, certificate_of(problem, [(p, "safe") for p in paths]))
    for path, cell in zip(paths, summary["cells"], strict=True):
        for name, (a, b), parts in zip("xyz", ends, unit_box(path, 3), strict=True):
            low, high = Fraction(a), Fraction(b)
            assert cell["box"][name] == [float(low + part * (high - low)) for part in parts]


def test_irrational_edges_including_one_at_zero():
    problem = problem_of('x = ["-pi", "3*pi"]')
    cells = [("aa", "safe"), ("aA", "safe"), ("A", "safe")]
    boxes = [c["box"]["x"] for c in summarise(problem, certificate_of(problem, cells))["cells"]]
    with mpmath.workprec(200):
        assert boxes == [[-math.pi, 0], [0, math.pi], [math.pi, float(3 * mpmath.pi)]]


def test_a_sliver_keeps_the_safe_share_below_one():
    problem = problem_of()
    cells = [("a" * depth + "A", "safe") for depth in range(70)] + [("a" * 70, "undecided")]
    summary = summarise(problem, certificate_of(problem, cells))
    assert summary["shares"] == {"safe": 1 - 2**-53, "unsafe": 0, "undecided": 2**-70}
    assert summary["counterexample"] is None
    assert summary["cells"][-1]["reason"]


def test_bounds_are_listed_for_single_comparisons_only_and_are_strict_json():
    band = 'name = "band"\nwhen = "always"\ncondition = "0 <= x <= 3"'
    problem = problem_of(requirements=(LOW, band))
    cells = [Cell("a", "safe", {"low": (-math.inf, 0.5)}, {"low": (1.0, 1.0)}), Cell("A", "safe")]
    first, second = json.loads(json_text(summarise(problem, certificate_of(problem, cells))))[
        "cells"
    ]
    assert (first["bounds"], first["event_times"]) == ({"low": [None, 0.5]}, {"low": [1, 1]})
    assert second == {"box": {"x": [1.5, 2]}, "verdict": "safe", "bounds": {"low": [None, None]}}


def test_a_single_start():
    problem = problem_of("x = 2")
    summary = summarise(problem, certificate_of(problem, [("", "unsafe")], start={}))
    assert (summary["cells"][0]["box"], summary["counterexample"]) == ({}, {})
    assert summary["shares"]["unsafe"] == 1


@pytest.mark.parametrize(
    ("cells", "start", "message"),
    [
        ([], None, "do not tile"),
        ([("a", "safe")], None, "do not tile"),
        ([("a", "safe"), ("a", "safe")], None, "do not tile"),
        ([("b", "safe"), ("B", "safe")], None, "do not tile"),
        ([("a", "safe"), ("A", "undecided")], None, "says proved"),
        ([("", "safe")], {"x": "1.5"}, "says proved"),
    ],
)
def test_a_proof_that_contradicts_itself_is_not_repeated(cells, start, message):
    problem = problem_of()
    with pytest.raises(InputError, match=message):
        summarise(problem, certificate_of(problem, cells, start, verdict="proved"))


def test_no_drawing_library_is_imported():
    script = "import sys, rigor.reporting.summary; print({'matplotlib', 'PIL'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
