"""Zonotopes, against exact support functions."""

import numpy as np
import pytest
from kernel_support import (
    BINARY64,
    backends,
    box_of,
    derived,
    directions,
    exact,
    gamma,
    model_of,
    points,
    polynomials,
    random_model,
    support,
    zonotope_of,
)

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.step import thinned
from rigor.kernels.rigorous.zonotope import from_rows, origin

POINT, PLANE = space((), 0), space((1, 1), 2)


def random_zonotope(rng, size, rounds, backend=BINARY64):
    zonotope = box_of(rng.random(size), backend)
    for _ in range(rounds):
        matrix = random_model(rng, backend, POINT, size * size)
        zonotope = zonotope.image(matrix).widened(rng.random(size) * 10 ** rng.uniform(-3, 0))
    return zonotope


def assert_contains(outer, inner, rng):
    """A plane zonotope contains a symmetric set if it does so along the normals of its sides."""
    along = outer.rows()[:, ::-1] * [1, -1] if outer.size == 2 else directions(rng, outer.size)
    before, after = (support(exact(z.rows()), exact(along)) for z in (inner, outer))
    assert (before <= after).all()


def test_a_box_and_its_bounds():
    zonotope = box_of([1, 2]).widened(np.array([0.5, 0.25]))
    assert (zonotope.size, zonotope.count) == (2, 0)
    assert zonotope.rows().ravel() == derived([1.5, 0, 0, 2.25])
    turned = zonotope.image(model_of(BINARY64, POINT, [[1, -1, 1, 2]])).widened(np.array([1.0, 0]))
    assert turned.box() == derived([4.75, 6])
    assert (turned.box() >= support(exact(turned.rows()), exact(np.eye(2)))).all()
    assert not origin(BINARY64, 3).rows().any()


