"""Decides a certificate's verdict. Whoever drives it chooses only where, and in what order, its
claims are proved: a claim that never comes back leaves it without a verdict."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache, partial

from rigor.errors import InputError, TooManyMonomialsError
from rigor.kernels.rigorous.shapes import Shape
from rigor.kernels.rigorous.space import MAX_PAIRS
from rigor.model.messages import place
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.backends import backend_for
from rigor.proof.check import check_counterexample, check_leaf
from rigor.proof.forever import LapLeaf, lap_leaves, source_of_leaves
from rigor.proof.outline import check_outline
from rigor.proof.records import TAYLOR, Certificate, Counterexample, Leaf, Stage, Verdict
from rigor.proof.replay import Invalid, Replayer
from rigor.proof.system import System, system_for

Claim = Leaf | Counterexample | LapLeaf
# Some claims by their numbers, and then how many cells of each were proved.
Batch = dict[int, Claim]
Answer = dict[int, int] | Invalid | InputError


class Verification:
    """Test the outline, then give `prove` each `batch`, in any process, and `record` its answer."""

    def __init__(self, certificate: Certificate, arithmetic: str, precision: int) -> None:
        with place("its problem"):
            self.problem = read_problem(certificate.source)
        self.certificate, example = certificate, certificate.counterexample
        self.claims: list[Claim] = [*certificate.leaves, *lap_leaves(certificate)]
        if example and example.steps is not None:
            self.claims.append(example)
        self.prove = partial(_prove, source_of_leaves(certificate), arithmetic, precision)
        self.unproved, self._has_outline = set(range(len(self.claims))), False

    def check_outline(self, source: Source | None = None) -> None:
        """The rules that need no flow. `source` is the problem to insist on. Raises Invalid."""
        found, source = self.certificate.source.stated, source and source.stated
        if source is not None and found != source:
            part = "table" if found.tables != source.tables else "network"
            part = "problem file" if found.text != source.text else part
            raise Invalid(f"problem rule: the certificate is about another {part}")
        check_outline(self.problem, self.certificate)
        self._has_outline = True

    def batch(self, numbers: Iterable[int]) -> Batch:
        """Raises InputError for an oversized step, before any time is spent on the others."""
        batch = {number: self.claims[number] for number in numbers}
        _limit_products(batch.values())
        return batch

    def record(self, answer: Answer) -> None:
        """A claim counts only if it comes back with all of its cells. Raises what `prove` met."""
        if isinstance(answer, Exception):
            raise answer
        for number, count in answer.items():
            claim = self.claims[number]
            if count == (len(claim.cells) if isinstance(claim, Leaf) else 1):
                self.unproved.remove(number)

    def verdict(self) -> Verdict | None:
        return self.certificate.verdict if self._has_outline and not self.unproved else None


def _prove(source: Source, arithmetic: str, precision: int, batch: Batch) -> Answer:
    counts = {}
    for number, claim in batch.items():
        try:
            own = claim.source if isinstance(claim, LapLeaf) else source
            system = system_for(own, backend_for(arithmetic, precision))
            if isinstance(claim, Leaf):
                counts[number] = check_leaf(_replayer(system), claim)
            elif isinstance(claim, LapLeaf):
                counts[number] = _check_lap(system, claim)
            else:
                counts[number] = check_counterexample(system, claim)
        except (Invalid, InputError) as error:
            return error
        except TooManyMonomialsError as error:
            return InputError(f"{_name(claim)}: a step is over the limit on monomials: {error}")
    return counts


def _check_lap(system: System, claim: LapLeaf) -> int:
    try:
        return int(check_leaf(_replayer(system), claim.leaf) == len(claim.leaf.cells))
    except Invalid as error:
        raise Invalid(f"set {claim.number}, {error}") from None


@lru_cache(maxsize=1)
def _replayer(system: System) -> Replayer:
    """A worker's next batch often begins as its last one ended."""
    return Replayer(system)


def _limit_products(claims: Iterable[Claim]) -> None:
    shapes: dict[Shape, Claim] = {}
    for claim in claims:
        if isinstance(claim, Counterexample):
            stages = [Stage("", claim.steps or (), claim.way)]
        else:
            leaf = claim if isinstance(claim, Leaf) else claim.leaf
            stages = [stage for flow in leaf.flows for stage in flow]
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
    if isinstance(claim, LapLeaf):
        return f"set {claim.number}, {_name(claim.leaf)}"
    return f"leaf {claim.path!r}" if isinstance(claim, Leaf) else "the counterexample"
