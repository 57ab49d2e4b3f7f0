"""Bounds each subdomain itself: from a certificate's flows, and from new ones where those end too
soon or err too much."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from math import inf, nextafter
from sys import float_info
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from rigor.comparison.questions import Question, answered
from rigor.comparison.subdomains import UNKNOWN, ComparedBox, hull, intersection
from rigor.errors import EnclosureError
from rigor.model.limits import MAX_DEPTH
from rigor.model.problem import Problem, Requirement, Source
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.check import Descent
from rigor.proof.evidence import Evidence
from rigor.proof.exact import End, Ranges
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Bound, Leaf, Stage
from rigor.proof.replay import Invalid
from rigor.proof.system import system_for
from rigor.search.claims import replayer_of
from rigor.search.integrate import Attempt, Integration
from rigor.search.splitting import axis_to_halve
from rigor.search.stepping.controller import StepController
from rigor.search.survey import tight_tolerances
from rigor.search.tuning import TUNING

# A leaf's new flows may try so many steps for each of its own, and at least so many in all.
STEPS_PER_STEP, LEAST_STEPS = 4, 500
# Neighbouring leaves share their early steps, so each worker gets only so many runs of them.
_BATCHES_PER_WORKER = 4


class _Answers(NamedTuple):
    questions: list[Question]
    # Those that new flows tried.
    steps: int


def refine(
    problem: Problem, leaves: Sequence[Leaf], regions: Sequence[ComparedBox], workers: int
) -> dict[str, int]:
    """Give each unconfirmed region its own bounds. Returns the leaves and new steps that it took.

    The result does not depend on the number of workers.
    """
    asked: dict[int, list[Question]] = {}
    for number, region in enumerate(regions):
        for index, requirement in enumerate(problem.requirements):
            if requirement.comparison and not all(region.sides_confirmed(requirement.name)):
                for leaf, question in _questions(region, number, index, requirement):
                    asked.setdefault(leaf, []).append(question)
    due = [n for n in sorted(asked) if leaves[n].stages and any(q.is_open for q in asked[n])]
    work, tasks = partial(_answers, problem.source), [(leaves[n], asked[n]) for n in due]
    if min(workers, len(tasks)) < 2:
        results = list(map(work, tasks))
    else:
        batch = max(1, len(tasks) // (_BATCHES_PER_WORKER * workers))
        with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
            results = list(pool.map(work, tasks, chunksize=batch))
    asked |= {leaf: result.questions for leaf, result in zip(due, results, strict=True)}
    for question in _joined([q for questions in asked.values() for q in questions]):
        region, name = regions[question.subdomain], problem.requirements[question.requirement].name
        region.refined[name] = question.known
        if question.outlier:
            region.outliers.append((question.outlier[0], {name: question.outlier[1]}))
    return {"leaves": len(due), "steps": sum(result.steps for result in results)}


def _questions(
    region: ComparedBox, number: int, index: int, requirement: Requirement
) -> list[tuple[int, Question]]:
    """One for each leaf that reaches into the region, which begins with its cells' bounds."""
    name, subdomain, found = requirement.name, region.subdomain, []
    for leaf, cells in region.cells_by_leaf.items():
        known = hull(cell.bounds.get(name, UNKNOWN) for cell in cells)
        known = intersection(known, _range_of_formula(requirement))
        found.append((leaf, Question(number, subdomain.path, index, subdomain.bounds[name], known)))
    return found


def _range_of_formula(requirement: Requirement) -> Bound:
    """The flow of a `sometime` may end at its witness, but a sum of squares stays at least 0."""
    if requirement.when != "sometime" or not requirement.comparison:
        return UNKNOWN

    def outward(end: End, direction: float) -> float | None:
        if not -float_info.max < end < float_info.max:
            return None
        return float(end) if float(end) == end else nextafter(float(end), direction)

    low, high = Ranges({}).of(requirement.comparison.expression)
    return outward(low, -inf), outward(high, inf)


def _joined(questions: Sequence[Question]) -> list[Question]:
    """Those about boxes that tile another, as questions about that one."""
    joined: dict[tuple[int, int], Question] = {}
    for each in questions:
        other = joined.get(key := (each.subdomain, each.requirement), each)
        known, outlier = hull([each.known, other.known]), other.outlier or each.outlier
        joined[key] = each._replace(known=known, outlier=outlier)
    return list(joined.values())


