"""The compiled readings that steer the search, against plain NumPy."""

import numpy as np
import pytest
from kernel_support import BINARY64, box_of, model_of, random_model, zonotope_of
from linear_flows import STEP, LinearField

from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.space import space
from rigor.kernels.steering import measures
from rigor.kernels.steering.terms import Spectrum, terms_of

MONOMIALS = space((1, 2, 1), 6)


def test_the_growth_rate_is_twice_a_spectral_radius():
    rows = np.random.default_rng(0).normal(0, 0.1, (6, 9))
    sizes = (abs(rows[0]) + 0.2 * abs(rows[1:]).sum(axis=0)).reshape(3, 3)
    radius = abs(np.linalg.eigvals(sizes)).max()
    assert measures.growth_rate(LinearField(rows).step(), 0.2) == pytest.approx(2 * radius, 1e-3)
    assert measures.growth_rate(LinearField([[0, 9, -0.01, 0]]).step(), 0) == pytest.approx(
        0.6, 1e-3
    )
    assert measures.growth_rate(LinearField([[0, 0, 1, 0]]).step(), 0.2) == 0


def test_a_slanted_zonotope_is_thinner_than_its_box():
    errors = zonotope_of(np.array([[4.0, 40.0], [0.1, -1.0]]), 0.01)
    rows = errors.rows() / errors.box()
    narrowing = np.sqrt(np.linalg.inv(rows.T @ rows).diagonal() * (rows**2).sum(axis=0))
    found = measures.thickness(errors, [1.0, 0.5])
    assert found == pytest.approx(errors.box() * [1, 0.5] / narrowing) and found[0] < 0.3
    assert measures.thickness(box_of([1, 2]), [1.0, 1.0]) == pytest.approx([1, 2])


def test_the_jacobians_variation_is_shared_among_the_axes_of_its_terms():
    rows = np.random.default_rng(1).normal(0, 0.1, (6, 4))
    found = measures.variations(LinearField(rows).step(), box_of([1, 2]), [3.0, 50.0], 1)
    sizes = 3 * ([1, 2] @ abs(rows).reshape(6, 2, 2))[:, 0]
    assert found == pytest.approx([sizes[2] + sizes[4] + sizes[5]])


def test_a_tilt_lines_up_starts_that_only_lag():
    series = model_of(BINARY64, STEP, [[5, 5], [2, 4], [1, 2]])
    assert measures.state_tilt(series, [1.0, 3.0], 0.9) == pytest.approx([-0.5])
    half_step = model_of(BINARY64, STEP, [1])
    assert measures.network_tilt(series, series, [1], half_step, 0.2, 0) == pytest.approx([-0.5])
    across = model_of(BINARY64, STEP, [[5, 5], [2, 4], [2, -1]])
    assert measures.state_tilt(across, [1.0, 1.0], 0.9) == [0]
    assert measures.state_tilt(series.into(STEP.without(0)), [1.0, 1.0], 0.9) is None


def test_terms_are_summed_by_class_and_by_axis():
    model, weights = random_model(np.random.default_rng(2), BINARY64, MONOMIALS, 3), [1.0, 2.0, 3.0]
    starts, time = MONOMIALS.exponents[:, :-1], MONOMIALS.exponents[:, -1]
    sizes, classes = abs(model.floats()) @ weights, starts @ (1, 2)
    terms = terms_of(model, (1, 2), weights)
    assert terms.by_class() == pytest.approx(np.bincount(classes, sizes))
    largest = np.bincount(classes, (abs(model.floats()) * weights).max(axis=1))
    assert terms_of(model, (1, 2), weights, largest=True).by_class() == pytest.approx(largest)

    def shares(chosen):
        return (sizes * chosen) @ starts / ((sizes * chosen) @ starts).sum()

    assert terms.top_shares() == pytest.approx(shares((classes >= 5) & (time <= 1)))
    low = np.maximum(*(shares(starts.sum(axis=1) == degree) for degree in (1, 2)))
    assert terms.low_shares() == pytest.approx(low)


@pytest.mark.parametrize("averaged", [False, True])
def test_a_spectrum_goes_on_as_a_geometric_series_does(averaged):
    """1 / (1 - xi / 4 - tau / 8), whose terms of degree 7 sum to (3 / 8)^7."""
    monomials = space((1, 1), 6)
    line = power = total = model_of(BINARY64, monomials, [0, 1 / 8, 1 / 4])
    for _ in range(5):
        power *= line
        total += power
    rows = total.floats() + np.eye(monomials.size, 1)
    frontier, terms = list(range(7, -1, -1)), terms_of(from_floats(BINARY64, monomials, rows), (1,))
    spectrum = Spectrum(terms, frontier, averaged, 1.5, 2)
    assert (spectrum.alpha, spectrum.beta) == pytest.approx((1 / 4, 1 / 8))
    # The mean of (1 / 4 + tau / 8)^7 over [0, 1].
    left_out = (3 / 8) ** 8 - (1 / 4) ** 8 if averaged else (3 / 8) ** 7
    assert spectrum.moments(frontier, 1)[0] == pytest.approx(left_out)
    score, stretch = spectrum.cheapest(frontier, 1, 400, 0.01, 10)
    scores = [1 / s + 400 * spectrum.moments(frontier, s)[0] for s in (stretch, *np.r_[0.1:3:0.01])]
    assert score == pytest.approx(scores[0]) and score < 1.001 * min(scores)
    with pytest.raises(IndexError):
        spectrum.term(0, 10)


def test_lists_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="weight"):
        measures.relative_errors(box_of([1, 2]), [1.0])
    with pytest.raises(ValueError, match="weight"):
        terms_of(model_of(BINARY64, STEP, [[1, 2]]), (1,), [1.0])
