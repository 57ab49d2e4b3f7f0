"""Finds a counterexample among a certificate's unsafe cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from rigor.model.constants import enclose
from rigor.model.limits import MAX_PRECISION
from rigor.model.problem import Problem, Signal
from rigor.proof import cover
from rigor.proof.cuts import MILLION
from rigor.proof.outline import has_unsafe_starts
from rigor.proof.records import Cell, Counterexample, Leaf
from rigor.proof.system import System
from rigor.search.points import PLAIN_DIGITS, start_near
from rigor.search.reasons import WITHIN_THE_NOISE
from rigor.search.tolerances import Tolerances
from rigor.search.wide.noise import counterexample_at


def witness_in(
    system: System, leaves: Sequence[Leaf], tolerances: Tolerances
) -> Counterexample | None:
    """A start well inside the largest unsafe part. With disturbances it needs its own proof."""
    unsafe = [(leaf, cell) for leaf in leaves for cell in leaf.cells if has_unsafe_starts(cell)]
    if not unsafe:
        return None
    leaf, cell = max(unsafe, key=lambda pair: _unsafe_share(*pair))
    start = _start_in(system.problem, leaf.path + cell.path, cell)
    if not system.problem.disturbances:
        return Counterexample(start, violated=cell.violated)
    options = [*(trial.signals for trial in leaf.trials), _middles(system.problem)]
    return next(
        filter(None, (counterexample_at(system, start, s, tolerances) for s in options)), None
    )


def _unsafe_share(leaf: Leaf, cell: Cell) -> Fraction:
    return cover.share(leaf.path + cell.path) * (cell.cut.unsafe if cell.cut else MILLION)


def _start_in(problem: Problem, path: str, cell: Cell) -> dict[str, str]:
    """In a cut cell, it is on the way to the farthest corner, halfway past the plane."""
    box = cover.unit_box(path, len(problem.domain))
    along, signs = Fraction(0), [0] * len(box)
    if cell.cut and cell.cut.unsafe_above is not None:
        plane = max(Fraction(cell.cut.unsafe_above, sum(map(abs, cell.cut.normal))), Fraction(-1))
        along = (plane + 1) / 2
        signs = [(entry > 0) - (entry < 0) for entry in cell.cut.normal]
    centre = [(a + b + sign * along * (b - a)) / 2 for (a, b), sign in zip(box, signs, strict=True)]
    return start_near(problem, centre, [(1 - along) / 2 * (b - a) / 2 for a, b in box])


def _middles(problem: Problem) -> dict[str, Signal]:
    middles = {w.name: (w.low + w.high) * Fraction(1, 2) for w in problem.disturbances}
    return {
        name: Signal(
            (0.0,), (enclose(node, MAX_PRECISION)[0].mid().str(PLAIN_DIGITS, radius=False),)
        )
        for name, node in middles.items()
    }


def without_unsafe(leaves: tuple[Leaf, ...]) -> tuple[Leaf, ...]:
    """A certificate may call no start unsafe unless it has a counterexample."""

    def withdrawn(cell: Cell) -> Cell:
        if not has_unsafe_starts(cell):
            return cell
        return replace(cell, verdict="undecided", reason=WITHIN_THE_NOISE, violated=(), cut=None)

    return tuple(replace(leaf, cells=tuple(map(withdrawn, leaf.cells))) for leaf in leaves)
