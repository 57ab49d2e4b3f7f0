"""The fitted polynomials for tanh, alone and as an operation of a tape."""

import numpy as np
import pytest
from flint import fmpq_mat
from kernel_support import BINARY64, backends, derived, model_of, mp, polynomials, real
from numpy.polynomial import Polynomial

from rigor.kernels.rigorous.functions import Fitted
from rigor.kernels.rigorous.space import space
from rigor.model import graph
from rigor.proof import fits
from rigor.proof.compiler import compile_tape

X = graph.variable("x")
# tanh of x and of 1 - x.
LAYER = graph.apply("tanh", graph.affine([(fmpq_mat(2, 1, [1, -1]), X)], fmpq_mat(2, 1, [0, 1])))


def fit(low, high, deviation=0.0):
    low, high = np.atleast_1d(low, high)
    return fits.fit_tanh(low * 1.0, high * 1.0, np.full(len(low), deviation))


def test_the_table_keeps_its_stated_accuracy():
    table, middle = fits._table(), fits.SATURATION * fits.PER_UNIT
    for i in range(0, len(table), 7):
        assert abs(table[i] - mp.tanh(mp.mpf(i - middle) / fits.PER_UNIT)) <= 2.0**-52
    assert 1 - mp.tanh(fits.SATURATION) < 2.0**-56 and (table[0], table[-1]) == (-1, 1)


@pytest.mark.parametrize("deviation", [0, 100], ids=["curve", "line"])
def test_a_fit_holds_between_its_nodes(deviation):
    rng = np.random.default_rng(0)
    middles = rng.normal(size=200) * rng.choice([0.5, 3, 30], 200)
    radii = 10 ** rng.uniform(-3, 2, 200)
    centre, scale, terms, error, curvature = fit(middles - radii, middles + radii, deviation)
    for i, ends in enumerate(zip(middles - radii, middles + radii, strict=True)):
        u, q = np.linspace(*ends, 1001), Polynomial(terms[:, i])
        z = (u - centre[i]) * scale[i]
        assert abs(np.tanh(u) - q(z)).max() <= error[i]
        assert abs(q.deriv(2)(z)).max() * scale[i] ** 2 <= curvature[i]


@pytest.mark.parametrize(("deviation", "most"), [(0, 0.003), (100, 0.08)], ids=["curve", "line"])
def test_a_fit_is_close(deviation, most):
    assert fit(0, 1.5, deviation)[3][0] < 1.5 * most


def test_the_nodes_span_the_range():
    low = np.repeat([-3, 0, 5], 200) / fits.PER_UNIT
    high = low + np.tile(np.arange(200), 3) / fits.PER_UNIT
    centre, scale, *_ = fit(low, high)
    assert (np.maximum(high - centre, centre - low) * scale <= 1 + 1e-15).all()


@pytest.mark.parametrize("end", [2.0**30, np.inf, np.nan])
def test_a_range_without_ends_has_no_bound(end):
    assert fit([0, -end], [end, 0])[3].tolist() == [np.inf, np.inf]


def test_the_bounds_are_the_derived_ones():
    """No fit attains the terms for rounding and for the gaps between nodes. Here q = 3 z^4."""
    terms, scale = np.array([[0.0], [0], [0], [0], [3]]), 2.0
    values = 3 * fits.NODES[:, None] ** 4 + 2.0**-10
    _, error, curvature = fits._checked(terms, values, np.array([scale]))
    between, rounding, upward = 1 / (8 * 32**2), 2.0**-40 * (1 + 3), 1 + 2.0**-36
    second = 36 + between * 72 + rounding
    expected = 2.0**-10 + between * (0.77 / scale**2 + second) + rounding
    assert (error[0], curvature[0]) == derived((expected * upward, 4 * second * upward), rel=1e-15)


def attained(backend, rows, box, order, slope_order):
    """The largest share of the layer's remainder that is attained, and that remainder."""
    line, tape = space((1,), order), compile_tape([LAYER], "x", ["g"], backend)
    assert any(isinstance(operation, Fitted) for operation in tape.operations)
    state, given = model_of(backend, line, rows), model_of(backend, line, [0])
    *models, remainder = tape.evaluate(state, given, space((1,), slope_order), np.ones(1) * box)
    views, worst = [polynomials(model) for model in (state, *models)], 0
    for place in np.linspace(-1, 1, 17):
        (x,), value, slope = (np.array([*map(real, view((place,)))]) for view in views)
        for e in np.linspace(-box, box, 5):
            gaps = [mp.tanh(x + e), mp.tanh(1 - x - e)] - value - slope * e
            worst = max(worst, *(abs(gaps) / remainder))
    return worst, remainder.max()


@backends("binary64", "arb12")
@pytest.mark.parametrize(
    ("rows", "box", "order", "slope_order", "least"),
    [
        ([0.5, 1], 0, 4, 3, 0.6),
        ([0.5, 1], 0, 1, 1, 0.3),
        ([0.5], 1, 1, 1, 0.6),
        ([0.7, 0.4], 0.1, 4, 3, 0.6),
        ([0.5, 1], 0.05, 4, 0, 0.2),
        ([0.5, 1], 0.05, 4, 1, 0.2),
        ([1, 6], 0.5, 4, 2, 0.1),
        ([30, 1], 0.5, 2, 1, 0),
    ],
    ids=["fit", "truncation", "box", "curvature", "slope", "linear slope", "wide", "saturated"],
)
def test_a_fitted_layer_encloses_tanh(backend, rows, box, order, slope_order, least):
    share, remainder = attained(backend, rows, box, order, slope_order)
    assert least < share <= 1
    assert remainder < (3 if rows[-1] > 1 else 0.7)


def test_dynamics_use_no_fit_which_would_need_the_box_first():
    for step, used in ((None, True), (graph.number(1), False)):
        tape = compile_tape([LAYER], "xy", ["g"], BINARY64, step=step)
        assert any(isinstance(part, Fitted) for part in tape.operations) == used
