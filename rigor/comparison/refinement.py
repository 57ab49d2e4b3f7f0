"""Bounds each subdomain itself: from a certificate's flows, and from new ones where those end too
soon or err too much."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from math import inf, nextafter
from sys import float_info
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from rigor.comparison.inquiry import Inquiry, Topic
from rigor.comparison.questions import Question
from rigor.comparison.subdomains import UNKNOWN, ComparedBox, hull, intersection
from rigor.model.problem import Problem, Requirement, Source
from rigor.proof import cover
from rigor.proof.exact import End, Ranges
from rigor.proof.records import TAYLOR, Bound, Leaf

# A leaf's new flows may try so many steps for each of its own, and at least so many in all.
STEPS_PER_STEP, LEAST_STEPS = 4, 500
# Among thousands of estimates, some are always closer to the truth than a flow's error. So once new
# flows have tried as many steps as the leaves have, they stop if at most this share is open.
OPEN_SHARE = 0.1
# A leaf's own flow is put off if it is expected to leave this many of its questions open.
MANY_OPEN = 8
# Neighbouring leaves share their early steps, so each worker gets only so many runs of them.
_BATCHES_PER_WORKER = 4


class _Task(NamedTuple):
    number: int
    leaf: Leaf
    topic: Topic
    # That a new flow may try. With none, the leaf's own flow is asked.
    steps: int = 0
    # Whether that is asked after all, if the new flow answers nothing.
    may_replay: bool = False


class _Answer(NamedTuple):
    topics: list[Topic]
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
    work = partial(_answer, problem.source)
    with ExitStack() as stack:
        pool = None

        def run(tasks: list[_Task]) -> Iterable[_Answer]:
            nonlocal pool
            if min(workers, len(tasks)) < 2:
                return map(work, tasks)
            pool = pool or stack.enter_context(
                ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,))
            )
            batch = max(1, len(tasks) // (_BATCHES_PER_WORKER * workers))
            return pool.map(work, tasks, chunksize=batch)

        rounds = _Rounds(leaves, asked, run)
        rounds.replay()
        while rounds.fly():
            pass
    for question in _joined(rounds.questions()):
        region, name = regions[question.subdomain], problem.requirements[question.requirement].name
        region.refined[name] = question.known
        if question.outlier:
            region.outliers[name] = question.outlier
    return {"leaves": len(rounds.steps), "steps": rounds.steps.total()}


class _Rounds:
    """Chooses the flows to take. Each round depends only on the answers of those before it."""

    def __init__(
        self,
        leaves: Sequence[Leaf],
        asked: dict[int, list[Question]],
        run: Callable[[list[_Task]], Iterable[_Answer]],
    ) -> None:
        self._leaves, self._run = leaves, run
        self._topics = {
            n: [Topic(leaves[n].path, asked[n], is_exhausted=not leaves[n].stages)]
            for n in sorted(asked)
        }
        self._put_off: set[int] = set()
        # By leaf that has been asked, the steps that its new flows have tried.
        self.steps = Counter[int]()

    def questions(self) -> list[Question]:
        return [q for topics in self._topics.values() for topic in topics for q in topic.questions]

    def replay(self) -> None:
        """A leaf's own flow costs nearly as much as a new one, so it is wasted if one must follow.

        The leaf with the most questions shows how likely that is.
        """
        counts = {n: _open(topics) for n, topics in self._topics.items() if self._leaves[n].stages}
        due = [n for n, count in counts.items() if count]
        if sum(counts[n] >= MANY_OPEN for n in due) > 1:
            due.remove(first := max(due, key=counts.__getitem__))
            self._take([_Task(first, self._leaves[first], self._topics[first][0])])
            left = _open(self._topics[first]) / counts[first]
            self._put_off = {
                n
                for n in due
                if left * counts[n] >= MANY_OPEN and self._leaves[n].stages[0].way == TAYLOR
            }
        due = [n for n in due if n not in self._put_off]
        self._take([_Task(n, self._leaves[n], self._topics[n][0]) for n in due])

    def fly(self) -> bool:
        """A round of new flows, at most one to a leaf, with the most volume per step first.

        False if there is none to take.
        """
        questions = self.questions()
        refuted = {q.subdomain for q in questions if q.outlier}
        unanswered = [q for q in questions if q.is_open and q.subdomain not in refuted]
        parts = Counter(q.subdomain for q in unanswered)
        worths = {q.subdomain: float(cover.share(q.path)) / parts[q.subdomain] for q in unanswered}

        def worth(topic: Topic) -> float:
            own = (q for q in topic.questions if q.is_open and not topic.is_exhausted)
            return sum(worths.get(q.subdomain, 0.0) for q in own)

        tasks = []
        for number, topics in self._topics.items():
            leaf, best = self._leaves[number], max(topics, key=worth)
            left = max(LEAST_STEPS, STEPS_PER_STEP * len(leaf.steps)) - self.steps[number]
            if left > 0 and worth(best):
                tasks.append(_Task(number, leaf, best, left, number in self._put_off))
        if self.steps.total() >= max(LEAST_STEPS, sum(len(leaf.steps) for leaf in self._leaves)):
            tasks.sort(key=lambda task: len(task.leaf.steps) / worth(task.topic))
            excess = sum(worths[q.subdomain] for q in unanswered) - OPEN_SHARE
            before = accumulate((worth(task.topic) for task in tasks), initial=0.0)
            tasks = [task for task, sum_ in zip(tasks, before, strict=False) if sum_ < excess]
        self._take(tasks)
        return bool(tasks)

    def _take(self, tasks: list[_Task]) -> None:
        for task, answer in zip(tasks, self._run(tasks), strict=True):
            others = [topic for topic in self._topics[task.number] if topic is not task.topic]
            self._topics[task.number] = others + answer.topics
            self.steps[task.number] += answer.steps
            self._put_off.discard(task.number)


def _answer(source: Source, task: _Task) -> _Answer:
    inquiry = Inquiry(source, task.steps)
    topics = inquiry.fly(task.topic) if task.steps else [task.topic]
    if not task.steps or (task.may_replay and _open(topics) >= _open([task.topic])):
        topics = inquiry.replay(task.leaf, topics)
    return _Answer(topics, inquiry.steps)


def _open(topics: Sequence[Topic]) -> int:
    """How many subdomains have an open question among these."""
    return len({q.subdomain for topic in topics for q in topic.questions if q.is_open})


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
