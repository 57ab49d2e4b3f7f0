"""False claims that the rules could mistake for true ones, each beside a true twin."""

import re
from itertools import combinations_with_replacement, product
from pathlib import Path

import pytest
from proving import require, write_problem
from stepping import stages

from rigor import InputError, load_problem
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model import limits
from rigor.model.problem import Signal, Source
from rigor.proof import container, cover, encoding
from rigor.proof.backends import backend_for
from rigor.proof.check import check_leaf
from rigor.proof.finding import bounded_value, verdict_of
from rigor.proof.leaf import box_of_path
from rigor.proof.outline import check_layout
from rigor.proof.records import Cell, Certificate, Leaf, Trial
from rigor.proof.replay import Invalid, Replayer, replay
from rigor.proof.system import system_for
from rigor.writers.certificate import leaf_to_json, write_certificate


def verdict(folder, *problem, period=None, aids=0, **tables):
    """What the rules find on the whole domain, with one step from each landmark to the next."""
    path = write_problem(folder, *problem, **tables)
    if period:
        path.write_text(f"period = {period}\n{path.read_text()}")
    system = system_for(load_problem(path).source, backend_for())
    weights = (1,) * (len(system.starts) + 1)
    steps = [Step(None, (), Shape(weights, 4, weights, 2), 1, aids)] * system.schedule.last
    proof = replay(system, box_of_path(system.problem, ""), steps)
    return verdict_of(proof.evidence().refined().findings())


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("abs(x) - abs(x)^3 >= 0.1", "unsafe"),
        ("abs(x) - abs(x)^3 <= 0.1", "safe"),
        ("(1 if abs(x) - abs(x)^3 >= 0.1 else 0) >= 0.5", "unsafe"),
        ("(1 if abs(x) - abs(x)^3 <= 0.1 else 0) >= 0.5", "safe"),
    ],
)
def test_a_kink_that_two_terms_share_is_not_split_in_both(tmp_path, condition, expected):
    requirement = require("always", condition)
    assert verdict(tmp_path, 1, {"x": [1.9, 2.1]}, {"x": "0"}, requirement) == expected


@pytest.mark.parametrize(("threshold", "expected"), [(0.5, "unsafe"), (-0.5, "safe")])
def test_a_switch_that_another_choice_places_is_seen_at_its_instant(tmp_path, threshold, expected):
    requirement = require("always", f"sign(t - (1 if p > 0 else 2))^2 >= {threshold}")
    tables = {"parameters": {"p": [1, 2]}, "update": {"x": "x + 1"}}
    assert verdict(tmp_path, 2, {"x": 0}, {}, requirement, period=1, **tables) == expected


@pytest.mark.parametrize(("threshold", "holds"), [(0.5, False), (-0.5, True)])
def test_a_crossing_at_such_a_switch_sees_its_branch(tmp_path, threshold, holds):
    condition = f"sign(t - (1 if p > 0 else 2))^2 >= {threshold}"
    requirement = require("crossing", condition, surface="h")
    tables = {"parameters": {"p": [1, 2]}, "update": {"n": "n + 1"}}
    found = verdict(tmp_path, 2, {"h": 1, "n": 0}, {"h": "-1"}, requirement, period=1, **tables)
    assert (found == "safe") == holds


@pytest.mark.parametrize(("landing", "holds"), [("0", False), ("0.1", True)])
def test_a_first_jump_onto_the_surface_is_a_crossing(tmp_path, landing, holds):
    requirement = require("crossing", "t >= 1", surface="h")
    problem = 3, {"h": [0, 1], "v": 1}, {"h": "v", "v": "-1"}, requirement
    assert (verdict(tmp_path, *problem, period=10, update={"h": landing}) == "safe") == holds


@pytest.mark.parametrize("rate", ["1 + sqrt(x)", "1 - sqrt(x)", "sqrt(x)"])
def test_a_root_may_start_at_0_if_its_base_cannot_fall(tmp_path, rate):
    problem = 0.01, {"x": [0, 1]}, {"x": rate}, require("end", "x <= 2")
    assert verdict(tmp_path, *problem, aids=Aid.ROOTS) == "safe"


