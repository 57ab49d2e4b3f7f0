"""Exact views of the kernels' objects, for the tests of the arithmetic."""

import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.backend import Backend, instruction_sets
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.zonotope import from_rows

# A context of its own, so that other tests keep their precision.
mp = mpmath.mp.clone()
mp.prec = 500

BINARY64 = Backend()
BACKENDS = {
    **{name: Backend(name) for name in instruction_sets()},
    **{f"arb{bits}": ArbBackend(bits) for bits in (3, 12, 64, 128)},
    **{f"unlinked{bits}": ArbBackend(bits, linked=False) for bits in (3, 64)},
}
every_backend = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)


def backends(*names):
    chosen = {name: BINARY64 if name == "binary64" else BACKENDS[name] for name in names}
    return pytest.mark.parametrize("backend", chosen.values(), ids=chosen)


def gamma(operations):
    return (operations + 1) * 2.0**-53


def derived(value, rel=1e-7):
    """For terms that no input attains, such as rounding: the bound must be the derived one."""
    return pytest.approx(value, rel=rel, abs=0)


def real(value):
    if isinstance(value, Fraction):
        return mp.mpf(value.numerator) / value.denominator
    return mp.mpf(value)


def fraction(ball):
    mantissa, exponent = ball.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def model_of(backend, monomials, rows, errors=None):
    """The model whose first rows of coefficients are these, as [monomial][lane]."""
    rows = np.array(rows, float).reshape(len(rows), -1)[: monomials.size]
    coefficients = np.zeros((monomials.size, rows.shape[1]))
    coefficients[: len(rows)] = rows
    model = from_floats(backend, monomials, coefficients)
    return model if errors is None else model.widened(np.zeros(model.lanes) + errors)


def random_model(rng, backend, monomials, lanes, errors=None, decay=0.5):
    sizes = decay ** monomials.degrees[:, None]
    return model_of(backend, monomials, rng.uniform(-1, 1, (monomials.size, lanes)) * sizes, errors)


def polynomials(model):
    """A function from a point to the exact value of each lane's polynomial."""
    exponents = model.space.exponents.tolist()
    lanes = [[fraction(model.ball(k, i)) for k in range(model.rows)] for i in range(model.lanes)]

    def at(point):
        powers = [math.prod(x**n for x, n in zip(point, row, strict=True)) for row in exponents]
        return [sum(c * p for c, p in zip(lane, powers, strict=True)) for lane in lanes]

    return at


def corners(count):
    return list(itertools.product((-1, 1), repeat=count))


def points(rng, count, inner=2):
    """The corners of [-1, 1]^count, and some points inside."""
    inside = rng.integers(-63, 64, (inner, count)).tolist()
    return corners(count) + [tuple(Fraction(n, 64) for n in row) for row in inside]


def assert_encloses(model, truth, samples):
    errors, at = model.errors(), polynomials(model)
    assert np.isfinite(model.magnitudes()).all()
    for point in samples:
        for exact, value, error in zip(truth(point), at(point), errors, strict=True):
            assert abs(exact - value) <= Fraction(error), point


exact = np.vectorize(Fraction, otypes=[object])


def zonotope_of(generators, box=0.0, backend=BINARY64):
    """With exactly these generators, as [generator][entry], and this box."""
    generators = np.array(generators, float)
    sides = np.zeros(generators.shape[1]) + box
    return from_rows(backend, np.vstack([generators, np.diag(sides)]))


def box_of(radii, backend=BINARY64):
    return zonotope_of(np.zeros((0, len(radii))), np.array(radii, float), backend)


def support(generators, along):
    """How far a zonotope reaches along each row."""
    return abs(generators @ along.T).sum(axis=0)


def directions(rng, size):
    return np.vstack([np.eye(size), rng.normal(size=(12, size))])
