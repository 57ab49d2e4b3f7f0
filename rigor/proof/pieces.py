"""Expressions enclosed along the flow, over a box of starts and a stretch of one step."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from rigor.kernels.rigorous.gauge import Gauge
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import Excess, Piece, atom, junction
from rigor.kernels.rigorous.states import Slab
from rigor.model import kinds
from rigor.model.graph import SLACK, Node
from rigor.model.problem import Junction
from rigor.proof.choices import Expressions, Roots
from rigor.proof.conditions import Condition, switches_with_time
from rigor.proof.slabs import Scene
from rigor.proof.system import System

Range = tuple[float, float]
UNKNOWN: Range = (-inf, inf)
# (lane, low, high): a range that another rule has proved for one expression.
Caps = tuple[tuple[int, float, float], ...]
# If a halving of time leaves this much of an evaluation's error, the error comes from the starts.
STUBBORN = 0.8


class Evaluator(Gauge):
    """A list of lowered expressions. Every method gives a piece that encloses them."""

    program: Expressions

    def __init__(
        self,
        system: System,
        nodes: Sequence[Node],
        excess: Excess | None = None,
        negated: bool = False,
    ) -> None:
        super().__init__(system.program(nodes), excess, negated, system.backend.precision)
        self.system, self.time = system, len(system.starts)

    def half(self, piece: Piece, axis: int, upper: bool) -> Piece:
        """The piece over half the range of one of the leaf's coordinates, or of time."""
        self.work += 1
        if piece.inputs is None:
            return piece.half(axis, upper)
        limit = STUBBORN * piece.looseness if axis == self.time else inf
        return self.evaluate(piece.inputs.half(axis, upper), piece.caps, limit)

    def halves_in_time(self, piece: Piece) -> list[Piece]:
        return [self.half(piece, self.time, upper) for upper in (False, True)]

    def section(self, values: Model, time: int) -> list[Range]:
        """The ranges at the piece's start (-1), middle (0) or end (1)."""
        return values.remap(values.space.section(self.time, time)).ranges()

    def _settled(self, slab: Slab) -> Roots:
        (outcome,) = self.program.outcomes(Scene(self.system, slab), slab.moment.chosen)
        return outcome.roots


def excess_of(condition: Condition, atoms: list[Node]) -> Excess:
    """The condition's excess, over lanes for its comparisons, which are appended to `atoms`."""
    if isinstance(condition, Junction):
        return junction(condition.op == "and", [excess_of(part, atoms) for part in condition.parts])
    strict = condition.kind is kinds.STRICT
    atoms.append(condition.args[0] if strict else condition)
    return atom(len(atoms) - 1, strict)


def hidden_landmarks(system: System, nodes: Sequence[Node]) -> set[int]:
    """The landmarks after 0 at which the nodes may have values that no step's piece shows."""
    last = system.schedule.last
    if switches_with_time(nodes):
        return set(range(1, last + 1))
    needs, marks = set[str]().union(*(node.variables for node in nodes)), set[int]()
    if not needs.isdisjoint(system.held):
        # A sample's new outputs show in the next step, unless there is none or the states jump.
        marks |= system.samples if system.updates else system.samples & {last}
    if SLACK in needs:
        marks.add(last)  # So does a signal's new value.
    return marks - {0}
