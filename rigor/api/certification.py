"""From a problem to its folder of outputs: the search, the certificate, and the report."""

from __future__ import annotations

import logging
import os
import shlex
import signal
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from rigor.api.folder import (
    CERTIFICATE,
    DERIVED,
    SUMMARY,
    Outcome,
    place_certificate,
    strength,
    summary_bytes,
    to_resume,
    write_derived,
)
from rigor.api.result import CertifyResult
from rigor.checker.options import arithmetic_for, as_folder, as_problem, file_of
from rigor.errors import InputError
from rigor.loading.problems import Statement
from rigor.model.problem import Problem
from rigor.model.reader import read_problem
from rigor.proof.outline import check_outline
from rigor.proof.records import Certificate
from rigor.runtime.allowance import hurried_when
from rigor.runtime.stopping import INTERRUPTED, OUT_OF_TIME, Stopped, Stopper
from rigor.runtime.terminal import escaped
from rigor.runtime.workers import worker_count
from rigor.search.goals import DEFAULT_UNDECIDED, Options
from rigor.search.journal import Journal
from rigor.search.outlook import HOPELESS_SECONDS
from rigor.search.run import run

# The report's tube of the whole domain may take this long, or this share of the run's time. On a
# busy machine, that is the run's processor time.
_TUBE_SECONDS, _TUBE_SHARE = 0.1, 0.15

_log = logging.getLogger(__name__)


def certify(
    problem: Problem | Statement,
    out: str | os.PathLike[str] | None = None,
    *,
    arithmetic: str | None = None,
    precision: int | None = None,
    network: object = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    budget: float | None = None,
    cpu_budget: float | None = None,
    undecided: float | None = None,
    probability_width: float | None = None,
    stop_at_refutation: bool = False,
    tight: bool = False,
    report: bool = True,
    progress: bool | None = None,
) -> CertifyResult:
    """Prove or refute a problem, and write the certificate and its report in the folder `out`.

    On Ctrl-C they are written, with the rest undecided, before KeyboardInterrupt is raised.

    Args:
        problem: A path, TOML text, a dict laid out as the file, or a loaded problem.
        out: The folder. By default a new temporary one, which is left to the caller.
        arithmetic: "binary64" or "arb". By default the first, and the second if it is not enough.
        precision: In bits. Any but 53 implies "arb".
        network: Replaces the problem's network: a path, an ONNX model or its bytes, or a module.
        jobs: The number of local processes. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        resume: Whether to continue the unfinished run in `out`.
        budget: Ends the search after so many seconds, with the rest undecided.
        cpu_budget: The same in processor time, that of the workers included.
        undecided: The share of a refuted domain that may stay undecided. By default 0.005.
        probability_width: Go on until the bounds on a probability are this close. If only this is
            given, it alone counts.
        stop_at_refutation: Whether to end at the first proved violation.
        tight: Whether to bound closest approaches on both sides, which is slower.
        report: Without it, only the certificate and summary.json are written.
        progress: Whether to show a bar. By default, only on a terminal.

    Raises:
        InputError: The problem or an option is at fault.
    """
    began, cpu_before = time.monotonic(), time.process_time()
    worker_count(jobs, scheduler)
    require_seconds(budget=budget, cpu_budget=cpu_budget)
    if probability_width is not None and not 0 < probability_width <= 1:
        raise InputError(
            f"probability_width: must be above 0 and at most 1, but is {probability_width}"
        )
    if undecided is None:
        undecided = DEFAULT_UNDECIDED if probability_width is None else 1
    if not 0 <= undecided <= 1:
        raise InputError(f"undecided: must be a share from 0 to 1, but is {undecided}")
    if resume and out is None:
        raise InputError("resume: needs the folder of the unfinished run")
    options = Options(
        *arithmetic_for(arithmetic, precision),
        undecided=float(undecided),
        tight=bool(tight),
        stop_at_refutation=bool(stop_at_refutation),
        probability_width=probability_width and float(probability_width),
        may_escalate=arithmetic is None and precision is None,
    )
    command = _command(problem, network, options)
    problem = as_problem(problem, network)
    problem = read_problem(problem.source.stated) if problem.forever else problem
    if probability_width is not None and problem.distribution is None:
        raise InputError(f"probability_width: the problem {problem.name!r} has no [distribution]")
    folder = as_folder(tempfile.mkdtemp(prefix="rigor-") if out is None else out)
    stopper = Stopper(budget, cpu_budget)
    with stopper, Journal(folder, problem.source, options, resume) as journal:
        publisher = _Publisher(problem, folder, stopper, report, jobs, scheduler, progress, began)
        result = publisher.resume(journal, command) if resume else None
        if result is None:
            # A resumed run starts its clock once it has caught up, or it might never get further.
            if not journal.resumed:
                stopper.start_clock(time.monotonic() - began, time.process_time() - cpu_before)
            ended = run(
                problem.source,
                options,
                journal,
                stopper,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
                when_idle=lambda: import_module(
                    f"rigor.reporting.{'outputs' if report else 'summary'}"
                ),
            )
            check_outline(_followed(problem, ended.certificate), ended.certificate)
            seconds = time.monotonic() - began
            cpu_seconds = time.process_time() - cpu_before + ended.workers_seconds
            costs = {"seconds": seconds, "cpu_seconds": cpu_seconds, **ended.costs}
            costs = {name: round(amount, 3) for name, amount in costs.items()}
            facts: dict[str, object] = {
                "command": command,
                **costs,
                "stop_reason": ended.stop_reason,
            }
            if (to_go := ended.seconds_to_go) is not None:
                facts["seconds_to_go"] = round(to_go) if to_go < HOPELESS_SECONDS else None
            outcome = Outcome(ended.certificate, ended.archive, facts)
            result = publisher.publish(outcome, ended.finished, min(seconds, cpu_seconds))
        if result.finished:
            journal.remove()
    if stopper.signal == signal.SIGINT:
        raise Interrupted(result)
    if stopper.signal is not None:
        signal.raise_signal(stopper.signal)  # Now that the caller's handler is back.
    return result


