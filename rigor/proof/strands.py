"""The states whose values a strand knows exactly."""

from __future__ import annotations

from fractions import Fraction

from rigor.kernels.rigorous.states import Moment
from rigor.model import graph
from rigor.model.graph import Node
from rigor.proof.slabs import exact_value
from rigor.proof.system import System

# A state's exact value is followed while it is no longer than this.
MAX_EXACT_BITS = 256


def exact_values(system: System, roots: tuple[Node, ...], moment: Moment) -> dict[str, Fraction]:
    """Those of the first group's new states that are short rationals. They settle ties, as of a
    counter."""
    known = {}
    for name, root in zip(system.groups[0].names, roots, strict=False):
        followed = name in system.jumping or name in moment.known or not moment.mark
        if followed and name not in system.held and (node := exact_value(system, root, moment)):
            value = graph.rational(node)
            if value is not None and _bits(value) <= MAX_EXACT_BITS:
                known[name] = value
    return known


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())
