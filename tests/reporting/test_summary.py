import json
import math
import random
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import mpmath
import pytest
from proving import note
from report_samples import LOW, certificate_of, cut_of, problem_of, random_cut, random_paths

from rigor.errors import InputError
from rigor.model.problem import Signal
from rigor.proof.cover import unit_box
from rigor.proof.records import Cell, Counterexample, Leaf, Probability
from rigor.reporting.limits import limits_of
from rigor.reporting.summary import json_text, summarise


def test_every_field_of_a_refutation():
    problem = problem_of()
    leaves = (
        Leaf("a", (), (Cell("", "safe", {"low": (0.36, 0.56)}, reason=note("not shown")),)),
        Leaf(
            "A",
            (),
            (
                Cell("a", "undecided", {"low": (0.55, None)}, reason=note("too close")),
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
        "safe_factor": 0,
        "violated": ["low"],
        "counterexample_signals": {},
        "probability": None,
        "risk": None,
        "monte_carlo_runs": None,
        "sensitivity": [
            {
                "name": "low",
                "axes": [{"name": "x", "effect": pytest.approx(1 / math.e)}],
                "worst_margin": pytest.approx(0.5 - 2 / math.e),
                "worst_start": {"x": 2},
                "worst_signals": {},
            }
        ],
        "undecided": [
            {"share": 0.25, "cause": "unknown", "reason": "too close", "axes": []}
            | dict.fromkeys(["time", "expression", "advice"])
        ],
        "leaves": 2,
        "cells": [
            {"box": {"x": [1, 1.5]}, "verdict": "safe", "bounds": {"low": [0.36, 0.56]}},
            {
                "box": {"x": [1.5, 1.75]},
                "verdict": "undecided",
                "bounds": {"low": [0.55, None]},
                "reason": "too close",
            },
            {
                "box": {"x": [1.75, 2]},
                "verdict": "unsafe",
                "bounds": {"low": [0.64, 0.74]},
                "violated": ["low"],
            },
        ],
    }
    summary = summarise(problem, certificate)
    assert summary.pop("requirements") == [
        {
            "name": "low",
            "when": "end",
            "condition": "x <= 0.5",
            "unit": None,
            "status": "violated",
            "limit": 0.5,
            "worst": [0.64, None],
            "margin": [None, pytest.approx(-0.14)],
            "simulated_margin": None,
        }
    ]
    assert summary == expected
    assert json.loads(json_text(summary)) == expected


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
    script = "import sys, rigor.reporting.summary; print({'PIL', 'jinja2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "ends",
    [
        [("0.1", "0.7")],
        [("-1/3", "1e5"), ("1e-9", "3e-9"), ("-7", "-6.9")],
        [("1e9", "1000000000.001"), ("-1e300", "1e300")],
        [("1", "1.00000000000000000001"), ("0", "1e-320")],
    ],
)
def test_a_stated_cut_claims_no_more_than_the_certificate(ends, monkeypatch):
    monkeypatch.setattr("rigor.reporting.unfolding.MOST_EXTRA_ROWS", 0)
    problem = problem_of("\n".join(f'{"xyz"[k]} = ["{a}", "{b}"]' for k, (a, b) in enumerate(ends)))
    generator, axes = random.Random(3), len(ends)
    paths = random_paths(generator, axes, 150)
    cells = [Cell(path, "undecided", cut=random_cut(generator, axes)) for path in paths]
    summary = json.loads(json_text(summarise(problem, certificate_of(problem, cells))))
    for cell, entry in zip(cells, summary["cells"], strict=True):
        stated, cut = entry["cut"], cell.cut
        box = [
            [Fraction(a) + part * (Fraction(b) - Fraction(a)) for part in parts]
            for (a, b), parts in zip(ends, unit_box(cell.path, axes), strict=True)
        ]
        normal = list(map(Fraction, stated["normal"].values()))
        centre = sum(n * (a + b) / 2 for n, (a, b) in zip(normal, box, strict=True))
        own = [n * (b - a) / 2 for n, (a, b) in zip(normal, box, strict=True)]
        # In the cell's coordinates, the stated sum is centre + scale * the true sum, within `slip`.
        scale = sum(map(abs, own)) / sum(map(abs, cut.normal))
        slip = sum(abs(a - scale * n) for a, n in zip(own, cut.normal, strict=True))
        for key, level, sign in ("safe_below", cut[1], 1), ("unsafe_above", cut[2], -1):
            if stated[key] is not None:
                retreat = sign * (centre + scale * level - Fraction(stated[key]))
                assert retreat >= slip
                assert axes == 2 or retreat < 1e-5 * sum(map(abs, own))
            assert axes == 2 or (stated[key] is None) == (level is None)
        assert sum(stated["shares"].values()) == pytest.approx(1)
    for verdict, share in summary["shares"].items():
        parts = zip(paths, summary["cells"], strict=True)
        assert share == pytest.approx(
            sum(c["cut"]["shares"][verdict] / 2 ** len(p) for p, c in parts)
        )


@pytest.mark.parametrize(
    "cell",
    [
        Cell("", "safe", cut=cut_of([1], 0, None)),
        Cell("", "undecided", cut=cut_of([1, 1], 0, None)),
        Cell("", "undecided", cut=cut_of([1], 1, -1)),
    ],
)
def test_a_cut_that_does_not_fit_is_refused(cell):
    problem = problem_of()
    with pytest.raises(InputError, match="does not fit"):
        summarise(problem, certificate_of(problem, [cell]))


def test_signals_and_probabilities():
    problem = problem_of(extra="[disturbances]\nw = [-1, 1]\n[distribution]\n")
    example = Counterexample({"x": "2"}, (), {"w": Signal((0.0, 0.7), ("1", "-0.5"))}, ("low",))
    certificate = certificate_of(problem, [("", "undecided")], verdict="refuted")
    odds = Probability(0.9, 0.099)
    summary = summarise(problem, replace(certificate, counterexample=example, probability=odds))
    assert summary["counterexample_signals"] == {"w": {"times": [0, 0.7], "values": [1, -0.5]}}
    (safe, most_safe), (unsafe, most_unsafe) = summary["probability"].values()
    assert (safe, unsafe) == odds and most_safe == pytest.approx(0.901)
    assert Fraction(most_safe) + Fraction(unsafe) >= 1 <= Fraction(most_unsafe) + Fraction(safe)
    assert summary["monte_carlo_runs"] == pytest.approx(0.099 * 0.901 * 3920**2, rel=1e-3)


def test_a_certificate_that_names_no_violation_has_it_read_from_the_bounds():
    high = 'name = "high"\nwhen = "end"\ncondition = "x >= 0.4"'
    problem = problem_of(requirements=(LOW, high))
    cells = [
        Cell("a", "unsafe", {"low": (0.3, 0.39), "high": (0.3, 0.39)}),
        Cell("A", "unsafe", {"low": (0.6, 0.7), "high": (0.6, 0.7)}),
    ]
    summary = summarise(problem, certificate_of(problem, cells, {"x": "1.1"}))
    assert [cell["violated"] for cell in summary["cells"]] == [["high"], ["low"]]
    assert summary["violated"] == ["high"]


@pytest.mark.parametrize(
    ("condition", "bounds", "worst", "margin"),
    [
        ("x <= 1", [(0.3, 0.6), (0.5, 0.8)], [0.5, 0.8], [0.2, 0.5]),
        ("0.25 < x", [(0.3, 0.6), (0.5, 0.8)], [0.3, 0.6], [0.05, 0.35]),
        ("0 <= x <= 1", [(-0.6, -0.3), (-0.5, -0.2)], [None, None], [0.2, 0.5]),
    ],
)
def test_the_worst_value_and_the_margin(condition, bounds, worst, margin):
    requirement = f'name = "r"\nwhen = "end"\ncondition = "{condition}"'
    problem = problem_of(requirements=[requirement], extra='[units]\nx = "m"')
    cells = [Cell(path, "safe", {"r": bound}) for path, bound in zip("aA", bounds, strict=True)]
    (row,) = summarise(problem, certificate_of(problem, cells))["requirements"]
    assert (row["status"], row["unit"], row["simulated_margin"]) == ("proved", "m", None)
    assert (row["worst"], row["margin"]) == (worst, pytest.approx(margin))


def test_a_margin_that_is_not_certified_is_given_as_simulated():
    problem = problem_of("x = 2", ['name = "r"\nwhen = "end"\ncondition = "0 <= x <= 1"'])
    (row,) = summarise(problem, certificate_of(problem, [("", "safe")]))["requirements"]
    assert (row["limit"], row["worst"], row["margin"]) == (None, [None, None], [0, None])
    assert row["simulated_margin"] == pytest.approx(1 - 2 / math.e)


@pytest.mark.parametrize(
    ("condition", "limits"),
    [
        ("-1 <= x < 2*3", [("x", "≥", -1), ("x", "<", 6)]),
        (
            "((x >= 1) or (y ≤ 2 and (x + y) > 0))",
            [("x", "≥", 1), ("y", "≤", 2), ("(x + y)", ">", 0)],
        ),
        ("x <= y + 1", [("x - (y + 1)", "≤", 0)]),
        ("(x if x > 0 and y > 0 else y) <= 1", [("(x if x > 0 and y > 0 else y)", "≤", 1)]),
    ],
)
def test_a_condition_is_split_into_its_limits(condition, limits):
    problem = problem_of("x = 1\ny = 1", [f'name = "r"\nwhen = "end"\ncondition = "{condition}"'])
    found = limits_of(problem, problem.requirements[0])
    assert [(limit.text, limit.relation, limit.value) for limit in found] == limits


@pytest.mark.parametrize("seed", range(20))
def test_the_safe_factor_is_the_largest_that_meets_only_safe_cells(seed):
    generator, problem = random.Random(seed), problem_of("x = [1, 2]\ny = [0, 1]\nz = [3, 5]")
    paths = random_paths(generator, 3, 60)
    failed = generator.sample(paths, seed % 3)
    cells = [(path, "undecided" if path in failed else "safe") for path in paths]
    factor = Fraction(summarise(problem, certificate_of(problem, cells))["safe_factor"])

    def overlaps(scale):
        boxes = (unit_box(path, 3) for path in failed)
        return any(all(2 * a - 1 < scale > 1 - 2 * b for a, b in box) for box in boxes)

    assert not (factor and overlaps(factor))
    assert overlaps(factor + Fraction(1, 500)) if failed else factor == 1
