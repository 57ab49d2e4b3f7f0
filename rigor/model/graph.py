"""Exact vector-valued expression graphs, shared by formulas and networks.

A node denotes a real vector. All numbers in a graph are exact rationals, or pi. Rewriting never
drops a sub-expression that could be undefined: `0 * log(x)` still needs x > 0.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import NamedTuple
from weakref import WeakValueDictionary

from flint import fmpq, fmpq_mat

from rigor.errors import EnclosureError
from rigor.kernels.rigorous import catalogue
from rigor.model import kinds
from rigor.model.kinds import Kind, Regularity
from rigor.model.tables.function import Lookup

# This module is the algebra in which the catalogue's definitions and slopes become nodes.
_ALGEBRA = sys.modules[__name__]


SLACK = "(slack)"


class Allowance(NamedTuple):
    """`least` (a column) + the sum of `shares[i]` times |`args[i]`|. No entry is negative."""

    shares: tuple[fmpq_mat, ...]
    least: fmpq_mat


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation. Build nodes with this module's functions, which share equal ones.

    Every slack's `variables` include SLACK, so that none passes for a constant.
    """

    kind: Kind
    width: int
    variables: frozenset[str]
    args: tuple[Node, ...] = ()
    name: str = ""
    matrices: tuple[fmpq_mat, ...] = ()
    offset: fmpq_mat | None = None
    allowance: Allowance | None = None

    @property
    def op(self) -> str:
        return self.kind.name

    def __add__(self, other: Node | Fraction | int) -> Node:
        return _weighted_sum([(1, self), (1, _lift(other, self.width))])

    def __sub__(self, other: Node | Fraction | int) -> Node:
        return _weighted_sum([(1, self), (-1, _lift(other, self.width))])

    def __neg__(self) -> Node:
        return self * -1

    def __mul__(self, other: Node | Fraction | int) -> Node:
        if not isinstance(other, Node):
            return _weighted_sum([(other, self)])
        for factor, rest in ((self, other), (other, self)):
            if (value := rational(factor)) is not None:
                return rest * value
        width = max(self.width, other.width)
        return _node(kinds.PRODUCT, width, (_lift(self, width), _lift(other, width)))

    def __truediv__(self, other: Node) -> Node:
        return self * apply("reciprocal", other)


_shared: WeakValueDictionary[object, Node] = WeakValueDictionary()


def _node(
    kind: Kind,
    width: int,
    args: tuple[Node, ...] = (),
    name: str = "",
    matrices: tuple[fmpq_mat, ...] = (),
    offset: fmpq_mat | None = None,
) -> Node:
    names = frozenset([name] if kind is kinds.VARIABLE else []).union(*(a.variables for a in args))
    node = Node(kind, width, names, args, name, matrices, offset)
    if offset is None:
        return _shared.setdefault((kind, name, args), node)
    if width > 1:  # Not worth hashing a layer's weights.
        return node
    # Plain integers: hashing an fmpq is slow, and fails while the interpreter shuts down.
    entries = tuple((int(x.p), int(x.q)) for m in (offset, *matrices) for x in m.entries())
    return _shared.setdefault((kind, entries, args), node)


def variable(name: str) -> Node:
    return _node(kinds.VARIABLE, 1, name=name)


def vector(name: str, width: int) -> Node:
    """A variable with several entries, which stands for a layer in a function's slope."""
    return Node(kinds.VARIABLE, width, frozenset([name]), name=name)


def pi() -> Node:
    return _node(kinds.PI, 1)


def number(value: Fraction | int) -> Node:
    return affine([], fmpq_mat(1, 1, [fmpq(value.numerator, value.denominator)]))


def rational(node: Node) -> Fraction | None:
    """The value of a scalar node that is plainly a rational number."""
    if node.offset is None or node.args or node.width != 1:
        return None
    return Fraction(int(node.offset[0, 0].p), int(node.offset[0, 0].q))


def affine(terms: Iterable[tuple[fmpq_mat, Node]], offset: fmpq_mat) -> Node:
    """`offset` + the sum of matrix times node. Nested affine maps are multiplied out, exactly."""
    merged: dict[Node, fmpq_mat] = {}
    for matrix, node in terms:
        parts = [(matrix, node)]
        if node.offset is not None:
            offset = offset + matrix * node.offset
            parts = [(matrix * m, arg) for m, arg in zip(node.matrices, node.args, strict=True)]
        for part, arg in parts:
            merged[arg] = merged[arg] + part if arg in merged else part
    merged = {arg: m for arg, m in merged.items() if arg.args or any(m.entries())}
    width = offset.nrows()
    if len(merged) == 1 and not any(offset.entries()):
        ((arg, matrix),) = merged.items()
        if arg.width == width and matrix == diagonal([fmpq(1)] * width):
            return arg
    return _node(kinds.AFFINE, width, tuple(merged), matrices=tuple(merged.values()), offset=offset)


def diagonal(entries: Sequence[fmpq]) -> fmpq_mat:
    matrix = fmpq_mat(len(entries), len(entries))
    for i, entry in enumerate(entries):
        matrix[i, i] = entry
    return matrix


