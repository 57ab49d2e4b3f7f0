"""`check` rejects false cuts, probabilities, signals, names and splits.

The certificates are made by hand, so that each claim is as close to the truth as it can be.
"""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from stepping import UNIT, case_of, problem_of, stages, step

import rigor
from rigor.model.problem import Signal
from rigor.proof.probability import Masses
from rigor.proof.records import (
    Cell,
    Certificate,
    Counterexample,
    Cut,
    Leaf,
    Probability,
    Stage,
    Trial,
)
from rigor.writers.certificate import write_certificate


@pytest.fixture(params=["binary64", "arb"])
def fault(tmp_path, request):
    """Why a certificate is rejected, or "" if it is valid."""

    def message(certificate):
        write_certificate(certificate, tmp_path / "c.rigor")
        result = rigor.check(tmp_path / "c.rigor", jobs=1, arithmetic=request.param)
        assert result.verdict == (certificate.verdict if result.valid else None)
        return "" if result else result.message

    return message


def certificate(problem, leaves, example=None, verdict="refuted", probability=None):
    leaves = tuple(leaves)
    return Certificate(problem.source, "binary64", 53, verdict, leaves, example, "", probability)


# Safe just where x + 2 y <= 0.5, which is 5/8 of the square.
PLANE = problem_of(
    case_of(
        {"x": UNIT, "y": UNIT},
        {"x": "2*y", "y": "0"},
        ("end", "x <= 0.5"),
        ("always", "y <= 2"),
    ),
    x=(0.25, 0.5),
)
FLAT = (step(order=3, weights=(1, 1, 1)),)
CUT = Cut((1000, 2000), 499, 501, 624_750, 374_750)
CUT_CELL = Cell("", "undecided", violated=("r0",), cut=CUT)
CORNER = Counterexample({"x": "1", "y": "-0.249"}, violated=("r0",))


def with_cut(example=CORNER, cell=CUT_CELL, **changes):
    cell = replace(cell, cut=cell.cut and cell.cut._replace(**changes))
    return certificate(PLANE, [Leaf("", stages(FLAT), (cell,))], example)


def test_a_cut_within_a_thousandth_of_the_truth_is_valid(fault):
    assert not fault(with_cut())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"safe_below": 501, "unsafe_above": 502, "unsafe": 0}, "the safe side"),
        ({"unsafe_above": 500}, "the unsafe side"),
        ({"normal": (1002, 2000), "safe": 0, "unsafe": 0}, "side is not proved"),
        ({"normal": (-1000, -2000)}, "side is not proved|no unsafe cell"),
        ({"safe": CUT.safe + 1}, "its sides hold 624750 and 374750"),
        ({"unsafe": CUT.unsafe + 1}, "its sides hold"),
        ({"safe_below": None}, "its sides hold 0 and"),
        ({"safe_below": 3000, "safe": 10**6}, "its sides hold"),
        ({"normal": (1000,)}, "a normal over its axes"),
        ({"normal": (1000, 2000, 0)}, "a normal over its axes"),
        ({"normal": (0, 0)}, "a normal over its axes"),
    ],
    ids=str,
)
def test_a_changed_cut(fault, changes, cause):
    assert re.search(cause, fault(with_cut(**changes)))


@pytest.mark.parametrize("normal", [(1, 2), (-1, 2), (0, -3)], ids=str)
def test_a_side_that_holds_no_start_shows_nothing(fault, normal):
    """Every start on an empty side violates r1, although no start does."""
    alone, cell = replace(CORNER, steps=FLAT), replace(CUT_CELL, violated=("r1",))
    nothing = {"normal": normal, "safe_below": None, "unsafe_above": None, "safe": 0, "unsafe": 0}
    for level in (4, 2**40):
        for cut in (nothing | {"unsafe_above": level}, nothing | {"safe_below": -level}):
            assert "cut rule: a side holds no start" in fault(with_cut(alone, cell, **cut))


def test_a_side_may_be_one_corner_and_is_then_proved_there(fault):
    alone = replace(CORNER, steps=FLAT)
    corners = {"normal": (1, 2), "safe_below": -3, "unsafe_above": 3, "safe": 0, "unsafe": 0}
    assert not fault(with_cut(alone, **corners))
    false = with_cut(alone, replace(CUT_CELL, violated=("r1",)), **corners)
    assert "the unsafe side is not proved" in fault(false)


def test_the_file_with_an_empty_side_is_invalid():
    result = rigor.check(Path(__file__).parents[1] / "data/forged/empty_side.rigor", jobs=1)
    assert result.outcome == "invalid" and "a side holds no start" in result.message
    assert "violated" not in result.statement


