"""Checks a certificate file: reads it, has every leaf proved again, and counts the answers."""

from __future__ import annotations

import os
import random
import traceback
from dataclasses import dataclass
from functools import partial

from cython_ext.space import MAX_PAIRS
from rigor.checker.options import arithmetic_for, as_problem
from rigor.checker.statement import claim_lines, problem_lines
from rigor.errors import InputError
from rigor.model.messages import place
from rigor.model.problem import Problem, Source
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.check import Invalid, check_counterexample, check_leaf, check_outline
from rigor.proof.records import Certificate, Counterexample, Leaf, Verdict
from rigor.runtime.progress import Progress
from rigor.runtime.workers import open_workers, worker_count

Claim = Leaf | Counterexample


@dataclass(frozen=True)
class CheckResult:
    """It is true, as a condition, only if it is both valid and complete."""

    # Everything that was checked holds.
    valid: bool
    # Every leaf was proved again; never so for a sample.
    complete: bool
    # The certificate's verdict, if it is valid and complete.
    verdict: Verdict | None
    # What was checked, or the leaf and the rule that failed.
    message: str
    # The problem and the claims, as lines of text. Empty if the file is damaged.
    statement: str

    def __bool__(self) -> bool:
        return self.valid and self.complete


def check(
    certificate: str | os.PathLike[str],
    *,
    arithmetic: str | None = None,
    precision: int | None = None,
    problem: Problem | str | os.PathLike[str] | None = None,
    network: str | os.PathLike[str] | None = None,
    sample: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> CheckResult:
    """Prove every claim of a certificate again, by default in its own arithmetic.

    With `problem`, the certificate must be about exactly it and its network, or `network`.
    With `sample`, only that many leaves are proved, drawn at random.
    Raises InputError for a bad option, or a file that is not a readable certificate.
    """
    worker_count(jobs, scheduler)
    if sample is not None and not (isinstance(sample, int) and sample >= 1):
        raise InputError(f"sample: must be a whole number of at least 1, but is {sample!r}")
    if network is not None and problem is None:
        raise InputError("network: it replaces that of a problem file, and none is given")
    if arithmetic is not None or precision is not None:
        arithmetic_for(arithmetic, precision)
    expected = None if problem is None else as_problem(problem, network).source
    try:
        contents = container.read(certificate)
    except container.HashMismatchError as error:
        return CheckResult(False, False, None, f"hash rule: {error}", "")
    with place(certificate):
        return check_contents(
            contents,
            arithmetic=arithmetic,
            precision=precision,
            expected=expected,
            sample=sample,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )


def check_contents(
    certificate: Certificate,
    *,
    arithmetic: str | None = None,
    precision: int | None = None,
    expected: Source | None = None,
    sample: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> CheckResult:
    """As `check`, for a certificate that has been read."""
    if precision is None and arithmetic in (None, certificate.arithmetic):
        arithmetic, precision = certificate.arithmetic, certificate.precision
    arithmetic, precision = arithmetic_for(arithmetic, precision)
    with place("its problem"):
        problem = read_problem(certificate.source)
    statement, leaves = problem_lines(problem), certificate.leaves
    # From the system's entropy, so that the author of a certificate cannot foresee the draw.
    drawn = random.SystemRandom().sample(leaves, min(sample, len(leaves))) if sample else leaves
    claims: list[Claim] = list(drawn)
    if certificate.counterexample and certificate.counterexample.steps is not None:
        claims.append(certificate.counterexample)
    try:
        if expected is not None:
            _require_same(certificate.source, expected)
        check_outline(problem, certificate)
        statement += claim_lines(certificate)
        _limit_products(claims)
        prove = partial(_prove, certificate.source, arithmetic, precision)
        cells = _prove_all(prove, claims, jobs, scheduler, progress)
    except Invalid as error:
        return CheckResult(False, False, None, str(error), "\n".join(statement))
    complete = sample is None
    message = (
        f"{len(drawn):,} of {len(leaves):,} leaves ({cells:,} cells) were proved again, "
        f"in {arithmetic} at {precision} bits"
    )
    verdict = certificate.verdict if complete else None
    return CheckResult(True, complete, verdict, message, "\n".join(statement))


def _require_same(found: Source, expected: Source) -> None:
    if found != expected:
        part = "problem file" if found.text != expected.text else "network"
        raise Invalid(f"problem rule: the certificate is about another {part}")


def _prove_all(
    prove: partial[int | Invalid | InputError],
    claims: list[Claim],
    jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> int:
    """The number of cells proved. It returns only if each claim came back with all of its own."""
    # The longest go first, so that the workers end together.
    tasks = list(enumerate(sorted(claims, key=lambda claim: -len(claim.steps or ()))))
    unproved = {number for number, _ in tasks}
    cells = 0

    def state() -> tuple[float, str]:
        return 1 - len(unproved) / len(tasks), f"{len(unproved):,} leaves to go"

    with (
        Progress("checked", progress) as bar,
        open_workers(prove, jobs=jobs, scheduler=scheduler) as workers,
    ):
        for (number, claim), answer in workers.map(tasks):
            if isinstance(answer, Exception):
                raise answer
            if answer == (len(claim.cells) if isinstance(claim, Leaf) else 1):
                unproved.remove(number)
                cells += answer if isinstance(claim, Leaf) else 0
            bar.update(state)
    if unproved or not tasks:
        raise RuntimeError(f"{len(unproved)} leaves came back neither proved nor rejected")
    return cells


def _prove(
    source: Source, arithmetic: str, precision: int, task: tuple[int, Claim]
) -> int | Invalid | InputError:
    claim = task[1]
    try:
        if isinstance(claim, Leaf):
            return check_leaf(source, arithmetic, precision, claim)
        return check_counterexample(source, arithmetic, precision, claim)
    except (Invalid, InputError) as error:
        return error
    except ValueError as error:
        if not traceback.extract_tb(error.__traceback__)[-1].filename.endswith("space.pyx"):
            raise
        return InputError(f"{_name(claim)}: a step is over the limit on monomials: {error}")


def _limit_products(claims: list[Claim]) -> None:
    """Refuse oversized steps before any time is spent on the other leaves."""
    shapes = {step.shape: claim for claim in claims for step in claim.steps or ()}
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