def _weighted_sum(terms: Sequence[tuple[Fraction | int, Node]]) -> Node:
    width = max(node.width for _, node in terms)
    scaled = [
        (diagonal([fmpq(c.numerator, c.denominator)] * width), _lift(node, width))
        for c, node in terms
    ]
    return affine(scaled, fmpq_mat(width, 1))


def _lift(value: Node | Fraction | int, width: int) -> Node:
    """Repeat a scalar to the given width; a vector stays as it is."""
    node = value if isinstance(value, Node) else number(value)
    return select(node, [0] * width) if node.width == 1 < width else node


def select(node: Node, indices: Sequence[int]) -> Node:
    """The vector of the given entries of `node`."""
    matrix = fmpq_mat(len(indices), node.width)
    for row, column in enumerate(indices):
        matrix[row, column] = 1
    return affine([(matrix, node)], fmpq_mat(len(indices), 1))


def stack(nodes: Sequence[Node]) -> Node:
    """The entries of all the nodes, in order, as one vector."""
    width, start, terms = sum(node.width for node in nodes), 0, []
    for node in nodes:
        matrix = fmpq_mat(width, node.width)
        for i in range(node.width):
            matrix[start + i, i] = 1
        terms.append((matrix, node))
        start += node.width
    return affine(terms, fmpq_mat(width, 1))


def apply(function: str, arg: Node) -> Node:
    """A function of the catalogue, of each entry."""
    entry = catalogue.FUNCTIONS[function]
    if isinstance(entry, catalogue.Compound):
        return entry.define(arg, _ALGEBRA)
    if function == "reciprocal" and (value := rational(arg)):
        return number(1 / value)
    return _node(kinds.FUNCTIONS[function], arg.width, (arg,))


