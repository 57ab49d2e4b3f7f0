"""Every entry of the catalogue, through each of its readers, against mpmath."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from proving import assert_encloses, certified, mp, real, require, write_problem

import rigor
from rigor import EnclosureError, InputError, Interval, TaylorModel
from rigor.kernels.rigorous import catalogue

# The oracle, and a range that is well inside the domain.
CASES = {
    "sin": (mp.sin, "-0.5", "0.75"),
    "cos": (mp.cos, "0.25", "0.75"),
    "tan": (mp.tan, "-0.5", "0.25"),
    "atan": (mp.atan, "0.25", "0.75"),
    "exp": (mp.exp, "-0.5", "0.75"),
    "log": (mp.log, "1.5", "2"),
    "sqrt": (mp.sqrt, "1.5", "2"),
    "tanh": (mp.tanh, "0.25", "0.75"),
    "sinh": (mp.sinh, "-0.5", "0.75"),
    "cosh": (mp.cosh, "-1.5", "-0.75"),
    "asin": (mp.asin, "0.25", "0.5"),
    "acos": (mp.acos, "-0.5", "-0.25"),
}
HIDDEN = {"softplus": lambda x: mp.log1p(mp.exp(x)), "erf": mp.erf}
SERIES = {
    name: entry
    for name, entry in catalogue.FUNCTIONS.items()
    if not isinstance(entry, catalogue.Special | catalogue.Compound)
}


def test_every_function_of_formulas_has_a_case():
    assert CASES.keys() == {name for name, f in catalogue.FUNCTIONS.items() if f.in_formulas}


@pytest.mark.parametrize("name", SERIES)
def test_the_bound_on_curvature_holds_and_is_not_idle(name):
    exact, entry = HIDDEN.get(name) or CASES[name][0], SERIES[name]
    first, last = max(entry.domain[0] + 0.01, -3), min(entry.domain[1] - 0.01, 3)
    ends, sharpness = np.linspace(first, last, 40), 0
    for low, high in pairwise(ends):
        bound, _ = entry.bounds(low, high, 1, 1)
        largest = max(abs(mp.diff(exact, real(x), 2)) for x in np.linspace(low, high, 3))
        assert largest <= bound
        sharpness = max(sharpness, largest / bound)
    assert sharpness > 0.6


@pytest.mark.parametrize("name", CASES)
def test_interval_and_taylor_model(name):
    exact, low, high = CASES[name]
    image = getattr(Interval(low, high), name)()
    least, most = sorted([exact(real(low)), exact(real(high))])
    assert least - 1e-15 < real(image.low) <= least and most <= real(image.high) < most + 1e-15
    (x,) = TaylorModel.variables([(low, high)], order=12)
    model = getattr(x, name)()
    for share in (0, Fraction(1, 3), 1):
        point = Fraction(low) + share * (Fraction(high) - Fraction(low))
        value = model.evaluate([point])
        assert real(value.low) <= exact(real(point)) <= real(value.high)
        assert value.width < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_proof_simulation_estimate_and_constant(name, tmp_path):
    exact, low, high = CASES[name]
    path = write_problem(
        tmp_path,
        1,
        {"x": [low, high], "y": f"{name}({low})"},
        {"x": "0", "y": f"{name}(x) + 0*y^2"},
        require("end", "y <= 10"),
    )

    def truth(x):
        return exact(real(low)) + exact(x)

    assert_encloses(certified(path), truth, excess=0.3)
    simulated = rigor.simulate(path, at={"x": float(high)}).values["r"][0]
    assert simulated == pytest.approx(float(truth(real(high))), abs=1e-12)
    bounds = np.array([cell["bounds"]["r"] for cell in rigor.estimate(path).summary()["cells"]])
    ends = sorted(float(truth(real(end))) for end in (low, high))
    assert [bounds.min(), bounds.max()] == pytest.approx(ends, abs=0.02)


def test_turns_and_the_ends_of_domains():
    assert Interval(-1, 2).cosh().low == 1
    assert real(Interval(-1, 1).asin().high) >= mp.pi / 2
    for function in (Interval("0.5", "1.01").asin, Interval(-2, 0).acos, Interval(0, 1).log):
        with pytest.raises(EnclosureError, match="throughout"):
            function()


def test_an_argument_outside_the_domain_is_never_proved(tmp_path):
    rest = {"x": 1.5}, {"x": "0"}, require("end", "asin(x) <= 10")
    assert rigor.certify(write_problem(tmp_path, 1, *rest), jobs=1).verdict == "undecided"
    with pytest.raises(InputError, match="argument of acos"):
        rigor.load_problem(write_problem(tmp_path, "acos(2)", *rest))


def test_a_released_file_may_name_a_constant_after_a_later_function(tmp_path):
    rest = {"x": "sinh"}, {"x": "sinh(0*x)"}, require("end", "x >= 1.9")
    assert certified(write_problem(tmp_path, 1, *rest, constants={"sinh": 2}))


def test_an_entry_without_its_bounds_is_refused():
    class Bare(catalogue.Elementary):
        name, floats, ball, slope = "bare", abs, abs, abs

    with pytest.raises(NotImplementedError, match="curvature"):
        catalogue.complete(Bare())
