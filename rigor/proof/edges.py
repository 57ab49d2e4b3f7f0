"""The edge rule: proves g >= 0 along the flow where g starts at 0, so that no enclosure can.

What is *known* at a time is a set of orders k for which the k-th time derivative of g is >= 0.
Across a stretch of time on which g is continuous, derivative k stays >= 0 if any of these holds:

    its enclosure, or its exact range over all values, is >= 0;
    it is known at the start, and derivative k + 1 stays >= 0;
    k = 0 is known at the start, and g' + c g >= 0 throughout for a constant c (Gronwall's lemma);
    k = 0 is known at the start, g measures one state from a face, and g' >= 0 on that face.

In the last, g' >= -L |g| near the face for the field's Lipschitz constant L, so g cannot leave 0
downwards. A field with a root may have no such L. It needs g' > 0 on the face, and so near it.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property
from math import isfinite

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.model import Matrix, Model
from rigor.kernels.rigorous.states import Slab
from rigor.model import graph, kinds
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.model.problem import TIME
from rigor.proof.compiler import has_layers, is_sum_of_squares
from rigor.proof.exact import Ends, Ranges
from rigor.proof.given import Box
from rigor.proof.pieces import Evaluator
from rigor.proof.system import System

Known = frozenset[int]
MAX_DERIVATIVES, MAX_TIME_HALVINGS, MAX_STRETCHES = 3, 12, 48


class Edge:
    """For one lowered node g."""

    def __init__(self, system: System, node: Node) -> None:
        self.system, self.node = system, node
        self._evaluators: dict[int, Evaluator] = {}
        self._chain, self._ended = [node], False

    def start_range(self, box: Box, order: int = 0) -> Ends:
        """A derivative's exact range at time 0, whatever the held outputs."""
        system, node = self.system, self.derivative(order)
        assert node is not None
        values = {n: v for n, v in system.initial.items() if n not in system.held}
        if has_layers(node):
            return Ranges({}).of(node)
        node = graph.substitute(node, values | {TIME: graph.number(0)})
        ends = {s: (c - r, c + r) for s, (c, r) in zip(system.starts, box, strict=True)}
        exact = Ranges({})
        sides = {name: (exact.of(low)[0], exact.of(high)[1]) for name, (low, high) in ends.items()}
        low, high = Ranges(sides).of(node)
        return (Fraction(0) if low < 0 and _least_corner_is_zero(node, ends) else low), high

    def at_start(self, box: Box) -> Known:
        known = set()
        for order in range(MAX_DERIVATIVES):
            if self.derivative(order) is None or not self.start_range(box, order)[0] >= 0:
                break
            known.add(order)
        return frozenset(known)

    @cached_property
    def is_guarded(self) -> bool:
        """Whether the form of the problem keeps g from passing 0, or puts it back."""
        return self._never_negative(0) or self._face_holds or any(self._restored)

    def at_landmark(self, slab: Slab, known: Known) -> Known:
        """What is known at an instant, given what was known just before it."""
        system, jumped = self.system, slab.moment.jumped
        changed = set(system.updates if jumped else system.held)
        if not jumped and (slab.mark == 0 or slab.mark not in system.samples):
            changed = set()  # What is known at time 0 holds for any outputs.
        if sighting := slab.moment.sighting:
            changed = set(sighting.changed)
        kept = {
            order
            for order in known
            if (node := self.derivative(order)) is not None
            and node.variables.isdisjoint(changed)
            and (graph.is_continuous(node) or (slab.mark == 0 and not jumped))
        }
        restored = self._restored[jumped] and (jumped or slab.mark in system.samples)
        restored = restored and not sighting
        if 0 not in kept and (restored or self._never_negative(0) or self._low(0, slab) >= 0):
            kept.add(0)
        return frozenset(kept)

    def across(self, slab: Slab, known: Known) -> Known | None:
        """What is known at the end of a step, if g >= 0 throughout it; else None."""
        pending = [(slab, 0)]
        for _ in range(MAX_STRETCHES):
            part, depth = pending.pop()
            holds, _ = self.signs(part, known)
            if 0 in holds:
                known = holds
            elif depth < MAX_TIME_HALVINGS and 0 in known:
                time = len(self.system.starts)
                pending += [(part.half(time, upper), depth + 1) for upper in (True, False)]
            else:
                return None
            if not pending:
                return known
        return None

    def signs(self, slab: Slab, known: Known, order: int = 0) -> tuple[Known, bool]:
        """The orders from this one on that stay >= 0, and whether it is > 0 past the start."""
        if self.derivative(order) is None:
            return frozenset(), False
        if (low := self._low(order, slab)) >= 0:
            return frozenset({order}), low > 0
        higher, rises = frozenset[int](), False
        if order in known:
            higher, rises = self.signs(slab, known, order + 1)
        stays = order + 1 in higher or self._never_negative(order)
        if not stays and order == 0 and 0 in known:
            stays = self._face_holds or self._is_repelled(slab)
        return higher | {order} if stays else higher, rises

    def derivative(self, order: int) -> Node | None:
        """None past the last derivative that is the integral of the next."""
        while len(self._chain) <= order <= MAX_DERIVATIVES and not self._ended:
            try:
                self._chain.append(self.system.rate(self._chain[-1]))
            except EnclosureError:
                self._ended = True
        return self._chain[order] if order < len(self._chain) else None

    def _values(self, order: int, slab: Slab) -> Model | None:
        """Derivative `order`, after g itself, which is thereby proved to be defined."""
        if order not in self._evaluators:
            self._evaluators[order] = Evaluator(self.system, [self.node, self._chain[order]])
        return self._evaluators[order].on(slab).values

    def _low(self, order: int, slab: Slab) -> float:
        values = self._values(order, slab)
        return -1.0 if values is None else values.ranges()[1][0]

    def _never_negative(self, order: int) -> bool:
        """A first derivative is defined wherever g and the rates are, and a step proves those."""
        is_defined = graph.is_total(self._chain[order if order > 1 else 0])
        return is_defined and Ranges({}).of(self._chain[order])[0] >= 0

    def _is_repelled(self, slab: Slab) -> bool:
        if self.derivative(1) is None or (values := self._values(1, slab)) is None:
            return False
        (_, size), (fall, _) = values.ranges()
        for factor in (1, 2, 16):
            rate = -factor * fall / size if size > 1e-100 else 0.0
            if isfinite(rate):
                combined = values.transform(Matrix(values.backend, 2, 1, [rate, 1.0]))
                if combined.ranges()[0][0] >= 0:
                    return True
        return False

    @cached_property
    def _face_holds(self) -> bool:
        system, node = self.system, self.node
        if len(node.variables) != 1 or (name := min(node.variables)) not in system.rates:
            return False
        rate = system.rates[name]
        if not graph.is_continuous(node) or has_layers(rate):
            return False
        slope = graph.rate(node, {name: graph.number(1)})
        if slope.variables or not compare(slope, graph.number(0)):
            return False
        face = -graph.substitute(node, {name: graph.number(0)}) / slope
        inward, _ = Ranges({}).of(graph.substitute(rate, {name: face}) * slope)
        return inward > 0 or (inward == 0 and _is_lipschitz(rate, name))

    @cached_property
    def _restored(self) -> tuple[bool, bool]:
        """Whether g >= 0 once the controller has run, and once the updates have, from any state."""
        system = self.system
        outputs = {n: (system.control, i) for i, n in enumerate(system.held) if system.control}
        updates = {name: (node, 0) for name, node in system.updates.items()}
        after_control, after_updates = (
            not self.node.variables.isdisjoint(meanings)
            and Ranges({}, meanings).of(self.node)[0] >= 0
            for meanings in (outputs, updates)
        )
        return after_control, after_updates


def _least_corner_is_zero(node: Node, ends: dict[str, tuple[Node, Node]]) -> bool:
    """For a node that is linear in the start. The ends may be such as pi / 8, which cancel."""
    corner = {}
    if not node.variables <= ends.keys() or not graph.is_continuous(node):
        return False
    for name in node.variables:
        slope = graph.rate(node, {name: graph.number(1)})
        if slope.variables or (sign := compare(slope, graph.number(0))) is None:
            return False
        corner[name] = ends[name][sign < 0]
    return compare(graph.substitute(node, corner), graph.number(0)) == 0


def _is_lipschitz(rate: Node, name: str) -> bool:
    """Of the operations, only a power below 1 may fail to be, and a norm does not."""
    for node in graph.ordered([rate]):
        if node.kind is kinds.POWER and name in node.variables:
            base, exponent = node.args
            is_norm = graph.rational(exponent) == Fraction(1, 2) and is_sum_of_squares(base)
            if not is_norm and compare(exponent, graph.number(1)) != 1:
                return False
    return True
