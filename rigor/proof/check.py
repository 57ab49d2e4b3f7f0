"""Re-proves a leaf's claims. Its steps are only advice, and its numbers only claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from sys import float_info
from typing import NamedTuple

from rigor.kernels.rigorous.piece import HalfSpace
from rigor.model.problem import Problem, Requirement
from rigor.proof.cuts import Side, safe_side, unsafe_side
from rigor.proof.evidence import Evidence
from rigor.proof.finding import Finding, bounded_value
from rigor.proof.leaf import box_of_start
from rigor.proof.pieces import Range
from rigor.proof.records import Bound, Cell, Counterexample, Leaf, Trial
from rigor.proof.replay import Invalid, Replayer, aided, replay
from rigor.proof.system import System

# A claim that is not proved at once is tried this many more times, with finer pieces of time.
EXTRA_EFFORT = 3


class Descent:
    """One flow's evidence over boxes within its own. Neighbours share their common halvings."""

    def __init__(self, evidence: Evidence, prefix: str = "") -> None:
        self.trail, self.path, self.prefix = [evidence.refined()], "", prefix
        # Those of the trail's first boxes.
        self._findings: list[list[Finding]] = []

    def over(self, cell_path: str) -> Evidence:
        path = self._turn_to(cell_path)
        while self.path != path:
            self._descend(path)
        return self.trail[-1]

    def above(self, cell_path: str) -> Iterator[list[Finding]]:
        """The findings over each larger box on the way to a cell. It halves only when asked."""
        path = self._turn_to(cell_path)
        for depth in range(len(path)):
            if depth == len(self.trail):
                self._descend(path)
            if depth == len(self._findings):
                self._findings.append(self.trail[depth].findings())
            yield self._findings[depth]

    def _turn_to(self, cell_path: str) -> str:
        """Go back up to a box that holds the cell, and return the cell's whole path."""
        path = self.prefix + cell_path
        while not path.startswith(self.path):
            self.path = self.path[:-1]
            self.trail.pop()
        del self._findings[len(self.trail) :]
        return path

    def _descend(self, path: str) -> None:
        letter = path[len(self.path)]
        self.trail.append(self.trail[-1].half(letter))
        self.path += letter


class Case(NamedTuple):
    """One requirement's evidence over a cell.

    The leaf's own flow holds under every signal. A trial holds under one, so it only shows failure.
    """

    requirement: Requirement
    own: Evidence
    trials: list[Evidence]

    def within(self, side: Side) -> Case:
        half_space = HalfSpace(*side)
        trials = [trial.within(half_space) for trial in self.trials]
        return Case(self.requirement, self.own.within(half_space), trials)


def check_leaf(replayer: Replayer, leaf: Leaf) -> int:
    """Prove a leaf's claims, and return the number of cells proved, or raise Invalid.

    Steps that fail as they are written are tried again with every aid that can only help.
    """
    try:
        return _check_leaf(replayer, leaf)
    except Invalid as error:
        trials = tuple(replace(trial, stages=aided(trial.stages)) for trial in leaf.trials)
        try:
            return _check_leaf(replayer, replace(leaf, stages=aided(leaf.stages), trials=trials))
        except Invalid:
            raise error from None


def _check_leaf(replayer: Replayer, leaf: Leaf) -> int:
    problem, place = replayer.system.problem, f"leaf {leaf.path!r}"
    flows: list[Leaf | Trial] = [leaf, *leaf.trials]
    evidences = []
    for slot, flow in enumerate(flows):
        try:
            evidences.append(replayer.evidence(leaf.path, flow, slot))
        except Invalid as error:
            raise Invalid(f"{place}{f', trial {slot}' if slot else ''}: {error}") from None
    descents, proved = _descents(problem, evidences), 0
    for cell in sorted(leaf.cells, key=lambda cell: cell.path):
        if fault := _stubborn_fault(problem, cell, descents):
            raise Invalid(f"{place}, cell {cell.path!r}: {fault}")
        proved += 1
    return proved


def check_counterexample(system: System, example: Counterexample) -> int:
    """As `check_leaf`, for a counterexample with steps of its own."""
    try:
        if not example.steps:
            raise Invalid("step rule: it needs steps")
        box = box_of_start(system.problem, example.start)
        evidence = replay(system, box, example.steps, example.signals, example.way).evidence()
        cell = Cell("", "unsafe", violated=example.violated)
        # In an endless window, a run that has not crossed may yet do so. A time says it has.
        endless = (r.name for r in system.problem.requirements if r.endless and r.surface)
        times = {name: (None, float_info.max) for name in endless if name in example.violated}
        cell = replace(cell, event_times=times)
        if fault := _stubborn_fault(
            system.problem, cell, _descents(system.problem, [(evidence, "")])
        ):
            raise Invalid(fault)
    except Invalid as error:
        raise Invalid(f"the counterexample: {error}") from None
    return 1


