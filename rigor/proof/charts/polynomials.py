"""Changes of basis, derivatives and composition of Taylor models, and exact changes of frame.

A model in *Chebyshev form* holds the coefficients of products of Chebyshev polynomials in place of
monomials. Those too lie in [-1, 1], so sums, `into`, `magnitudes` and `Zonotope.image` hold for it
unchanged. Its `magnitudes` are far closer to the truth. Products and `ranges` do not hold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from math import comb
from operator import add

import numpy as np
from flint import arb, arb_mat

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.model import Matrix, Model, from_balls, from_floats, join
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import Map, Space, cached_with_spaces, space
from rigor.kernels.rigorous.tape import MAX_COEFFICIENTS
from rigor.kernels.rigorous.zonotope import Zonotope
from rigor.proof.slabs import Floats

# A frame is inverted with this many bits more than the arithmetic has.
INVERSE_BITS = 128
# A sum over more monomials would be too long for its rounding to be bounded.
MAX_MERGED = 30_000


class LinearMap:
    """Takes a row vector v to v M, for a matrix M that lies in these rows of balls."""

    def __init__(self, backend: Backend, rows: Sequence[Sequence[arb]]) -> None:
        self.backend, self.rows = backend, rows
        self.entries = [entry for row in rows for entry in row]

    def of_model(self, model: Model, first: int = 0) -> Model:
        """Its lanes are the entries of v from `first` on. The other entries are 0."""
        width = len(self.rows[0])
        entries = self.entries[first * width : (first + model.lanes) * width]
        return model.transform(Matrix(self.backend, model.lanes, width, entries))

    def of_errors(self, errors: Zonotope) -> Zonotope:
        return errors.image(from_balls(self.backend, space((), 0), [self.entries]))


def there_and_back(backend: Backend, rows: Sequence[Sequence[float]]) -> tuple[LinearMap, ...]:
    """A square matrix and its inverse, or EnclosureError."""
    balls = [list(map(arb, row)) for row in rows]
    try:
        with WorkingPrecision(backend.precision + INVERSE_BITS):
            inverse = arb_mat(balls).inv().tolist()
    except ZeroDivisionError:
        raise EnclosureError("a chart's frame is singular") from None
    return LinearMap(backend, balls), LinearMap(backend, inverse)


def affine(backend: Backend, centre: Sequence[float], rows: Floats) -> Model:
    """centre + the sum of variable i times row i. There is one more variable, for time."""
    linear = space((1,) * len(rows) + (0,), 1)
    terms = np.vstack([centre, linear.exponents[1:, :-1] @ rows])
    return from_floats(backend, linear, terms)


@cached_with_spaces
def along_axis(monomials: Space, axis: int, table: Callable[[int], Floats]) -> Map:
    """Sends power p of one variable to the sum over j of table(size)[p, j] times its power j."""
    powers = monomials.exponents[:, axis]
    weights = table(size := int(powers.max()) + 1)[powers]
    columns, new = np.nonzero((weights != 0) | (powers[:, None] == np.arange(size)))
    exponents = monomials.exponents[columns]
    exponents[:, axis] = new
    # Binomial coefficients fit 53 bits up to the 56th power.
    return Map(monomials, monomials, exponents, columns, weights[columns, new], exact=size <= 57)


def _powers_in_chebyshev(size: int) -> Floats:
    """With x = cos a, x^p = 2^-p times the sum over i of C(p, i) cos((p - 2i) a)."""
    table = np.zeros((size, size))
    for p in range(size):
        for i in range(p // 2 + 1):
            table[p, p - 2 * i] = comb(p, i) * (1 + (2 * i < p)) / (1 << p)
    return table


def on_every_axis(model: Model, table: Callable[[int], Floats]) -> Model:
    """For a table that leaves powers 0 and 1 as they are."""
    for axis, weight in enumerate(model.space.weights):
        if 0 < 2 * weight <= model.space.order:
            model = model.remap(along_axis(model.space, axis, table))
    return model


def chebyshev(model: Model) -> Model:
    """The same functions, in Chebyshev form."""
    return on_every_axis(model, _powers_in_chebyshev)


def constant(model: Model) -> Model:
    """With all but its constant term in its error."""
    return model.into(space((0,) * len(model.space.weights), 0))


def _derivative(size: int) -> Floats:
    return np.diag(np.arange(1.0, size), -1)


def derivatives(polynomial: Model, axes: range) -> Model:
    """As [axis][lane], for a model without an error."""
    return join([polynomial.remap(along_axis(polynomial.space, a, _derivative)) for a in axes])


class Substitution:
    """Evaluates polynomials at `arguments`, which have a lane for each variable but time.

    The polynomials and the results may have time as a variable. The arguments do not.
    """

    def __init__(self, monomials: Space, arguments: Model, target: Space) -> None:
        time = len(monomials.weights) - 1
        flat, inner = monomials.without(time), target.without(len(target.weights) - 1)
        if monomials.size > MAX_MERGED:
            raise EnclosureError(f"it is over the limit of {MAX_MERGED:,} merged monomials")
        if flat.size * inner.size > MAX_COEFFICIENTS:
            raise EnclosureError(f"it is over the limit of {MAX_COEFFICIENTS:,} coefficients")
        self.monomials, self.target, arguments = monomials, target, arguments.into(inner)
        exponents = monomials.exponents.copy()
        self._in_time, exponents[:, time] = exponents[:, time].copy(), 0
        self._rows, self._size = flat.locate(exponents), flat.size
        powers = from_floats(arguments.backend, inner, np.eye(inner.size, 1))
        self._powers = [([0], powers)]
        for rows, parents, axes in _by_degree(flat):
            powers = powers.take(parents) * arguments.take(axes)
            self._powers.append((rows, powers))

    def of(self, terms: Floats) -> Model:
        """Encloses the polynomials with exactly these terms."""
        backend, width, parts = self._powers[0][1].backend, terms.shape[1], []
        table = np.zeros((self._in_time.max() + 1, self._size, width))
        table[self._in_time, self._rows] = terms
        for power, own in enumerate(table):
            products = (
                values.transform(Matrix(backend, len(rows), width, own[rows].ravel().tolist()))
                for rows, values in self._powers
            )
            part = reduce(add, products)
            parts.append(part.remap(_times_time(part.space, self.target, power)))
        total: Model = reduce(add, parts)
        return total


@cached_with_spaces
def _times_time(source: Space, target: Space, power: int) -> Map:
    exponents = source.exponents.copy()
    exponents[:, -1] = power
    return Map(source, target, exponents)


@cached_with_spaces
def _by_degree(monomials: Space) -> list[tuple[list[int], list[int], list[int]]]:
    """For each plain degree from 1: its monomials. Each is one of the degree before, which is
    given by its place there, times a variable."""
    degrees, levels, before = monomials.exponents.sum(axis=1), [], np.array([0])
    for degree in range(1, int(degrees.max()) + 1):
        exponents = monomials.exponents[rows := np.flatnonzero(degrees == degree)]
        axes = (exponents > 0).argmax(axis=1)
        exponents[np.arange(len(rows)), axes] -= 1
        parents = np.searchsorted(before, monomials.locate(exponents))
        levels.append((rows.tolist(), parents.tolist(), axes.tolist()))
        before = rows
    return levels
