"""Reads a flow's slabs, which hold the states over a step or at a landmark."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.gauge import read
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.states import Moment, Slab
from rigor.kernels.rigorous.tape import Tape
from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.model.problem import TIME
from rigor.proof.system import System

Floats = NDArray[np.float64]


class Track(NamedTuple):
    """Some slabs in order. They hold the runs from the starts at which all the `guards` are at most
    0, and continue the track with the index `parent`."""

    parent: int
    guards: tuple[Model, ...]
    slabs: tuple[Slab, ...]


class Reading(NamedTuple):
    """Expressions on a slab. Their error is the evaluation's `own`, which a smaller slab would
    shrink, plus that which is `inherited` from the flow, from noise and from rounding."""

    values: Model
    own: list[float]
    inherited: list[float]


class Scene:
    """A slab of one group, on which tapes over that group's states are evaluated."""

    def __init__(self, system: System, slab: Slab) -> None:
        self.system, self.slab = system, slab

    def read(self, tape: Tape) -> Reading:
        """The tape's values, or EnclosureError."""
        return Reading(*read(self.slab, tape))

    def enclose(self, tape: Tape) -> Model:
        return self.read(tape).values

    def exact_sign(self, difference: Node) -> int | None:
        moment = self.slab.moment
        if (value := exact_value(self.system, difference, moment)) is not None:
            return compare(value, graph.number(0))
        return self.system.schedule.sign(difference, moment.mark, moment.on_mark)


def exact_value(system: System, node: Node, moment: Moment) -> Node | None:
    """The node as a constant, if all that it depends on is known exactly."""
    values = {TIME: system.landmarks[moment.mark]} if moment.on_mark else {}
    if not all(name in values or name in moment.known for name in node.variables):
        return None
    values |= {name: graph.number(moment.known[name]) for name in node.variables - {TIME}}
    return graph.substitute(node, values)
