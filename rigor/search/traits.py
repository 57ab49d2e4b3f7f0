"""Finds what the search knows of a system before it has measured anything."""

from __future__ import annotations

from functools import lru_cache

from rigor.kernels.steering.traits import Traits
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import SLACK
from rigor.model.kinds import Regularity
from rigor.model.limits import MAX_ORDER, MAX_PARTS
from rigor.proof.compiler import has_kink, has_layers
from rigor.proof.system import System
from rigor.search.stepping.costs import Costs
from rigor.search.tuning import TUNING


@lru_cache(maxsize=16)
def traits_of(system: System) -> Traits:
    problem, rates = system.problem, list(system.rates.values())
    maps = [node for node in (system.control, *system.updates.values()) if node]
    needs = set[str]().union(*(rate.variables for rate in rates))
    landmarks = [approximate(mark) for mark in system.landmarks]
    horizon, bits = landmarks[-1], min(system.backend.precision, TUNING.most_useful_bits)
    has_slack = any(SLACK in node.variables for node in maps + rates)
    sampled = bool(maps or problem.noise)
    noisy = bool(problem.noise) or (has_slack and bool(problem.disturbances or problem.rounding))
    driven = [i for i, s in enumerate(system.groups[0].names) if has_layers(system.rates[s])]
    wide = (node for node in graph.ordered(rates) if node.width > 1 and node.variables)
    averaged = bool(driven) and not noisy
    averaged = averaged and all(node.kind.regularity is not Regularity.KINKED for node in wide)
    return Traits(
        costs=Costs(system, averaged),
        landmarks=landmarks,
        period=min(approximate(problem.period), horizon) if problem.period and sampled else horizon,
        finest=2.0 ** (TUNING.rounding_bits - bits),
        moves=bool(system.groups[0].field),
        sampled=sampled,
        smooth_samples=bool(maps) and not has_kink(maps),
        noisy=noisy,
        driving=frozenset(w.name for w in problem.disturbances if f"{w.name}(mid)" in needs),
        has_roots=any(node.kind is kinds.POWER and node.variables for node in graph.ordered(rates)),
        driven=driven,
        averaged=averaged,
        most_parts=MAX_PARTS,
        absent=2 * MAX_ORDER,
    )
