"""Drives a plan to its certificate, on workers and through a journal.

The plan only ever sees leaves that this run has proved: a worker proves a leaf from the journal
again, as the checker would, and searches afresh if that fails.
"""

from __future__ import annotations

import logging
import os
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.check import check_leaf
from rigor.proof.cuts import shares_of
from rigor.proof.records import Certificate, Leaf
from rigor.proof.replay import Invalid
from rigor.runtime.blas import one_blas_thread
from rigor.runtime.pool import Workers, peak_memory_mb
from rigor.runtime.progress import Progress
from rigor.runtime.stopping import Stopped, Stopper
from rigor.runtime.workers import open_workers
from rigor.search.agenda import Agenda
from rigor.search.claims import replayer_of
from rigor.search.forever.finding import search_forever
from rigor.search.goals import Options
from rigor.search.journal import Journal
from rigor.search.outlook import Outlook
from rigor.search.plan import Plan
from rigor.search.tasks import solve, system_of
from rigor.search.tuning import TUNING
from rigor.search.work import Job, Result, Task
from rigor.writers.certificate import packed

_POLL_SECONDS = 0.25

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    certificate: Certificate
    # The bytes of its file.
    archive: bytes
    # False if it was stopped with work left.
    finished: bool
    stop_reason: str
    costs: dict[str, float]
    # The CPU seconds of other processes.
    workers_seconds: float = 0.0
    # As `Outlook` has it, if the run was stopped.
    seconds_to_go: float | None = None


class _Order(NamedTuple):
    task: Task
    saved: Result | None
    snapshot: bytes | None = None


class _Answer(NamedTuple):
    """`result` is None if the order's saved result is proved again."""

    result: Result | None
    snapshot: bytes | None
    process: tuple[str, int]
    cpu_seconds: float


@dataclass
class _Setting:
    """What the searches of one run share."""

    journal: Journal
    stopper: Stopper
    bar: Progress
    jobs: int | None
    scheduler: str | None
    when_idle: Callable[[], object] | None
    costs: dict[str, float] = field(default_factory=dict)
    workers_seconds: float = 0.0
    outlook: Outlook = field(default_factory=Outlook)

    def count(self, name: str, amount: float) -> None:
        self.costs[name] = self.costs.get(name, 0) + amount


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
    with Progress("decided", progress) as bar, one_blas_thread():
        setting = _Setting(journal, stopper, bar, jobs, scheduler, when_idle)
        if (problem := read_problem(source)).forever:
            search = partial(_search, setting=setting)
            plan, finished = search_forever(problem, options, search, stopper)
        else:
            finished = _search(plan := Plan(source, options), setting)
        reason = plan.stop_reason if finished else stopper.reason
        certify = partial(plan.certificate, reason)
        if finished and plan.better_precision and options.may_escalate:
            _log.info(
                "rounding hides the margin, so the run goes on at %d bits", plan.better_precision
            )
            finer = plan.with_options(
                replace(options, arithmetic="arb", precision=plan.better_precision)
            )
            finished = _search(finer, setting)
            reason = finer.stop_reason if finished else stopper.reason
            if finished or finer.refuted:
                certify = partial(finer.certificate, reason)
        certificate, archive = _within_limits(certify)
    costs = setting.costs
    costs["peak_memory_mb"] = max(costs.get("peak_memory_mb", 0), peak_memory_mb())
    decided = 1 - float(shares_of(certificate.leaves)["undecided"])
    to_go = None if finished else setting.outlook.seconds_to_go(decided)
    return Run(certificate, archive, finished, reason, costs, setting.workers_seconds, to_go)


def _within_limits(certify: Callable[[int | None], Certificate]) -> tuple[Certificate, bytes]:
    """The certificate with as many cells as its format has room for, and its file's bytes."""
    cells = None
    while True:
        certificate = certify(cells)
        try:
            return certificate, packed(certificate)
        except InputError as error:
            if cells == 0:
                raise RuntimeError(f"no certificate is within the limits: {error}") from None
            if cells is None:
                _log.warning("%s, so the smallest cells are left undecided", error)
            cells = int(
                (1 - TUNING.noticeable) * sum(len(leaf.cells) for leaf in certificate.leaves)
            )


def _search(plan: Plan, setting: _Setting) -> bool:
    """Whether the plan ended by itself."""
    search, finished = None, False
    with ExitStack() as stack, suppress(Stopped):
        with setting.stopper.interruptible():
            plan.prepare()
        with setting.stopper.interruptible():
            work = partial(_work, plan.job)
            workers = stack.enter_context(
                open_workers(work, jobs=setting.jobs, scheduler=setting.scheduler)
            )
        search = _Search(plan, workers, setting)
        while search.round():
            pass
        finished = True
    if search is not None:
        if search.rejected:
            _log.warning(
                "%s: %d leaves were wrong, and were redone", setting.journal.path, search.rejected
            )
        setting.costs["jobs"] = workers.size
        setting.count("attempts", plan.attempts)
        setting.count("steps", plan.steps)
        setting.costs["peak_memory_mb"] = workers.peak_memory_mb
        if setting.journal.resumed:
            setting.count("resumed_tasks", search.reused)
    return finished


def _work(job: Job, order: _Order) -> _Answer:
    began, result, snapshot = time.thread_time(), None, None
    if order.saved is None or not _holds(job, order.saved):
        result, snapshot = solve(job, order.task, order.snapshot)
    return _Answer(result, snapshot, _this_process(), time.thread_time() - began)


def _this_process() -> tuple[str, int]:
    return os.uname().nodename, os.getpid()


