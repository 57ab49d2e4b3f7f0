"""The parts into which a Taylor flow forks."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from rigor.kernels.rigorous.model import Model
from rigor.model import graph
from rigor.model.graph import Node
from rigor.proof.choices import Signs
from rigor.proof.slabs import Enclosure, Moment, Slab, exact_value
from rigor.proof.state_sets import StateSet
from rigor.proof.system import System
from rigor.proof.triggers import Sides

# A state's exact value is followed while it is no longer than this.
MAX_EXACT_BITS = 256


class Strand(NamedTuple):
    """The states of the starts that follow it, at each of which all its `guards` are at most 0."""

    sets: tuple[StateSet, ...]
    guards: tuple[Model, ...]
    known: Mapping[str, Fraction]
    # The signs that forks chose for tests in the dynamics. They hold until the next jump.
    chosen: Mapping[Node, Signs]
    sides: Sides = ()


class Trail(NamedTuple):
    """A strand, the index of the one that it continues, and the slabs since then, in order."""

    strand: Strand
    parent: int
    slabs: tuple[Slab, ...] = ()


def enclosure_of(state_set: StateSet) -> Enclosure:
    return Enclosure(state_set.states, state_set.errors.box())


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