def _followed(problem: Problem, certificate: Certificate) -> Problem:
    """A claim for ever is shown up to the time for which its certificate follows runs."""
    return read_problem(certificate.source) if problem.forever else problem


def require_seconds(**budgets: float | None) -> None:
    for name, seconds in budgets.items():
        if seconds is not None and not seconds >= 0:
            raise InputError(f"{name}: must be at least 0 seconds, but is {seconds}")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, raised once the outputs are written."""

    def __init__(self, result: CertifyResult) -> None:
        super().__init__(f"what was proved so far is in {result.certificate}")
        self.result = result


def _command(
    problem: Problem | Statement,
    network: object,
    options: Options,
) -> str:
    """The command that makes this certificate again. A report travels, so it names no folder."""
    path = file_of(problem)
    words = ["rigor", "certify", path.name if path else "PROBLEM", "--out", "again"]
    if isinstance(network, str | os.PathLike):
        words += ["--network", Path(network).name]
    elif network is not None:
        words += ["--network", "NETWORK"]
    if not options.may_escalate:
        words += ["--arithmetic", options.arithmetic, "--precision", str(options.precision)]
    if options.probability_width is not None:
        words += ["--probability-width", repr(options.probability_width)]
    if options.undecided != (DEFAULT_UNDECIDED if options.probability_width is None else 1):
        words += ["--undecided", repr(options.undecided)]
    words += ["--tight"] * options.tight + ["--stop-at-refutation"] * options.stop_at_refutation
    return escaped(shlex.join(words))


@dataclass
class _Publisher:
    """Puts a run's result in its folder, unless the run resumed a better one."""

    problem: Problem
    folder: Path
    stopper: Stopper
    report: bool
    jobs: int | None
    scheduler: str | None
    progress: bool | None
    began: float
    earlier: Outcome | None = None

    def resume(self, journal: Journal, command: str) -> CertifyResult | None:
        """The earlier result, if this very command has already been run to its end."""
        try:
            self.earlier = earlier = to_resume(self.folder, self.problem, not journal.is_new)
        except InputError:
            journal.remove()  # It is new, and about the other problem.
            raise
        if not journal.is_new:
            return None
        facts = earlier.facts if earlier else {}
        was_stopped = facts.get("stop_reason") in (INTERRUPTED, OUT_OF_TIME)
        if earlier and facts.get("command") == command and not was_stopped:
            with suppress(Stopped):
                if self._holds(earlier):
                    _log.warning("%s: the run is finished, and its result stays", self.folder)
                    return self._kept(earlier, True, str(facts.get("stop_reason", "")))
                self.earlier = None
        _log.warning(
            "%s: no unfinished run is here, so this one starts from the beginning", self.folder
        )
        return None

    def publish(self, outcome: Outcome, finished: bool, seconds: float) -> CertifyResult:
        earlier, reason = self.earlier, str(outcome.facts["stop_reason"])
        if earlier and strength(earlier.certificate) > strength(outcome.certificate):
            try:
                if self._holds(earlier):
                    _log.warning("%s: the earlier result decides more, and stays", self.folder)
                    return self._kept(earlier, finished, reason)
            except Stopped:
                _log.warning(
                    "%s: the earlier result claims more, and stays; there was no time to check it, "
                    "so what follows is only what this run proved",
                    self.folder,
                )
                return self._result(outcome, False, reason, None)
        place_certificate(self.folder, outcome.archive)
        # A stopped run has no time for tubes.
        tube_seconds = max(_TUBE_SECONDS, _TUBE_SHARE * seconds) if finished else 0
        return self._result(outcome, finished, reason, tube_seconds)

    def _holds(self, earlier: Outcome) -> bool:
        """A file is believed no more than a journal is. Raises Stopped on a signal."""
        from rigor.checker.checking import check_contents

        with self.stopper.interruptible(by_budget=False):
            try:
                found = check_contents(
                    earlier.certificate,
                    jobs=self.jobs,
                    scheduler=self.scheduler,
                    progress=self.progress,
                )
            except InputError as error:
                raise InputError(f"{self.folder / CERTIFICATE}: cannot resume: {error}") from None
        if not found:
            _log.warning("%s: the earlier certificate is invalid: %s", self.folder, found.message)
        return bool(found)

    def _kept(self, earlier: Outcome, finished: bool, reason: str) -> CertifyResult:
        is_whole = all((self.folder / n).exists() for n in (DERIVED if self.report else [SUMMARY]))
        return self._result(earlier, finished, reason, None if is_whole else _TUBE_SECONDS)

    def _result(
        self, outcome: Outcome, finished: bool, reason: str, tube_seconds: float | None
    ) -> CertifyResult:
        """Without `tube_seconds`, nothing is written."""
        problem = _followed(self.problem, outcome.certificate)
        with hurried_when(self.stopper.is_due, time.monotonic() - self.began):
            if tube_seconds is None:
                summary = summary_bytes(problem, outcome)
            else:
                summary = write_derived(problem, outcome, self.folder, self.report, tube_seconds)
        path, (certificate, archive, _) = self.folder / CERTIFICATE, outcome
        return CertifyResult(problem, path, finished, reason, certificate, archive, summary)
