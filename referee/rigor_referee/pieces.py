"""Ranges of a requirement's expressions on a piece: a box of starts, and a stretch of one slab."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .expressions import Junction
from .flows import Slab
from .models import Model
from .monomials import shape
from .problems import Requirement
from .regions import Region, Side, place
from .rounding import Array, above, gamma, require, up
from .sweeps import image
from .zonotopes import Zonotope

Stretch = tuple[fmpq, fmpq]  # The centre and the radius of a range of tau.
WHOLE: Stretch = fmpq(0), fmpq(1)


class Ceilings(NamedTuple):
    """Each column is at most its level, plus the start times its slopes [axis, column]."""

    levels: Array
    slopes: Array

    @classmethod
    def of(cls, model: Model) -> Ceilings:
        exponents = model.monomials.exponents
        is_linear = (exponents.sum(1) == 1) & (exponents[:, -1] == 0)
        slopes = exponents[is_linear, :-1].T @ model.terms[is_linear]
        rest = Model(model.monomials, model.terms * ~is_linear[:, None], model.error)
        return cls(rest.high(), slopes)

    def on(self, side: Side | None) -> Array:
        """Upper bounds. Where n x <= l, any k >= 0 has a x <= sum of |a - k n| + k l."""
        highs = above(self.levels, up(abs(self.slopes).sum(0)))
        if side:
            normal, level = np.array(side.normal, float)[:, None], float(side.level)
            k = np.maximum(self.slopes / np.where(normal, normal, np.inf), 0)
            pulls = k[:, None] * normal
            rounding = gamma(1) * (abs(pulls).sum(1) + k * abs(level))
            rises = above(k * level, up(abs(self.slopes - pulls).sum(1), rounding))
            highs = np.minimum(highs, above(self.levels, rises.min(0)))
        require(np.isfinite(highs), "an expression is not proved to be finite")
        return highs


class Pieces:
    """The pieces of one flow. A depth says how many letters of a cell's path give the box."""

    def __init__(self, requirement: Requirement, slabs: list[Slab]) -> None:
        self.requirement, self.slabs = requirement, slabs
        self._ceilings = lru_cache(50_000)(self._evaluate)

    def surface(self, region: Region, depth: int, slab: int, time: Stretch) -> tuple[float, float]:
        """Bounds on the surface."""
        high, minus_low = self._highs(region, depth, slab, time, True).tolist()
        return -minus_low, high

    def excess(self, region: Region, depth: int, slab: int, time: Stretch) -> tuple[float, float]:
        """The condition fails throughout if the first is positive, and holds if the second is not.

        For a crossing, that is only where the surface is 0, unless the slab follows a jump.
        """
        count = self.requirement.comparisons
        highs = self._highs(region, depth, slab, time, False).reshape(2, -1, count).min(1)
        low, high = (_fold(self.requirement.condition, iter(x)) for x in (-highs[1], highs[0]))
        return low, high

    def _highs(self, region: Region, depth: int, slab: int, time: Stretch, surface: bool) -> Array:
        require(depth <= len(region.path), "a piece is smaller than its cell")
        ceilings = self._ceilings(region.path[:depth], slab, time, surface)
        return ceilings.on(region.side if depth == len(region.path) else None)

    def _evaluate(self, path: str, number: int, time: Stretch, is_surface: bool) -> Ceilings:
        """Ceilings for the expressions, and then for their negatives."""
        slab, surface = self.slabs[number], self.requirement.surface
        axes = slab.inputs.monomials.exponents.shape[1] - 1
        inputs = slab.inputs.within(-1, *time)
        for axis, part in enumerate(place(path, axes)):
            inputs = inputs.within(axis, *part)
        # On the stretch, each term of a generator becomes a generator.
        powers, count, states = slab.tube.generators.shape
        terms = slab.tube.generators.reshape(powers, -1)
        moving = Model(shape((1,), powers - 1), terms).within(0, *time)
        box = up(slab.tube.slack, moving.error.reshape(count, states).sum(0))
        errors = Zonotope(moving.terms.reshape(-1, states), box)
        tape = surface if surface and is_surface else self.requirement.tape
        values, errors = image(tape, inputs, errors, shape((1,) * (axes + 1), 1))
        mix = np.eye(len(errors.box))
        if surface and not is_surface:
            mix = mix[:, :-1] if slab.kind == "jump" else _less_surface(values)
        mix = np.hstack([mix, -mix])
        values = values.mapped(mix)
        error = up(values.error, errors.mapped(mix).radii)
        return Ceilings.of(Model(values.monomials, values.terms, error))


def _less_surface(values: Model) -> Array:
    """Where the surface s is 0, c = c - k s for any k. Each k here cancels one linear term."""
    linear = values.terms[values.monomials.exponents.sum(1) == 1]
    ratios = np.nan_to_num(linear[:, :-1] / linear[:, -1:], posinf=0, neginf=0).clip(-1e100, 1e100)
    count = values.terms.shape[1] - 1
    return np.hstack([np.vstack([np.eye(count), -k]) for k in [np.zeros(count), *ratios]])


def _fold(condition: Junction, values: Iterator[float]) -> float:
    parts = [_fold(p, values) if isinstance(p, Junction) else next(values) for p in condition.parts]
    return float(max(parts) if condition.needs_all else min(parts))
