"""Decides which boxes to try, and assembles the certificate.

Work goes in rounds. Within a round a result leads only to its own halves, and whatever looks at the
whole domain waits until no task is left. So the order of results does not change the certificate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import rigor
from rigor.arithmetic.backends import backend_for
from rigor.model import limits
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.check import verdict_for
from rigor.proof.records import CellVerdict, Certificate, Counterexample, Leaf
from rigor.proof.system import system_for
from rigor.search.claims import undecided_cell
from rigor.search.points import prove_violation, start_near
from rigor.search.survey import calibrate, survey
from rigor.search.tasks import Job, Result, Task

FIRST_DEPTH, DEPTH_PER_ROUND = 12, 2
DEFAULT_MAX_LEAVES = 20_000
MAX_RETRIES = 10

# Less is better: whether no violation is proved, then the undecided share.
Rank = tuple[bool, Fraction]


@dataclass(frozen=True)
class Options:
    arithmetic: str = "binary64"
    precision: int | None = None
    undecided: float = 0.005
    tight: bool = False
    stop_at_refutation: bool = False


class Plan:
    """Call `next_round` whenever no task is outstanding, and `record` with each task's result."""

    def __init__(self, source: Source, options: Options) -> None:
        backend = backend_for(options.arithmetic, options.precision)
        self.options, self.system = options, system_for(source, backend)
        settings, axes = self.system.problem.settings, len(self.system.problem.domain)
        self.max_leaves = min(settings.get("max_leaves", DEFAULT_MAX_LEAVES), limits.MAX_LEAVES / 2)
        self.max_depth = min(settings.get("max_depth", 16 + 8 * axes), limits.MAX_DEPTH / 2)
        self.results: dict[str, tuple[Task, Result]] = {}
        self.ranks: dict[str, Rank] = {}
        self.retries: dict[str, int] = {}
        self.depth, self.attempts, self.steps = FIRST_DEPTH, 0, 0
        # Why the run ended, once it has.
        self.stop_reason = ""
        self.survey = survey(self.system, options.undecided, options.stop_at_refutation)
        self.witness = self._prove_a_suspect() if options.stop_at_refutation else None
        self.unsafe_seen = False
        pilot = None if self.witness else calibrate(self.system, self.survey, options.tight)
        self.tolerance = settings.get("tolerance", pilot.tolerance if pilot else 0.0)
        ceilings = pilot.ceilings if pilot else ()
        self.job = Job(
            source,
            backend.name,
            backend.precision,
            options.tight,
            ceilings,
            self.survey.breakdown_seen,
        )

    @property
    def refuted(self) -> bool:
        return self.witness is not None or self.unsafe_seen

    @property
    def finished_early(self) -> bool:
        """Whether outstanding tasks are no longer wanted."""
        return self.options.stop_at_refutation and self.refuted

    def record(self, task: Task, result: Result) -> list[Task]:
        """Take in a result, and return the tasks that follow from it in this round."""
        self.attempts, self.steps = self.attempts + result.attempts, self.steps + result.steps
        rank = _rank(result.leaf)
        if self.ranks.get(task.path, rank) < rank:
            result, rank = (
                replace(result, leaf=self.results[task.path][1].leaf),
                self.ranks[task.path],
            )
        self.results[task.path], self.ranks[task.path] = (task, result), rank
        self.unsafe_seen |= not rank[0]
        return list(result.halves) if len(task.path) < min(self.depth, self.max_depth) else []

    def next_round(self) -> list[Task]:
        """The next round's first tasks; none, with a `stop_reason`, once the run is over."""
        if self.finished_early:
            self.stop_reason = "a violation is proved"
            return []
        if not self.results:
            return [Task("", self.tolerance, self.options.undecided, bool(self.survey.suspects))]
        ends = [entry for path, entry in self.results.items() if not self._is_split(path)]
        undecided = share_of(self.leaves(), "undecided")
        if undecided and not self.refuted:
            self.witness = self._prove_a_suspect()
        excess = undecided - (Fraction(self.options.undecided) if self.refuted else 0)
        if excess <= 0:
            self.stop_reason = "the goal is met"
            return []
        self.depth += DEPTH_PER_ROUND
        tasks: list[Task] = []
        room = self.max_leaves - len(ends)
        for task, result in sorted(ends, key=lambda e: (-self.ranks[e[0].path][1], e[0].path)):
            if (self.refuted and excess <= 0) or room <= 0:
                break
            following = self._improvements(task, result)
            if following:
                tasks += following
                excess -= self.ranks[task.path][1] / 4
                room -= 2 ** max(0, self.depth - len(task.path)) - 1 if result.halves else 0
        if not tasks:
            self.stop_reason = (
                "the limit on leaves is met" if room <= 0 else "splitting no longer helps"
            )
        return tasks

    def _improvements(self, task: Task, result: Result) -> list[Task]:
        if result.halves and len(task.path) < self.max_depth:
            return [replace(half, violation_known=self.refuted) for half in result.halves]
        tries = self.retries[task.path] = self.retries.get(task.path, 0) + 1
        if result.improvable and tries <= MAX_RETRIES:
            return [replace(task, allowance=task.allowance / 1.5, violation_known=self.refuted)]
        return []

    def _prove_a_suspect(self) -> Counterexample | None:
        suspects = self.survey.suspects
        self.survey = self.survey._replace(suspects=[])
        return next(filter(None, (prove_violation(self.system, start) for start in suspects)), None)

    def _is_split(self, path: str) -> bool:
        return any(half.path in self.results for half in self.results[path][1].halves)

    def leaves(self, unfinished: str = "it has not been tried") -> list[Leaf]:
        """The best cover so far. Boxes without a result are undecided, for the given reason."""

        def best(path: str) -> tuple[list[Leaf], Rank]:
            if path not in self.results:
                leaf = Leaf(path, (), (undecided_cell(self.system, unfinished),))
                return [leaf], (True, cover.share(path))
            result, rank = self.results[path][1], self.ranks[path]
            if self._is_split(path):
                (low, one), (high, other) = (best(half.path) for half in result.halves)
                if (both := (one[0] and other[0], one[1] + other[1])) <= rank:
                    return low + high, both
            return [result.leaf], rank

        return best("")[0]

    def certificate(self, unfinished: str) -> Certificate:
        leaves = tuple(self.leaves(unfinished))
        counterexample = self._start_in_unsafe_cell(leaves) or self.witness
        verdict = verdict_for(leaves, counterexample)
        job = self.job
        return Certificate(
            job.source,
            job.arithmetic,
            job.precision,
            verdict,
            leaves,
            counterexample,
            f"rigor {rigor.__version__}",
        )

    def _start_in_unsafe_cell(self, leaves: tuple[Leaf, ...]) -> Counterexample | None:
        paths = [leaf.path + c.path for leaf in leaves for c in leaf.cells if c.verdict == "unsafe"]
        if not paths:
            return None
        problem = self.system.problem
        box = cover.unit_box(min(paths, key=lambda path: (len(path), path)), len(problem.domain))
        centre, reach = [(a + b) / 2 for a, b in box], [(b - a) / 16 for a, b in box]
        return Counterexample(start_near(problem, centre, reach))


def share_of(leaves: list[Leaf], verdict: CellVerdict) -> Fraction:
    depths = [
        len(leaf.path + c.path) for leaf in leaves for c in leaf.cells if c.verdict == verdict
    ]
    deepest = max(depths, default=0)
    return Fraction(sum(1 << deepest - depth for depth in depths), 1 << deepest)


def _rank(leaf: Leaf) -> Rank:
    return not share_of([leaf], "unsafe"), share_of([leaf], "undecided")
