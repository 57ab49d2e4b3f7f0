"""The pair and its interpolant, against Butcher's conditions."""

from functools import cache

import numpy as np
import pytest

from rigor.simulation.tableau import CORRECTIONS, EIGHTH, EXTENDED, MATRIX, SEVENTH


@cache
def trees(size):
    """The rooted trees with this many nodes, each as the sorted tuple of its subtrees."""
    if size == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for part in range(1, size)
        for branch in trees(part)
        for rest in trees(size - part)
    }


def butcher(tree, matrix):
    """A tree's stage weights, its density and its size."""
    stages, density, size = np.ones(len(matrix)), 1, 1
    for inner, inner_density, inner_size in (butcher(branch, matrix) for branch in tree):
        stages = stages * (matrix @ inner)
        density, size = density * inner_density, size + inner_size
    return stages, density * size, size


@pytest.mark.parametrize(("weights", "order"), [(EIGHTH, 8), (SEVENTH, 7)])
def test_the_tableau_meets_exactly_the_conditions_of_its_order(weights, order):
    def defect(size):
        conditions = (butcher(tree, MATRIX) for tree in trees(size))
        return max(abs(weights @ s - 1 / density) for s, density, _ in conditions)

    assert [len(trees(n)) for n in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]
    assert not np.triu(MATRIX).any()
    assert max(map(defect, range(1, order + 1))) < 1e-14
    assert defect(order + 1) > 1e-7


@pytest.mark.parametrize("s", [0.1, 0.35, 0.6, 0.95])
def test_the_interpolant_has_order_six(s):
    first, change, last = np.eye(16)[0], EXTENDED[13], np.eye(16)[13]
    cubic = s * (change + (1 - s) * (first - change + s * (2 * change - first - last)))
    weights = cubic + (s * (1 - s)) ** 2 * (s ** np.arange(4) @ CORRECTIONS)

    def defect(size):
        conditions = (butcher(tree, EXTENDED) for tree in trees(size))
        return max(abs(weights @ stages - s**size / density) for stages, density, _ in conditions)

    assert not np.triu(EXTENDED).any()
    assert max(map(defect, range(1, 7))) < 1e-13
    assert 1e-9 < defect(7) < 1e-4
