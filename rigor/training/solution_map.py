"""A polynomial from starts to optimal arrivals, which leaves shooting little or nothing to do."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.stats import qmc

from rigor.training.extremals import Array, Plant, nominal_arrival, shoot

# (Share of the box, degree). Each map gives Newton's method its guesses in the next, wider box.
_CONTINUATION = ((0.02, 1), (0.1, 2), (0.4, 3), (1.0, 4))
_SOLUTIONS_PER_TERM = 2


@dataclass(frozen=True)
class SolutionMap:
    centre: Array
    spread: Array
    degree: int
    coefficients: Array

    def __call__(self, starts: Array) -> Array:
        offsets = (starts - self.centre[:, None]) / self.spread[:, None]
        return self.coefficients @ _monomials(offsets, self.degree)


def fit_solution_map(plant: Plant, spread: Array) -> SolutionMap:
    """The least-squares map for starts within `spread` of the nominal one."""
    solution = SolutionMap(plant.start, spread, 0, nominal_arrival(plant))
    for share, degree in _CONTINUATION:
        count = _SOLUTIONS_PER_TERM * len(_terms(len(spread), degree))
        # Chebyshev's density keeps the error at the faces as small as inside.
        offsets = share * np.cos(np.pi * qmc.Halton(len(spread), seed=0).random(count).T)
        starts = plant.start[:, None] + spread[:, None] * offsets
        starts, arrivals = shoot(plant, starts, solution(starts), 1e-5 * spread)
        offsets = (starts - plant.start[:, None]) / spread[:, None]
        coefficients = np.linalg.lstsq(_monomials(offsets, degree).T, arrivals.T)[0].T
        solution = SolutionMap(plant.start, spread, degree, coefficients.astype(float))
    return solution


def _terms(variables: int, degree: int) -> list[tuple[int, ...]]:
    return [
        term
        for d in range(degree + 1)
        for term in combinations_with_replacement(range(variables), d)
    ]


def _monomials(offsets: Array, degree: int) -> Array:
    return np.array([offsets[list(term)].prod(axis=0) for term in _terms(len(offsets), degree)])
