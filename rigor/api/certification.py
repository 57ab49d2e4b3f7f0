"""From a problem to its folder of outputs: the search, the certificate, and the report."""

from __future__ import annotations

import logging
import os
import shlex
import shutil
import signal
import tempfile
import time
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

from rigor.api.result import CertifyResult
from rigor.checker.options import arithmetic_for, as_folder, as_problem, file_of
from rigor.errors import InputError
from rigor.model.problem import Problem
from rigor.model.sources import Statement
from rigor.proof import container
from rigor.proof.outline import check_outline
from rigor.proof.records import Certificate
from rigor.runtime.files import write_atomically
from rigor.runtime.stopping import Stopper
from rigor.runtime.terminal import escaped
from rigor.runtime.workers import worker_count
from rigor.search.goals import DEFAULT_UNDECIDED, Options
from rigor.search.journal import JOURNAL, Journal
from rigor.search.run import Run, run

CERTIFICATE = "certificate.rigor"
# What is made from a certificate alone, and must never stand beside another one.
DERIVED = ("summary.json", "report.html", "cells.csv", "map.svg", "map.png")
_STAGING = ".staging"
# The report's tube of the whole domain may take this long, or this share of the run's time.
_TUBE_SECONDS, _TUBE_SHARE = 0.1, 0.15
_CHECKED = (
    "These results come from the run that wrote the certificate, under the checker's rules. "
    "The file has not been checked separately."
)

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
    undecided: float | None = None,
    probability_width: float | None = None,
    stop_at_refutation: bool = False,
    tight: bool = False,
    report: bool = True,
    progress: bool | None = None,
) -> CertifyResult:
    """Prove or refute a problem, and write the certificate and its report in the folder `out`.

    Without `out`, they go to a new temporary folder, which is left to the caller. On Ctrl-C they
    are written, with the rest undecided, before KeyboardInterrupt is raised. Without `report`,
    only the certificate and summary.json are written. Raises InputError.

    Once a violation is proved, the run ends when at most the share `undecided` of the domain is
    undecided (by default 0.005), and the bounds on a probability are within `probability_width`.
    If only that width is given, it alone counts.
    """
    began, cpu_before = time.monotonic(), time.process_time()
    worker_count(jobs, scheduler)
    if budget is not None and not budget >= 0:
        raise InputError(f"budget: must be at least 0 seconds, but is {budget}")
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
    if probability_width is not None and problem.distribution is None:
        raise InputError(f"probability_width: the problem {problem.name!r} has no [distribution]")
    folder = as_folder(tempfile.mkdtemp(prefix="rigor-") if out is None else out)
    if resume:
        _require_same_problem(folder, problem)
    with Stopper(budget) as stopper, Journal(folder, problem.source, options, resume) as journal:
        # A resumed run starts its clock once it has caught up, or it might never get further.
        if not journal.resumed:
            stopper.start_clock(time.monotonic() - began)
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
        certificate = ended.certificate
        check_outline(problem, certificate)
        seconds = time.monotonic() - began
        cpu_seconds = time.process_time() - cpu_before + ended.workers_seconds
        costs = {"seconds": seconds, "cpu_seconds": cpu_seconds, **ended.costs}
        costs = {name: round(amount, 3) for name, amount in costs.items()}
        facts = {"command": command, **costs, "stop_reason": ended.stop_reason}
        tube_seconds = _tube_seconds(ended, seconds)
        summary = _publish(problem, certificate, folder, facts, report, tube_seconds)
        path = folder / CERTIFICATE
        archive = path.read_bytes()  # While the folder is still locked.
        if ended.finished:
            journal.remove()
    result = CertifyResult(
        problem, path, ended.finished, ended.stop_reason, certificate, archive, summary
    )
    if stopper.signal == signal.SIGINT:
        raise Interrupted(result)
    if stopper.signal is not None:
        signal.raise_signal(stopper.signal)  # Now that the caller's handler is back.
    return result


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


def _require_same_problem(folder: Path, problem: Problem) -> None:
    """A finished run leaves no journal to refuse a changed problem, but its certificate can."""
    if (folder / JOURNAL).exists():
        return
    path = folder / CERTIFICATE
    if path.exists() and container.read(path).source != problem.source:
        raise InputError(f"{path}: cannot resume, as the problem or its network has changed")
    _log.warning("%s: no unfinished run is here, so this one starts from the beginning", folder)


def _tube_seconds(ended: Run, seconds: float) -> float:
    """A stopped run has no time for them."""
    return max(_TUBE_SECONDS, _TUBE_SHARE * seconds) if ended.finished else 0


def _publish(
    problem: Problem,
    certificate: Certificate,
    folder: Path,
    facts: Mapping[str, object],
    report: bool,
    tube_seconds: float,
) -> bytes:
    """Replace the folder's outputs, and return summary.json. At no moment do two runs' mix."""
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        path = staging / CERTIFICATE
        try:
            container.write(certificate, path)
        except InputError as error:
            raise RuntimeError(f"the search made a certificate past the limits: {error}") from None
        try:
            if report:
                from rigor.reporting.outputs import write_outputs

                write_outputs(
                    problem,
                    certificate,
                    path,
                    staging,
                    run=facts,
                    checked=_CHECKED,
                    tube_seconds=tube_seconds,
                )
            else:
                _write_summary(problem, certificate, staging, facts)
            return (staging / "summary.json").read_bytes()
        finally:
            # A report that fails does not cost the proof.
            _move_in(staging, folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write_summary(
    problem: Problem, certificate: Certificate, folder: Path, facts: Mapping[str, object]
) -> None:
    from rigor.reporting.summary import json_text, summarise

    summary = summarise(problem, certificate)
    cells = summary.pop("cells")  # The long list goes last.
    text = json_text(summary | {"run": dict(facts), "cells": cells})
    write_atomically(folder / "summary.json", text)


def _move_in(staging: Path, folder: Path) -> None:
    # It may be somebody's baseline, so it stays.
    if (comparison := folder / "comparison.json").exists():
        _log.warning("%s was made from an earlier certificate", comparison)
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    (staging / CERTIFICATE).replace(folder / CERTIFICATE)
    for path in list(staging.iterdir()):
        path.replace(folder / path.name)