@pytest.mark.parametrize("verdict", ["safe", "unsafe"])
def test_a_cut_in_a_decided_cell(fault, verdict):
    assert "an undecided cell" in fault(with_cut(cell=replace(CUT_CELL, verdict=verdict)))


def test_an_unsafe_side_needs_a_counterexample_on_it(fault):
    assert "verdict rule" in fault(replace(with_cut(None), verdict="undecided"))
    for y in ("-0.2496", "-1"):
        astray = replace(CORNER, start={"x": "1", "y": y})
        assert "no unsafe cell" in fault(with_cut(astray))


def test_a_false_name_of_a_violated_requirement(fault):
    for names in [("r1",), ("r0", "r1"), ("r0", "other")]:
        cell, example = (replace(claim, violated=names) for claim in (CUT_CELL, CORNER))
        assert "cut rule: the unsafe side" in fault(with_cut(example, cell))
        assert "fails as it says" in fault(with_cut(example))
        assert "unsafe is not proved" in fault(with_cut(replace(example, steps=FLAT)))
    alone = replace(CORNER, steps=FLAT)
    assert not fault(with_cut(alone))
    assert "has no unsafe start" in fault(with_cut(alone, unsafe_above=None, unsafe=0))


def test_a_false_name_in_an_unsafe_cell(fault):
    def claim(*names):
        cells = Cell("b", "undecided"), Cell("Bb", "undecided"), Cell("BBa", "undecided")
        leaf = Leaf("", stages(FLAT), (*cells, Cell("BBA", "unsafe", violated=names)))
        return certificate(PLANE, [leaf], Counterexample({"x": "1", "y": "1"}))

    assert not fault(claim("r0")) and "unsafe is not proved" in fault(claim("r0", "r1"))


def test_a_changed_probability_or_distribution(fault):
    honest = with_cut()
    safe, unsafe = odds = Masses(PLANE).bounds(honest.leaves)
    honest = replace(honest, probability=odds)
    assert not fault(honest) and 0.5 < safe < 0.55 and 0.35 < unsafe < 0.41
    for inflated in (Probability(safe * (1 + 1e-9), unsafe), Probability(safe, unsafe + 1e-9)):
        assert "probability rule" in fault(replace(honest, probability=inflated))
    text = PLANE.source.text
    for changed in (
        text.replace(b"0.25", b"0.26"),
        text.replace(b"0.25", b"0.24"),
        text.replace(b"sigma = 0.5", b"sigma = 0.51"),
    ):
        assert changed != text
        source = replace(PLANE.source, text=changed)
        assert "probability rule" in fault(replace(honest, source=source))
    source = replace(PLANE.source, text=text[: text.index(b"[distribution]")])
    assert "no distribution" in fault(replace(honest, source=source))


# Under the worst signal, x(1) = x(0) + 1.
PUSHED = problem_of(
    case_of({"x": UNIT}, {"x": "w"}, ("end", "x <= 1.4"), disturbances={"w": ["-1/3", "1"]})
)
HALVES = step(0.5), step()


def signal(*values):
    return {"w": Signal((0.0, 0.5)[: len(values)], values)}


WORST = signal("1")


def pushed(trial=WORST, own=WORST, lower="undecided", upper="unsafe", steps=HALVES):
    cells = Cell("a", "safe"), Cell("Aa", lower), Cell("AA", upper)
    leaf = Leaf(
        "", stages(HALVES), cells, trials=() if trial is None else (Trial(trial, stages(HALVES)),)
    )
    return certificate(PUSHED, [leaf], Counterexample({"x": "0.75"}, steps, own))


def test_one_signal_shows_starts_to_be_unsafe(fault):
    assert not fault(pushed()) and not fault(pushed(signal("0.81", "1"), signal("1", "0.31")))


@pytest.mark.parametrize(
    ("signals", "cause"),
    [
        (signal("1.000000000000000000001"), "signal rule.*outside the range"),
        (signal("1", "1.5"), "signal rule.*outside the range"),
        (signal("-0.33333333333333333334", "1"), "signal rule.*outside the range"),
        ({}, "signal rule: there must be one"),
        ({"v": WORST["w"]}, "signal rule: there must be one"),
        (WORST | {"v": WORST["w"]}, "signal rule: there must be one"),
        (signal("1", "0.29"), "unsafe is not proved"),
    ],
    ids=range(7),
)
def test_a_changed_signal(fault, signals, cause):
    assert re.search(f"leaf ''.*{cause}", fault(pushed(trial=signals)))
    assert re.search(f"the counterexample.*{cause}", fault(pushed(own=signals)))