def _holds(job: Job, saved: Result) -> bool:
    replayer = replayer_of(system_of(job))
    leaves = [part.leaf for part in saved.parts if _claims_something(part.leaf)]
    # ValueError: its steps do not fit the problem, or ask for too many monomials.
    with suppress(Invalid, ValueError):
        return all(check_leaf(replayer, leaf) == len(leaf.cells) for leaf in leaves)
    return False


def _claims_something(leaf: Leaf) -> bool:
    """The steps of a flow that is under way are only advice, and are proved as it goes on."""
    bounds = (bound for c in leaf.cells for bound in (*c.bounds.values(), *c.event_times.values()))
    decides = any(cell.verdict != "undecided" or cell.cut or cell.violated for cell in leaf.cells)
    return decides or any(bound != (None, None) for bound in bounds)


class _Search:
    def __init__(self, plan: Plan, workers: Workers[_Order, _Answer], setting: _Setting) -> None:
        self.plan, self.workers, self.setting = plan, workers, setting
        self.stopper, self.journal = setting.stopper, setting.journal
        self.saved: deque[_Order] = deque()
        self.agenda = Agenda(plan.problem)
        self.snapshots = _Snapshots()
        self.restoring = self.reused = self.rejected = 0
        # A run that ends at its first violation must meet results in one order, on any workers.
        self.in_order = plan.options.stop_at_refutation
        self.queue: deque[Task] = deque()
        self.expected: deque[Task] = deque()
        self.early: dict[str, Result] = {}

    def round(self) -> bool:
        """Do the plan's next round, if it has one."""
        with self.stopper.interruptible():
            tasks = self.plan.next_round()
        self._add(tasks)
        while self._has_work() and not self.plan.finished_early:
            if not self.restoring:
                self.stopper.start_clock()
            with self.stopper.interruptible():
                self._fill()
            self._use_idle_core()
            with self.stopper.interruptible():
                self.setting.bar.update(self._state)
                if self.restoring:  # Saved work comes back far faster than it was done.
                    self.setting.outlook = Outlook()
                self.setting.outlook.observe(lambda: self._state()[0])
                ended = self.workers.collect(_POLL_SECONDS)
            if ended:
                self._accept(*ended)
        return bool(tasks)

    def _has_work(self) -> bool:
        return bool(self.saved or self.queue or self.agenda or self.workers.outstanding)

    def _add(self, tasks: list[Task]) -> None:
        for task in tasks:
            if (saved := self.journal.take(self.plan.job, task)) is not None:
                self.saved.append(_Order(task, saved))
                self.restoring += 1
            elif self.in_order:
                self.queue.append(task)
            else:
                self.agenda.add(task)
            if self.in_order:
                self.expected.append(task)

    def _fill(self) -> None:
        while self.workers.room and (self.saved or self.queue or self.agenda):
            if self.saved:
                # Depth first, so that leaves which share their first steps come together.
                self.workers.submit(self.saved.popleft() if self.in_order else self.saved.pop())
                continue
            task = self.queue.popleft() if self.in_order else self.agenda.pop()
            is_new = task.todo.kind == "start"
            snapshot = None if is_new else self.snapshots.take(task.leaf.path)
            self.workers.submit(_Order(task, None, snapshot))

    def _use_idle_core(self) -> None:
        if self.setting.when_idle and self.workers.has_idle_process:
            self.setting.when_idle()
            self.setting.when_idle = None

    def _accept(self, order: _Order, answer: _Answer) -> None:
        if answer.process != _this_process():
            self.setting.workers_seconds += answer.cpu_seconds
        if order.saved is not None:
            self.restoring -= 1
            self.reused += answer.result is None
            self.rejected += answer.result is not None
        if answer.result is not None:
            self.journal.add(self.plan.job, order.task, answer.result)
        result = answer.result or order.saved
        assert result is not None
        self.agenda.learn(order.task, result)
        self.setting.outlook.record(order.task, result)
        if answer.snapshot:
            paths = [p.leaf.path for p in result.parts if p.todo and p.todo.kind != "start"]
            self.snapshots.keep(paths, answer.snapshot)
        if not self.in_order:
            self._add(self.plan.record(order.task, result))
            return
        self.early[order.task.leaf.path] = result
        while (
            self.expected
            and self.expected[0].leaf.path in self.early
            and not self.plan.finished_early
        ):
            task = self.expected.popleft()
            self._add(self.plan.record(task, self.early.pop(task.leaf.path)))

    def _state(self) -> tuple[float, str]:
        leaves = [part.leaf for part in self.plan.best().parts]
        shares = shares_of(leaves)
        safe, unsafe = float(shares["safe"]), float(shares["unsafe"])
        return safe + unsafe, f"safe {safe:.1%}, unsafe {unsafe:.1%}, {len(leaves):,} leaves"


class _Snapshots:
    """By the path of the leaf that will need each. The oldest are let go to save memory, and their
    steps are taken again if they are needed."""

    def __init__(self) -> None:
        self._kept: OrderedDict[str, tuple[bytes, int]] = OrderedDict()
        self._size = 0

    def keep(self, paths: list[str], snapshot: bytes) -> None:
        for path in paths:
            self.take(path)
            self._kept[path] = snapshot, len(snapshot) // len(paths)
            self._size += self._kept[path][1]
        while self._size > TUNING.most_snapshot_bytes:
            self.take(next(iter(self._kept)))

    def take(self, path: str) -> bytes | None:
        snapshot, size = self._kept.pop(path, (None, 0))
        self._size -= size
        return snapshot
