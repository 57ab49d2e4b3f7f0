"""An averaged step counts the terms that it drops by their mean, and still encloses the flow."""

from fractions import Fraction

import numpy as np
import pytest
from kernel_support import BINARY64, box_of, model_of, mp
from linear_flows import value_at
from tapes import G, X, network, oracle

from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.step import AprioriKind, ValidatedStep
from rigor.model import graph
from rigor.proof.compiler import compile_tape
from rigor.proof.records import Aid, Shape
from rigor.proof.state_sets import spaces_of

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
# Each half of the step has its own nodes, as a magnitude has a kink at 0.
TIMES, SHARES = np.r_[NODES - 1, NODES + 1] / 2, np.r_[WEIGHTS, WEIGHTS] / 4
ZERO, ONE = graph.number(0), graph.number(1)


def given_over(monomials, backend, level, by_start, by_time):
    """level + by_start xi + by_time tau."""
    rows = np.zeros((monomials.size, 1))
    rows[monomials.locate(np.array([[0, 0], [1, 0], [0, 1]])), 0] = level, by_start, by_time
    return from_floats(backend, monomials, rows)


def shares(outputs, order, slope_order, given, box=(0.0, 0.0), backend=BINARY64):
    """The true mean of the first lane's |r| over its bound, and that bound over the peak's."""
    spaces = spaces_of(Shape((1, 1), order, (1, 1), slope_order), Aid.ADJOINTS)
    tape = compile_tape(outputs, "xy", ["g"], backend, step=ONE)
    given, truth = given_over(spaces.full, backend, *given), oracle(outputs)
    series = tape.expand(model_of(backend, spaces.flat, [[0.1, 0.2]]), given, spaces.slope)
    value, jacobian = tape.linearise(averaged=True)
    forcing, means = tape.remainder(np.array(box), None, spaces.adjoint), []
    for start in (-1.0, 1.0):
        for e in {tuple(np.multiply(box, signs)) for signs in ((1, 1), (1, -1))}:
            gaps = []
            for time in TIMES:
                (x, y), (g,) = value_at(series, start, time) + e, value_at(given, start, time)
                exact = truth({"x": mp.mpf(x), "y": mp.mpf(y), "g": mp.mpf(g)})
                linear = e @ value_at(jacobian, start, time).reshape(2, 2)
                gaps.append(abs(np.array(exact, float) - value_at(value, start, time) - linear))
            means.append(SHARES @ gaps)
    assert (np.max(means, axis=0) <= forcing.mean_bound() + 1e-15).all()
    mean = forcing.mean_bound()[0]
    return np.max(means, axis=0)[0] / mean, mean / forcing.bound()[0]


# In each, one relief is all there is, and the bound is nearly attained with it. The last number is
# about the most of the peak that may be left.
LONE = {
    "a product": (G * G, 1, (0, 0, 0.5), 0.34),
    "a sine": (graph.apply("sin", G), 2, (0, 0, 0.01), 0.26),
    "an exponential": (graph.apply("exp", G), 2, (0, 0, 0.01), 0.27),
    "a reciprocal": (ONE / G, 2, (1, 0, 0.01), 0.26),
    "the slope of a tanh": (graph.apply("tanh", G), 1, (0, 0, 0.01), None),
}


@pytest.mark.parametrize("backend", [BINARY64, ArbBackend(70)], ids=["binary64", "arb"])
@pytest.mark.parametrize("name", LONE)
def test_a_lone_relief_leaves_a_bound_that_is_nearly_attained(name, backend):
    output, order, given, left = LONE[name]
    attained, kept = shares([output, ZERO], order, 1, given, backend=backend)
    if left is None:
        # All but the rounding comes of the chain's square, whose mean is a third of its peak.
        assert attained > 0.2 and kept < 0.35
    else:
        assert attained > 0.85 and kept < left


@pytest.mark.parametrize(
    ("output", "slope_order"), [(X * G * G, 1), (X * (G * G * G), 2), (X * G, 0)]
)
def test_the_terms_that_a_jacobian_drops_have_a_relief(output, slope_order):
    attained, kept = shares(
        [output / graph.number(1000), ZERO], 8, slope_order, (0, 0, 0.5), box=(0.01, 0)
    )
    assert attained > 0.85 and kept < 1.05 / (slope_order + 2)


def test_terms_without_time_have_no_relief():
    attained, kept = shares([G * G, ZERO], 1, 1, (0, 0.5, 0))
    assert attained > 0.99 and kept > 1 - 1e-9


@pytest.mark.parametrize("activation", ["sin", "tanh", "softplus"])
def test_a_networks_mean_remainder_is_bounded_well_below_its_peak(activation):
    field = network(np.random.default_rng(3), activation) * Fraction(1, 8)
    attained, kept = shares([field], 4, 2, (0.1, 0.03, 0.2), box=(1e-6, 1e-6))
    assert attained > 1e-3 and kept < 0.4


def step_of(rate, order, halvings=0, averaged=True):
    """x' = rate and y' = x, from 0 at the step's middle, where g is the time."""
    spaces, zeros = spaces_of(Shape((1, 1), order, (1, 1), order)), np.zeros(2)
    tape = compile_tape([rate, X], "xy", ["g"], BINARY64, step=ONE)
    rest, given = (
        model_of(BINARY64, spaces.flat, [zeros]),
        given_over(spaces.full, BINARY64, 0, 0, 1),
    )
    options = halvings, AprioriKind.BOX, False, zeros, zeros, averaged
    return ValidatedStep(tape, rest, box_of(zeros), rest, given, spaces, spaces.flat, *options)


def test_a_step_adds_the_mean_of_its_forcing():
    """All of x' = t^2 is dropped. Then x = (t^3 + 1) / 3, and y = t^4 / 12 + t / 3 + 1 / 4."""
    step = step_of(G * G, 1)
    assert 2 / 3 <= step.errors.box()[0] < 0.667 and 2 / 3 <= step.errors.box()[1] < 0.667
    assert 2 / 3 <= step.box[0] < 0.7
    assert step_of(G * G, 1, averaged=False).errors.box()[0] >= 2
    # The relief is not shared out among parts.
    assert step_of(G * G, 1, halvings=1).errors.box()[0] >= 2


def test_the_series_offset_acts_by_its_mean():
    """x = (t^2 - 1) / 2 is past the order of the series, and y' = x."""
    step = step_of(G, 1)
    missed = abs(step.states.floats()[0, 1] + 2 / 3)
    assert 0.3 < missed <= step.errors.box()[1] < 1.01 * missed
    assert step.mean_offset[0] == pytest.approx(step.offset[0] / 3)


@pytest.mark.parametrize("given", [(1, 0.5, 0), (1, 0, 0.5), (0, 0.25, 0.5)])
def test_a_factor_with_few_terms_loses_none_of_them(given):
    attained, _ = shares([G * X, ZERO], 4, 1, given)
    assert 0.01 < attained <= 1
