"""What the search needs to know of a system, in floats, and the limits that it sets a flow."""

from __future__ import annotations

from functools import lru_cache
from math import inf
from typing import NamedTuple

from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import SLACK
from rigor.proof.compiler import has_kink, has_layers
from rigor.proof.system import System
from rigor.search.shapes import Costs

# Past this many bits, orders grow too high to pay.
MOST_USEFUL_BITS = 240


class Traits(NamedTuple):
    costs: Costs
    landmarks: list[float]
    # The time between samples, or else the horizon.
    period: float
    # Whether the states are mapped at samples, and whether those maps or the field have a kink.
    sampled: bool
    kinked: bool
    # Whether the flow has errors that no care removes, and which disturbances drive the field.
    noisy: bool
    driving: frozenset[str]
    has_roots: bool
    # The states whose rates come through a network.
    driven: list[int]
    # Below this tolerance, rounding outweighs truncation.
    finest: float


@lru_cache(maxsize=16)
def traits_of(system: System) -> Traits:
    maps = [node for node in (system.control, *system.updates.values()) if node]
    rates = list(system.rates.values())
    needs = set[str]().union(*(rate.variables for rate in rates))
    landmarks, period = [approximate(mark) for mark in system.landmarks], system.problem.period
    return Traits(
        Costs(system),
        landmarks,
        min(approximate(period), landmarks[-1]) if period and maps else landmarks[-1],
        sampled=bool(maps),
        kinked=has_kink(maps + rates),
        noisy=bool(system.problem.disturbances or system.problem.rounding)
        and any(SLACK in node.variables for node in maps + rates),
        driving=frozenset(w.name for w in system.problem.disturbances if f"{w.name}(mid)" in needs),
        has_roots=any(node.kind is kinds.POWER and node.variables for node in graph.ordered(rates)),
        driven=[i for i, s in enumerate(system.groups[0].names) if has_layers(system.rates[s])],
        finest=2.0 ** (8 - min(system.backend.precision, MOST_USEFUL_BITS)),
    )


class Limits(NamedTuple):
    """Errors are relative to each state's largest magnitude so far."""

    # The truncation that a step may add.
    tolerance: float
    # The flow is halved once a step must add this much, however short it is.
    split_above: float = inf
    # Noise is summed over parts of at most this many e-foldings.
    fineness: float = 0.5
    # Go on to the end of every window, even once the verdict is in.
    thorough: bool = False
    # Give up once the error, but for what noise adds, passes this.
    ceiling: float = 0.5
    # Or once it has more strands than this.
    most_strands: float = inf
    # Each state's size in a simulation, if it is known.
    sizes: tuple[float, ...] = ()
    # Every step has at least these aids.
    aids: int = 0
    # A step takes at most this many e-foldings.
    stride: float = 16.0
    # Whether errors are relative to each state's present magnitude instead.
    relative: bool = False
