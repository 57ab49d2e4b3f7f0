"""Which leaves a partial check proves again."""

from __future__ import annotations

import random
from collections.abc import Mapping, Sequence
from functools import cache

from rigor.model.constants import compare
from rigor.model.problem import Problem
from rigor.proof.leaf import box_of_path, box_of_start
from rigor.proof.records import Certificate, Leaf


def sample_of(problem: Problem, certificate: Certificate, size: int) -> list[Leaf]:
    """`size` leaves at random, and those that hold the counterexample. The outline must hold."""
    leaves = certificate.leaves
    # From the system's entropy, so that the author of a certificate cannot foresee the draw.
    drawn = random.SystemRandom().sample(leaves, min(size, len(leaves)))
    if certificate.counterexample is not None:
        drawn += _leaves_around(problem, leaves, certificate.counterexample.start)
    return list({leaf.path: leaf for leaf in drawn}.values())


def _leaves_around(
    problem: Problem, leaves: Sequence[Leaf], start: Mapping[str, str]
) -> list[Leaf]:
    """All that are not proved to miss the start. On a face between leaves, there are several."""
    point = [value for value, _ in box_of_start(problem, start)]

    @cache
    def misses(path: str) -> bool:
        return any(
            compare(value, centre - radius) == -1 or compare(value, centre + radius) == 1
            for value, (centre, radius) in zip(point, box_of_path(problem, path), strict=True)
        )

    # From the root down, since most leaves share a large box that misses it.
    return [
        leaf
        for leaf in leaves
        if not any(misses(leaf.path[:depth]) for depth in range(1, len(leaf.path) + 1))
    ]
