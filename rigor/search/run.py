"""Drives a plan to its certificate, on workers and through a journal.

The plan only ever sees leaves that this run has proved: a worker proves a leaf from the journal
again, as the checker would, and searches afresh if that fails.
"""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import rigor
from rigor.arithmetic.backends import backend_for
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.check import Invalid, check_leaf
from rigor.proof.records import Certificate, Leaf
from rigor.proof.system import System, system_for
from rigor.runtime.pool import Workers, peak_memory_mb
from rigor.runtime.progress import Progress
from rigor.runtime.stopping import Stopped, Stopper
from rigor.runtime.workers import open_workers
from rigor.search.claims import undecided_cell
from rigor.search.journal import Journal
from rigor.search.plan import Options, Plan, share_of
from rigor.search.tasks import Job, Result, Task, solve

_POLL_SECONDS = 0.25

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    certificate: Certificate
    # False if it was stopped with work left.
    finished: bool
    stop_reason: str
    costs: dict[str, float]


class _Order(NamedTuple):
    task: Task
    saved: Result | None


def run(
    source: Source,
    options: Options,
    journal: Journal,
    stopper: Stopper,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    when_idle: Callable[[], object] = lambda: None,
) -> Run:
    """Search until the plan or the stopper ends it. `when_idle` gets the first idle core."""
    search, finished = None, False
    with ExitStack() as stack, suppress(Stopped):
        bar = stack.enter_context(Progress("decided", progress))
        with threadpool_limits(1), stopper.interruptible():
            began = time.process_time()
            plan = Plan(source, options)
            planning = time.process_time() - began
        with stopper.interruptible():
            opening = open_workers(partial(_work, plan.job), jobs=jobs, scheduler=scheduler)
            workers = stack.enter_context(opening)
        search = _Search(plan, workers, journal, stopper, bar, when_idle)
        while search.round():
            pass
        finished = True
    if search is None:
        return Run(_nothing_proved(source, options, stopper.reason), False, stopper.reason, {})
    if search.rejected:
        _log.warning("%s: %d leaves were wrong, and were redone", journal.path, search.rejected)
    reason = plan.stop_reason if finished else stopper.reason
    costs: dict[str, float] = {
        "cpu_seconds": planning + workers.cpu_seconds,
        "jobs": workers.size,
        "attempts": plan.attempts,
        "steps": plan.steps,
        "peak_memory_mb": max(workers.peak_memory_mb, peak_memory_mb()),
    }
    if journal.resumed:
        costs["resumed_tasks"] = search.reused
    return Run(plan.certificate(reason), finished, reason, costs)


def _work(job: Job, order: _Order) -> Result | None:
    """The task's result, or None if its saved result is proved again."""
    if order.saved is not None:
        leaf, axes = order.saved.leaf, len(_system(job).problem.domain)
        # ValueError: its steps ask for more monomials than there is room for.
        with suppress(Invalid, ValueError):
            if (
                cover.tiles([cell.path for cell in leaf.cells], axes)
                and all(cover.turn(half.path[-1])[0] < axes for half in order.saved.halves)
                and check_leaf(job.source, job.arithmetic, job.precision, leaf) == len(leaf.cells)
            ):
                return None
    return solve(job, order.task)


def _system(job: Job) -> System:
    return system_for(job.source, backend_for(job.arithmetic, job.precision))


class _Search:
    def __init__(
        self,
        plan: Plan,
        workers: Workers[_Order, Result | None],
        journal: Journal,
        stopper: Stopper,
        bar: Progress,
        when_idle: Callable[[], object],
    ) -> None:
        self.plan, self.workers, self.journal = plan, workers, journal
        self.stopper, self.bar = stopper, bar
        self.when_idle: Callable[[], object] | None = when_idle
        self.saved: deque[_Order] = deque()
        self.fresh: deque[_Order] = deque()
        self.restoring = self.reused = self.rejected = 0
        # A run that ends at its first violation must meet results in one order, on any workers.
        self.in_order = plan.options.stop_at_refutation
        self.expected: deque[Task] = deque()
        self.early: dict[str, Result] = {}

    def round(self) -> bool:
        """Do the plan's next round, if it has one."""
        with self.stopper.interruptible():
            tasks = self.plan.next_round()
        self._add(tasks)
        while (
            self.saved or self.fresh or self.workers.outstanding
        ) and not self.plan.finished_early:
            if not self.restoring:
                self.stopper.start_clock()
            with self.stopper.interruptible():
                self._fill()
            self._use_idle_core()
            with self.stopper.interruptible():
                self.bar.update(self._state)
                ended = self.workers.collect(_POLL_SECONDS)
            if ended:
                self._accept(*ended)
        return bool(tasks)

    def _add(self, tasks: list[Task]) -> None:
        for task in tasks:
            order = _Order(task, self.journal.take(task))
            (self.fresh if order.saved is None else self.saved).append(order)
            self.restoring += order.saved is not None
            if self.in_order:
                self.expected.append(task)

    def _fill(self) -> None:
        while self.workers.room and (orders := self.saved or self.fresh):
            # Depth first, where order is free, so that a run that is cut short has whole leaves.
            self.workers.submit(orders.popleft() if self.in_order else orders.pop())

    def _use_idle_core(self) -> None:
        if self.when_idle and self.workers.has_idle_process:
            self.when_idle()
            self.when_idle = None

    def _accept(self, order: _Order, found: Result | None) -> None:
        if order.saved is not None:
            self.restoring -= 1
            self.reused += found is None
            self.rejected += found is not None
        if found is not None:
            self.journal.add(order.task, found)
        result = found or order.saved
        assert result is not None
        if not self.in_order:
            self._add(self.plan.record(order.task, result))
            return
        self.early[order.task.path] = result
        while (
            self.expected and self.expected[0].path in self.early and not self.plan.finished_early
        ):
            task = self.expected.popleft()
            self._add(self.plan.record(task, self.early.pop(task.path)))

    def _state(self) -> tuple[float, str]:
        leaves = self.plan.leaves()
        safe, unsafe = float(share_of(leaves, "safe")), float(share_of(leaves, "unsafe"))
        words = f"safe {safe:.1%}, unsafe {unsafe:.1%}, {len(leaves):,} leaves"
        return safe + unsafe, words


def _nothing_proved(source: Source, options: Options, reason: str) -> Certificate:
    backend = backend_for(options.arithmetic, options.precision)
    leaf = Leaf("", (), (undecided_cell(system_for(source, backend), reason),))
    producer = f"rigor {rigor.__version__}"
    return Certificate(
        source, backend.name, backend.precision, "undecided", (leaf,), None, producer
    )