def _descents(problem: Problem, flows: Sequence[tuple[Evidence, str]]) -> list[list[Descent]]:
    """For each requirement, one for each flow. So each is halved only as far as it needs."""
    return [
        [Descent(evidence.only(index), rest) for evidence, rest in flows]
        for index in range(len(problem.requirements))
    ]


def _stubborn_fault(problem: Problem, cell: Cell, descents: list[list[Descent]]) -> str:
    names = {requirement.name for requirement in problem.requirements}
    for kind, claims in (("bound", cell.bounds), ("time", cell.event_times)):
        if unknown := claims.keys() - names:
            return f"{kind} rule: {min(unknown)!r} is no requirement"
    needs_trials = cell.verdict == "unsafe" or cell.cut
    cases = []
    for requirement, (own, *others) in zip(problem.requirements, descents, strict=True):
        # A lone requirement that held on a larger box would have made that box the cell.
        if len(names) == 1 or not _holds_above(requirement, cell, own):
            trials = [descent.over(cell.path) for descent in others if needs_trials]
            cases.append(Case(requirement, own.over(cell.path), trials))
    fault = _fault(cell, cases)
    for effort in range(1, EXTRA_EFFORT + 1):
        if fault:
            cases = [_aimed(cell, case, effort) for case in cases]
            fault = _fault(cell, cases)
    return fault


def _holds_above(requirement: Requirement, cell: Cell, descent: Descent) -> bool:
    """Whether it holds on a larger box, with all the bounds that the cell states for it.

    Halving that box further would be wasted, and would add rounding.
    """
    return any(
        finding.holds and not _bound_fault(requirement, cell, finding)
        for (finding,) in descent.above(cell.path)
    )


def _aimed(cell: Cell, case: Case, effort: int) -> Case:
    """The evidence refined, and further wherever it overshoots a claimed time."""
    own, trials = case.own.refined(effort), [trial.refined(effort) for trial in case.trials]
    low, high = cell.event_times.get(case.requirement.name, (None, None))
    for monitor in own.monitors(0):
        monitor.confine((-inf if low is None else low, inf if high is None else high), effort)
    return Case(case.requirement, own, trials)


def _fault(cell: Cell, cases: list[Case]) -> str:
    """The first of the cell's claims that is not implied, or "" if all are.

    Each requirement has a case, unless it `_holds_above`.
    """
    findings = [case.own.finding(0) for case in cases]
    if cell.verdict == "safe" and not _all_hold(findings):
        return "requirement rule: safe is not proved"
    if cell.verdict == "unsafe" and not _fail(cell.violated, cases):
        return "requirement rule: unsafe is not proved"
    safe, unsafe = (safe_side(cell.cut), unsafe_side(cell.cut)) if cell.cut else (None, None)
    if safe and not _all_hold([case.own.within(HalfSpace(*safe)).finding(0) for case in cases]):
        return "cut rule: the safe side is not proved"
    if unsafe and not _fail(cell.violated, [case.within(unsafe) for case in cases]):
        return "cut rule: the unsafe side is not proved"
    if cell.violated and not (unsafe or cell.verdict == "unsafe"):
        return "requirement rule: it names violated requirements, but has no unsafe start"
    for case, finding in zip(cases, findings, strict=True):
        if fault := _bound_fault(case.requirement, cell, finding):
            return fault
    return ""


def _all_hold(findings: Sequence[Finding]) -> bool:
    return all(finding.holds for finding in findings)


def _fail(names: Sequence[str], cases: Sequence[Case]) -> bool:
    """Whether some requirement fails throughout, and each of the named ones does."""
    failing = {
        case.requirement.name
        for case in cases
        if any(evidence.finding(0).fails for evidence in (case.own, *case.trials))
    }
    return bool(failing) and failing.issuperset(names)


def _bound_fault(requirement: Requirement, cell: Cell, finding: Finding) -> str:
    """The cell's bound or time for a requirement, if the finding does not imply it."""
    name, comparison = requirement.name, requirement.comparison
    value = bounded_value(finding, comparison) if comparison else (finding.low, finding.high)
    for kind, claims, proved in (
        ("bound", cell.bounds, value),
        ("time", cell.event_times, finding.times),
    ):
        if name in claims and not _implies(proved, claims[name]):
            return f"{kind} rule: {name!r} lies in {proved}, not {claims[name]}"
    return ""


def _implies(proved: Range, claim: Bound) -> bool:
    low, high = claim
    return (low is None or low <= proved[0] < inf) and (high is None or -inf < proved[1] <= high)