@pytest.mark.parametrize("rate", ["sqrt(x) - 1e-30", "-sqrt(x) - 1e-30", "sqrt(x) - t"])
def test_a_root_may_not_start_at_0_if_its_base_falls(tmp_path, rate):
    problem = 0.01, {"x": [0, 1]}, {"x": rate}, require("end", "x <= 2")
    with pytest.raises(Invalid, match="may be negative"):
        verdict(tmp_path, *problem, aids=Aid.ROOTS)


def test_a_face_with_a_root_does_not_hold_at_a_rate_of_0(tmp_path):
    """From 0, x = -t^2 / 4 is a solution."""
    problem = 0.01, {"x": [0, 1]}, {"x": "-sqrt(abs(x))"}, require("always", "x >= 0")
    assert verdict(tmp_path, *problem, aids=Aid.ROOTS) == "undecided"


@pytest.mark.parametrize(
    ("module", "limit", "what"),
    [(limits, "MAX_STEPS", "steps"), (container, "MAX_SIGNAL_VALUES", "signals")],
)
def test_trials_count_towards_the_limits(tmp_path, monkeypatch, module, limit, what):
    steps = (Step(None, (), Shape((1,), 4, (1,), 2), 1),) * 4
    trial = Trial({"w": Signal((0.0, 1.0, 2.0, 3.0), ("0",) * 4)}, stages(steps))
    leaf = Leaf("", (), (Cell("", "undecided"),), trials=(trial, trial))
    certificate = Certificate(Source(b""), "binary64", 53, "undecided", (leaf,), None)
    write_certificate(certificate, tmp_path / "trials.rigor")
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match=f"{what} is over the limit"):
        container.read(tmp_path / "trials.rigor")


def test_a_deep_cell_may_state_what_holds_of_its_leaf_but_not_of_its_neighbour(tmp_path):
    early, open_one = (
        require("always", "x <= 2", during=[0.7, 0.7]),
        require("end", "x <= 0.5", "s"),
    )
    path = write_problem(tmp_path, 1, {"x": [0, 1]}, {"x": "0"}, early, open_one)
    system = system_for(load_problem(path).source, backend_for())
    steps = (Step(None, (), Shape((1, 1), 4, (1, 1), 2), 1),) * 2
    found = replay(system, box_of_path(system.problem, ""), steps).evidence().refined().finding(0)
    bound = bounded_value(found, system.problem.requirements[0].comparison)

    def check(*cells):
        return check_leaf(Replayer(system), Leaf("", stages(steps), cells))

    assert check(Cell("a" * 30, "safe", {"r": bound}, {"r": found.times})) == 1
    upper = Cell("AA", "unsafe", {"r": (0.4, None)}, violated=("s",))
    assert check(upper, Cell("aa", "safe", {"r": (None, 0.6)})) == 2
    for false in (
        Cell("aa", "safe", upper.bounds),
        Cell("aa", "safe", {}, {"r": (0.71, None)}),
        Cell("AAa", "safe"),
        Cell("AAa", "unsafe", violated=("r", "s")),
    ):
        with pytest.raises(Invalid, match=f"cell {false.path!r}"):
            check(upper, false)


def tilings(depth):
    """Every tree of halvings of two axes, down to that depth, as its sorted paths."""
    found, halves = {("",)}, tilings(depth - 1) if depth else ()
    for axis, first, second in product("ab", halves, halves):
        found.add((*(axis.upper() + path for path in first), *(axis + path for path in second)))
    return found


def test_only_the_leaves_of_one_tree_are_a_cover():
    paths = sorted("".join(p) for size in range(3) for p in product("abABC", repeat=size))
    lists = (each for size in range(5) for each in combinations_with_replacement(paths, size))
    assert {each for each in lists if cover.tiles(each[::-1], 2)} == tilings(2)


def test_the_specification_shows_a_leaf_as_it_is_written():
    page = (Path(__file__).parents[2] / "docs" / "certificate.md").read_text("utf-8")
    text = re.search(r'```json\n(\{"path".*?)```', page, re.S)[1]
    leaf = encoding.leaf_from_json(text)
    check_layout(leaf, 1)
    assert encoding.load(leaf_to_json(leaf)) == encoding.load(text)
