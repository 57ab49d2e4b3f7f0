"""Evaluates graph nodes in plain binary64. Nothing here is a bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.simulator import float_tape
from rigor.kernels.simulator.float_tape import FloatOperation, FloatTape
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node, ordered
from rigor.model.problem import TIME
from rigor.proof.backends import backend_for

Floats = NDArray[np.float64]


class FloatEvaluator:
    """Maps points, one row for each of `variables`, to one row for each entry of `roots`.

    Each column is a point. One outside a function's domain gives NaN in its own column only.
    """

    def __init__(self, roots: Sequence[Node], variables: Sequence[str]) -> None:
        self._tape, self._lock = tape_of(roots, variables) if roots else None, Lock()

    def __call__(self, points: Floats) -> Floats:
        if self._tape is None:
            return np.empty((0, points.shape[1]))
        rows = np.ascontiguousarray(points[: self._tape.inputs].T, dtype=np.float64)
        with self._lock, np.errstate(all="ignore"):
            return np.ascontiguousarray(self._tape(rows).T)


def tape_of(roots: Sequence[Node], variables: Sequence[str], *, ties: bool = False) -> FloatTape:
    """The entries of the roots, from a point that has one entry for each of `variables`.

    Every slack is 0. With `ties`, a "strict" node at 0 is just above it, and so fails as an excess.
    """
    builder = _Builder(variables, ties)
    for node in needed(roots):
        builder.add(node)
    builder.gathered(roots)
    return FloatTape(builder.point, builder.operations)


def needed(roots: Sequence[Node]) -> list[Node]:
    """As `ordered`, without the nodes that only say how large a slack may be."""
    nodes, wanted = ordered(roots), set(roots)
    for node in reversed(nodes):
        if node in wanted and node.kind is not kinds.SLACK:
            wanted.update(node.args)
    return [node for node in nodes if node in wanted]


class _Builder:
    def __init__(self, variables: Sequence[str], ties: bool) -> None:
        self.point = np.zeros(len(variables))
        self.operations: list[FloatOperation] = []
        self._variables, self._ties, self._backend = variables, ties, backend_for()
        self._values: dict[Node, Floats] = {}

    def add(self, node: Node) -> None:
        if node.kind is kinds.VARIABLE:
            self._values[node] = self.point[self._variables.index(node.name) :][:1]
        elif node.kind in (kinds.PI, kinds.SLACK):
            self._values[node] = np.full(node.width, math.pi if node.kind is kinds.PI else 0.0)
        elif node.kind is kinds.STRICT and not self._ties:
            self._values[node] = self._values[node.args[0]]
        elif node.offset is not None and all(arg.kind is kinds.SLACK for arg in node.args):
            self._values[node] = to_floats(node.offset).ravel()
        else:
            self._values[node] = out = np.zeros(node.width)
            operation = self._operation(node, out)
            if node.variables:
                self.operations.append(operation)
            else:
                with np.errstate(all="ignore"):
                    FloatTape(np.zeros(0), [operation])(np.zeros((1, 0)))

    def gathered(self, nodes: Sequence[Node]) -> Floats:
        out = np.zeros(sum(node.width for node in nodes))
        self.operations.append(float_tape.FloatGather(out, [self._values[node] for node in nodes]))
        return out

    def _operation(self, node: Node, out: Floats) -> FloatOperation:
        args = [self._values[arg] for arg in node.args]
        if node.kind.table:
            return float_tape.FloatLookup(out, args, node.kind.table.grid)
        match node.kind:
            case kinds.AFFINE:
                return self._affine(node, out)
            case kinds.PRODUCT:
                return float_tape.FloatProduct(out, *args)
            case kinds.POWER:
                return float_tape.FloatPower(out, args[0], args[1][0])
            case kinds.RECIPROCAL:
                return float_tape.FloatReciprocal(out, args[0])
            case kinds.SIN | kinds.COS:
                return float_tape.FloatWave(out, args[0], node.kind is kinds.COS, self._backend)
            case kinds.RELU:
                return float_tape.Maximum(out, args[0], np.zeros(node.width))
            case kinds.MAX:
                return float_tape.Maximum(out, *args)
            case kinds.STRICT:
                return float_tape.Strict(out, args[0])
            case kinds.CHOICE:
                strict = node.args[0].kind is kinds.STRICT
                test = self._test(node.args[0].args[0] if strict else node.args[0])
                return float_tape.Choice(out, test, args[1], args[2], strict)
        return float_tape.Call(out, args[0], FUNCTIONS[node.kind.name].floats)

    def _affine(self, node: Node, out: Floats) -> FloatOperation:
        args, matrix, offset = _affine_parts(node)
        if node.width == 1 and all(arg.width == 1 for arg in args):
            return float_tape.FloatSum(
                out, [self._values[arg] for arg in args], matrix[0], offset[0]
            )
        if len(args) == 1:
            joined = self._values[args[0]]
        elif node.variables:
            joined = self.gathered(args)
        else:
            joined = np.concatenate([self._values[arg] for arg in args])
        return float_tape.FloatLayer(out, joined, matrix, offset, self._backend)

    def _test(self, excess: Node) -> Floats:
        """A test of time alone becomes t less a rounded time, so that it ties with a sample's."""
        time = graph.variable(TIME)
        varying = [arg for arg in excess.args if arg.variables]
        if excess.offset is None or varying != [time]:
            return self._values[excess]
        slope = excess.matrices[excess.args.index(time)][0, 0]
        rest = graph.substitute(excess, {TIME: graph.number(0)})
        moment = approximate(graph.affine([(fmpq_mat(1, 1, [-1 / slope]), rest)], fmpq_mat(1, 1)))
        sign, out = 1.0 if slope > 0 else -1.0, np.zeros(1)
        shifted = float_tape.FloatSum(out, [self._values[time]], np.array([sign]), -sign * moment)
        self.operations.append(shifted)
        return out


# A network's layers appear in several tapes, and take longer to convert than to simulate.
_layers: WeakKeyDictionary[Node, tuple[Floats, Floats]] = WeakKeyDictionary()


def _affine_parts(node: Node) -> tuple[list[Node], Floats, Floats]:
    """The arguments that are not slack, their matrices side by side, and the offset."""
    assert node.offset is not None
    terms = {
        arg: m
        for arg, m in zip(node.args, node.matrices, strict=True)
        if arg.kind is not kinds.SLACK
    }
    if node not in _layers:
        matrix = np.hstack([to_floats(matrix) for matrix in terms.values()])
        _layers[node] = matrix, to_floats(node.offset).ravel()
    return list(terms), *_layers[node]


def to_floats(matrix: fmpq_mat) -> Floats:
    """The nearest float to each entry."""
    try:
        entries = list(map(float, matrix.entries()))
    except OverflowError:
        entries = list(map(_nearest, matrix.entries()))
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def _nearest(value: fmpq) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
