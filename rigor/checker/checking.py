"""Checks a certificate file: reads the options, gives workers its claims, and words the result."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import get_args

from rigor.checker.batches import batches_of
from rigor.checker.odds import risk_of
from rigor.checker.options import arithmetic_for, as_problem
from rigor.checker.result import CheckResult
from rigor.checker.sampling import sample_of
from rigor.checker.statement import claim_rows, problem_rows
from rigor.errors import InputError
from rigor.loading.problems import Statement
from rigor.model.messages import place
from rigor.model.problem import Problem, Source
from rigor.proof import container
from rigor.proof.encoding import BrokenRule
from rigor.proof.records import Certificate, Leaf, Verdict
from rigor.proof.replay import Invalid
from rigor.proof.verdict import Verification
from rigor.runtime.progress import Progress, erase_bar
from rigor.runtime.terminal import row
from rigor.runtime.workers import open_workers, worker_count

__all__ = ["CheckResult", "check", "check_contents"]


def check(
    certificate: str | os.PathLike[str],
    *,
    arithmetic: str | None = None,
    precision: int | None = None,
    problem: Problem | Statement | None = None,
    network: object = None,
    expect: Verdict | None = None,
    sample: int | None = None,
    budget: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> CheckResult:
    """Prove every claim of a certificate again, by default in its own arithmetic.

    Args:
        certificate: A path, or the result of `certify`.
        arithmetic: "binary64" or "arb".
        precision: In bits. Any but 53 implies "arb".
        problem: The certificate must be about exactly this problem and its network.
        network: Replaces the network of `problem`.
        expect: The certificate must have this verdict.
        sample: Prove only so many leaves, drawn at random, and the counterexample's.
        budget: Abandon the check after so many seconds. The result is then not valid.
        jobs: The number of local processes. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        progress: Whether to show a bar. By default, only on a terminal.

    Raises:
        InputError: An option is at fault, or the file is not a readable certificate.
    """
    worker_count(jobs, scheduler)
    if sample is not None and not (isinstance(sample, int) and sample >= 1):
        raise InputError(f"sample: must be a whole number of at least 1, but is {sample!r}")
    if expect is not None and expect not in get_args(Verdict):
        raise InputError(f"expect: must be proved, refuted or undecided, but is {expect!r}")
    if budget is not None and not (isinstance(budget, Real) and float(budget) >= 0):
        raise InputError(f"budget: must be at least 0 seconds, but is {budget!r}")
    if network is not None and problem is None:
        raise InputError("network: it replaces that of a problem file, and none is given")
    if arithmetic is not None or precision is not None:
        arithmetic_for(arithmetic, precision)
    judge = partial(
        check_contents,
        arithmetic=arithmetic,
        precision=precision,
        source=None if problem is None else as_problem(problem, network).source,
        expect=expect,
        sample=sample,
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    if budget is None:
        return _check_file(os.fspath(certificate), judge)
    from rigor.runtime.deadline import within  # Only this needs a process of its own.

    try:
        # Reading counts too: any stage can be made slow.
        result = within(float(budget), partial(_check_file, os.fspath(certificate), judge))
    finally:
        erase_bar(progress)
    if result is None:
        message = f"the budget of {float(budget):g} s ran out, so nothing is established"
        return CheckResult(False, False, None, message, "", finished=False)
    return result


def _check_file(path: str, judge: Callable[[Certificate], CheckResult]) -> CheckResult:
    try:
        certificate = container.read(path)
    except BrokenRule as error:
        return CheckResult(False, False, None, str(error).removeprefix(f"{path}: "), "")
    with place(path):
        return judge(certificate)


def check_contents(
    certificate: Certificate,
    *,
    arithmetic: str | None = None,
    precision: int | None = None,
    source: Source | None = None,
    expect: Verdict | None = None,
    sample: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> CheckResult:
    """As `check`, for a certificate that has been read. `source` is the problem to insist on."""
    if precision is None and arithmetic in (None, certificate.arithmetic):
        arithmetic, precision = certificate.arithmetic, certificate.precision
    arithmetic, precision = arithmetic_for(arithmetic, precision)
    verification = Verification(certificate, arithmetic, precision)
    problem, leaves = verification.problem, certificate.leaves
    rows = problem_rows(problem)

    def result(valid: bool, message: str) -> CheckResult:
        verdict = verification.verdict() if valid and sample is None else None
        statement = "\n".join(row(*entry) for entry in rows)
        complete, compared = verdict is not None, source is not None
        found = valid, complete, verdict, message, statement, tuple(rows), compared
        return CheckResult(*found, risk=risk_of(problem))

    try:
        verification.check_outline(source)
        rows += claim_rows(problem, certificate)
        if expect not in (None, certificate.verdict):
            raise Invalid(f"expectation rule: it claims {certificate.verdict}, not {expect}")
        drawn = leaves if sample is None else sample_of(problem, certificate, sample)
        paths = {leaf.path for leaf in drawn}
        numbers = [
            number
            for number, claim in enumerate(verification.claims)
            if not isinstance(claim, Leaf) or claim.path in paths
        ]
        _prove_all(verification, numbers, jobs, scheduler, progress)
    except Invalid as error:
        return result(False, str(error))
    cells = sum(len(leaf.cells) for leaf in drawn)
    return result(
        True,
        f"{len(drawn):,} of {len(leaves):,} leaves ({cells:,} cells) were proved again, "
        f"in {arithmetic} at {precision} bits",
    )


def _prove_all(
    verification: Verification,
    numbers: list[int],
    jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> None:
    """It returns only if each of those claims was proved."""
    left_out = len(verification.claims) - len(numbers)

    def state() -> tuple[float, str]:
        left = len(verification.unproved) - left_out
        return 1 - left / len(numbers), f"{left:,} leaves to go"

    with (
        Progress("checked", progress) as bar,
        open_workers(verification.prove, jobs=jobs, scheduler=scheduler) as workers,
    ):
        batches = batches_of(verification.claims, numbers, workers.size)
        for _, answer in workers.map(list(map(verification.batch, batches))):
            verification.record(answer)
            bar.update(state)
    if (lost := verification.unproved.intersection(numbers)) or not numbers:
        raise RuntimeError(f"{len(lost)} leaves came back neither proved nor rejected")
