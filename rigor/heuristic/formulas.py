"""Expression graphs as programs of differential algebra."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from flint import arb_mat, fmpq_mat

from rigor.errors import EnclosureError
from rigor.heuristic.algebra import Floats
from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import Space
from rigor.kernels.simulator.runge_kutta import (
    Affine,
    JetGather,
    JetProduct,
    JetProgram,
    JetTerm,
    JetWave,
    Larger,
    Recurrence,
    Series,
)
from rigor.model import graph, kinds
from rigor.model.constants import PRECISIONS, enclose
from rigor.model.graph import Node
from rigor.proof.backends import backend_for
from rigor.simulation.floats import needed


class Formulas:
    """Nodes over the named lanes. Where one is undefined, its result is not finite.

    A kink takes the branch that the constant terms are on.
    """

    def __init__(self, roots: Sequence[Node], lanes: Sequence[str]) -> None:
        self._roots, self._lanes = roots, list(lanes)
        self._programs: dict[Space, JetProgram] = {}

    def __call__(self, monomials: Space, values: Floats) -> Floats:
        return self.program(monomials)(values)

    def program(self, monomials: Space) -> JetProgram:
        if monomials not in self._programs:
            self._programs[monomials] = _compile(self._roots, self._lanes, monomials)
        return self._programs[monomials]


def _compile(roots: Sequence[Node], lanes: list[str], monomials: Space) -> JetProgram:
    places = {graph.variable(name): (lane, 1) for lane, name in enumerate(lanes)}
    return _program(roots, places, len(lanes), monomials)


def _program(
    roots: Sequence[Node], places: dict[Node, tuple[int, int]], width: int, monomials: Space
) -> JetProgram:
    """`places` says which nodes are read from the input: each one's first lane, and how many."""
    backend = backend_for()
    terms = [JetTerm(backend, monomials, width)]
    built: dict[Node, JetTerm] = {}

    def joined(nodes: Sequence[Node]) -> JetTerm:
        terms.append(JetGather(backend, monomials, [(built[n], 0, n.width) for n in nodes]))
        return terms[-1]

    def build(node: Node) -> JetTerm:
        if not node.variables:
            return Affine(backend, monomials, _constant(node))
        if node in places:
            return JetGather(backend, monomials, [(terms[0], *places[node])])
        if node.kind is kinds.SLACK:
            return JetTerm(backend, monomials, node.width)  # A new term is zero.
        arg = built[node.args[0]]
        if node.offset is not None:
            arg = joined(node.args) if len(node.args) > 1 else arg
            matrix = np.hstack([_floats(matrix) for matrix in node.matrices]).T
            return Affine(backend, monomials, _floats(node.offset).ravel(), arg, matrix)
        if node.kind is kinds.PRODUCT:
            return JetProduct(arg, built[node.args[1]])
        if node.kind in (kinds.SIN, kinds.COS):
            return JetWave(arg, node.kind.name)
        if node.kind is kinds.RELU:
            return Larger(arg, JetTerm(backend, monomials, node.width))  # A new term is zero.
        if node.kind is kinds.MAX:
            return Larger(arg, built[node.args[1]])
        if node.kind is kinds.STRICT:
            return JetGather(backend, monomials, [(arg, 0, 1)])
        if node.kind in (kinds.RECIPROCAL, kinds.POWER):
            return Series(arg, _constant(node.args[1])[0] if node.kind is kinds.POWER else -1)
        entry, size = FUNCTIONS[node.kind.name], node.width
        u, w = graph.vector("u", size), graph.vector("w", size)
        slope = entry.slope(u, w, graph)
        program = _program([slope], {u: (0, size), w: (size, size)}, 2 * size, monomials)
        return Recurrence(arg, entry.floats, program, "w" in slope.variables)

    for node in needed(roots):
        built[node] = build(node)
        terms.append(built[node])
    joined(roots)
    return JetProgram(terms)


def _constant(node: Node) -> Floats:
    try:
        return np.array([float(ball) for ball in enclose(node, PRECISIONS[1])])
    except EnclosureError:
        return np.full(node.width, math.nan)


def _floats(matrix: fmpq_mat) -> Floats:
    # Through Arb, which gives an infinity where a rational would raise.
    with WorkingPrecision(PRECISIONS[0]):
        entries = [float(entry) for entry in arb_mat(matrix).entries()]
    return np.reshape(entries, (matrix.nrows(), matrix.ncols()))
