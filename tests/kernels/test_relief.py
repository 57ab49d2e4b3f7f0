"""An averaged step counts the terms that it drops by their mean, and still encloses the flow."""

from fractions import Fraction

import numpy as np
import pytest
from kernel_support import BINARY64, box_of, derived, model_of, mp, zonotope_of
from linear_flows import STEP, LinearField, value_at
from tapes import G, X, Y, network, oracle

from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.shapes import Aid, Shape, spaces_of
from rigor.kernels.rigorous.step import AprioriKind, ValidatedStep
from rigor.model import graph
from rigor.proof.compiler import compile_tape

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
    centre = model_of(backend, spaces.flat, [[0.1, 0.2]])
    series = tape.expand(centre, given, spaces.slope, averaged=True)
    value, jacobian = tape.linearise()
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


def test_an_averaged_steps_outline_holds_the_error_throughout():
    outline, sides = LinearField([-0.25]).step(box_of([1]), narrow=1, averaged=True).outline()
    assert outline.box()[0] == pytest.approx(np.exp(-0.25)) and 1 <= outline.box() + sides < 1.01


@pytest.mark.parametrize(("size", "spread"), [(0.0, 2), (0.01, 2.05), (0.09, 2.45), (0.11, 2.11)])
def test_a_tangents_high_degrees_are_measured_on_the_box_while_that_adds_little(size, spread):
    """e is s (3, 2). The tangent is (0, 1) + size tau^2 (1, -1), whose last term is `size` on the
    zonotope, and five times that on its box."""
    field = LinearField([[0, 0, 0, 0]])
    field.step(zonotope_of(np.array([[3.0, 2.0]])), narrow=1, averaged=True)
    tape = compile_tape([Y + (X - Y) * G], "xy", "g", BINARY64)
    given = model_of(BINARY64, STEP, [0, 0, 0, size])
    tape.evaluate(field.zero, given, STEP, np.full(2, 9.0), field.apriori)
    assert tape.spread()[0] == derived(spread + 2.0**-8 * (2 + 5 * size))


THIN = zonotope_of(np.array([[3.0, 2.0]]))
# The error's field and start, and the most that e_x - e_y can be at time t.
MOVING = {
    "a thin error that grows": (
        {"jacobian": [[0.25, 0, 0, -0.25]]},
        THIN,
        lambda t: 3 * np.exp((t + 1) / 4) - 2 * np.exp(-(t + 1) / 4),
    ),
    "a thin error that stands": ({"jacobian": [[0, 0, 0, 0]]}, THIN, lambda t: 1 + 0 * t),
    "a forced error": ({"jacobian": [[0, 0, 0, 0]], "box": 0.5}, None, lambda t: t + 1),
}


@pytest.mark.parametrize("backend", [BINARY64, ArbBackend(70)], ids=["binary64", "arb"])
@pytest.mark.parametrize("output", [(X - Y) * (G * G), (X - Y) * G * G], ids=["slope", "product"])
@pytest.mark.parametrize("name", MOVING)
def test_what_a_jacobian_drops_is_measured_on_the_zonotope(name, output, backend):
    """The Jacobian is g^2 (1, -1), with g = tau / 32, and all of it is dropped."""
    options, errors, most = MOVING[name]
    field = LinearField(**options)
    field.step(errors, narrow=1, averaged=True)
    spaces = spaces_of(Shape((1, 1), 8, (1, 1), 1), Aid.ADJOINTS)
    tape = compile_tape([output, ZERO], "xy", ["g"], backend, step=ONE)
    given = given_over(spaces.full, backend, 0, 0, 1 / 32)
    tape.expand(model_of(backend, spaces.flat, [[0, 0]]), given, spaces.slope, averaged=True)
    assert not tape.linearise()[1].floats().any()
    forcing = tape.remainder(np.full(2, 9.0), field.apriori, spaces.adjoint)
    peak = most(1.0) / 32**2
    assert peak <= forcing.bound()[0] < 1.55 * peak
    assert SHARES @ (most(TIMES) * (TIMES / 32) ** 2) <= forcing.mean_bound()[0]
    assert forcing.mean_bound()[0] == derived(forcing.bound()[0] / 3)


def test_the_free_motions_drift_acts_by_its_mean():
    """y = tau x, and z' = xi tau y, so z ends at 2 xi x / 3."""
    rows = np.zeros((6, 3, 3))
    rows[0, 0, 1] = rows[4, 1, 2] = 1
    field, errors = LinearField(rows.reshape(6, 9)), zonotope_of(np.array([[1.0, -1.0, 0.0]]))
    assert field.step(errors, averaged=True).errors.box()[2] == derived(1)
    assert field.step(errors).errors.box()[2] == derived(2)
