"""Turns an expression graph into a tape. Constant factors and sums fold into matrices of balls."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from fractions import Fraction
from math import inf, nextafter
from typing import NamedTuple

from flint import arb_mat, ctx

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.catalogue import FUNCTIONS, Elementary, Power
from rigor.kernels.rigorous.functions import (
    Fitted,
    Integral,
    Reciprocal,
    Root,
    Sine,
    SmoothFunction,
    Span,
    SpannedIntegral,
    SpannedReciprocal,
)
from rigor.kernels.rigorous.kinks import Relu, Slack
from rigor.kernels.rigorous.lookups import TableLookup
from rigor.kernels.rigorous.model import Matrix
from rigor.kernels.rigorous.operations import Input, Linear, Operation, Product
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.tape import Tape
from rigor.model import graph, kinds
from rigor.model.constants import compare, enclose
from rigor.model.graph import Node
from rigor.model.kinds import Regularity
from rigor.proof.exact import WHOLE_LINE, Ranges
from rigor.proof.fits import fit_tanh

GUARD_BITS = 32
# A vector of at most this many entries costs little to make.
NARROW = 16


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
    bases: Collection[Node] = (),
) -> Tape:
    """A tape for the outputs' entries, which hold no choice.

    With a `step`, it is a vector field times that scalar. Whoever uses it must prove that the
    `bases` of powers are never negative.
    """
    root = graph.stack(outputs) if step is None else graph.stack(outputs) * step
    inputs = Input(len(states), varies=True, exact=True), Input(len(given), False, False)
    known = {}
    for operation, names in zip(inputs, (states, given), strict=True):
        for lane, name in enumerate(names):
            row = arb_mat(1, len(names), [int(i == lane) for i in range(len(names))])
            known[graph.variable(name)] = _Form({operation: row}, arb_mat(1, 1))
    nodes = graph.ordered([root])
    compiler = _Compiler(backend, known, in_series=step is not None, copies=1)
    compiler.bases = bases
    compiler.consumed = {
        arg for n in nodes if n.kind not in (kinds.AFFINE, kinds.SLACK) for arg in n.args
    }
    with WorkingPrecision(backend.precision + GUARD_BITS):
        compiler.operation(root, last=True)
    layers = sum(map(_is_layer, nodes))
    # A sum of variables has no error but rounding. A flow's steering reads that too.
    worth = [not _is_linear(node) or (step is not None and not layers) for node in outputs]
    lanes = [signed for node, signed in zip(outputs, worth, strict=True) for _ in range(node.width)]
    signed = [lane for lane, is_signed in enumerate(lanes) if is_signed]
    return Tape(backend, *inputs, compiler.operations, signed, layers)


def _is_linear(root: Node) -> bool:
    return all(
        n.kind.regularity is Regularity.LINEAR or not n.variables for n in graph.ordered([root])
    )


def has_layers(root: Node) -> bool:
    return any(map(_is_layer, graph.ordered([root])))


def _is_layer(node: Node) -> bool:
    is_activation = node.kind.function is not None or node.kind is kinds.MAX
    return node.width > 1 and bool(node.variables) and is_activation


def has_kink(roots: Sequence[Node]) -> bool:
    return any(n.variables and n.kind.regularity is Regularity.KINKED for n in graph.ordered(roots))


def doubtful_bases(rates: Sequence[Node]) -> tuple[Node, ...]:
    """The scalar bases of positive powers that are not plainly at least 0.

    There are none among choices, where a base may be negative while its branch is not taken.
    """
    nodes = graph.ordered(rates)
    if any(node.kind is kinds.CHOICE for node in nodes):
        return ()
    powers = [n for n in nodes if n.kind is kinds.POWER and n.variables and n.width == 1]
    bases = [n.args[0] for n in powers if compare(n.args[1], graph.number(0)) == 1]
    return tuple(base for base in dict.fromkeys(bases) if not _never_negative(base))


class _Compiler:
    """With several `copies`, a scalar graph is compiled to act on each lane of a vector.

    A tape that runs `in_series` makes all its operations a degree at a time, before any is bounded.
    """

    def __init__(self, backend: Backend, known: dict[Node, _Form], in_series: bool, copies: int):
        self.backend, self.forms, self.in_series, self.copies = backend, known, in_series, copies
        self.bases: Collection[Node] = ()
        # The nodes that some operation needs as such, and not only as part of a sum.
        self.consumed: Collection[Node] = ()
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
        if node.kind is kinds.STRICT:
            return self.forms[node.args[0]]
        if node.kind is kinds.MAX:
            # Adding to a constant such as -1e38 would cancel every digit of the other argument.
            base, other = sorted(node.args, key=lambda arg: not arg.variables)
            return self.form(base + graph.apply("relu", other - base))
        if node.kind is kinds.PRODUCT and not all(arg.variables for arg in node.args):
            factor, rest = sorted(node.args, key=lambda arg: bool(arg.variables))
            scaling = arb_mat(node.width, node.width)
            for i, entry in enumerate(self.forms[factor].offset.entries()):
                scaling[i, i] = entry
            return _combine([(scaling, self.forms[rest])], arb_mat(node.width, 1))
        self.operations.append(operation := self._nonlinear(node))
        if isinstance(operation, SmoothFunction | TableLookup):
            operation.node = node
        return _Form({self.operations[-1]: None}, arb_mat(node.width, 1))

    def _nonlinear(self, node: Node) -> Operation:
        if node.allowance is not None:
            return self._slack(node.args, node.allowance)
        if node.kind.table:
            return TableLookup(list(map(self.operation, node.args)), node.kind.table.grid)
        if node.kind is kinds.COS:
            return Sine(self.operation(node.args[0] + graph.pi() * Fraction(1, 2)))
        arg = self.operation(node.args[0])
        if node.kind is kinds.PRODUCT:
            return Product([arg, self.operation(node.args[1])])
        if node.kind is kinds.SIN:
            return Sine(arg)
        if node.kind is kinds.RECIPROCAL:
            span = _span(node.args[0], FUNCTIONS[node.kind.name], (0, inf), (-inf, 0))
            return SpannedReciprocal(span, arg) if span else Reciprocal(arg)
        if node.kind is kinds.RELU:
            return Relu(arg)
        u = graph.variable("u")
        w = (
            graph.power(u, node.args[1])
            if node.kind is kinds.POWER
            else graph.apply(node.kind.name, u)
        )
        aliases = Input(arg.width, varies=False, exact=True), Input(arg.width, False, True)
        known = {n: _Form({a: None}, arb_mat(1, 1)) for n, a in zip((u, w), aliases, strict=True)}
        chain = _Compiler(self.backend, known, in_series=True, copies=arg.width)
        slope = chain.operation(graph.slope(w))
        if node.kind is kinds.TANH and not self.in_series:
            fitted = Fitted(arg, FUNCTIONS[node.kind.name], *aliases, chain.operations, slope)
            fitted.fit = fit_tanh
            return fitted
        base, parts = node.args[0], (*aliases, chain.operations, slope)
        if node.kind is kinds.POWER:
            (exponent,) = enclose(node.args[1], ctx.prec)
            if arg.width == 1 and exponent > 0 and (base in self.bases or _never_negative(base)):
                return Root(arg, Power(exponent), *parts)
        entry = Power(exponent) if node.kind is kinds.POWER else FUNCTIONS[node.kind.name]
        # A function whose domain is not the whole line is monotone there.
        span = (
            None if entry.turns or entry.domain == WHOLE_LINE else _span(base, entry, entry.domain)
        )
        return SpannedIntegral(span, arg, entry, *parts) if span else Integral(arg, entry, *parts)

    def _slack(self, args: Sequence[Node], allowance: graph.Allowance) -> Operation:
        """A wide sum that nothing else needs is not made. Its terms' magnitudes bound its own."""
        least, shares = arb_mat(allowance.least), dict[Operation, arb_mat]()
        for arg, share in zip(args, map(arb_mat, allowance.shares), strict=True):
            if arg.variables and (arg.width <= NARROW or arg in self.consumed):
                form = _Form({self.operation(arg): None}, arb_mat(arg.width, 1))
            else:
                form = self.forms[arg]
            least += share * _magnitudes(form.offset)
            for operation, matrix in form.terms.items():
                term = share if matrix is None else share * _magnitudes(matrix)
                shares[operation] = shares[operation] + term if operation in shares else term
        matrices = [self._matrix(matrix.transpose()) for matrix in shares.values()]
        return Slack(list(shares), matrices, self._matrix(least.transpose()))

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


