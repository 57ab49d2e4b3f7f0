"""Expressions enclosed along the flow, over a box of starts and a stretch of one step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf, isfinite
from typing import NamedTuple

from cython_ext.model import Model, join
from cython_ext.space import space
from rigor.errors import EnclosureError
from rigor.model.graph import Node
from rigor.model.problem import Junction
from rigor.proof.flow import Floats, Slab
from rigor.proof.system import System

Range = tuple[float, float]
UNKNOWN: Range = (-inf, inf)


class Inputs(NamedTuple):
    states: Model
    box: Floats
    given: Model


class Piece(NamedTuple):
    """`values` encloses a gauge's expressions, or is None with the `failure`."""

    values: Model | None
    failure: str
    # Kept while evaluating again on a smaller piece would beat restricting `values`.
    inputs: Inputs | None
    instant: bool
    # Each expression's range over the piece, and at its middle time.
    whole: list[Range]
    middle: list[Range]
    # These only steer: the evaluation's own error, if halving the time may shrink it, and each
    # expression's error that no halving will.
    looseness: float
    errors: list[float]


class Gauge:
    """A list of lowered expressions. Every method gives a piece that encloses them."""

    def __init__(self, system: System, nodes: Sequence[Node]) -> None:
        self.tape, self.width = system.tape(nodes), len(nodes)
        self.time = len(system.problem.domain)
        self.slopes = space((1,) * (self.time + 1), 2 if self.tape.signed else 0)
        self.rounding = 2.0 ** (12 - system.backend.precision)
        self.work = 0

    def on(self, slab: Slab) -> Piece:
        target = slab.given.space
        states = join([group.states.into(target).widened(group.box) for group in slab.groups])
        return self._evaluate(Inputs(states, states.errors(), slab.given), slab.instant, inf)

    def half(self, piece: Piece, axis: int, upper: bool) -> Piece:
        """The piece over half the range of one of the leaf's coordinates, or of time."""
        if piece.inputs is None:
            assert piece.values is not None
            values = piece.values.remap(piece.values.space.half(axis, upper))
            return self._piece(values, None, piece.instant, 0.0, piece.errors)
        halving = piece.inputs.states.space.half(axis, upper)
        states, given = piece.inputs.states.remap(halving), piece.inputs.given.remap(halving)
        # If a halving of time does not cut the error, the error comes from the starts.
        limit = 0.8 * piece.looseness if axis == self.time else inf
        return self._evaluate(Inputs(states, states.errors(), given), piece.instant, limit)

    def halves_in_time(self, piece: Piece) -> list[Piece]:
        return [self.half(piece, self.time, upper) for upper in (False, True)]

    def section(self, values: Model, time: int) -> list[Range]:
        """The ranges at the piece's start (-1), middle (0) or end (1)."""
        return values.remap(values.space.section(self.time, time)).ranges()

    def _evaluate(self, inputs: Inputs, instant: bool, limit: float) -> Piece:
        self.work += 2
        try:
            values, _, own = self.tape.evaluate(
                inputs.states, inputs.given, self.slopes, inputs.box
            )
            inherited = self.tape.spread()
            values = values.widened(own).widened(inherited)
            sizes = values.magnitudes().tolist()
            if not all(map(isfinite, sizes)):
                raise EnclosureError("a value is not finite")
        except EnclosureError as error:
            unknown = [UNKNOWN] * self.width
            return Piece(
                None, str(error), inputs, instant, unknown, unknown, inf, [0.0] * self.width
            )
        lanes = list(zip(own.tolist(), inherited.tolist(), sizes, strict=True))
        if all(new <= old + self.rounding * size for new, old, size in lanes):
            return self._piece(values, None, instant, 0.0, [new + old for new, old, _ in lanes])
        loose = max(own.tolist())
        return self._piece(values, inputs, instant, loose * (loose < limit), inherited.tolist())

    def _piece(
        self, values: Model, inputs: Inputs | None, instant: bool, loose: float, errors: list[float]
    ) -> Piece:
        self.work += 1
        whole, middle = values.ranges(), self.section(values, 0)
        return Piece(values, "", inputs, instant, whole, middle, loose, errors)


Margin = Callable[[Sequence[Range]], Range]


def margin_of(condition: Junction | Node, atoms: list[Node]) -> Margin:
    """A function from the atoms' ranges to that of a number that is <= 0 just where the condition
    holds: the largest part of an "and", the least of an "or". Appends to `atoms`."""
    if not isinstance(condition, Junction):
        lane = len(atoms)
        atoms.append(condition)
        return lambda ranges: ranges[lane]
    parts = [margin_of(part, atoms) for part in condition.parts]
    choose = max if condition.op == "and" else min

    def margin(ranges: Sequence[Range]) -> Range:
        lows, highs = zip(*(part(ranges) for part in parts), strict=True)
        return choose(lows), choose(highs)

    return margin
