"""Expression graphs as programs of differential algebra."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from flint import arb_mat, fmpq_mat

from rigor.errors import EnclosureError
from rigor.heuristic.algebra import Floats
from rigor.heuristic.chains import Chain, ChainLayer, plan
from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import Space, space
from rigor.kernels.simulator.jet_network import JetLayer, JetNetwork
from rigor.kernels.simulator.jets import (
    Affine,
    Batch,
    JetGather,
    JetPower,
    JetProduct,
    JetProgram,
    JetTerm,
    JetWave,
    Larger,
    Recurrence,
)
from rigor.model import graph, kinds
from rigor.model.constants import PRECISIONS, enclose
from rigor.model.graph import Node
from rigor.proof.backends import backend_for

# So many subdomains are taken side by side, which fills the vectors of scalar formulas.
COPIES = 16
# By affine node, its matrices as [arg's lane][lane].
_matrices = WeakKeyDictionary[Node, list[Floats]]()


class Formulas:
    """Nodes over the named lanes. Where one is undefined, its result is not finite.

    A kink takes the branch that the constant terms are on. The `certain` lanes are the same for
    every start.
    """

    def __init__(
        self, roots: Sequence[Node], lanes: Sequence[str], certain: Collection[str] = ()
    ) -> None:
        self._roots, self._width, self._certain = roots, len(lanes), certain
        self._places = {graph.variable(name): (lane, 1) for lane, name in enumerate(lanes)}
        self._programs: dict[tuple[Space, int, bool], JetProgram] = {}

    def __call__(self, monomials: Space, values: Floats) -> Floats:
        return self.program(monomials)(values)

    def at_points(self, points: Sequence[Floats]) -> Floats:
        """As [point][root], for up to `COPIES` rows of plain numbers."""
        values = np.concatenate([*points, *[points[0]] * (COPIES - len(points))])
        results = self.program(space((), 0), COPIES)(values.T.reshape(1, -1))
        return results.reshape(-1, COPIES).T[: len(points)]

    def program(self, monomials: Space, copies: int = 1, in_flight: bool = False) -> JetProgram:
        """`in_flight`, nothing is expanded in time, so the `certain` lanes are constants."""
        if (key := (monomials, copies, in_flight)) not in self._programs:
            batch = Batch(backend_for(), monomials, copies)
            builder = _Builder(batch, self._width, self._certain if in_flight else ())
            self._programs[key] = builder.program(self._roots, self._places)
        return self._programs[key]


class _Builder:
    """Of one program, whose input has `width` lanes."""

    def __init__(self, batch: Batch, width: int, constants: Collection[str] = ()) -> None:
        self._constants = frozenset(constants)
        self._batch, self._terms = batch, [JetTerm(batch, width)]
        self._built: dict[Node, JetTerm] = {}
        self._chains: dict[Node, Chain] = {}
        self._networks: dict[Node, JetTerm] = {}

    def program(self, roots: Sequence[Node], places: dict[Node, tuple[int, int]]) -> JetProgram:
        """`places` says which nodes are read from the input: the first lane, and how many."""
        monomials = self._batch.space
        tops = int((monomials.degrees == monomials.order).sum()) if monomials.order > 1 else 0
        nodes, self._chains = plan(roots, places, tops - 1)
        for node in nodes:
            if node in places:
                term: JetTerm = JetGather(self._batch, [(self._terms[0], *places[node])])
            else:
                term = self._term(node)
            if node.variables <= self._constants:
                term.keep_to_constants()
            self._built[node] = self._added(term)
        self._added(JetGather(self._batch, [self._whole(root) for root in roots]))
        return JetProgram(self._terms)

    def _added(self, term: JetTerm) -> JetTerm:
        self._terms.append(term)
        return term

    def _whole(self, node: Node) -> tuple[JetTerm, int, int]:
        return self._built[node], 0, node.width

    def _term(self, node: Node) -> JetTerm:
        batch, built = self._batch, self._built
        if not node.variables:
            return Affine(batch, _constant(node))
        if node.kind is kinds.SLACK:
            return JetTerm(batch, node.width)  # A new term is zero.
        if node.kind is kinds.AFFINE:
            return self._affine(node)
        arg = built[node.args[0]]
        if node.kind is kinds.PRODUCT:
            return JetProduct(arg, built[node.args[1]])
        if node.kind in (kinds.SIN, kinds.COS):
            return JetWave(arg, node.kind.name)
        if node.kind is kinds.RELU:
            return Larger(arg, JetTerm(batch, node.width))  # A new term is zero.
        if node.kind is kinds.MAX:
            return Larger(arg, built[node.args[1]])
        if node.kind is kinds.STRICT:
            return JetGather(batch, [(arg, 0, 1)])
        if node.kind in (kinds.RECIPROCAL, kinds.POWER):
            return JetPower(arg, _constant(node.args[1])[0] if node.kind is kinds.POWER else -1)
        entry, size = FUNCTIONS[node.kind.name], node.width
        u, w = graph.vector("u", size), graph.vector("w", size)
        slope = entry.slope(u, w, graph)
        program = _Builder(batch, 2 * size).program([slope], {u: (0, size), w: (size, size)})
        return Recurrence(arg, entry.floats, program, "w" in slope.variables)

    def _affine(self, node: Node) -> JetTerm:
        runs, matrices = [], []
        for arg, matrix in zip(node.args, _matrices_of(node), strict=True):
            if (chain := self._chains.get(arg)) and node in chain.readers:
                # The network has applied the matrix already.
                first = sum(other.width for other in chain.readers[: chain.readers.index(node)])
                runs.append((self._network(chain), first, node.width))
                matrices.append(np.eye(node.width))
            else:
                runs.append(self._whole(arg))
                matrices.append(matrix)
        is_whole = len(runs) == 1 and runs[0][0] is self._built.get(node.args[0])
        joined = runs[0][0] if is_whole else self._added(JetGather(self._batch, runs))
        return Affine(self._batch, _offset_of(node), joined, np.vstack(matrices))

    def _network(self, chain: Chain) -> JetTerm:
        """Its lanes are what the chain adds to each of its readers in turn."""
        if (last := chain.layers[-1].result) not in self._networks:
            inputs = [self._whole(arg) for arg in chain.layers[0].linear.args]
            head = np.hstack([_matrices_of(n)[n.args.index(last)] for n in chain.readers])
            layers = [*map(self._layer, chain.layers), JetLayer(head, np.zeros(head.shape[1]))]
            joined = self._added(JetGather(self._batch, inputs))
            self._networks[last] = self._added(JetNetwork(joined, layers))
        return self._networks[last]

    def _layer(self, layer: ChainLayer) -> JetLayer:
        linear, result = layer
        matrix, offset = np.vstack(_matrices_of(linear)), _offset_of(linear)
        if result.kind in (kinds.SIN, kinds.COS) and result.args[0] is linear:
            return JetLayer(matrix, offset, result.kind.name)
        line = Batch(self._batch.backend, space((1,), self._batch.space.order))
        activation = _Builder(line, linear.width).program([result], {linear: (0, linear.width)})
        return JetLayer(matrix, offset, activation)


def _matrices_of(node: Node) -> list[Floats]:
    if node not in _matrices:
        _matrices[node] = [_floats(matrix).T for matrix in node.matrices]
    return _matrices[node]


def _offset_of(node: Node) -> Floats:
    assert node.offset is not None
    return _floats(node.offset).ravel()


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