def _magnitudes(matrix: arb_mat) -> arb_mat:
    return arb_mat(matrix.nrows(), matrix.ncols(), [x.abs_upper() for x in matrix.entries()])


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
    return root.width == 1 and Ranges({}).of(root)[0] >= 0


def _span(root: Node, entry: Elementary, *domains: tuple[float, float]) -> Span | None:
    """The known range of a scalar with a kink or a root, if that is inside one of the domains."""
    limiters = kinds.MAX, kinds.RELU, kinds.POWER
    if root.width > 1 or not any(n.variables and n.kind in limiters for n in graph.ordered([root])):
        return None
    low, high = (float(max(-1e300, min(end, 1e300))) for end in Ranges({}).of(root))
    floor = nextafter(low, -inf) if low > -1e300 else -inf
    ceiling = nextafter(high, inf) if high < 1e300 else inf
    for lowest, highest in domains:
        if (lowest < floor or lowest == -inf) and (ceiling < highest or highest == inf):
            return Span(entry.ball, floor, ceiling, (lowest, highest))
    return None


def is_sum_of_squares(root: Node) -> bool:
    terms = [root] if root.offset is None else root.args
    factors = () if root.offset is None else (root.offset, *root.matrices)
    squares = all(term.kind is kinds.PRODUCT and term.args[0] is term.args[1] for term in terms)
    return squares and all(entry >= 0 for matrix in factors for entry in matrix.entries())
