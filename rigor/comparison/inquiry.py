"""Puts questions to the flows over one leaf: the certificate's own, and new ones."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from rigor.comparison.questions import Question, answered
from rigor.errors import EnclosureError
from rigor.model.limits import MAX_DEPTH
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.check import Descent
from rigor.proof.evidence import Evidence
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Stage
from rigor.proof.replay import Invalid
from rigor.proof.system import system_for
from rigor.search.claims import replayer_of
from rigor.search.integrate import Attempt, Integration
from rigor.search.splitting import axis_to_halve
from rigor.search.stepping.controller import StepController
from rigor.search.survey import tight_tolerances
from rigor.search.tolerances import Tolerances
from rigor.search.tuning import TUNING


class Topic(NamedTuple):
    """A box in a leaf, and the questions about its parts."""

    path: str
    questions: list[Question]
    # For its next flow, if an earlier one has set them.
    tolerances: Tolerances | None = None
    # Whether no flow is likely to do better than the last.
    is_exhausted: bool = False


class Inquiry:
    """Its methods return what is now known, and count the `steps` that new flows try."""

    def __init__(self, source: Source, most_steps: int = 0) -> None:
        self.system = system_for(source, backend_for())
        self.problem, self.axes = self.system.problem, len(self.system.starts)
        self.steps, self.most_steps = 0, most_steps

    def replay(self, leaf: Leaf, topics: Sequence[Topic]) -> list[Topic]:
        """From the leaf's own flow."""
        with suppress(Invalid):
            evidence, rest = replayer_of(self.system).evidence(leaf.path, leaf)
            return [
                self._ask(each, evidence, rest + each.path[len(leaf.path) :]) for each in topics
            ]
        return list(topics)

    def fly(self, topic: Topic, before: Attempt | None = None) -> list[Topic]:
        """From one new flow: from time 0, or on from one that was to be halved to this box.

        The topics tile the box, but for parts that no question concerns.
        """
        unanswered = [q for q in topic.questions if q.is_open]
        if not unanswered or self.steps >= self.most_steps:
            return [topic]
        # A narrower flow errs less, so a new one leaves out any half that has no open question.
        for axis in range(0 if before else self.axes):
            halves = {self._half_of(question.path, topic.path, axis) for question in unanswered}
            if len(halves) == 1 and None not in halves:
                return self._fly_halves(topic, axis, None)
        try:
            attempt = self._attempt(topic, before)
        except EnclosureError:
            return [topic._replace(is_exhausted=True)]
        self.steps += attempt.tried
        if attempt.end == "split" and attempt.controller.split is not None:
            return self._fly_halves(topic, attempt.controller.split, attempt)
        if attempt.proof:
            topic = self._ask(topic, attempt.proof.evidence(), "")
        return self._next_topics(topic, attempt)

    def _ask(self, topic: Topic, evidence: Evidence, rest: str) -> Topic:
        """Of evidence over the box that is `rest` short of the topic's."""
        answers = [question for question in topic.questions if not question.is_open]
        for index, requirement in enumerate(self.problem.requirements):
            own = [q for q in topic.questions if q.requirement == index and q.is_open]
            if not own:
                continue
            descent = Descent(evidence.only(index), rest)
            for letters, question in sorted((self._beyond(q.path, topic.path), q) for q in own):
                within, path = descent.over(letters), topic.path + letters
                answers.append(answered(question, requirement, within, path, self.axes))
        return topic._replace(questions=answers)

    def _next_topics(self, topic: Topic, attempt: Attempt) -> list[Topic]:
        """Tighter, narrower or both, by where the flow's error came from."""
        budget, used = attempt.controller.budget, attempt.controller.tolerances
        finer = budget.tolerance / TUNING.tolerance_factor
        tighten = budget.state.tolerated > TUNING.noticeable and finer > budget.traits.finest
        if tighten:
            tighter = used.below(finer, budget.state.kinked)
            topic = topic._replace(tolerances=tighter)
        is_wide = attempt.failure or budget.blamed > TUNING.noticeable or not tighten
        if not (self.axes and is_wide):
            return [topic._replace(is_exhausted=not tighten)]
        axis = axis_to_halve(self.problem, topic.path, budget.state.blame, attempt.reached)
        return self._halves(topic, axis)

    def _fly_halves(self, topic: Topic, axis: int, before: Attempt | None) -> list[Topic]:
        return [
            part
            for half in self._halves(topic, axis)
            for part in ([half] if half.is_exhausted else self.fly(half, before))
        ]

    def _halves(self, topic: Topic, axis: int) -> list[Topic]:
        if len(topic.path) >= MAX_DEPTH // 2:
            return [topic._replace(is_exhausted=True)]
        sides = [self._half_of(q.path, topic.path, axis) for q in topic.questions]
        halves = []
        for half in cover.halves(topic.path, axis):
            pairs = zip(topic.questions, sides, strict=True)
            inside = [question for question, side in pairs if side in (None, half[-1])]
            halves.append(topic._replace(path=half, questions=inside))
        return halves

    def _attempt(self, topic: Topic, before: Attempt | None) -> Attempt:
        path, tolerances = topic.path, topic.tolerances or tight_tolerances(self.system)
        controller = StepController(self.system, tolerances)
        box, proof, stages = box_of_path(self.problem, path), None, tuple[Stage, ...]()
        if before and before.proof:
            # Its proof is over the box that was halved, even if it took no step on that box.
            proof, stages = before.proof.half(path[-1]), before.stages
            controller.restore(before.controller.save(), [cover.turn(path[-1])[0]])
        flow = Integration(self.system, box, controller, None, proof, stages, path)
        return flow.run(
            # Nothing after a crossing bears on its value.
            thorough=any(r.when != "crossing" for r in self.problem.requirements),
            most_strands=TUNING.few_strands + len(path),
            most_tries=self.most_steps - self.steps,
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