def test_a_sum_keeps_the_generators_and_the_boxes_of_both():
    total = zonotope_of([[1, 2]], [0.5, 0.25]) + zonotope_of([[3, -4]], [1, 2])
    assert total.rows().ravel() == derived([1, 2, 3, -4, 1.5, 0, 0, 2.25])
    assert (from_rows(BINARY64, total.rows()).rows() == total.rows()).all()


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("keep", [0, 1, 2, 6, 11])
def test_reduction_encloses(size, keep):
    rng = np.random.default_rng([size, keep])
    for metric in (None, None, np.diag(10.0 ** -np.arange(size))):
        zonotope = random_zonotope(rng, size, rounds=-(-14 // size) + 1)
        reduced = zonotope.reduced(keep, metric)
        assert reduced.count <= keep + size < zonotope.count
        assert_contains(reduced, zonotope, rng)
        assert (reduced.box() <= (2 if keep > size else 5) * zonotope.box()).all()


@pytest.mark.parametrize("size", [2, 3, 6, 12])
def test_reduction_follows_the_principal_axes_of_a_metric(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size))
    metric = root @ root.T
    reduced = zonotope_of(rng.normal(size=(40, size))).reduced(0, metric.tolist())
    axes = reduced.rows()[: reduced.count]
    form = axes @ metric @ axes.T
    assert reduced.count == size
    assert abs(form - np.diag(form.diagonal())).max() < 1e-12 * form.max()


AWKWARD = {
    "all zero": np.zeros((9, 2)),
    "one line": np.outer(np.arange(-4, 5), [1 / 3, 0.7]),
    "thinner than the merger sees": np.column_stack([np.ones(9), 1 + 1e-14 * np.arange(9)]),
    "far apart in scale": np.random.default_rng(0).normal(size=(9, 2)) * [1e150, 1e-150],
    "near underflow": np.random.default_rng(0).normal(size=(9, 2)) * 1e-310,
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("keep", [0, 3])
def test_reduction_rests_on_no_guess(name, keep):
    zonotope = zonotope_of(AWKWARD[name])
    for metric in (None, np.full((2, 2), np.nan), -np.eye(2)):
        reduced = zonotope.reduced(keep, metric)
        assert_contains(reduced, zonotope, None)
        assert (reduced.box() <= 3 * zonotope.box() + 1e-80).all()


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_reduction_never_hides_a_generator_that_is_not_finite(entry):
    for place in range(6):
        rows = np.random.default_rng(place).normal(size=(6, 2))
        rows[place, 1] = entry
        assert not np.isfinite(zonotope_of(rows).reduced(2).box()[1])


def test_parallel_generators_merge_at_the_cost_of_rounding():
    zonotope = zonotope_of([[1], [0.5], [-0.25]])
    reduced = zonotope.reduced(1)
    assert abs(reduced.rows()[:-1]).sum() == derived(1.75)
    assert 1 <= reduced.rows()[-1, 0] / (gamma(2 + 2) * 1.75) <= 1.3
    assert zonotope.reduced(2) is zonotope


def test_reduction_keeps_a_thin_zonotope_thin():
    rng = np.random.default_rng(1)
    squash = model_of(BINARY64, POINT, [[1, 1, 1e-6, -1e-6]])
    thin = random_zonotope(rng, 2, rounds=8).image(squash)
    across = np.array([[1.0, -1]])
    assert support(thin.reduced(8).rows(), across) < 2 * support(thin.rows(), across)


def test_thinning_keeps_more_when_it_is_generous():
    rng = np.random.default_rng(2)
    zonotope = zonotope_of(rng.normal(size=(170, 2)))
    few, many = (thinned(zonotope, generous) for generous in (False, True))
    assert few.count < many.count < zonotope.count and thinned(few, False) is few
    assert_contains(few, zonotope, rng)
    for reduced in (few, many):
        assert (reduced.box() <= 1.1 * zonotope.box()).all()


@backends("binary64", "portable", "arb3", "arb128")
@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_image_encloses(backend, size):
    rng, monomials = np.random.default_rng(size), space((1, 2), 2)
    zonotope, along = random_zonotope(rng, size, 5, backend), exact(directions(rng, size))
    factor = random_model(rng, backend, monomials, size * size, 0.01)
    matrix = factor * factor
    image = zonotope.image(matrix)
    bound, generators = support(exact(image.rows()), along), exact(zonotope.rows())
    for point in points(rng, 2, inner=1):
        entries = polynomials(matrix)(point) + exact(rng.choice([-1, 1], size**2) * matrix.errors())
        assert (support(generators @ entries.reshape(size, size), along) <= bound).all()
    coarse = zonotope.box() @ matrix.magnitudes().reshape(size, size)
    assert (image.box() <= coarse * (1 + 1e-9)).all()


def test_the_terms_of_an_image_are_attained():
    matrix = model_of(BINARY64, PLANE, [3, 1, -0.5], 0.25)
    assert box_of([2]).image(matrix).rows().ravel() == derived([6, 2 * 1.75])
    many = zonotope_of(np.full((25, 1), 0.08)).image(matrix)
    assert (many.box()[0], many.rows()[-1, 0]) == derived((2 * 4.75, 2 * 1.75))


def test_the_rounding_of_an_image_is_the_derived_one():
    """The products, and the matrix's coefficients as doubles."""
    image = box_of([2]).image(model_of(BINARY64, POINT, [3]))
    assert image.rows()[1, 0] == derived(2 * gamma(1) * 6)
    # The generator's image under the term in time cancels, and leaves only its rounding.
    image = zonotope_of([[1, 1]]).image(model_of(BINARY64, PLANE, [[0] * 4, [3, 0, -3, 0]]))
    assert image.rows()[-2, 0] == derived((gamma(2) + gamma(1)) * 6)


def test_misfits_are_refused():
    zonotope = box_of([1, 1])
    for misfit in (
        lambda: zonotope + box_of([1]),
        lambda: zonotope.widened(np.ones(3)),
        lambda: zonotope.image(model_of(BINARY64, POINT, [[1, 1]])),
        lambda: from_rows(BINARY64, np.ones((1, 2))),
        lambda: zonotope_of(np.ones((9, 2))).reduced(-1),
    ):
        with pytest.raises(ValueError):
            misfit()
    with pytest.raises(EnclosureError, match="too many generators"):
        zonotope_of(np.ones((60_001, 1)))
