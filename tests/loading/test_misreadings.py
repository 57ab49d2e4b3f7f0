"""Text whose writer meant something else: it is refused, or noted, and the hint is of use."""

from collections import Counter
from pathlib import Path

import pytest
import spellings
from proving import network_of, require

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.loading.writing import toml_text
from rigor.model import graph
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof import container

DATA = Path(__file__).parents[1] / "data"
BASE = {
    "name": "base",
    "horizon": 1,
    "constants": {"k": 2},
    "initial": {"x": [1, 2], "y": 0},
    "dynamics": {"x": "y", "y": "-x"},
    "require": [require("end", "x <= 1")],
}
RANGE = r"write a range as \[low, high\]"


def starting(text):
    return BASE | {"initial": {"x": text, "y": 0}}


def moving(text):
    return BASE | {"dynamics": {"x": text, "y": "1"}}


def naming(*names):
    return BASE | {"constants": dict.fromkeys(names, 3)}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("kelvin", r"\[constants\]: 'K' is defined twice"), ("plus_minus", f"x: .*{RANGE}")],
)
def test_files_that_were_misread(name, cause):
    with pytest.raises(InputError, match=rf"{name}\.toml: .*{cause}"):
        load_problem(DATA / "misread" / f"{name}.toml")


def test_a_certificate_of_a_name_defined_twice_is_not_read():
    with pytest.raises(InputError, match="defined twice"):
        read_problem(Source((DATA / "misread" / "kelvin.toml").read_bytes()))


def test_a_released_certificate_keeps_the_number_that_it_proved():
    path = DATA / "format1" / "plus_minus.rigor"
    source = container.read(path).source
    assert graph.rational(read_problem(source).initial["x"]) == 1
    assert rigor.check(path, jobs=1).verdict == "proved"
    with pytest.raises(InputError, match=RANGE):
        rigor.check(path, problem=source.text.decode(), jobs=1)


@pytest.mark.parametrize("name", ["\u212a", "\u2126x", "\u212b", "\u1109\u1169\u11a8" * 20])
def test_a_name_is_the_same_wherever_it_stands(name):
    dynamics = {"x": f"{name} + {name}", "y": f"({name})"}
    problem = load_problem(naming(name) | {"dynamics": dynamics, "units": {name: "m"}})
    assert [*map(graph.rational, problem.dynamics.values())] == [6, 3]


def test_a_pile_of_accents_is_refused():
    with pytest.raises(InputError, match="accents"):
        load_problem(moving("x" + "\u0301\u0323" * 30_000))


SLIPS = [
    *((starting(text), RANGE) for text in ("1.5 +- 0.5", "1.5 +-0.5", "k+- 1", "1 -+ k", "1-2")),
    *((starting(text), RANGE) for text in ("0.9 \u2013 1.1", "-1\u20131", "1 +\u2212 k")),
    (starting([0, "1 +- 0.1"]), RANGE),
    (BASE | {"constants": {"k": "1.5 +- 0.5"}}, r"\[constants\] k: .*only subtracts"),
    (BASE | {"horizon": "2 +- 1"}, "horizon: .*only subtracts"),
    (BASE | {"require": [require("end", "x <= 1 +- 0.1")]}, "condition: .*only subtracts"),
    (moving("y +- 0.1"), r"\[disturbances\]"),
    (starting("1\u00b75"), "decimal point"),
    (starting("1.5\u00d710-3"), "1e-3"),
    (moving("(x + 1)^1/2"), r"write \^\(1/2\)"),
    (moving("x**-1/3"), r"write \^\(-1/3\)"),
    (moving("max(x, 0,5)"), "'0,5' for two numbers"),
    (moving("min(x,1,000)"), "'1,000' for two numbers"),
    (naming("x\u00b2"), r"looks like 'x\^2', but is not"),
    (naming("\u00bd"), "looks like a number"),
    (naming("\u0445"), "look the same.*CYRILLIC SMALL LETTER HA"),
    (naming("\u00b5", "\u03bc"), "look the same"),
    (naming("\u0440i"), "'pi' and .* look the same"),
    (naming("x\u3164"), "look the same"),
    (toml_text(BASE) + "# note\u2028during = [0, 1]\n", "line 19: .*LINE SEPARATOR"),
]


@pytest.mark.parametrize(("problem", "cause"), SLIPS, ids=range(len(SLIPS)))
def test_a_slip_is_refused_in_a_file_and_kept_in_a_certificate(problem, cause):
    text = problem if isinstance(problem, str) else toml_text(problem)
    assert read_problem(Source(text.encode())).name == "base"
    with pytest.raises(InputError, match=cause):
        load_problem(text)


@pytest.mark.parametrize(
    ("text", "value", "notice"),
    [
        ("1.5 + -0.5", 1, ""),
        ("2 - 0.5", 1.5, ""),
        ("2-0.5", 1.5, ""),
        ("k^2/2 + k^1/1", 4, ""),
        ("2\u00b710^3 + 5\u00d710**-1", 2000.5, ""),
        ("max(0,5) + max(1,2,3) + clip(2, 0,1)", 9, ""),
        ("1.5+-0.5", 1, "subtracts"),
        ("1 - 2", -1, "is a subtraction"),
        ("2^3^2", 512, "groups to the right"),
    ],
)
def test_what_may_be_meant_is_read(text, value, notice, caplog):
    assert graph.rational(load_problem(starting(text)).initial["x"]) == value
    assert notice in caplog.text and bool(notice) == bool(caplog.text)


