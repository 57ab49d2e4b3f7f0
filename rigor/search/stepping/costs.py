"""Rough microseconds for a step. They are the same on every machine, and so is the search."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from rigor.kernels.guesses.blame import Blame
from rigor.kernels.rigorous.forms import FormAlgebra
from rigor.kernels.steering.spectrum import Orders, size_of
from rigor.model import graph, kinds
from rigor.proof.system import System
from rigor.search.tuning import TUNING


class _Rates(NamedTuple):
    fixed: float
    per_monomial: float
    per_term: float

    def of(self, orders: Orders) -> float:
        monomials, terms = size_of(orders)
        return self.fixed + self.per_monomial * monomials + self.per_term * terms


class Costs:
    def __init__(self, system: System, averaged: bool) -> None:
        maps = [node for node in (system.control, *system.updates.values()) if node]
        slope_work = TUNING.averaged_slope_work if averaged else TUNING.slope_monomials
        self.field = _rates([system.rates[name] for name in system.groups[0].names], slope_work)
        self.maps = _rates(maps) if maps else None
        self.of = lru_cache(maxsize=4096)(self._of)

    def _of(self, orders: Orders) -> float:
        """A step, as if it ended at a sample."""
        cost = self.field.of(orders)
        if not self.maps:
            return cost
        return cost + self.maps.of(
            Orders(orders.start, orders.order + 1, orders.order, orders.weakness)
        )


def cost_of(work: FormAlgebra | Blame) -> float:
    """Of the wide flow's work, as it was counted."""
    return TUNING.form_cost * work.made + TUNING.weight_cost * work.products


def _rates(roots: list[graph.Node], slope_work: float = TUNING.slope_monomials) -> _Rates:
    """Tangents, adjoints and curvature cost as much as `slope_work` monomials of the values."""
    nodes, linear = graph.ordered(roots), (kinds.AFFINE, kinds.VARIABLE, kinds.SLACK)
    weights = sum(m.nrows() * m.ncols() for n in nodes for m in n.matrices)
    entries = TUNING.step_entries + sum(n.width for n in nodes)
    per_monomial = TUNING.weight_cost * weights + TUNING.entry_cost * entries
    # A product of scalars does not vectorise, so it costs about as much as two entries of a layer.
    curved = [max(n.width, 2) for n in nodes if n.variables and n.kind not in linear]
    fixed = TUNING.step_cost + slope_work * per_monomial
    return _Rates(fixed, per_monomial, TUNING.term_cost * (2 + sum(curved)))
