"""Zonotopes, against support functions and exact linear flows."""

import math
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import (
    BINARY64,
    backends,
    corners,
    derived,
    gamma,
    model_of,
    points,
    polynomials,
    random_model,
)
from scipy.integrate import solve_ivp

from cython_ext.space import space
from cython_ext.zonotope import origin
from rigor.errors import EnclosureError

POINT = space((), 0)
# One variable for the start, and then time. Its monomials are 1, t, x, t^2, x t and x^2.
STEP = space((1, 1), 2)
exact = np.vectorize(Fraction, otypes=[object])


def box_of(radii, backend=BINARY64):
    return origin(backend, len(radii)).widened(np.array(radii, float))


def random_zonotope(rng, size, rounds, backend=BINARY64):
    zonotope = box_of(rng.random(size), backend)
    for _ in range(rounds):
        matrix = random_model(rng, backend, POINT, size * size)
        zonotope = zonotope.image(matrix, rng.random(size) * 10 ** rng.uniform(-3, 0))
    return zonotope


def directions(rng, size):
    return np.vstack([np.eye(size), rng.normal(size=(12, size))])


def normals(zonotope):
    """A plane zonotope contains a symmetric set if it does so along these."""
    return zonotope.rows()[:, ::-1] * [1, -1]


def support(generators, along):
    return abs(generators @ along.T).sum(axis=0)


