"""Re-proves a certificate's claims. Its steps are only advice, and its numbers only claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf

from rigor.arithmetic.backends import backend_for
from rigor.errors import EnclosureError
from rigor.model.constants import compare
from rigor.model.problem import Problem, Source
from rigor.proof import cover
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Region, bounded_value, verdict_of
from rigor.proof.leaf import Box, LeafProof, box_of_path, box_of_start, halve, refined
from rigor.proof.pieces import UNKNOWN, Range
from rigor.proof.records import Bound, Cell, Certificate, Counterexample, Leaf, Step, Verdict
from rigor.proof.system import System, system_for

# A claim that is not proved at once is tried this many more times, with finer pieces of time.
EXTRA_EFFORT = 3


class Invalid(Exception):
    """A claim was not proved. The message names the place and the rule."""


def verdict_for(leaves: Sequence[Leaf], counterexample: Counterexample | None) -> Verdict:
    if counterexample is not None:
        return "refuted"
    verdicts = {cell.verdict for leaf in leaves for cell in leaf.cells}
    return "proved" if verdicts == {"safe"} else "undecided"


def check_outline(problem: Problem, certificate: Certificate) -> None:
    """Everything but the flows: the cover, the verdict and where the counterexample lies."""
    axes, counterexample = len(problem.domain), certificate.counterexample
    if not cover.tiles([leaf.path for leaf in certificate.leaves], axes):
        raise Invalid("cover rule: the leaves do not tile the domain")
    for leaf in certificate.leaves:
        if not cover.tiles([cell.path for cell in leaf.cells], axes):
            raise Invalid(f"leaf {leaf.path!r}: cover rule: the cells do not tile the leaf")
    verdict = verdict_for(certificate.leaves, counterexample)
    if certificate.verdict != verdict:
        raise Invalid(f"verdict rule: the claims amount to {verdict}, not {certificate.verdict}")
    unsafe = [
        leaf.path + cell.path
        for leaf in certificate.leaves
        for cell in leaf.cells
        if cell.verdict == "unsafe"
    ]
    if counterexample is None:
        if unsafe:
            raise Invalid("verdict rule: there are unsafe cells, but no counterexample")
        return
    if counterexample.start.keys() != {axis.name for axis in problem.domain}:
        raise Invalid("counterexample rule: it does not give one value for each axis")
    start = box_of_start(problem, counterexample.start)
    if not _contains(box_of_path(problem, ""), start):
        raise Invalid("counterexample rule: it lies outside the domain")
    if counterexample.steps is None and not _in_a_box(problem, unsafe, start):
        raise Invalid("counterexample rule: it lies in no unsafe cell")


def _contains(box: Box, start: Box) -> bool:
    return all(
        compare(centre - radius, value) in (-1, 0) and compare(value, centre + radius) in (-1, 0)
        for (centre, radius), (value, _) in zip(box, start, strict=True)
    )


def _in_a_box(problem: Problem, paths: list[str], start: Box) -> bool:
    """Whether the start lies in one of the paths' boxes, found by descending their tree."""
    pending = [("", paths)]
    while pending:
        prefix, group = pending.pop()
        if group and _contains(box_of_path(problem, prefix), start):
            if prefix in group:
                return True
            for child in {path[: len(prefix) + 1] for path in group}:
                pending.append((child, [path for path in group if path.startswith(child)]))
    return False


def check_leaf(source: Source, arithmetic: str, precision: int, leaf: Leaf) -> int:
    """Prove a leaf's claims, and return the number of cells proved, or raise Invalid."""
    system = system_for(source, backend_for(arithmetic, precision))
    if leaf.step_count != len(leaf.steps):
        count = f"it has {len(leaf.steps)} steps, but says {leaf.step_count}"
        raise Invalid(f"leaf {leaf.path!r}: step rule: {count}")
    box = box_of_path(system.problem, leaf.path)
    return _check_cells(system, box, leaf, f"leaf {leaf.path!r}")