@pytest.mark.parametrize("text", ["y+-2*x", "y + -2*x", "y +-2*x"])
def test_sums_as_programs_write_them(text, caplog):
    assert load_problem(moving(text)).dynamics == load_problem(moving("y - 2*x")).dynamics
    assert not caplog.text


def test_names_that_a_reader_can_tell_apart():
    names = ["a", "\u03b1", "v", "\u03bd", "l", "I", "\u03c6", "\u03d5", "x1", "x\u2081"]
    problem = naming(*names, "\u03c3\u00b2") | {"definitions": {"x\u00b2": "x*x"}}
    assert load_problem(problem).names.keys() > set(names)


def test_a_period_outside_the_controller_is_noted(caplog):
    controller = {"network": network_of(([[1]], [0])), "inputs": ["x"], "outputs": ["u"]}
    assert load_problem(naming("period") | {"controller": controller}).period is None
    assert "feedback is continuous" in caplog.text


HINTS = [
    *((text, RANGE) for text in ("1.5 \u00b1 0.5", "1 +/- 2", "[1, 2]", "(1, 2)", "1..2", "1:2")),
    ("ln(x)", "did you mean 'log'"),
    ("arcsin(x)", "did you mean 'asin'"),
    ("Max(x, y)", "did you mean 'max'"),
    ("log10(x)", r"write log\(x\)/log\(10\)"),
    ("np.sin(x)", r"write sin without 'np\.'"),
    ("np.linalg.norm(x)", r"write norm without 'np\.linalg\.'"),
    ("math.pi", "write pi without"),
    ("np.arctan2(y, x)", "did you mean 'atan2'"),
    ("2x", r"write '2\*x'$"),
    ("1e3x", r"write '1e3\*x'$"),
    ("1/2x", "bracket it"),
    ("k(x + 1)", r"for a product, write \*"),
    ("xy", r"write 'x\*y'"),
    ("5 m", r"units go in \[units\]"),
    ("|x|", r"write abs\(x\)"),
    ("1 if x < 0 | y < 0 else 2", "write 'and' or 'or'"),
    ("x\u00b2", r"write 'x\^2'"),
    ("sin\u00b2(x)", r"write 'sin\(x\)\^2'"),
    ("1,5", "decimals take a point"),
    ("1 000", "in one piece"),
    ("1\u0663", "digits 0 to 9"),
    ("30\u00b0", "radians"),
    ("e^2", r"exp\(x\) for e\^x"),
    ("\u0445", "only looks like 'x'.*CYRILLIC"),
    ("x\u200b", "ZERO WIDTH SPACE"),
    ("x > 0 ? 1 : 2", "a if condition else b"),
]


@pytest.mark.parametrize(("text", "hint"), HINTS, ids=range(len(HINTS)))
def test_hints(text, hint):
    with pytest.raises(InputError, match=hint):
        load_problem(moving(text))


@pytest.mark.parametrize("name", ["sinc", "asinh", "acosh", "cot", "expm1", "log2", "mean", "mix"])
def test_no_other_function_is_suggested(name):
    with pytest.raises(InputError, match="unknown function") as refusal:
        load_problem(moving(f"{name}(x)"))
    assert "did you mean" not in str(refusal.value)


TEXT = toml_text(BASE)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (
            TEXT.replace("horizon = 1\n", "").replace("k = 2", "horizon = 1"),
            r"`horizon` stands under \[constants\].*above the first table",
        ),
        (TEXT.replace("horizon = 1\n", "") + "horizon = 1", r"under \[\[require\]\]"),
        (TEXT.replace("k = 2", 'description = "A swing"'), "`description` stands under"),
        (TEXT.replace("k = 2", "period = 1") + "[update]\nx = 0", "`period` stands under"),
        (TEXT + "[update]\nx = 0\nperiod = 1", r"`period` stands under \[update\]"),
        (TEXT.replace('name = "base"', ""), "'name' is missing$"),
        (TEXT.replace("y = 0", "y = 1 +- 0.5"), RANGE),
    ],
    ids=range(7),
)
def test_hints_about_the_file(text, hint):
    with pytest.raises(InputError, match=hint):
        load_problem(text)


def test_a_slice_of_the_campaign_of_spellings(tmp_path):
    counts = Counter()
    assert [f for case in range(12) for f in spellings.run_case(f"{case}", tmp_path, counts)] == []
    assert all(counts[way, "same"] for way in spellings.PROMISED)


def test_the_campaign_can_object(tmp_path, monkeypatch):
    monkeypatch.setattr("rigor.loading.problems.raise_doubts", lambda problem: None)
    assert any(spellings.run_case(f"{case}", tmp_path, Counter()) for case in range(12))