def _answers(source: Source, task: tuple[Leaf, list[Question]]) -> _Answers:
    (leaf, questions), inquiry = task, _Inquiry(source, task[0])
    with suppress(Invalid):
        evidence, rest = replayer_of(inquiry.system).evidence(leaf.path, leaf)
        questions = inquiry.ask(questions, evidence, leaf.path, rest)
    return _Answers(inquiry.fly(questions, leaf.path), inquiry.steps)


class _Inquiry:
    """Into one leaf. Each method returns its questions, with what is now known over a box."""

    def __init__(self, source: Source, leaf: Leaf) -> None:
        self.system = system_for(source, backend_for())
        self.problem, self.axes = self.system.problem, len(self.system.starts)
        self.steps, self.most_steps = 0, max(LEAST_STEPS, STEPS_PER_STEP * len(leaf.steps))

    def ask(
        self, questions: list[Question], evidence: Evidence, path: str, rest: str
    ) -> list[Question]:
        """Of evidence over the box that is `rest` short of the one at `path`."""
        answers = [question for question in questions if not question.is_open]
        for index, requirement in enumerate(self.problem.requirements):
            own = [q for q in questions if q.requirement == index and q.is_open]
            if not own:
                continue
            descent = Descent(evidence.only(index), rest)
            for question in sorted(own, key=lambda q: self._beyond(q.path, path)):
                within = descent.over(letters := self._beyond(question.path, path))
                answers.append(answered(question, requirement, within, path + letters, self.axes))
        return answers

    def fly(
        self, questions: list[Question], path: str, before: Attempt | None = None
    ) -> list[Question]:
        """Of new flows: from time 0, or on from one that was to be halved to this box."""
        if not (unanswered := [q for q in questions if q.is_open]) or self.steps >= self.most_steps:
            return questions
        # A narrower flow errs less, so a new one leaves out any half that has no open question.
        for axis in range(0 if before else self.axes):
            halves = {self._half_of(question.path, path, axis) for question in unanswered}
            if len(halves) == 1 and None not in halves:
                return self._in_halves(questions, path, axis, None)
        try:
            attempt = self._attempt(path, before)
        except EnclosureError:
            return questions
        self.steps += attempt.tried
        if attempt.end == "split" and attempt.controller.split is not None:
            return self._in_halves(questions, path, attempt.controller.split, attempt)
        if attempt.proof:
            questions = self.ask(questions, attempt.proof.evidence(), path, "")
        if not self.axes:
            return questions
        blame = attempt.controller.budget.state.blame
        axis = axis_to_halve(self.system.problem, path, blame, attempt.reached)
        return self._in_halves(questions, path, axis, None)

    def _in_halves(
        self, questions: list[Question], path: str, axis: int, before: Attempt | None
    ) -> list[Question]:
        if len(path) >= MAX_DEPTH // 2:
            return questions
        answers = []
        for half in cover.halves(path, axis):
            inside = [q for q in questions if self._half_of(q.path, path, axis) in (None, half[-1])]
            answers += self.fly(inside, half, before)
        return _joined(answers)

    def _attempt(self, path: str, before: Attempt | None) -> Attempt:
        controller = StepController(self.system, tight_tolerances(self.system))
        box, proof, stages = box_of_path(self.problem, path), None, tuple[Stage, ...]()
        if before and before.proof:
            # Its proof is over the box that was halved, even if it took no step on that box.
            proof, stages = before.proof.half(path[-1]), before.stages
            controller.restore(before.controller.save(), [cover.turn(path[-1])[0]])
        flow = Integration(self.system, box, controller, None, proof, stages, path)
        return flow.run(
            thorough=True,
            most_strands=TUNING.few_strands + len(path),
            until=lambda: self.steps + flow.tried >= self.most_steps,
        )

    def _beyond(self, path: str, box: str) -> str:
        """The letters that lead from a box to its part in another, which overlaps it."""
        done, letters = [depth for _, depth in cover.intervals(box, self.axes)], ""
        for letter in path:
            axis, _ = cover.turn(letter)
            done[axis] -= 1
            letters += letter if done[axis] < 0 else ""
        return letters

    def _half_of(self, path: str, box: str, axis: int) -> str | None:
        """The letter of the half of a box in which its part in another lies, if it lies in one."""
        return next((x for x in self._beyond(path, box) if cover.turn(x)[0] == axis), None)