def power(base: Node, exponent: Node | Fraction) -> Node:
    """`base ** exponent`, for a constant exponent. Only a whole one allows a negative base."""
    exponent = _lift(exponent, 1)
    if exponent.variables or exponent.width != 1:
        raise ValueError("an exponent must be a constant")
    value = rational(exponent)
    if value is None or value.denominator != 1:
        return _node(kinds.POWER, base.width, (base, exponent))
    if value < 0:
        return apply("reciprocal", power(base, number(-value)))
    if value < 2:
        return base if value else base * 0 + 1
    half = power(base, number(value // 2))
    return half * half * base if value % 2 else half * half


def maximum(a: Node, b: Node) -> Node:
    if (first := rational(a)) is not None and (second := rational(b)) is not None:
        return number(max(first, second))
    width = max(a.width, b.width)
    return a if a is b else _node(kinds.MAX, width, (_lift(a, width), _lift(b, width)))


def minimum(a: Node, b: Node) -> Node:
    return -maximum(-a, -b)


def absolute(a: Node) -> Node:
    return maximum(a, -a)


def atan2(y: Node, x: Node) -> Node:
    """The angle of (x, y), in (-pi, pi). It is undefined on the cut, where y = 0 and x <= 0.

    Adding its length to a vector's x halves its angle, and leaves x positive off the cut. After
    two halvings the tangent is within (-1, 1). On the cut, x becomes 0 and stays so.
    """
    for _ in range(2):
        x += apply("sqrt", x * x + y * y)
    return apply("atan", y / x) * 4


def lookup(table: Lookup, args: Sequence[Node]) -> Node:
    """The table at some scalars. At plain numbers, it is one too."""
    known = [value for value in map(rational, args) if value is not None]
    if len(known) == len(args) and (value := table.at(*known)) is not None:
        return number(value)
    return _node(kinds.of_table(table), 1, tuple(args))


def strict(excess: Node) -> Node:
    """The test `excess < 0`."""
    return _node(kinds.STRICT, 1, (excess,))


def choice(test: Node, then: Node, otherwise: Node) -> Node:
    """`then` if the test holds. A test that is plainly a number is decided at once."""
    excess = rational(test.args[0] if test.kind is kinds.STRICT else test)
    if excess is None:
        return _node(kinds.CHOICE, 1, (test, then, otherwise))
    return then if excess < 0 or (excess == 0 and test.kind is not kinds.STRICT) else otherwise


def slack(terms: Sequence[tuple[fmpq_mat, Node]], least: fmpq_mat, name: str = "") -> Node:
    """An unknown error of at most `least` + the sum of matrix times |node|, entry by entry.

    Each call makes a new unknown. It is undefined where that bound reaches 2^100, so a bound on
    binary32's rounding also rules out its overflow. `name` says what it stands for.
    """
    shares, args = tuple(m for m, _ in terms), tuple(node for _, node in terms)
    names = frozenset([SLACK]).union(*(arg.variables for arg in args))
    return Node(kinds.SLACK, least.nrows(), names, args, name, allowance=Allowance(shares, least))


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The node's operation, on other arguments."""
    if node.offset is not None:
        return affine(zip(node.matrices, args, strict=True), node.offset)
    if node.allowance is not None:
        terms = list(zip(node.allowance.shares, args, strict=True))
        return slack(terms, node.allowance.least, node.name)
    if node.kind.table:
        return lookup(node.kind.table, args)
    if node.kind.function:
        return apply(node.kind.name, args[0])
    builders: dict[Kind, Callable[..., Node]] = {
        kinds.PRODUCT: Node.__mul__,
        kinds.POWER: power,
        kinds.MAX: maximum,
        kinds.STRICT: strict,
        kinds.CHOICE: choice,
    }
    return builders[node.kind](*args)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node that the roots need, each once and after its arguments."""
    done: dict[Node, None] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def substitute(
    root: Node, replacements: Mapping[str, Node], memo: dict[Node, Node] | None = None
) -> Node:
    """`root` with the named variables replaced by scalar nodes, all at once.

    Calls with the same replacements and one `memo` give results that share their common parts.
    """

    def rebuild(node: Node, args: list[Node]) -> Node:
        if node.variables.isdisjoint(replacements):
            return node
        if node.kind is kinds.VARIABLE:
            return replacements[node.name]
        return rebuilt(node, args)

    return _fold(root, rebuild, {} if memo is None else memo)


def rewritten(root: Node, rewrite: Callable[[Node], Node], memo: dict[Node, Node]) -> Node:
    """`root` with each node rewritten, from the leaves up. `memo` is as for `substitute`."""

    def visit(node: Node, args: list[Node]) -> Node:
        return rewrite(node if tuple(args) == node.args else rebuilt(node, args))

    return _fold(root, visit, memo)


def replaced(root: Node, replacements: Mapping[Node, Node]) -> Node:
    return rewritten(root, lambda node: node, dict(replacements))


def normalised(scalar: Node) -> tuple[Node, bool]:
    """A positive multiple of a scalar or of its negative, and whether it is the negative.

    Sums of variables that are multiples of one another get the same node, in whatever order.
    """
    if scalar.offset is None or not scalar.args:
        return scalar, False
    # Other arguments keep their order, so the result is the same in every process.
    terms = sorted(zip(scalar.matrices, scalar.args, strict=True), key=lambda term: term[1].name)
    leading = next((entry for matrix, _ in terms for entry in matrix.entries() if entry), fmpq(1))
    return affine([(m / leading, arg) for m, arg in terms], scalar.offset / leading), leading < 0


def is_total(root: Node) -> bool:
    """Whether it is plainly defined for all values of its variables."""
    return not any(node.variables and not node.kind.is_total for node in ordered([root]))


def regularity(root: Node) -> Regularity:
    """That of its worst part."""
    return max(node.kind.regularity for node in ordered([root]))


def is_continuous(root: Node) -> bool:
    return regularity(root) <= Regularity.KINKED


def is_smooth(root: Node) -> bool:
    """Whether it is smooth wherever no root is at zero."""
    return regularity(root) <= Regularity.SMOOTH


def slope(node: Node) -> Node:
    """The derivative of a smooth function node with respect to its first argument."""
    if node.kind is kinds.POWER:
        return catalogue.Power.slope_for(node.args[0], node, node.args[1])
    return catalogue.FUNCTIONS[node.kind.name].slope(node.args[0], node, _ALGEBRA)


def rate(root: Node, rates: Mapping[str, Node]) -> Node:
    """The time derivative of `root` at almost every time, given its variables' (or else zero).

    Raises EnclosureError unless it `is_continuous`.
    """
    if not is_continuous(root):
        raise EnclosureError("an expression that may jump has no rate")

    def differentiate(node: Node, args: list[Node]) -> Node:
        if node.variables.isdisjoint(rates):
            return _lift(0, node.width)
        if node.kind is kinds.VARIABLE:
            return rates[node.name]
        if node.offset is not None:
            return affine(zip(node.matrices, args, strict=True), fmpq_mat(node.width, 1))
        if node.kind is kinds.PRODUCT:
            return node.args[0] * args[1] + node.args[1] * args[0]
        if node.kind is kinds.STRICT:
            return args[0]
        if node.kind.table:
            # While an argument rests on a point its rate is 0, so either side's slope serves.
            slopes = (lookup(each, node.args) for each in node.kind.table.slopes)
            return reduce(Node.__add__, map(Node.__mul__, slopes, args))
        if node.kind is kinds.MAX and node.width == 1:
            return choice(node.args[0] - node.args[1], args[1], args[0])
        if node.kind in (kinds.MAX, kinds.RELU):
            # Each entry's rate is that of one branch or the other.
            first, second = args[0], args[1] if node.kind is kinds.MAX else _lift(0, node.width)
            either = slack([], fmpq_mat(node.width, 1, [1] * node.width))
            return (first + second + (first - second) * either) * Fraction(1, 2)
        return slope(node) * args[0]

    return _fold(root, differentiate, {})


def _fold(root: Node, visit: Callable[[Node, list[Node]], Node], results: dict[Node, Node]) -> Node:
    for node in ordered([root]):
        if node not in results:
            results[node] = visit(node, [results[arg] for arg in node.args])
    return results[root]