def test_a_trial_never_shows_starts_to_be_safe(fault):
    assert "safe is not proved" in fault(pushed(signal("0"), lower="safe", upper="undecided"))
    narrow = pushed(signal("0"), upper="undecided")
    for claim in ({"cut": Cut((1,), 0, None, 0, 0)}, {"bounds": {"r0": (0.4, 1.1)}}):
        (leaf,) = narrow.leaves
        leaf = replace(leaf, cells=(*leaf.cells[:2], Cell("AA", "undecided", **claim)))
        assert re.search("cut rule|bound rule", fault(replace(narrow, leaves=(leaf,))))


def test_without_a_signal_nothing_is_unsafe(fault):
    assert "unsafe is not proved" in fault(pushed(trial=None))
    assert "steps of its own" in fault(pushed(own={}, steps=None))
    assert "steps of its own" in fault(with_cut(replace(CORNER, signals=WORST)))


def test_each_leaf_is_tried_under_its_own_signal(fault):
    """The two trials share their steps, and all of their paths that the steps take."""

    def claim(second):
        leaves = [Leaf(path, (), (Cell("", "undecided"),)) for path in ("a", "Aa")]
        for path, signals in ("AAa", WORST), ("AAA", second):
            leaves.append(
                Leaf(path, (), (Cell("", "unsafe"),), trials=(Trial(signals, stages(HALVES)),))
            )
        return certificate(PUSHED, leaves, Counterexample({"x": "0.75"}, HALVES, WORST))

    assert not fault(claim(WORST)) and "leaf 'AAA'" in fault(claim(signal("0")))


# x(1) = x(0) + 2 y, on the quarters of x.
RANGES = {"aa": (-3, 1.5), "aA": (-2.5, 2), "Aa": (-2, 2.5), "AA": (-1.5, 3)}


def in_flight(depths=(0, 1, 1), paths=tuple(RANGES)):
    """Each of three steps is taken on the box at so many letters of the leaf's path."""
    steps = [step(length, 3, (1, 1, 1)) for length in (0.25, 0.25, None)]
    bounds = [{"r0": (low - 1e-6, high + 1e-6)} for low, high in RANGES.values()]
    leaves = [
        Leaf(
            path,
            tuple(Stage(path[:depth], (each,)) for depth, each in zip(depths, steps, strict=True)),
            (Cell("", "undecided", bound),),
        )
        for path, bound in zip(paths, bounds, strict=True)
    ]
    return certificate(PLANE, leaves, verdict="undecided")


@pytest.mark.parametrize(
    "depths", [(2, 2, 2), (0, 0, 0), (1, 2, 2), (0, 1, 1), (0, 1, 2), (0, 0, 2)], ids=str
)
def test_a_split_may_come_at_any_step_and_leads_to_the_leafs_own_box(fault, depths):
    assert not fault(in_flight(depths))
    for paths in [("aa", "AA", "Aa", "aA"), ("aa", "aA", "AA", "Aa"), ("aa", "Aa", "aA", "AA")]:
        assert "bound rule" in fault(in_flight(depths, paths))


@pytest.mark.parametrize(
    "paths", [("a", "", "a"), ("", "A", "aa"), ("", "a", "aA"), ("", "a", "aaa")], ids=str
)
def test_stages_that_do_not_lead_to_the_leaf(fault, paths):
    honest = in_flight()
    first, *others = honest.leaves
    astray = tuple(s._replace(path=path) for s, path in zip(first.stages, paths, strict=True))
    assert "split rule" in fault(replace(honest, leaves=(replace(first, stages=astray), *others)))


@pytest.mark.parametrize("depths", [(2, 2, 2), (1, 2, 2), (0, 1, 1)], ids=str)
def test_a_leaf_does_not_get_the_proof_of_a_neighbour_with_the_same_steps(fault, depths):
    honest = in_flight(depths)
    leaves = tuple(replace(leaf, cells=honest.leaves[0].cells) for leaf in honest.leaves)
    assert "leaf 'aA'" in fault(replace(honest, leaves=leaves))


def test_a_leaf_gets_no_more_than_the_stages_that_it_shares(fault):
    honest = in_flight()
    first, second, *others = honest.leaves
    *early, late = second.stages
    for own in (early, [*early, late._replace(steps=early[0].steps)]):
        short = replace(second, stages=tuple(own))
        assert "leaf 'aA'" in fault(replace(honest, leaves=(first, short, *others)))
