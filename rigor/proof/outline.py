"""The rules that need no flow: the cover, the verdict, the counterexample's place, and measures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.cuts import MILLION, Side, is_empty, millionths_on, safe_side, unsafe_side
from rigor.proof.forever import check_forever
from rigor.proof.given import Box
from rigor.proof.leaf import box_of_path, box_of_start
from rigor.proof.probability import masses_of
from rigor.proof.records import Cell, Certificate, Counterexample, Leaf, Verdict
from rigor.proof.replay import Invalid


def verdict_for(leaves: Sequence[Leaf], counterexample: Counterexample | None) -> Verdict:
    if counterexample is not None:
        return "refuted"
    verdicts = {cell.verdict for leaf in leaves for cell in leaf.cells}
    return "proved" if verdicts == {"safe"} else "undecided"


def has_unsafe_starts(cell: Cell) -> bool:
    return cell.verdict == "unsafe" or (cell.cut is not None and cell.cut.unsafe_above is not None)


def check_outline(problem: Problem, certificate: Certificate) -> None:
    """Raises Invalid."""
    axes, leaves, example = len(problem.domain), certificate.leaves, certificate.counterexample
    if not cover.tiles([leaf.path for leaf in leaves], axes):
        raise Invalid("cover rule: the leaves do not tile the domain")
    for leaf in leaves:
        check_layout(leaf, axes)
    check_forever(problem, certificate)
    verdict = verdict_for(leaves, example)
    if certificate.verdict != verdict:
        raise Invalid(f"verdict rule: the claims amount to {verdict}, not {certificate.verdict}")
    if example is not None:
        _check_place(problem, leaves, example)
    elif any(has_unsafe_starts(cell) for leaf in leaves for cell in leaf.cells):
        raise Invalid("verdict rule: there are unsafe cells, but no counterexample")
    if (claimed := certificate.probability) is not None:
        if problem.distribution is None:
            raise Invalid("probability rule: the problem has no distribution")
        proved = masses_of(problem).bounds(leaves)
        if not (claimed.safe <= proved.safe and claimed.unsafe <= proved.unsafe):
            raise Invalid(f"probability rule: the cells give {tuple(proved)}, not {tuple(claimed)}")


def check_layout(leaf: Leaf, axes: int) -> None:
    """The leaf's cells tile it, and its cuts' sides hold starts, in the shares that they claim."""
    if not cover.tiles([cell.path for cell in leaf.cells], axes):
        raise Invalid(f"leaf {leaf.path!r}: cover rule: the cells do not tile the leaf")
    for cell in leaf.cells:
        if (cut := cell.cut) is None:
            continue
        where = f"leaf {leaf.path!r}, cell {cell.path!r}: cut rule"
        if cell.verdict != "undecided" or len(cut.normal) != axes or not any(cut.normal):
            raise Invalid(f"{where}: a cut needs an undecided cell, and a normal over its axes")
        # Anything at all is true of the starts on an empty side, even that they violate something.
        if any(side and is_empty(side) for side in (safe_side(cut), unsafe_side(cut))):
            raise Invalid(f"{where}: a side holds no start of the cell")
        safe, unsafe = millionths_on(safe_side(cut)), millionths_on(unsafe_side(cut))
        if cut.safe > safe or cut.unsafe > unsafe or cut.safe + cut.unsafe > MILLION:
            raise Invalid(f"{where}: its sides hold {safe} and {unsafe} millionths of the cell")


def _check_place(problem: Problem, leaves: Sequence[Leaf], example: Counterexample) -> None:
    if example.start.keys() != {axis.name for axis in problem.domain}:
        raise Invalid("counterexample rule: it does not give one value for each axis")
    if not _contains(box_of_path(problem, ""), box_of_start(problem, example.start)):
        raise Invalid("counterexample rule: it lies outside the domain")
    if example.steps is not None:
        return
    if problem.disturbances or example.signals:
        raise Invalid("counterexample rule: with signals, it needs steps of its own")
    if not any({*example.violated} <= {*c.violated} for _, c in holders(problem, leaves, example)):
        raise Invalid("counterexample rule: it lies in no unsafe cell that fails as it says")


def holders(
    problem: Problem, leaves: Sequence[Leaf], example: Counterexample
) -> Iterator[tuple[Leaf, Cell]]:
    """The cells that claim the start to be unsafe, found by descending their tree."""
    start = box_of_start(problem, example.start)
    unsafe = {
        leaf.path + cell.path: (leaf, cell)
        for leaf in leaves
        for cell in leaf.cells
        if has_unsafe_starts(cell)
    }
    pending = [("", list(unsafe))]
    while pending:
        prefix, group = pending.pop()
        if not (group and _contains(box := box_of_path(problem, prefix), start)):
            continue
        if prefix in unsafe:
            cut = unsafe[prefix][1].cut
            if cut is None or _is_on(unsafe_side(cut), box, start):
                yield unsafe[prefix]
            continue
        for child in sorted({path[: len(prefix) + 1] for path in group}):
            pending.append((child, [path for path in group if path.startswith(child)]))


def _contains(box: Box, start: Box) -> bool:
    return all(
        compare(centre - radius, value) in (-1, 0) and compare(value, centre + radius) in (-1, 0)
        for (centre, radius), (value, _) in zip(box, start, strict=True)
    )


def _is_on(side: Side | None, box: Box, start: Box) -> bool:
    if side is None:
        return False
    total = graph.number(0)
    for entry, (centre, radius), (value, _) in zip(side[0], box, start, strict=True):
        total += (value - centre) / radius * entry
    return compare(total, graph.number(side[1])) in (-1, 0)
