"""Turns an expression graph into a tape. Constant factors and sums fold into matrices of balls."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from flint import arb, arb_mat, ctx

from cython_ext.backend import Backend
from cython_ext.catalogue import FUNCTIONS, Power
from cython_ext.functions import Fitted, Integral, Reciprocal, Relu, Root, Sine
from cython_ext.model import Matrix
from cython_ext.operations import Input, Linear, Operation, Product
from cython_ext.precision import WorkingPrecision
from cython_ext.tape import Tape
from rigor.arithmetic.fits import fit_tanh
from rigor.errors import EnclosureError
from rigor.model import graph
from rigor.model.constants import enclose
from rigor.model.graph import Node

GUARD_BITS = 32


class _Form(NamedTuple):
    """offset + the sum of matrix times operation. None stands for the identity."""

    terms: dict[Operation, arb_mat | None]
    offset: arb_mat


def compile_tape(
    outputs: Sequence[Node],
    states: Sequence[str],
    given: Sequence[str],
    backend: Backend,
    *,
    step: Node | None = None,
) -> Tape:
    """A tape for the outputs' entries. With a `step`, a smooth vector field times that scalar."""
    dynamics, root = step is not None, graph.stack(outputs)
    inputs = Input(len(states), varies=True, exact=True), Input(len(given), False, False)
    known = {}
    for operation, names in zip(inputs, (states, given), strict=True):
        for lane, name in enumerate(names):
            row = arb_mat(1, len(names), [int(i == lane) for i in range(len(names))])
            known[graph.variable(name)] = _Form({operation: row}, arb_mat(1, 1))
    compiler = _Compiler(backend, known, dynamics, copies=1)
    with WorkingPrecision(backend.precision + GUARD_BITS):
        compiler.operation(root if step is None else root * step, last=True)
    deep = [has_layers(node) for node in outputs for _ in range(node.width)]
    signed = [i for i, layers in enumerate(deep) if layers or (dynamics and not any(deep))]
    return Tape(backend, *inputs, compiler.operations, signed)


def has_layers(root: Node) -> bool:
    return any(n.width > 1 and n.op in graph.FUNCTIONS for n in graph.ordered([root]))


class _Compiler:
    """With several `copies`, a scalar graph is compiled to act on each lane of a vector."""

    def __init__(self, backend: Backend, known: dict[Node, _Form], smooth: bool, copies: int):
        self.backend, self.forms, self.smooth, self.copies = backend, known, smooth, copies
        self.operations: list[Operation] = []
        self.built: dict[Node, Operation] = {}

    def operation(self, root: Node, last: bool = False) -> Operation:
        """The operation whose value is the node's; with `last`, the last of the list."""
        if root not in self.built:
            self.built[root] = self._linear(self.form(root), last)
        return self.built[root]

    def form(self, root: Node) -> _Form:
        if root not in self.forms:
            for node in graph.ordered([root]):
                if node not in self.forms:
                    self.forms[node] = self._form(node)
        return self.forms[root]

    def _form(self, node: Node) -> _Form:
        if not node.variables:
            return _Form({}, arb_mat(node.width, 1, enclose(node, ctx.prec)))
        if node.offset is not None:
            parts = zip(
                map(arb_mat, node.matrices), (self.forms[a] for a in node.args), strict=True
            )
            return _combine(list(parts), arb_mat(node.offset))
        if node.op == "strict":
            return self.forms[node.args[0]]
        if node.op == "max":
            # Adding to a constant such as -1e38 would cancel every digit of the other argument.
            base, other = sorted(node.args, key=lambda arg: not arg.variables)
            return self.form(base + graph.apply("relu", other - base))
        if node.op == "product" and not all(arg.variables for arg in node.args):
            factor, rest = sorted(node.args, key=lambda arg: bool(arg.variables))
            scaling = arb_mat(node.width, node.width)
            for i, entry in enumerate(self.forms[factor].offset.entries()):
                scaling[i, i] = entry
            return _combine([(scaling, self.forms[rest])], arb_mat(node.width, 1))
        self.operations.append(self._nonlinear(node))
        return _Form({self.operations[-1]: None}, arb_mat(node.width, 1))

    def _nonlinear(self, node: Node) -> Operation:
        if node.op == "cos":
            return Sine(self.operation(node.args[0] + graph.pi() * Fraction(1, 2)))
        arg = self.operation(node.args[0])
        if node.op == "product":
            return Product([arg, self.operation(node.args[1])])
        if node.op == "sin":
            return Sine(arg)
        if node.op == "reciprocal":
            return Reciprocal(arg)
        if node.op == "relu":
            if self.smooth:
                raise EnclosureError("the dynamics have a kink")
            return Relu([arg])
        u = graph.variable("u")
        w = graph.power(u, node.args[1]) if node.op == "power" else graph.apply(node.op, u)
        aliases = Input(arg.width, varies=False, exact=True), Input(arg.width, False, True)
        known = {n: _Form({a: None}, arb_mat(1, 1)) for n, a in zip((u, w), aliases, strict=True)}
        chain = _Compiler(self.backend, known, smooth=True, copies=arg.width)
        slope = chain.operation(graph.slope(w))
        if node.op == "tanh" and not self.smooth:
            fitted = Fitted(arg, FUNCTIONS[node.op], *aliases, chain.operations, slope)
            fitted.fit = fit_tanh
            return fitted
        if node.op != "power":
            return Integral(arg, FUNCTIONS[node.op], *aliases, chain.operations, slope)
        (exponent,) = enclose(node.args[1], ctx.prec)
        crude = not self.smooth and exponent > 0 and _never_negative(node.args[0])
        return (Root if crude else Integral)(
            arg, Power(exponent), *aliases, chain.operations, slope
        )

    def _linear(self, form: _Form, last: bool) -> Operation:
        if list(form.terms.values()) == [None]:
            (operation,) = form.terms
            if not last or [operation] == self.operations[-1:]:
                return operation
        width = form.offset.nrows()
        maps = [arb_mat(width, width, 1) if m is None else m for m in form.terms.values()]
        self.operations.append(
            Linear(
                width * self.copies,
                list(form.terms),
                [self._matrix(m.transpose()) for m in maps],
                [self._matrix(m) for m in maps],
                self._matrix(form.offset.transpose()),
            )
        )
        return self.operations[-1]

    def _matrix(self, matrix: arb_mat) -> Matrix:
        return Matrix(self.backend, matrix.nrows(), matrix.ncols(), matrix.entries())


def _combine(parts: list[tuple[arb_mat, _Form]], offset: arb_mat) -> _Form:
    terms: dict[Operation, arb_mat | None] = {}
    for matrix, form in parts:
        offset = offset + matrix * form.offset
        for operation, inner in form.terms.items():
            term = matrix if inner is None else matrix * inner
            earlier = terms.get(operation)
            terms[operation] = term if earlier is None else earlier + term
    return _Form(terms, offset)


def _never_negative(root: Node) -> bool:
    """Whether a scalar is plainly a sum of squares, or the like."""
    positive: set[Node] = set()
    for node in graph.ordered([root]):
        if node.width > 1:
            continue
        if not node.variables:
            holds = enclose(node, ctx.prec)[0] >= arb(0)
        elif node.offset is not None:
            holds = positive.issuperset(node.args)
            holds = holds and all(m[0, 0] >= 0 for m in (node.offset, *node.matrices))
        elif node.op == "product":
            holds = node.args[0] is node.args[1] or positive.issuperset(node.args)
        else:
            holds = node.op in ("exp", "power")
        if holds:
            positive.add(node)
    return root in positive
