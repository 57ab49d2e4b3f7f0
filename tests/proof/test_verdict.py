"""Whoever drives a verification cannot get a verdict by leaving a part of it out."""

from pathlib import Path

import pytest

from rigor.proof import container
from rigor.proof.verdict import Verification

CERTIFICATE = container.read(Path(__file__).parents[1] / "data/format3/signals.rigor")


@pytest.mark.parametrize("skipped", [None, "the outline", 0, 1])
def test_a_verdict_needs_the_outline_the_leaves_and_the_counterexample(skipped):
    verification = Verification(CERTIFICATE, "binary64", 53)
    assert len(verification.claims) == 2
    if skipped != "the outline":
        verification.check_outline()
    verification.record(verification.prove(verification.batch({0, 1} - {skipped})))
    assert verification.verdict() == ("refuted" if skipped is None else None)