def check_counterexample(
    source: Source, arithmetic: str, precision: int, counterexample: Counterexample
) -> int:
    """As `check_leaf`, for a counterexample with steps of its own."""
    system = system_for(source, backend_for(arithmetic, precision))
    leaf = Leaf("", counterexample.steps or (), (Cell("", "unsafe"),))
    box = box_of_start(system.problem, counterexample.start)
    return _check_cells(system, box, leaf, "the counterexample")


def replay(system: System, box: Box, steps: Sequence[Step]) -> LeafProof:
    """The proof that one or more steps give, or Invalid."""
    axes, taken = len(box), 0
    for step in steps:
        counts = {len(step.shape.weights) - 1, len(step.shape.slope_weights) - 1}
        if counts != {axes} or len(step.tilt) not in (0, axes):
            raise Invalid("step rule: a step does not fit the domain's axes")
    try:
        proof = LeafProof(system, box, steps[0].shape)
        for step in steps:
            proof.take(step)
            taken += 1
    except EnclosureError as error:
        raise Invalid(f"step rule: step {taken + 1} fails: {error}") from None
    return proof


def _check_cells(system: System, box: Box, leaf: Leaf, place: str) -> int:
    try:
        regions = refined(replay(system, box, leaf.steps).regions) if leaf.steps else []
    except Invalid as error:
        raise Invalid(f"{place}: {error}") from None
    proved = 0
    for cell, local in descend(regions, leaf.cells):
        fault = _fault(system.problem, cell, [region.finding() for region in local])
        for effort in range(1, EXTRA_EFFORT + 1):
            if fault:
                local = _aimed(system.problem, cell, local, effort)
                fault = _fault(system.problem, cell, [region.finding() for region in local])
        if fault:
            raise Invalid(f"{place}, cell {cell.path!r}: {fault}")
        proved += 1
    return proved


def _aimed(problem: Problem, cell: Cell, regions: list[Region], effort: int) -> list[Region]:
    """The regions refined, and further wherever they overshoot a claimed time."""
    regions = refined(regions, effort)
    for requirement, region in zip(problem.requirements, regions, strict=False):
        low, high = cell.event_times.get(requirement.name, (None, None))
        if isinstance(region, Extremum):
            region.confine((-inf if low is None else low, inf if high is None else high), effort)
    return regions


def descend(regions: list[Region], cells: Sequence[Cell]) -> Iterator[tuple[Cell, list[Region]]]:
    """Each cell with the regions over it. Neighbours share the halvings of their common path."""
    trail, path = [regions], ""
    for cell in sorted(cells, key=lambda cell: cell.path):
        while not cell.path.startswith(path):
            path = path[:-1]
            trail.pop()
        for letter in cell.path[len(path) :]:
            trail.append(halve(trail[-1], letter))
        path = cell.path
        yield cell, trail[-1]


def _fault(problem: Problem, cell: Cell, findings: list[Finding]) -> str:
    """The first of the cell's claims that the findings do not imply, or "" if they imply all."""
    if cell.verdict not in ("undecided", verdict_of(findings)):
        return f"requirement rule: {cell.verdict} is not proved"
    values, times = {}, {}
    for index, requirement in enumerate(problem.requirements):
        finding = findings[index] if findings else Finding()
        times[requirement.name] = finding.times
        if requirement.comparison:
            values[requirement.name] = bounded_value(finding, requirement.comparison)
    for kind, claims, proved in (("bound", cell.bounds, values), ("time", cell.event_times, times)):
        for name, claim in claims.items():
            if name not in proved or not _implies(proved[name], claim):
                return f"{kind} rule: {name!r} lies in {proved.get(name, UNKNOWN)}, not {claim}"
    return ""


def _implies(proved: Range, claim: Bound) -> bool:
    low, high = claim
    return (low is None or low <= proved[0] < inf) and (high is None or -inf < proved[1] <= high)
