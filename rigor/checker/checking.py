"""Checks a certificate file: reads it, has every leaf proved again, and counts the answers."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import lru_cache, partial
from numbers import Real
from typing import get_args

from rigor.checker.batches import Claim, batches_of
from rigor.checker.options import arithmetic_for, as_problem
from rigor.checker.result import CheckResult
from rigor.checker.sampling import sample_of
from rigor.checker.statement import claim_rows, problem_rows
from rigor.errors import InputError, TooManyMonomialsError
from rigor.kernels.rigorous.space import MAX_PAIRS
from rigor.loading.problems import Statement
from rigor.model.messages import place
from rigor.model.problem import Problem, Source
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.check import check_counterexample, check_leaf
from rigor.proof.encoding import BrokenRule
from rigor.proof.outline import check_outline
from rigor.proof.records import TAYLOR, Certificate, Leaf, Shape, Stage, Verdict
from rigor.proof.replay import Invalid, Replayer
from rigor.proof.system import System, system_for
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

    With `problem`, the certificate must be about exactly it and its network, or `network`.
    With `expect`, it must have that verdict.
    With `sample`, only that many leaves are proved, drawn at random, and the counterexample's.
    With `budget`, the check is abandoned after that many seconds, and the result is not valid.
    Raises InputError for a bad option, or a file that is not a readable certificate.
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
    with place("its problem"):
        problem = read_problem(certificate.source)
    rows, leaves = problem_rows(problem), certificate.leaves

    def result(valid: bool, message: str) -> CheckResult:
        complete = valid and sample is None
        verdict = certificate.verdict if complete else None
        statement = "\n".join(row(*entry) for entry in rows)
        compared = source is not None
        return CheckResult(valid, complete, verdict, message, statement, tuple(rows), compared)

    try:
        if source is not None:
            _require_same(certificate.source, source)
        check_outline(problem, certificate)
        rows += claim_rows(problem, certificate)
        if expect not in (None, certificate.verdict):
            raise Invalid(f"expectation rule: it claims {certificate.verdict}, not {expect}")
        drawn = leaves if sample is None else sample_of(problem, certificate, sample)
        claims: list[Claim] = list(drawn)
        if certificate.counterexample and certificate.counterexample.steps is not None:
            claims.append(certificate.counterexample)
        _limit_products(claims)
        prove = partial(_prove, certificate.source, arithmetic, precision)
        cells = _prove_all(prove, claims, jobs, scheduler, progress)
    except Invalid as error:
        return result(False, str(error))
    return result(
        True,
        f"{len(drawn):,} of {len(leaves):,} leaves ({cells:,} cells) were proved again, "
        f"in {arithmetic} at {precision} bits",
    )


def _require_same(found: Source, expected: Source) -> None:
    if found != expected:
        part = "problem file" if found.text != expected.text else "network"
        raise Invalid(f"problem rule: the certificate is about another {part}")


def _prove_all(
    prove: partial[list[int] | Invalid | InputError],
    claims: list[Claim],
    jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> int:
    """The number of cells proved. It returns only if each claim came back with all of its own."""
    unproved, cells = set(range(len(claims))), 0

    def state() -> tuple[float, str]:
        return 1 - len(unproved) / len(claims), f"{len(unproved):,} leaves to go"

    with (
        Progress("checked", progress) as bar,
        open_workers(prove, jobs=jobs, scheduler=scheduler) as workers,
    ):
        for batch, answer in workers.map(batches_of(claims, workers.size)):
            if isinstance(answer, Exception):
                raise answer
            for (number, claim), count in zip(batch, answer, strict=False):
                if count == (len(claim.cells) if isinstance(claim, Leaf) else 1):
                    unproved.remove(number)
                    cells += count if isinstance(claim, Leaf) else 0
            bar.update(state)
    if unproved or not claims:
        raise RuntimeError(f"{len(unproved)} leaves came back neither proved nor rejected")
    return cells


def _prove(
    source: Source, arithmetic: str, precision: int, batch: list[tuple[int, Claim]]
) -> list[int] | Invalid | InputError:
    counts = []
    for _, claim in batch:
        try:
            system = system_for(source, backend_for(arithmetic, precision))
            if isinstance(claim, Leaf):
                counts.append(check_leaf(_replayer(system), claim))
            else:
                counts.append(check_counterexample(system, claim))
        except (Invalid, InputError) as error:
            return error
        except TooManyMonomialsError as error:
            return InputError(f"{_name(claim)}: a step is over the limit on monomials: {error}")
    return counts


@lru_cache(maxsize=1)
def _replayer(system: System) -> Replayer:
    """A worker's next batch often begins as its last one ended."""
    return Replayer(system)


def _limit_products(claims: list[Claim]) -> None:
    """Refuse oversized steps before any time is spent on the other leaves."""
    shapes: dict[Shape, Claim] = {}
    for claim in claims:
        if isinstance(claim, Leaf):
            stages = [stage for flow in claim.flows for stage in flow]
        else:
            stages = [Stage("", claim.steps or (), claim.way)]
        steps = (step for stage in stages if stage.way == TAYLOR for step in stage.steps)
        shapes |= dict.fromkeys({step.shape for step in steps}, claim)
    for shape, claim in shapes.items():
        for weights, order in (
            (shape.weights, shape.order),
            (shape.slope_weights, shape.slope_order),
        ):
            # The terms of a product are the monomials in two copies of the variables.
            counts = [1] + [0] * order
            for weight in 2 * weights:
                for degree in range(weight, order + 1):
                    counts[degree] += counts[degree - weight]
            if sum(counts) > MAX_PAIRS:
                raise InputError(
                    f"{_name(claim)}: a step is over the limit on monomials: "
                    f"a product would have more than {MAX_PAIRS:,} terms"
                )


def _name(claim: Claim) -> str:
    return f"leaf {claim.path!r}" if isinstance(claim, Leaf) else "the counterexample"
