"""Re-proves a leaf's claims. Its steps are only advice, and its numbers only claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

from cython_ext.piece import HalfSpace
from rigor.model.problem import Problem
from rigor.proof.cuts import safe_side, unsafe_side
from rigor.proof.evidence import Evidence
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, bounded_value
from rigor.proof.leaf import box_of_start
from rigor.proof.pieces import UNKNOWN, Range
from rigor.proof.records import Aid, Bound, Cell, Counterexample, Leaf, Step, Trial
from rigor.proof.replay import Invalid, Replayer, replay
from rigor.proof.system import System

# A claim that is not proved at once is tried this many more times, with finer pieces of time.
EXTRA_EFFORT = 3


class Descent:
    """One flow's evidence over boxes within its own. Neighbours share their common halvings."""

    def __init__(self, evidence: Evidence, prefix: str = "") -> None:
        self.trail, self.path, self.prefix = [evidence.refined()], "", prefix

    def over(self, cell_path: str) -> Evidence:
        path = self.prefix + cell_path
        while not path.startswith(self.path):
            self.path = self.path[:-1]
            self.trail.pop()
        for letter in path[len(self.path) :]:
            self.trail.append(self.trail[-1].half(letter))
        self.path = path
        return self.trail[-1]


def check_leaf(replayer: Replayer, leaf: Leaf) -> int:
    """Prove a leaf's claims, and return the number of cells proved, or raise Invalid.

    Steps that fail as they are written are tried again with every aid that can only help.
    """
    try:
        return _check_leaf(replayer, leaf)
    except Invalid as error:
        trials = tuple(replace(trial, steps=aided(trial.steps)) for trial in leaf.trials)
        try:
            return _check_leaf(replayer, replace(leaf, steps=aided(leaf.steps), trials=trials))
        except Invalid:
            raise error from None


def aided(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps with every aid that can only help."""
    aids = Aid.NARROW | Aid.ADJOINTS | Aid.GENERATORS
    return tuple(step._replace(aids=step.aids | aids) for step in steps)


def _check_leaf(replayer: Replayer, leaf: Leaf) -> int:
    problem, place = replayer.system.problem, f"leaf {leaf.path!r}"
    if leaf.step_count != len(leaf.steps):
        count = f"it has {len(leaf.steps)} steps, but says {leaf.step_count}"
        raise Invalid(f"{place}: step rule: {count}")
    flows: list[Leaf | Trial] = [leaf, *leaf.trials]
    descents = []
    for slot, flow in enumerate(flows):
        evidence, rest = Evidence((), len(problem.requirements)), ""
        try:
            if flow.steps:
                proof, rest = replayer.replay(leaf.path, flow, slot)
                evidence = proof.evidence()
        except Invalid as error:
            raise Invalid(f"{place}{f', trial {slot}' if slot else ''}: {error}") from None
        descents.append(Descent(evidence, rest))
    proved = 0
    for cell in sorted(leaf.cells, key=lambda cell: cell.path):
        if fault := _stubborn_fault(problem, cell, descents[0], descents[1:]):
            raise Invalid(f"{place}, cell {cell.path!r}: {fault}")
        proved += 1
    return proved


def check_counterexample(system: System, example: Counterexample) -> int:
    """As `check_leaf`, for a counterexample with steps of its own."""
    try:
        if not example.steps or any(step.halvings for step in example.steps):
            raise Invalid("step rule: it needs steps, and they cannot halve it")
        box = box_of_start(system.problem, example.start)
        evidence = replay(system, box, example.steps, example.signals).evidence()
        cell = Cell("", "unsafe", violated=example.violated)
        if fault := _stubborn_fault(system.problem, cell, Descent(evidence), []):
            raise Invalid(fault)
    except Invalid as error:
        raise Invalid(f"the counterexample: {error}") from None
    return 1


def _stubborn_fault(problem: Problem, cell: Cell, main: Descent, others: list[Descent]) -> str:
    evidence = main.over(cell.path)
    needs_trials = cell.verdict == "unsafe" or cell.cut
    trials = [descent.over(cell.path) for descent in others if needs_trials]
    fault = _fault(problem, cell, evidence, trials)
    for effort in range(1, EXTRA_EFFORT + 1):
        if fault:
            evidence = _aimed(problem, cell, evidence, effort)
            trials = [trial.refined(effort) for trial in trials]
            fault = _fault(problem, cell, evidence, trials)
    return fault


def _aimed(problem: Problem, cell: Cell, evidence: Evidence, effort: int) -> Evidence:
    """The evidence refined, and further wherever it overshoots a claimed time."""
    evidence = evidence.refined(effort)
    for index, requirement in enumerate(problem.requirements):
        low, high = cell.event_times.get(requirement.name, (None, None))
        for region in evidence.regions(index):
            if isinstance(region, Extremum):
                region.confine(
                    (-inf if low is None else low, inf if high is None else high), effort
                )
    return evidence


def _fault(problem: Problem, cell: Cell, evidence: Evidence, trials: list[Evidence]) -> str:
    """The first of the cell's claims that the evidence does not imply, or "" if it implies all.

    The leaf's own flow holds under every signal. A trial holds under one, so it only shows failure.
    """
    findings, flows = evidence.findings(), [evidence, *trials]
    if cell.verdict == "safe" and not _all_hold(findings):
        return "requirement rule: safe is not proved"
    if cell.verdict == "unsafe" and not _fail(problem, cell.violated, flows):
        return "requirement rule: unsafe is not proved"
    safe, unsafe = (safe_side(cell.cut), unsafe_side(cell.cut)) if cell.cut else (None, None)
    if safe and not _all_hold(evidence.within(HalfSpace(*safe)).findings()):
        return "cut rule: the safe side is not proved"
    if unsafe and not _fail(problem, cell.violated, [f.within(HalfSpace(*unsafe)) for f in flows]):
        return "cut rule: the unsafe side is not proved"
    if cell.violated and not (unsafe or cell.verdict == "unsafe"):
        return "requirement rule: it names violated requirements, but has no unsafe start"
    for kind, name, claim, proved in _bounds(problem, cell, findings):
        if proved is None or not _implies(proved, claim):
            return f"{kind} rule: {name!r} lies in {proved or UNKNOWN}, not {claim}"
    return ""


def _all_hold(findings: Sequence[Finding]) -> bool:
    return bool(findings) and all(finding.holds for finding in findings)


def _fail(problem: Problem, names: Sequence[str], flows: Sequence[Evidence]) -> bool:
    """Whether some requirement fails throughout, and each of the named ones does."""
    failing = {
        requirement.name
        for evidence in flows
        for requirement, finding in zip(problem.requirements, evidence.findings(), strict=True)
        if finding.fails
    }
    return bool(failing) and failing.issuperset(names)


def _bounds(
    problem: Problem, cell: Cell, findings: Sequence[Finding]
) -> Iterator[tuple[str, str, Bound, Range | None]]:
    """Each claimed bound and time, with the range that is proved for it."""
    values, times = {}, {}
    for requirement, finding in zip(problem.requirements, findings, strict=True):
        times[requirement.name] = finding.times
        if requirement.comparison:
            values[requirement.name] = bounded_value(finding, requirement.comparison)
        else:
            values[requirement.name] = finding.low, finding.high
    for kind, claims, proved in (("bound", cell.bounds, values), ("time", cell.event_times, times)):
        for name, claim in claims.items():
            yield kind, name, claim, proved.get(name)


def _implies(proved: Range, claim: Bound) -> bool:
    low, high = claim
    return (low is None or low <= proved[0] < inf) and (high is None or -inf < proved[1] <= high)