def test_a_box_and_its_bounds():
    zonotope = box_of([1, 2]).widened(np.array([0.5, 0.25]))
    assert (zonotope.size, zonotope.count) == (2, 2)
    assert zonotope.rows().ravel() == derived([1.5, 0, 0, 2.25])
    turned = zonotope.image(model_of(BINARY64, POINT, [[1, -1, 1, 2]]), np.array([1.0, 0]))
    assert turned.box() == derived([4.75, 6])
    assert (turned.box() >= support(exact(turned.rows()), exact(np.eye(2)))).all()
    assert not origin(BINARY64, 3).rows().any()


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("keep", [1, 2, 6, 11])
def test_reduction_encloses(size, keep):
    rng = np.random.default_rng([size, keep])
    for _ in range(3):
        zonotope = random_zonotope(rng, size, rounds=-(-14 // size))
        reduced = zonotope.reduced(keep)
        along = exact(normals(reduced) if size == 2 else directions(rng, size))
        before, after = (support(exact(z.rows()), along) for z in (zonotope, reduced))
        assert reduced.count == keep + size
        assert (before <= after).all()
        assert (reduced.box() <= (2 if keep > size else 4) * zonotope.box()).all()


def test_parallel_generators_merge_at_the_cost_of_rounding():
    identity, zonotope = model_of(BINARY64, POINT, [[1]]), box_of([1])
    for remainder in (0.5, 0.25, 0):
        zonotope = zonotope.image(identity, np.array([remainder], float))
    (merged,), (box,) = zonotope.reduced(1).rows()
    assert merged == derived(1.75)
    assert 1 <= (box - zonotope.rows()[-1, 0]) / (gamma(1 + 2) * 1.75) <= 1.3
    assert zonotope.reduced(3) is zonotope


def test_reduction_keeps_a_thin_zonotope_thin():
    rng = np.random.default_rng(1)
    squash = model_of(BINARY64, POINT, [[1, 1, 1e-6, -1e-6]])
    thin = random_zonotope(rng, 2, rounds=8).image(squash, np.zeros(2))
    across = np.array([[1.0, -1]])
    assert support(thin.reduced(8).rows(), across) < 2 * support(thin.rows(), across)


@backends("binary64", "portable", "arb3", "arb128")
@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_image_encloses(backend, size):
    rng, monomials = np.random.default_rng(size), space((1, 2), 2)
    zonotope, along = random_zonotope(rng, size, 3, backend), exact(directions(rng, size))
    factor = random_model(rng, backend, monomials, size * size, 0.01)
    matrix, remainder = factor * factor, rng.random(size) / 10
    image = zonotope.image(matrix, remainder)
    bound, generators = support(exact(image.rows()), along), exact(zonotope.rows())
    for point in points(rng, 2, inner=1):
        for signs in rng.choice([-1, 1], (3, size * size)):
            entries = polynomials(matrix)(point) + exact(signs * matrix.errors())
            reached = support(generators @ entries.reshape(size, size), along)
            assert (reached + abs(along) @ exact(remainder) <= bound).all()
    coarse = zonotope.box() @ matrix.magnitudes().reshape(size, size) + remainder
    assert (image.box() <= coarse * (1 + 1e-9)).all()


def test_the_terms_of_an_image_are_attained_and_its_rounding_is_the_derived_one():
    image = box_of([2]).image(model_of(BINARY64, STEP, [3, 1, -0.5], 0.25), np.array([0.125]))
    assert image.rows().ravel() == derived([6, 2 * (1.5 + 0.25) + 0.125])
    image = box_of([2]).image(model_of(BINARY64, POINT, [3]), np.zeros(1))
    assert image.rows()[1, 0] == derived(gamma(1 + 2) * 6)


def flow(zonotope, jacobian, forcing=0.0, offset=0.0, lead=None, halvings=0):
    zero = np.zeros(zonotope.size)
    lead = model_of(jacobian.backend, STEP, [zero]) if lead is None else lead
    return zonotope.flow(lead, jacobian, zero + forcing, zero + offset, halvings)


@backends("binary64", "arb128")
@pytest.mark.parametrize("halvings", [0, 2])
@pytest.mark.parametrize("rate", [0, 0.25, 1])
def test_scalar_growth_is_attained(backend, rate, halvings):
    gain = math.exp(2 * rate)
    spread = math.expm1(2 * rate) / rate if rate else 2
    jacobian, nothing = model_of(backend, STEP, [rate]), box_of([0], backend)
    cases = [
        ({"zonotope": box_of([3], backend)}, 3 * gain, 0),
        ({"zonotope": nothing, "forcing": 0.5}, 0.5 * spread, 0),
        ({"zonotope": nothing, "lead": model_of(backend, STEP, [0], 0.5)}, 0.5 * gain, 0),
        ({"zonotope": nothing, "offset": 0.5, "forcing": 1}, 0.5 * (gain - 1) + spread, 0.5),
    ]
    for options, end, offset in cases:
        _, errors, tube = flow(jacobian=jacobian, halvings=halvings, **options)
        assert end <= errors.box()[0] <= end * (1 + 1e-6)
        assert end + offset <= tube[0] <= (end + offset) * (1 + 1e-6)
    lead, errors, _ = flow(nothing, jacobian, lead=model_of(backend, STEP, [1, 0, 2]))
    assert lead.floats()[:3, 0] == derived([gain, 0, 2 * gain])
    assert abs(lead.floats().sum() - 3 * gain) <= errors.box()[0] + lead.errors()[0] < 1e-5


@pytest.mark.parametrize(
    ("rows", "error"), [([0], 1e-4), ([0, 0, 1e-4], 0), ([0, 0, 0, 0, 0, 1e-4], 0)]
)
def test_an_uncertain_rate_is_attained(rows, error):
    jacobian, gain = model_of(BINARY64, STEP, rows, error), math.expm1(2e-4)
    _, errors, tube = flow(box_of([1]), jacobian)
    assert gain <= errors.box()[0] - 1 <= 1.01 * gain
    assert gain <= tube[0] - 1 <= 1.01 * gain
    assert gain <= flow(box_of([0]), jacobian, offset=1)[1].box()[0] <= 1.01 * gain


def test_what_averages_out_in_time_costs_only_its_square():
    for rows, mean in (([0, 1e-4], 0), ([0, 0, 0, 0, 1e-4], 0), ([0, 0, 0, 1e-4], 1e-4 / 3)):
        _, errors, tube = flow(box_of([1]), model_of(BINARY64, STEP, rows))
        assert math.exp(2 * mean) <= errors.box()[0] <= math.exp(2 * mean) + 1e-7
        assert tube[0] >= 1 + 0.5e-4


def spread_twin(rate, push):
    """The integral of push exp(s rate) over [0, 2], as 14 terms and a tail, and that tail."""
    terms = [2 * push * (2 * rate) ** k / math.factorial(k + 1) for k in range(15)]
    return sum(terms[:14]) + 16 * terms[14], 16 * terms[14]


@pytest.mark.parametrize(
    ("constant", "in_time", "in_start", "error", "forcing"),
    [(-0.25, 0.125, 0.0625, 0.03125, 0.5), (2.0**-4, 0, 0, 0, 0), (-1.5, 0, 0, 0, 0)],
    ids=["variation", "rounding", "series"],
)
def test_a_step_adds_the_derived_box(constant, in_time, in_start, error, forcing):
    """No flow attains these terms, so this follows the derivation for one state with |e| <= 1."""
    norm = abs(constant) + in_time + in_start
    fuzz = error + gamma(1 + STEP.size + 2) * norm
    bound = norm + fuzz
    drift, _ = spread_twin(bound, forcing + bound)
    push = forcing + fuzz + in_start + drift * (fuzz + in_time + in_start) + in_time * bound
    growth, tail = spread_twin(bound, bound)
    box = spread_twin(bound, push)[0] + tail + gamma(15 * 5) * (1 + growth)
    jacobian = model_of(BINARY64, STEP, [constant, in_time, in_start], error)
    _, errors, tube = flow(box_of([1]), jacobian, forcing)
    assert (errors.rows()[-1, 0], tube[0]) == derived((box, 1 + drift))
    assert abs(errors.rows()[0, 0] - math.exp(2 * constant)) <= box + 1e-10


@backends("binary64", "arb12")
@pytest.mark.parametrize("halvings", [0, 1, 3])
@pytest.mark.parametrize("size", [2, 3])
def test_a_flow_encloses_linear_flows(backend, size, halvings):
    rng = np.random.default_rng([size, halvings])
    zonotope, along = random_zonotope(rng, size, 1, backend), directions(rng, size)
    coefficients = 0.3 * random_model(rng, BINARY64, STEP, size * size, decay=0.1).floats()
    jacobian = model_of(backend, STEP, coefficients, 1e-3)
    lead = random_model(rng, backend, STEP.without(1), size, 0.01)
    forcing, offset = rng.random((2, size)) / 20
    moved, errors, tube = flow(zonotope, jacobian, forcing, offset, lead, halvings)
    bound = support(errors.rows(), along) + abs(along) @ moved.errors()
    times, worst = np.linspace(-1, 1, 9), 0
    for x in (-1, 0, 1):
        fuzz = 1e-3 * rng.choice([-1, 1], size * size)
        first, last = (np.array(polynomials(model)((x, 0)), float) for model in (lead, moved))

        def rates(t, rows, x=x, fuzz=fuzz):
            """The fundamental matrix, and the responses to each entry of d and of r."""
            entries = np.prod([x, t] ** STEP.exponents, axis=1) @ coefficients + fuzz
            matrix = entries.reshape(size, size)
            inputs = np.vstack([0 * matrix, offset[:, None] * matrix, np.diag(forcing)])
            return (rows.reshape(-1, size) @ matrix + inputs).ravel()

        start = np.eye(3 * size, size).ravel()
        path = solve_ivp(rates, (-1, 1), start, "DOP853", times, rtol=1e-11, atol=1e-13).y.T
        for rows in path.reshape(len(times), -1, size):
            starts = np.vstack([zonotope.rows(), 0.01 * np.eye(size)])
            generators = np.vstack([starts @ rows[:size], rows[size:]])
            assert (abs(first @ rows[:size]) + abs(generators).sum(axis=0) <= tube).all()
        reached = abs(along @ (first @ rows[:size] - last)) + support(generators, along)
        worst = max(worst, *(reached / bound))
    assert 0.5 < worst <= 1


def test_the_tube_of_a_decaying_error_covers_its_start():
    _, errors, tube = flow(box_of([1]), model_of(BINARY64, STEP, [-1]), halvings=3)
    assert errors.box()[0] < 0.14 and 1 <= tube[0] < 1.3


def test_a_rotation_does_not_wrap():
    zonotope, turn = box_of([1, 0.1]), model_of(BINARY64, STEP, [[0, 0.25, -0.25, 0]])
    for _ in range(100):
        zonotope = flow(zonotope, turn)[1].reduced(6)
    cosine, sine = math.cos(50), math.sin(50)
    truth = (np.array(corners(2)) * [1, 0.1] @ [[cosine, sine], [-sine, cosine]]).max(axis=0)
    assert (truth <= zonotope.box()).all() and (zonotope.box() <= truth + 1e-6).all()


def test_a_state_whose_rate_is_known_exactly():
    _, errors, _ = flow(box_of([1, 1]), model_of(BINARY64, STEP, [[0, 0, 0.5, 0]]))
    assert errors.box() == derived([2, 1])


@pytest.mark.parametrize("rate", [7, 50, math.inf, math.nan])
def test_growth_beyond_the_series_is_refused(rate):
    with pytest.raises(EnclosureError, match="too fast"):
        flow(box_of([1]), model_of(BINARY64, STEP, [rate]))


def test_a_lead_that_is_not_finite_is_refused():
    zero, lead = model_of(BINARY64, STEP, [0]), model_of(BINARY64, STEP, [math.nan])
    with pytest.raises(EnclosureError, match="not finite"):
        flow(box_of([1]), zero, lead=lead)
