"""Problems given as dicts and as text, and what a loaded problem shows of itself."""

import pickle
import random
import tomllib
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
import pytest
from proving import EXAMPLES, network_of, require

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.loading.writing import toml_text
from rigor.model import graph
from rigor.model.reader import read_problem

BASE = {
    "name": "base",
    "horizon": 1,
    "initial": {"x": (1, 2)},
    "dynamics": {"x": "-x"},
    "require": (require("end", "x <= 1"),),
}
PORTS = {"inputs": ["x"], "outputs": ["u"]}
DOUBLING = network_of(([[2]], [0]))


def starting(value):
    return BASE | {"initial": {"x": value}}


@pytest.mark.parametrize("name", ["cw_a", "laub_loomis", "first_crossing"])
def test_a_file_its_text_and_its_dict_are_one_problem(name, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    text = Path(f"{name}.toml").read_text()
    expected, from_dict = load_problem(path=f"{name}.toml"), load_problem(tomllib.loads(text))
    assert load_problem(text).source == expected.source
    assert from_dict.source.network == expected.source.network
    for field in ("domain", "horizon", "initial", "requirements", "estimate"):
        assert getattr(from_dict, field) == getattr(expected, field)


@pytest.mark.parametrize(
    ("value", "meaning"),
    [
        *((kind(0.1), "0.1") for kind in (float, np.float64, np.float32, np.float16)),
        (np.array(0.1, np.float32), "0.1"),
        (0.1 + 0.2, "0.30000000000000004"),
        (-1e22, "-1e22"),
        (1e23, "1e23"),
        (5e-324, "5e-324"),
        (-0.0, "0"),
        (np.int8(-3), "-3"),
        (10**30 + 1, 10**30 + 1),
        (Fraction(-1, 3), "-1/3"),
        (Decimal("0." + "1" * 50), "0." + "1" * 50),
        (Decimal("1." + "0" * 50 + "1"), "1." + "0" * 50 + "1"),
        (Decimal("12E+30"), "12e30"),
    ],
    ids=repr,
)
def test_numbers(value, meaning):
    assert graph.rational(load_problem(starting(value)).initial["x"]) == Fraction(meaning)


def test_random_floats_mean_their_shortest_decimal():
    rng = random.Random(3)
    for _ in range(300):
        value = rng.choice([1, rng.uniform(-1, 1)]) * 10.0 ** rng.randint(-30, 30)
        for number in (value, np.float64(value)):
            written = tomllib.loads(toml_text({"x": number}), parse_float=Fraction)["x"]
            assert written == Fraction(repr(value))


def test_equal_ranges_give_equal_text():
    ranges = [[0.1, 2], (0.1, 2.0), np.array([0.1, 2]), np.array([0.1, 2], np.float32)]
    assert len({load_problem(starting(ends)).source for ends in ranges}) == 1


def test_text_in_a_dict_stays_text():
    awkward = 'a"\\\n[initial]\n\x7f\u2028\U0001f680'
    assert tomllib.loads(toml_text({awkward: {awkward: awkward}})) == {awkward: {awkward: awkward}}


def test_a_dict_is_laid_out_as_in_every_release():
    problem = {"a": {"b-c": {"d": [1, 2.5], "e": {}}}, "f": [{"g": "h"}, {}], "i": 1e-7}
    text = 'i = 1e-7\n\n[a]\n"b-c" = { d = [1, 2.5], e = {  } }\n\n[[f]]\ng = "h"\n\n[[f]]\n'
    assert toml_text(problem) == text


LOOP = []
LOOP.append(LOOP)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (starting(float("nan")), r"\[initial\]: x: NaN is not a finite number"),
        (starting([0, np.inf]), "not a finite number"),
        (starting(True), "expected a number"),
        (starting(np.True_), "expected a number"),
        (starting(1j), "expected a number"),
        (starting({1, 2}), "expected a number"),
        (starting(range(1, 3)), "expected a number"),
        (starting(np.ma.array([1, 2], mask=[0, 1])), "none missing"),
        (starting(np.zeros(10**6)), "over the limit"),
        (starting(10**9999), "over the limit"),
        (starting(LOOP), "nesting"),
        (BASE | {"initial": {1: 2}}, "a key must be a string"),
        (BASE | {"name": "\ud800"}, "not valid TOML"),
        (BASE | {"horizen": 1}, "^unknown key 'horizen'; did you mean 'horizon'"),
        (BASE | {"controller": PORTS}, "network: it is missing"),
        (BASE | {"controller": PORTS | {"network": 3}}, "a network must be"),
        (b"name = 1\n", "a path, TOML text or a dict, not 'bytes'"),
        ("name = 1\nname = 2", "^not valid TOML"),
    ],
    ids=range(18),
)
def test_refusals(problem, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(problem)


def test_a_network_in_any_form_and_either_place(tmp_path):
    path, file = tmp_path / "net.onnx", tmp_path / "problem.toml"
    path.write_bytes(DOUBLING)
    bare = BASE | {"controller": PORTS}
    file.write_text(toml_text(bare))
    problems = [load_problem(BASE | {"controller": PORTS | {"network": "other"}}, path)]
    for network in (path, str(path), DOUBLING, onnx.load(path)):
        problems.append(load_problem(BASE | {"controller": PORTS | {"network": network}}))
        problems += [load_problem(given, network) for given in (bare, toml_text(bare), file)]
    assert len({problem.source for problem in problems}) == 1
    assert problems[0].control is graph.variable("x") * 2
    with pytest.raises(InputError, match="no such section"):
        load_problem(BASE, DOUBLING)


def test_a_torch_module():
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(2, 1, bias=False)
    module.weight.data = torch.tensor([[2.0, 0.5]])
    controller = {"network": module, "inputs": np.array(["x", "t"]), "outputs": ["u"]}
    problem = load_problem(starting(torch.tensor([0.1, 2])) | {"controller": controller})
    assert problem.control is graph.variable("x") * 2 + graph.variable("t") * Fraction(1, 2)
    assert graph.rational(problem.domain[0].low) == Fraction(1, 10)


def test_a_dict_is_proved_and_checked(tmp_path):
    result = rigor.certify(BASE, tmp_path, jobs=1)
    assert rigor.check(result.certificate, problem=BASE, jobs=1).verdict == "proved"
    assert not rigor.check(result.certificate, problem=starting([1, 3]), jobs=1)


def test_text_and_a_network_in_memory_are_proved(tmp_path):
    text = toml_text(BASE | {"controller": PORTS, "dynamics": {"x": "-u"}})
    assert rigor.certify(text, tmp_path, network=DOUBLING, jobs=1).verdict == "proved"
    assert rigor.estimate(text, network=DOUBLING, jobs=1).summary()
    assert rigor.simulate(text, network=DOUBLING, samples=2)


def test_a_source_is_read_once_and_no_edit_reaches_the_next_reader():
    first = load_problem(
        BASE | {"controller": PORTS}, network_of(([[1], [2]], [0, 0]), "Tanh", ([[1, 1]], [0]))
    )
    first.dynamics.clear()
    first.written["dynamics"].clear()
    first.estimate.scale.clear()
    for again in (read_problem(first.source), pickle.loads(pickle.dumps(first))):
        # A layer is a new node at each reading.
        assert again.control is first.control
        assert again.dynamics and again.written["dynamics"] and again.estimate.scale


def test_a_problem_shows_itself_briefly_and_safely():
    hostile = "<script>&"
    problem = load_problem(
        BASE
        | {"name": hostile, "description": hostile, "units": {"x": hostile}}
        | {"require": [require("always", "x<2", name=hostile)]}
    )
    assert repr(problem) == "<Problem '<script>&': 1 state, 1 range, 1 requirement>"
    page = problem._repr_html_()
    assert "<script" not in page and page.count("&lt;script&gt;&amp;") == 4
    assert "x&lt;2, always from 0 to 1" in page and "x: [1, 2]" in page
